"""Runs a traced kernel on torch's own threads."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from nmftorch.kernels.jit import machine
from nmftorch.kernels.jit.trace import ENTRY, Trace

_compiling = threading.Lock()


class Kernel:
    """`body(trace, item, worker, *arguments)`, compiled to run for many independent items.

    Tensors arrive in the body as their address and everything else as a whole number.
    """

    def __init__(self, body: Callable[..., None], arguments: int, dtype: torch.dtype) -> None:
        with _compiling:
            trace = Trace(dtype, machine.processor().lanes(dtype))
            self._engine = machine.load(trace.program(body, arguments))
            self._address = self._engine.get_function_address(ENTRY)
        self._run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._address)
        self._block = ctypes.c_int64 * (arguments + 3)

    def __call__(self, items: int, *arguments: Tensor | int | None, workers: int = 0) -> None:
        workers = workers or torch.get_num_threads()
        values = [a.data_ptr() if isinstance(a, Tensor) else a or 0 for a in arguments]
        block = self._block(0, 0, items, *values)
        if workers == 1 or items <= 1:
            self._run(block)
        elif parallel := _openmp():
            parallel(self._address, block, workers, 0)
        else:
            with ThreadPoolExecutor(workers) as pool:
                list(pool.map(self._run, [block] * workers))


def suits(*tensors: Tensor) -> bool:
    """Whether compiled kernels may read these: real CPU memory that autograd is not tracking."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    return os.environ.get("NMFTORCH_BACKEND") != "torch" and all(
        type(x) in (Tensor, torch.nn.Parameter)
        and x.is_cpu
        and x.dtype in (torch.float32, torch.float64)
        and x.dtype == tensors[0].dtype
        and not (x.requires_grad and torch.is_grad_enabled())
        for x in tensors
    )


@functools.cache
def _openmp() -> Any:
    """The entry to the OpenMP pool that torch runs on. A second pool would spin against it."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel

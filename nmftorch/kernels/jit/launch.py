"""Compiling a traced kernel and launching it, where that works."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import torch
from torch import Tensor

from nmftorch.kernels.backends import CPU, Backend, readable, require_agreement, sample
from nmftorch.kernels.jit import machine
from nmftorch.kernels.jit.threads import Team
from nmftorch.kernels.jit.trace import ENTRY, Accumulator, Index, Trace

_compiling, _team = threading.Lock(), Team()


class Kernel:
    """`body(trace, item, worker, *arguments)`, compiled to run for many independent items.

    Tensors arrive in the body as their address and everything else as a whole number. Without
    `optimise`, it compiles faster and runs slower. If it cannot be compiled, the error is a
    `BackendError`, and from then on nothing `suits`.
    """

    def __init__(
        self, body: Callable[..., None], arguments: int, dtype: torch.dtype, optimise: bool = True
    ) -> None:
        with LLVM.on_trial(), _compiling:
            trace = Trace(dtype, machine.processor().lanes(dtype))
            self._engine = machine.load(trace.program(body, arguments), optimise)
            address = self._engine.get_function_address(ENTRY)
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)
        self._block = ctypes.c_int64 * (arguments + 3)

    def __call__(self, items: int, *arguments: Tensor | int | None, workers: int = 0) -> None:
        self.bound(items, *arguments, workers=workers)()

    def bound(
        self, items: int, *arguments: Tensor | int | None, workers: int = 0
    ) -> Callable[[], None]:
        """The call, ready to be made again and again."""
        workers = (workers or torch.get_num_threads()) if items > 1 else 1
        values = [a.data_ptr() if isinstance(a, Tensor) else a or 0 for a in arguments]
        block = self._block(0, 0, items, *values)

        def launch(_alive: object = (self, arguments)) -> None:
            block[0] = block[1] = 0  # the next item and the next worker
            _team.run(self._function, block, workers)

        return launch


def suits(*tensors: Tensor) -> bool:
    """Whether compiled kernels work here and may read these tensors."""
    return readable(CPU, tensors) and LLVM.works()


def _check() -> None:
    """Compile and run a kernel with loops, ragged rows, sums and the elementary functions."""
    llvm.check_jit_execution()
    rows, columns = 3, 37

    def formula(x: Any) -> Any:
        return (x.log() * x - x.exp() / x.sqrt()).clamp_min(-3.0)

    def body(t: Trace, row: Index, _worker: Index, x: Index, y: Index, sums: Index) -> None:
        total = Accumulator(t)
        with t.loop(0, columns, t.lanes) as column:
            place = row * columns + column, t.first(columns - column)
            value = formula(t.load(x, *place))
            if machine.processor().fast_bfloat16:  # adds 2·3 - 6·1
                a, b, c, d = map(t.constant, (2, -6, 3, 1))
                value = value.plus_pairs(a.paired(b), c.paired(d))
            t.store(value, y, *place)
            total.add(value.only(place[1]))
        t.store_sum(total.value, sums, row)

    x = sample(rows, columns)
    y, sums = torch.zeros_like(x), x.new_zeros(rows)
    Kernel(body, 3, x.dtype)(rows, x, y, sums)
    require_agreement([y, sums], [formula(x.double()), formula(x.double()).sum(-1)])


LLVM = Backend("LLVM", _check)

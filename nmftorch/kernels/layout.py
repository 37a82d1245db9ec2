"""A threaded transposing copy; torch's own is slow for the thin matrices that factors are."""

import functools

import torch
from torch import Tensor

from nmftorch.kernels.jit.launch import Kernel
from nmftorch.kernels.jit.trace import Index, Trace

_BAND = 16  # rows to an item
_WORTH_THREADS = 50_000  # numbers


def row_major(x: Tensor) -> Tensor:
    """`x.contiguous()` for a (batch, rows, columns) tensor that `suits` compiled kernels."""
    if x.is_contiguous():
        return x
    batch, rows, columns = x.shape
    out, bands = x.new_empty(x.shape), -(-rows // _BAND)
    workers = torch.get_num_threads() if x.numel() > _WORTH_THREADS else 1
    _kernel(x.dtype)(batch * bands, x, out, bands, rows, columns, *x.stride(), workers=workers)
    return out


@functools.cache
def _kernel(dtype: torch.dtype) -> Kernel:
    return Kernel(_band, 8, dtype)


def _band(t: Trace, item: Index, _worker: Index, *arguments: Index) -> None:
    x, out, bands, rows, columns, batch_stride, row_stride, column_stride = arguments
    batch, top = item // bands, item % bands * _BAND
    with t.loop(0, columns) as column, t.loop(top, (top + _BAND).at_most(rows)) as row:
        read = batch * batch_stride + row * row_stride + column * column_stride
        t.copy(x, read, out, (batch * rows + row) * columns + column)

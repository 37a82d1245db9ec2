"""Threaded copies into the layouts that the fused kernels read; torch's own are slower."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from nmftorch.kernels.jit.launch import Kernel
from nmftorch.kernels.jit.machine import CACHE_LINE, processor
from nmftorch.kernels.jit.products import WIDE
from nmftorch.kernels.jit.trace import Index, Trace

_BAND = 16  # rows to an item
_WORTH_THREADS = 50_000  # numbers


def tile_width(dtype: torch.dtype) -> int:
    """How many columns a tile has."""
    return WIDE * processor().lanes(dtype)


def tile_count(x: Tensor) -> int:
    """How many tiles cover the columns of a matrix, or of each in a batch."""
    return -(-x.shape[-1] // tile_width(x.dtype))


def panel_height(dtype: torch.dtype) -> int:
    """How many rows of a tile are worked on together. They take two cache lines of a factor."""
    return 2 * CACHE_LINE // dtype.itemsize


def row_major(x: Tensor) -> Tensor:
    """`x.contiguous()` for a (batch, rows, columns) tensor that `suits` compiled kernels."""
    if x.is_contiguous():
        return x
    batch, rows, columns = x.shape
    out, bands = x.new_empty(x.shape), -(-rows // _BAND)
    workers = torch.get_num_threads() if x.numel() > _WORTH_THREADS else 1
    _band_kernel(x.dtype)(batch * bands, x, out, bands, rows, columns, *x.stride(), workers=workers)
    return out


def spaced(x: Tensor) -> Tensor:
    """A copy of (batch, rows, columns) that gives each row an odd number of cache lines.

    Threads then share no line. Nor do the rows compete for one set of the cache, as they would
    with the 2ⁿ + 1 bins of a spectrum. There are zeros up to the end of a row's last panel.
    """
    (batch, rows, columns), line = x.shape, CACHE_LINE // x.itemsize
    lines = -(-columns // (2 * line)) * 2 + 1
    room = x.new_zeros(batch, rows, lines * line)
    return room[..., :columns].copy_(x if x.stride(2) == 1 else row_major(x))


def tiled(x: Tensor, level: Tensor, floor: float) -> Tensor:
    """`x / level + floor` as (batch, tiles, rows, width), with zeros up to whole panels in x."""
    (batch, rows, columns), width, panel = x.shape, tile_width(x.dtype), panel_height(x.dtype)
    x = x if 1 in x.stride()[1:] else row_major(x)
    tiles, adjacent = tile_count(x), x.stride(2) == 1
    out = _empty(x, batch, tiles, -(-rows // panel) * panel, width)
    _tile_kernel(x.dtype, floor, adjacent)(
        batch * tiles, x, out, level.contiguous(), tiles, rows, columns,
        x.stride(0), x.stride(1 if adjacent else 2),
    )  # fmt: skip
    return out


def _empty(like: Tensor, *shape: int) -> Tensor:
    """Like `new_empty`. NumPy asks for huge pages, which are several times as quick to fill."""
    size = math.prod(shape) * like.itemsize
    room = torch.from_numpy(np.empty(size + CACHE_LINE, np.uint8))
    return room[-room.data_ptr() % CACHE_LINE :][:size].view(like.dtype).view(shape)


@functools.cache
def _tile_kernel(dtype: torch.dtype, floor: float, adjacent: bool) -> Kernel:
    """For an x whose columns are `adjacent`, or else its rows. `stride` is the other axis's."""

    def body(t: Trace, item: Index, _worker: Index, *arguments: Index) -> None:
        x, out, level, tiles, rows, columns, batch_stride, stride = arguments
        width, padded_rows = tile_width(dtype), rows.rounded_up(panel_height(dtype))
        batch, left = item // tiles, item % tiles * width
        start, divisor = batch * batch_stride, t.broadcast(level, batch)
        with t.loop(0, rows, t.lanes) as top, t.loop(0, width, t.lanes) as lane:
            column, height = left + lane, (rows - top).at_most(t.lanes)
            if not adjacent:
                square, inside = t.local(t.lanes**2), t.first(rows - top)
                lines = [
                    t.load(x, start + (column + i).at_most(columns - 1) * stride + top, inside)
                    for i in range(t.lanes)
                ]
                for i, line in enumerate(t.transposed(lines)):
                    t.store(line, square, i * t.lanes)
            with t.loop(0, height) as i:
                row = (
                    (x, start + (top + i) * stride + column) if adjacent else (square, i * t.lanes)
                )
                value = t.load(*row, t.first(columns - column))
                t.store(value / divisor + floor, out, (item * padded_rows + top + i) * width + lane)
        with t.loop(rows * width, padded_rows * width, t.lanes) as at:
            t.store(t.constant(floor), out, item * padded_rows * width + at)

    return Kernel(body, 8, dtype)


@functools.cache
def _band_kernel(dtype: torch.dtype) -> Kernel:
    return Kernel(_band, 8, dtype)


def _band(t: Trace, item: Index, _worker: Index, *arguments: Index) -> None:
    x, out, bands, rows, columns, batch_stride, row_stride, column_stride = arguments
    batch, top = item // bands, item % bands * _BAND
    with t.loop(0, columns) as column, t.loop(top, (top + _BAND).at_most(rows)) as row:
        read = batch * batch_stride + row * row_stride + column * column_stride
        t.copy(x, read, out, (batch * rows + row) * columns + column)

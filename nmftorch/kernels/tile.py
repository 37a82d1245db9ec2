"""A tile of V, and where a CPU kernel finds all that belongs to it.

The model is `leftᵀ @ right`. A tile is all the rows of V, two vectors wide. It belongs to one
thread, so that no result depends on the number of threads.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nmftorch.kernels.jit.trace import Accumulator, Index, Trace, Vector
from nmftorch.kernels.tiling import panel_height, tile_count, tile_width

#: What a worker's scratch holds, each with a row for every component: the tile's part of `right`,
#: its sums, two terms that an update adds to the denominator (one as it is, and one times the
#: factor), and both factors as the products take them.
RIGHT, NUMERATOR, DENOMINATOR, CONSTANT, RIDGE, LEFT_OPERAND, RIGHT_OPERAND = _PARTS = range(7)


def tile_arguments(
    V: Tensor | None,
    weights: Tensor | None,
    left: Tensor,
    right: Tensor,
    costs: Tensor | None,
    strides: tuple[int, int],
) -> list[Tensor | int | None]:
    """What a `Tile` takes from its kernel's arguments, with new scratch.

    V and the weights are `tiled`. The factors are (batch, rank, rows) and (batch, rank, columns),
    with their rows `strides` apart, and `left` is `spaced`. `costs` is (batch, tiles).
    """
    rows, (_, rank, columns) = left.shape[-1], right.shape
    scratch = right.new_empty(torch.get_num_threads(), len(_PARTS), rank, panel_height(right.dtype))
    tiles = tile_count(right)
    return [V, weights, left, right, costs, scratch, tiles, rows, columns, rank, *strides]


@dataclass
class Tile:
    """The tile of that `number`, counted through the batch, as a kernel is traced."""

    t: Trace
    number: Index
    worker: Index
    V: Index
    weights: Index
    left: Index
    right: Index
    costs: Index
    scratch: Index
    tiles: Index
    rows: Index
    columns: Index
    rank: Index
    left_stride: Index
    right_stride: Index

    ARGUMENTS = 12

    def __post_init__(self) -> None:
        self.width, self.panel = tile_width(self.t.dtype), panel_height(self.t.dtype)
        #: Where each vector of a row starts.
        self.across = range(0, self.width, self.t.lanes)
        self.batch = self.number // self.tiles
        self.first_column = self.number % self.tiles * self.width
        self.inside = {c: self.t.first(self.columns - self.first_column - c) for c in self.across}
        self.padded_rows = self.rows.rounded_up(self.panel)

    def fetch_right(self) -> None:
        """Copy its part of `right` into the scratch, with zeros beyond the last column."""
        with self.t.loop(0, self.rank) as k:
            for c in self.across:
                self.keep(self.t.load(self.right, self.in_right(k, c), self.inside[c]), RIGHT, k, c)

    def moments(self, k: Index, *, of_left: bool) -> tuple[Vector, Vector]:
        """The sum of a factor's whole component k, and that of its squares."""
        t, total, squares = self.t, Accumulator(self.t), Accumulator(self.t)
        factor, length, stride = (
            (self.left, self.rows, self.left_stride)
            if of_left
            else (self.right, self.columns, self.right_stride)
        )
        with t.loop(0, length, t.lanes) as i:
            x = t.load(factor, (self.batch * self.rank + k) * stride + i, t.first(length - i))
            total.add(x)
            squares.add(x * x)
        return t.summed(total.value), t.summed(squares.value)

    def kept(self, part: int, k: Index, c: int) -> Vector:
        """A vector of the scratch."""
        return self.t.load(self.scratch, self.in_scratch(part, k) + c)

    def keep(self, x: Vector, part: int, k: Index, c: int) -> None:
        """Write a vector of the scratch."""
        self.t.store(x, self.scratch, self.in_scratch(part, k) + c)

    def in_scratch(self, part: int, k: Index | int) -> Index:
        """The offset of a component's row, which is as long as a panel is high."""
        return (self.worker * len(_PARTS) + part) * self.rank * self.panel + k * self.panel

    def in_right(self, k: Index, c: int) -> Index:
        """The offset of a vector in `right`, or in any tensor that is laid out like it."""
        return (self.batch * self.rank + k) * self.right_stride + self.first_column + c

    def in_left(self, k: Index | int, row: Index) -> Index:
        """The offset of a number in `left`."""
        return self.batch * self.rank * self.left_stride + row + k * self.left_stride

    def in_v(self, row: Index) -> Index:
        """The offset of one of its rows in V, or in the weights."""
        return (self.number * self.padded_rows + row) * self.width

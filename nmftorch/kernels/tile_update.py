"""The kernel that sums a tile, and then updates that tile of the factor while it is in hand."""

import functools
from dataclasses import dataclass

import torch

from nmftorch.floors import factor_floor, least_denominator
from nmftorch.kernels.jit.launch import Kernel
from nmftorch.kernels.jit.products import Matrix
from nmftorch.kernels.jit.trace import Accumulator, Index, Trace, Vector
from nmftorch.kernels.momentum import momentum_after, onward
from nmftorch.kernels.tile import CONSTANT, DENOMINATOR, NUMERATOR, RIDGE, RIGHT, Tile
from nmftorch.kernels.tile_sums import Recipe, TileSums

#: From the sum of an excess in bfloat16, a ratio may be off by about as much. It is never less.
_LEAST_ROUGH_RATIO = 2**-7


@dataclass(frozen=True)
class Update:
    """What the kernel is specialised for."""

    recipe: Recipe
    exponent: float
    of_w: bool
    is_penalised: bool
    #: Whether some entries must not move.
    holds: bool
    #: Whether momentum carries the factor onward.
    leaps: bool
    #: Whether one pass over V gives the sums for both factors. The update of H makes that pass,
    #: and each of its items, a stripe of tiles, leaves its share of W's sums behind.
    is_joint: bool


@functools.cache
def update_kernel(update: Update, dtype: torch.dtype) -> Kernel:
    """It takes the numbers of items and of tiles, then the rest of an `_Updater` and a `Tile`."""

    def body(
        t: Trace, item: Index, worker: Index, items: Index, tiles: Index, *rest: Index
    ) -> None:
        own, of_tile = rest[: _Updater.ARGUMENTS], rest[_Updater.ARGUMENTS :]
        with t.loop(item * tiles // items, (item + 1) * tiles // items) as number:
            _Updater(update, item, Tile(t, number, worker, *of_tile), *own).trace()

    return Kernel(body, 2 + _Updater.ARGUMENTS + Tile.ARGUMENTS, dtype)


@dataclass
class _Updater:
    """The last four addresses are laid out like the tile's `right`, with room for whole tiles."""

    update: Update
    item: Index
    tile: Tile
    #: Each problem's number of good steps in a row.
    run: Index
    #: The weights l1 and l2.
    penalties: Index
    #: Of a joint update, each stripe's share of W's sums, and the number of stripes to a problem.
    shares: Index
    stripes: Index
    new_factor: Index
    old_safe: Index
    new_safe: Index
    held: Index

    ARGUMENTS = 8

    def trace(self) -> None:
        t, tile, update = self.tile.t, self.tile, self.update
        soon = [self.new_factor, *([self.old_safe, self.new_safe] if update.leaps else [])]
        with t.loop(0, tile.rank) as k:
            for c in tile.across:
                for address in soon:
                    t.prefetch(address, tile.in_right(k, c))
        penalty = t.local(t.lanes)
        with t.on_change(tile.batch):
            t.store(self._shared_terms(), penalty, 0)
        if update.is_joint and update.of_w:
            self._gather_shares()
        else:
            share = self._own_share() if update.is_joint else None
            TileSums(tile, update.recipe, share).trace(t.load(penalty, 0))
        with t.loop(0, tile.rank) as k:
            for c in tile.across:
                self._write(k, c)

    def _own_share(self) -> Matrix:
        """The stripe's share of W's sums, which its first tile starts."""
        t, tile = self.tile.t, self.tile
        share = Matrix(t, self.shares, self.item * tile.padded_rows * tile.rank, tile.panel)
        with t.on_change(self.item), t.loop(0, tile.rank) as k:
            start = Accumulator(t)
            if self.update.recipe.folds_excess:
                end = (self.item % self.stripes + 1) * tile.tiles // self.stripes * tile.width
                with t.loop(0, end - tile.first_column, t.lanes) as c:
                    start.add(t.load(tile.right, tile.in_right(k, 0) + c))
            row = [t.summed(start.value)] * (tile.panel // t.lanes)
            with t.loop(0, tile.rows, tile.panel) as top:
                share.moved(top * tile.rank).write_row(k, row)
        return share

    def _gather_shares(self) -> None:
        """Add up the stripes' shares for a tile of W, whose columns were their rows."""
        t, tile = self.tile.t, self.tile
        size = tile.columns.rounded_up(tile.panel) * tile.rank
        in_panel = tile.first_column % tile.panel
        first = Matrix(t, self.shares, (tile.first_column - in_panel) * tile.rank, tile.panel)
        tile.fetch_right()
        with t.loop(0, tile.rank) as k:
            sums = {c: Accumulator(t) for c in tile.across}
            with t.loop(tile.batch * self.stripes, (tile.batch + 1) * self.stripes) as stripe:
                for c, total in sums.items():
                    total.add(first.moved(stripe * size).read(k, in_panel + c))
            for c, total in sums.items():
                tile.keep(total.value, NUMERATOR, k, c)

    def _shared_terms(self) -> Vector:
        """Fill the scratch with what all tiles of a problem share, and give the penalty."""
        t, tile, penalty = self.tile.t, self.tile, Accumulator(self.tile.t)
        with t.loop(0, tile.rank) as k:
            of_left = tile.moments(k, of_left=True)
            # Without a denominator of its own the cost is KL, for which it is this sum.
            constant = t.constant(0) if self.update.recipe.needs_denominator else of_left[0]
            ridge = t.constant(0)
            if self.update.is_penalised:
                of_right = tile.moments(k, of_left=False)
                of_w, of_h = (of_right, of_left) if self.update.of_w else (of_left, of_right)
                l1, l2 = (t.broadcast(self.penalties, n) for n in range(2))
                norm = of_w[1].clamp_min(torch.finfo(t.dtype).tiny).sqrt()
                linear, quadratic = l1 * of_h[0], l2 * of_h[1]
                penalty.add(linear * norm + 0.5 * quadratic * norm * norm)
                if self.update.of_w:
                    ridge = linear / norm + quadratic
                else:
                    constant, ridge = constant + l1 * norm, l2 * norm * norm
            tile.keep(constant, CONSTANT, k, 0)
            tile.keep(ridge, RIDGE, k, 0)
        return penalty.value

    def _write(self, k: Index, c: int) -> None:
        t, tile = self.tile.t, self.tile
        at, x = tile.in_right(k, c), self._multiplied(k, c)
        if self.update.holds:
            stays = t.load(self.held, at)
            x = stays * tile.kept(RIGHT, k, c) + (1 - stays) * x
        if self.update.leaps:
            t.store(x, self.new_safe, at)
            momentum = momentum_after(t.broadcast(self.run, tile.batch) + 1)
            x = onward(t.load(self.old_safe, at), x, momentum)
        t.store(x, self.new_factor, at)

    def _multiplied(self, k: Index, c: int) -> Vector:
        """`updates.multiply` of one vector, whose zeros stay zero."""
        tile, floor = self.tile, factor_floor(self.tile.t.dtype)
        x, denominator = tile.kept(RIGHT, k, c), tile.kept(CONSTANT, k, 0)
        if self.update.recipe.needs_denominator:
            denominator += tile.kept(DENOMINATOR, k, c)
        if self.update.is_penalised:
            denominator += x * tile.kept(RIDGE, k, 0)
        ratio = tile.kept(NUMERATOR, k, c) / denominator.clamp_min(least_denominator(tile.t.dtype))
        if self.update.recipe.folds_excess:
            ratio = ratio.clamp_min(_LEAST_ROUGH_RATIO)
        if self.update.exponent != 1:
            ratio = ratio.clamp_min(floor) ** self.update.exponent
        return (x * ratio).clamp_min(floor - floor * (x <= 0))

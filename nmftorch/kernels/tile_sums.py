"""The inner loops of the β sums on a CPU.

A tile is worked through in panels of a few dozen rows. Each panel's V̂ is built in registers and
turned into slopes, which are folded into the sums while they are in the nearest cache. So no
(freq, time) temporary exists.
"""

import itertools
from dataclasses import dataclass

from nmftorch.kernels.divergence import divergence, gradient_parts
from nmftorch.kernels.hermitian import total
from nmftorch.kernels.jit.machine import processor
from nmftorch.kernels.jit.products import Matrix, MatrixProducts
from nmftorch.kernels.jit.trace import Accumulator, Index, Vector, log_of_product
from nmftorch.kernels.tile import (
    CONSTANT,
    DENOMINATOR,
    LEFT_OPERAND,
    NUMERATOR,
    RIGHT,
    RIGHT_OPERAND,
    Tile,
)

#: A vector of a block: its row, and where in the row it starts.
Place = tuple[int, int]
_AHEAD = 48  # rows; without prefetching, a V beyond the cache stalls every block


@dataclass(frozen=True)
class Recipe:
    """What a kernel is specialised for. Shapes and ranks are not part of it."""

    beta: float
    floor: float
    weighted: bool
    needs_denominator: bool
    cost: bool
    #: Whether the slopes are folded in bfloat16, for unweighted KL or IS. V̂ and the cost never are.
    bfloat16: bool = False

    @property
    def parts(self) -> list[int]:
        """The sums that take a pass over V."""
        return [NUMERATOR, DENOMINATOR] if self.needs_denominator else [NUMERATOR]

    @property
    def folds_excess(self) -> bool:
        """Whether KL's `v / v̂` is folded less one, which bfloat16 could not tell it from.

        The sums then start from what the ones would have added. IS needs no such care, since its
        two sums are rounded alike where the fit is close.
        """
        return self.bfloat16 and self.beta == 1


class TileSums:
    """Traces the sums for a tile's part of `right`, and on request its share of those for `left`.

    That share, of unweighted KL's numerator, is added to `left_sums`, which is
    (panels, rank, rows of a panel).
    """

    def __init__(self, tile: Tile, recipe: Recipe, left_sums: Matrix | None = None) -> None:
        self._t, self._tile, self._recipe, self._left_sums = tile.t, tile, recipe, left_sums
        self._products = MatrixProducts(tile.t, recipe.bfloat16)
        self._half = tile.panel // 2
        height, width = self._products.depth(tile.panel), self._products.depth(tile.width)
        self._right_operand = self._in_scratch(RIGHT_OPERAND, width)
        self._slopes = {part: self._room(height, tile.width) for part in recipe.parts}
        #: The numerator's slopes again, with their columns combined rather than their rows.
        self._by_columns = self._slopes[NUMERATOR]
        if left_sums and recipe.bfloat16:
            self._by_columns = self._room(tile.panel, width)

    def trace(self, penalty: Vector | None = None) -> None:
        """Fill the scratch with the sums, and write the cost if the recipe asks for it.

        The cost of a problem's first tile includes the `penalty`.
        """
        t, tile = self._t, self._tile
        cost = Accumulator(t, penalty.only(t.first(1 - tile.first_column)) if penalty else 0)
        self._begin()
        with t.loop(0, tile.rows, tile.panel) as top:
            self._panel(top, cost)
        if self._recipe.cost:
            t.store_sum(cost.value, tile.costs, tile.number)

    def _room(self, rows: int, width: int) -> Matrix:
        return Matrix(self._t, self._t.local(rows * width), 0, width)

    def _in_scratch(self, part: int, width: int) -> Matrix:
        tile = self._tile
        return Matrix(self._t, tile.scratch, tile.in_scratch(part, 0), width)

    def _begin(self) -> None:
        t, tile, recipe = self._t, self._tile, self._recipe
        tile.fetch_right()
        with t.loop(0, tile.rank) as k:
            start = tile.kept(CONSTANT, k, 0) if recipe.folds_excess else t.constant(0)
            for part in recipe.parts:
                for c in tile.across:
                    tile.keep(start, part, k, c)
            if self._left_sums:
                row = [tile.kept(RIGHT, k, c) for c in tile.across]
                self._right_operand.write_row(k, self._products.operands(row))
        # A short panel fills only some rows, and the products read on beyond those.
        zeros = [t.constant(0)] * len(tile.across)
        with t.loop(0, self._products.depth(tile.panel)) as row:
            for slopes in self._slopes.values():
                slopes.write_row(row, zeros)
        if self._left_sums and recipe.bfloat16:
            with t.loop(0, tile.panel) as row:
                self._by_columns.write_row(row, self._products.operands(zeros))

    def _panel(self, top: Index, cost: Accumulator) -> None:
        t, tile, products = self._t, self._tile, self._products
        # Operands in bfloat16 combine the panel's two halves, so a block has rows from both.
        step = min(processor().registers // 8, self._half)
        with t.loop(0, (tile.rows - top).at_most(self._half), step) as first:
            self._block(top, first, step, cost)
        left = self._left_operand(top)
        depth = (tile.rows - top).at_most(products.depth(tile.panel))
        for part, slopes in self._slopes.items():
            products.add(self._in_scratch(part, tile.panel), left, slopes, tile.rank, depth)
        if self._left_sums:
            self._fold_into_left(self._left_sums.moved(top * tile.rank))

    def _left_operand(self, top: Index) -> Matrix:
        """The panel's part of `left`, as the products take it."""
        t, tile = self._t, self._tile
        left = Matrix(t, tile.left, tile.in_left(0, top), tile.left_stride)
        if not self._recipe.bfloat16:
            return left
        paired = self._in_scratch(LEFT_OPERAND, self._half)
        with t.loop(0, tile.rank) as k:
            paired.write_row(k, self._products.operands([left.read(k, i) for i in tile.across]))
        return paired

    def _block(self, top: Index, first: Index, count: int, cost: Accumulator) -> None:
        """Keep the slopes of so many rows from each half of the panel, and add their cost."""
        t, tile, recipe = self._t, self._tile, self._recipe
        pairs = [(r, r + self._half) for r in range(count)]
        model = self._model(top + first, [r for pair in pairs for r in pair], first + tile.panel)
        terms, ratios = [], []
        for pair in pairs:
            slopes = {}
            for r, c in itertools.product(pair, tile.across):
                at = tile.in_v(top + first) + (r * tile.width + c)
                t.prefetch(tile.V, at + _AHEAD * tile.width)
                v, v_hat = t.load(tile.V, at), model[r, c]
                weight = t.load(tile.weights, at) if recipe.weighted else t.constant(1)
                slopes[r, c] = self._slopes_of(v, v_hat, weight)
                if recipe.bfloat16 and recipe.beta == 0:  # one logarithm serves the whole block
                    ratios.append(v * (1 / v_hat))
                    terms.append(ratios[-1] - 1)
                else:
                    terms.append(weight * divergence(v, v_hat, recipe.beta))
            self._keep_slopes(slopes, first, pair)
            terms = [total(terms)]
        if recipe.cost:
            cost.add(terms[0] - log_of_product(ratios) if ratios else terms[0])

    def _model(self, top: Index, rows: list[int], soon: Index) -> dict[Place, Vector]:
        """V̂ in those rows. The part of `left` that lies `soon` rows further on is prefetched."""
        t, tile = self._t, self._tile
        model = {(r, c): Accumulator(t, self._recipe.floor) for r in rows for c in tile.across}
        with t.loop(0, tile.rank) as k:
            h = {c: tile.kept(RIGHT, k, c) for c in tile.across}
            t.prefetch(tile.left, tile.in_left(k, top) + soon)
            for r in rows:
                w = t.broadcast(tile.left, tile.in_left(k, top) + r)
                for c in tile.across:
                    model[r, c].add(w * h[c])
        return {place: x.value for place, x in model.items()}

    def _slopes_of(self, v: Vector, v_hat: Vector, weight: Vector) -> dict[int, Vector]:
        numerator, denominator = gradient_parts(v, v_hat, self._recipe.beta)
        if self._recipe.folds_excess:
            return {NUMERATOR: numerator - 1}
        return {NUMERATOR: weight * numerator, DENOMINATOR: weight * denominator}

    def _keep_slopes(
        self, slopes: dict[Place, dict[int, Vector]], first: Index, pair: tuple[int, int]
    ) -> None:
        across = self._tile.across
        for (part, kept), c in itertools.product(self._slopes.items(), across):
            operands = self._products.operands([slopes[r, c][part] for r in pair])
            for r, x in zip(pair, operands, strict=False):
                kept.write(x, first + r, c)
        if self._left_sums and self._recipe.bfloat16:
            for r in pair:
                operands = self._products.operands([slopes[r, c][NUMERATOR] for c in across])
                self._by_columns.write_row(first + r, operands)

    def _fold_into_left(self, sums: Matrix) -> None:
        """The sum runs along the vectors here, so the slopes are first transposed."""
        t, tile = self._t, self._tile
        depth, right = self._products.depth(tile.width), self._right_operand
        transposed = self._room(depth, tile.panel)
        with t.loop(0, tile.panel, t.lanes) as top, t.loop(0, depth, t.lanes) as c:
            square = [self._by_columns.read(top + r, c) for r in range(t.lanes)]
            for r, x in enumerate(t.transposed(square)):
                transposed.write(x, c + r, top)
        with t.loop(0, tile.panel, tile.width) as top:
            self._products.add(sums.moved(top), right, transposed.moved(top), tile.rank, depth)

"""The fused CPU back end of the β sums. V is packed once for each factor, into tiles."""

import contextlib
import functools

import torch
from torch import Tensor

from nmftorch.kernels.backends import BackendError
from nmftorch.kernels.jit.launch import Kernel, suits
from nmftorch.kernels.jit.trace import Index, Trace
from nmftorch.kernels.sums import BetaSums, Products
from nmftorch.kernels.tile import Tile, tile_arguments
from nmftorch.kernels.tile_sums import Recipe, TileSums
from nmftorch.kernels.tiling import row_major, spaced, tiled


class FusedSums(BetaSums):
    """`BetaSums` in compiled code. Factors that autograd tracks go to the plain path."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._packed: dict[bool, tuple[Tensor, Tensor]] = {}

    def recipe(self, cost: bool) -> Recipe:
        """What a kernel for these sums is specialised for."""
        return Recipe(self.beta, self.floor, self.weights is not None, self.needs_denominator, cost)

    def tiles(self, transposed: bool) -> tuple[Tensor, Tensor]:
        """V or Vᵀ in tiles, and the weights likewise, packed on first use."""
        if transposed not in self._packed:
            level = torch.as_tensor(self.level, dtype=self.V.dtype, device=self.V.device)
            level = level.flatten().expand(len(self.V))
            tiles = weights = tiled(self.V.mT if transposed else self.V, level, self.floor)
            if self.weights is not None:
                oriented = self.weights.mT if transposed else self.weights
                weights = tiled(oriented, torch.ones_like(level), 0.0)
            self._packed[transposed] = tiles, weights
        return self._packed[transposed]

    def _products(self, left: Tensor, right: Tensor, transposed: bool, cost: bool) -> Products:
        if suits(self.V, left, right):
            with contextlib.suppress(BackendError):
                return self._fused(left, right, transposed, cost)
        return super()._products(left, right, transposed, cost)

    def _fused(self, left: Tensor, right: Tensor, transposed: bool, cost: bool) -> Products:
        V, weights = self.tiles(transposed)
        batch, rows, columns = (self.V.mT if transposed else self.V).shape
        tiles, rank = V.shape[1], right.shape[-2]
        if (left.shape, right.shape) != ((batch, rows, rank), (batch, rank, columns)):
            raise ValueError(f"factors {left.shape} and {right.shape} do not fit {self.V.shape}")
        numerator = V.new_empty(right.shape)
        denominator = V.new_empty(right.shape) if self.needs_denominator else None
        costs = V.new_empty(batch, tiles) if cost else None
        left, right = spaced(left.mT), row_major(right)
        arguments = tile_arguments(V, weights, left, right, costs, (left.stride(1), columns))
        _kernel(self.recipe(cost), V.dtype)(batch * tiles, numerator, denominator, *arguments)
        return numerator, denominator, None if costs is None else costs.sum(-1)


@functools.cache
def _kernel(recipe: Recipe, dtype: torch.dtype) -> Kernel:
    def body(t: Trace, item: Index, worker: Index, *arguments: Index) -> None:
        outputs, tile = arguments[:2], Tile(t, item, worker, *arguments[2:])
        TileSums(tile, recipe).trace()
        with t.loop(0, tile.rank) as k:
            for part, output in zip(recipe.parts, outputs, strict=False):
                for c in tile.across:
                    t.store(tile.kept(part, k, c), output, tile.in_right(k, c), tile.inside[c])

    return Kernel(body, 2 + Tile.ARGUMENTS, dtype)

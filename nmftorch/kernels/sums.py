"""The interface to the two sums behind every multiplicative update, and its plain form."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nmftorch.floors import data_floor
from nmftorch.kernels.divergence import divergence, gradient_parts

#: What a back end computes: the numerator, the denominator if it is needed, the cost if asked for.
Products = tuple[Tensor, Tensor | None, Tensor | None]


class Sums(NamedTuple):
    """A cost's gradient in one factor is `denominator - numerator`; both parts are non-negative."""

    numerator: Tensor
    denominator: Tensor
    cost: Tensor | None = None

    def total(self) -> Tensor:
        """The cost, which must have been asked for."""
        assert self.cost is not None
        return self.cost


@dataclass
class BetaSums:
    """Sums over a fixed V, (batch, freq, time), for the model `V / level ≈ W H`.

    Both sides are raised by a floor, so zeros are allowed at any β. Optional weights of V's
    shape multiply each entry's term. This class is the plain torch back end, for every device
    and for autograd; faster ones override `_products`.
    """

    V: Tensor
    beta: float
    level: Tensor | float = 1.0
    weights: Tensor | None = None

    def __post_init__(self) -> None:
        self.floor = data_floor(self.V.dtype, self.beta)
        self._data: Tensor | None = None

    @property
    def needs_denominator(self) -> bool:
        """Whether the denominator needs a pass over V. For KL and Euclidean it has a short cut."""
        return self.beta not in (1, 2) or self.weights is not None

    def for_h(self, W: Tensor, H: Tensor, *, cost: bool = False) -> Sums:
        """`Wᵀ(V·V̂^(β-2))` and `WᵀV̂^(β-1)`, and on request the cost of W and H."""
        return self._sums(W, H, False, cost)

    def for_w(self, W: Tensor, H: Tensor, *, cost: bool = False) -> Sums:
        """`(V·V̂^(β-2))Hᵀ` and `V̂^(β-1)Hᵀ`, and on request the cost of W and H."""
        numerator, denominator, total = self._sums(H.mT, W.mT, True, cost)
        return Sums(numerator.mT, denominator.mT, total)

    def for_both(self, W: Tensor, H: Tensor) -> tuple[Sums, Tensor]:
        """`for_h` with the cost, and the numerator of `for_w`, from one V̂. For unweighted KL."""
        V, model = self._raised(), W @ H + self.floor
        ratio, cost = V / model, divergence(V, model, self.beta).sum((-2, -1))
        return Sums(W.mT @ ratio, W.sum(-2).unsqueeze(-1), cost), ratio @ H.mT

    def cost(self, W: Tensor, H: Tensor) -> Tensor:
        """The divergence of each item, (batch,)."""
        return self.for_h(W, H, cost=True).total()

    def _sums(self, left: Tensor, right: Tensor, transposed: bool, cost: bool) -> Sums:
        """The sums for `right`, where `left @ right` models V, or Vᵀ if `transposed`."""
        numerator, denominator, total = self._products(left, right, transposed, cost)
        if denominator is None:
            denominator = left.sum(-2).unsqueeze(-1)
            if self.beta == 2:
                denominator = torch.baddbmm(denominator, left.mT @ left, right, beta=self.floor)
        return Sums(numerator, denominator, total)

    def _products(self, left: Tensor, right: Tensor, transposed: bool, cost: bool) -> Products:
        V = self._raised().mT if transposed else self._raised()
        if self.beta == 2 and not (cost or self.needs_denominator):
            return left.mT @ V, None, None
        model = left @ right + self.floor
        numerator, denominator = gradient_parts(V, model, self.beta)
        terms = divergence(V, model, self.beta) if cost else None
        if self.weights is not None:
            weights = self.weights.mT if transposed else self.weights
            numerator, denominator = numerator * weights, denominator * weights
            terms = None if terms is None else terms * weights
        total = None if terms is None else terms.sum((-2, -1))
        return left.mT @ numerator, left.mT @ denominator if self.needs_denominator else None, total

    def _raised(self) -> Tensor:
        """V at unit level and on the floor, made on first use."""
        if self._data is None:
            self._data = (self.V / self.level + self.floor).contiguous()
        return self._data

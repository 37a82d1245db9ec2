"""The cost of NMF, convolutive or not, with its penalties and masks, and its gradient's parts."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from nmftorch.errors import require_choice, require_number
from nmftorch.factorizers.engine.costs import beta_divergence
from nmftorch.factorizers.engine.updates import safe_exponent
from nmftorch.floors import nonzero
from nmftorch.kernels import BetaSums, Sums

BETAS = {"euclidean": 2.0, "eu": 2.0, "frobenius": 2.0, "kl": 1.0, "kullback-leibler": 1.0}
BETAS |= {"is": 0.0, "itakura-saito": 0.0}


def beta_value(beta: float | str) -> float:
    """β as a number, from a number or a divergence's name."""
    if isinstance(beta, str):
        require_choice("beta", beta.lower(), BETAS)
        return BETAS[beta.lower()]
    require_number("beta", beta)
    return float(beta)


@dataclass(frozen=True)
class Objective:
    """`D(V | W H) + Σ l1·a + l2/2·a² + smoothness/2·(Δa)²`, where `a = ‖w‖₂·h`.

    Penalising `a` in place of `h` leaves no way to escape by moving scale into W. With a
    `width`, W is (batch, freq, rank·width) and multiplies delayed copies of H.
    """

    sums: BetaSums
    l1: float = 0.0
    l2: float = 0.0
    smoothness: float = 0.0
    width: int = 1
    #: (batch, 1, time - 1): one between frames that smoothness joins, zero in the padding.
    links: Tensor | float = 1.0

    @property
    def penalised(self) -> bool:
        """Whether there is more to the cost than the divergence."""
        return bool(self.l1 or self.l2 or self.smoothness)

    @property
    def is_bare(self) -> bool:
        """Whether it is the divergence of `W H` alone, with no weights."""
        return not self.penalised and self.width == 1 and self.sums.weights is None

    def cost(self, W: Tensor, H: Tensor) -> Tensor:
        """The cost of each item, differentiable in W and H."""
        divergence = beta_divergence(self.sums, W, delayed(H, self.width))
        return divergence + self._penalty(W, H) if self.penalised else divergence

    def for_w(self, W: Tensor, H: Tensor, cost: bool = False) -> Sums:
        """The parts of the gradient in W, and on request the cost."""
        numerator, denominator, total = self.sums.for_w(W, delayed(H, self.width), cost=cost)
        if self.penalised:
            denominator = denominator + W * self.ridge(W, H)
        return Sums(numerator, denominator, self._with_penalty(total, W, H))

    def for_h(self, W: Tensor, H: Tensor, cost: bool = False) -> Sums:
        """The parts of the gradient in H, and on request the cost."""
        numerator, denominator, total = self.sums.for_h(W, delayed(H, self.width), cost=cost)
        if self.width > 1:
            numerator, denominator = (
                _advanced(x.expand_as(numerator), self.width) for x in (numerator, denominator)
            )
        if self.penalised:
            norms = self.norms(W)
            denominator = denominator + self.l1 * norms
            if self.l2:
                denominator = denominator + self.l2 * norms**2 * H
            if self.smoothness:
                earlier, later = H[..., :-1] * self.links, H[..., 1:] * self.links
                weight = self.smoothness * norms**2
                numerator = numerator + weight * (pad(earlier, (1, 0)) + pad(later, (0, 1)))
                denominator = denominator + weight * (pad(earlier, (0, 1)) + pad(later, (1, 0)))
        return Sums(numerator, denominator, self._with_penalty(total, W, H))

    def exponents(self, bold: bool) -> dict[str, float]:
        """The update's exponent for each factor.

        Without penalties, an exponent of one also descends for β from 0 to 1, and goes further;
        `bold` takes it.
        """
        beta = self.sums.beta
        beta = 1 if bold and 0 <= beta < 1 and not self.penalised else beta
        smooth = self.smoothness > 0
        return {
            "W": safe_exponent(beta, quadratic=self.penalised),
            "H": safe_exponent(beta, quadratic=smooth or self.l2 > 0, logarithmic=smooth),
        }

    def norms(self, W: Tensor) -> Tensor:
        """The length of each basis, (batch, rank, 1)."""
        squares = W.square().sum(-2).unflatten(-1, (-1, self.width)).sum(-1, keepdim=True)
        return squares.clamp_min(torch.finfo(W.dtype).tiny).sqrt()

    def ridge(self, W: Tensor, H: Tensor) -> Tensor:
        """The c, (batch, 1, rank·width), for which `Σ c/2·w²` majorizes the penalty in W."""
        linear, quadratic = self._penalty_terms(H)
        ridge = linear / nonzero(self.norms(W)) + quadratic
        return ridge.repeat_interleave(self.width, -2).mT

    def _penalty_terms(self, H: Tensor) -> tuple[Tensor, Tensor | float]:
        quadratic = self.l2 * H.square().sum(-1, keepdim=True) if self.l2 else 0.0
        if self.smoothness:
            roughness = (H.diff().square() * self.links).sum(-1, keepdim=True)
            quadratic = quadratic + self.smoothness * roughness
        return self.l1 * H.sum(-1, keepdim=True), quadratic

    def _with_penalty(self, divergence: Tensor | None, W: Tensor, H: Tensor) -> Tensor | None:
        if divergence is None or not self.penalised:
            return divergence
        return divergence + self._penalty(W, H)

    def _penalty(self, W: Tensor, H: Tensor) -> Tensor:
        (linear, quadratic), norms = self._penalty_terms(H), self.norms(W)
        return (linear * norms + quadratic / 2 * norms**2).sum((-2, -1))


def delayed(H: Tensor, width: int) -> Tensor:
    """Each row of H followed by its copies 1 to `width - 1` frames later."""
    if width == 1:
        return H
    padded, frames = pad(H, (width - 1, 0)), H.shape[-1]
    copies = [padded[..., start : start + frames] for start in reversed(range(width))]
    return torch.stack(copies, -2).flatten(-3, -2)


def _advanced(x: Tensor, width: int) -> Tensor:
    """The adjoint of `delayed`."""
    padded, frames = pad(x, (0, width - 1)).unflatten(-2, (-1, width)), x.shape[-1]
    return torch.stack([padded[..., lag, lag : lag + frames] for lag in range(width)]).sum(0)

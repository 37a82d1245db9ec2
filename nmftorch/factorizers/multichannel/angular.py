"""Clustering the bins of each band by the direction that they come from."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from nmftorch.factorizers.base import State
from nmftorch.factorizers.multichannel.base import Multichannel, Spectra
from nmftorch.factorizers.starts import Draws
from nmftorch.floors import data_floor, nonzero, rounding
from nmftorch.kernels import hermitian as h
from nmftorch.kernels.bins import over_bins
from nmftorch.signal.smoothing import smooth
from nmftorch.spatial.layout import loaded, pack, scatter, trace, unpack
from nmftorch.spatial.posteriors import Numbers, Results

_LEAST_PRIOR = 1e-3


class AngularMixture(Multichannel):
    """A mixture of complex angular Gaussians in each band.

    With a `reach` of 0, the bands are independent and the sources' order in each is arbitrary.
    Otherwise a source is expected in a bin as far as it is found within `reach` bins above and
    below, which holds an aligned order together; that is no longer exact EM.

    Attributes:
        shares: Each source's posterior probability, (..., sources, freq, time).
        R: The shapes of the clusters, (..., sources, freq, channels, channels).
    """

    _factors = "shares", "R"
    shares: Tensor
    R: Tensor

    def __init__(
        self, sources: int, *, reach: int = 0, fix_R: bool = False, **options: Any
    ) -> None:
        super().__init__(sources, **options)
        self.reach, self.fix_R = reach, fix_R

    @torch.no_grad()
    def fit(
        self,
        X: Tensor,
        *,
        shares: Tensor | None = None,
        R: Tensor | None = None,
        prior: Tensor | None = None,
    ) -> Self:
        """Start from the given shapes, else from the given shares, else at random.

        A `prior`, shaped like the shares, fixes each source's weight in each bin.
        """
        data = Spectra.check(X)
        channels, freq, time = data.shape
        size = data.planes.square().sum(1, keepdim=True)
        data = replace(data, planes=data.planes * (size + data_floor(size.dtype) ** 1.5).rsqrt())
        if shares is None and R is None:
            shares = Draws(self.seed, size).uniform(self.sources, freq, time) ** 4
        elif shares is None:
            shares = torch.ones_like(size).expand(-1, self.sources, -1, -1)
        else:
            shares = data.given("shares", shares, self.sources, freq, time).to(size.dtype)
        state = {"shares": shares / nonzero(shares.sum(1, keepdim=True))}
        if R is None:
            state["R"] = _shapes(over_bins(scatter, [data.planes, state["shares"]], [])[1][0], data)
        else:
            R = data.given("R", R, self.sources, freq, channels, channels)
            state["R"] = _shapes(pack(R).to(size.dtype), data)
        if prior is not None:
            state["prior"] = data.given("prior", prior, self.sources, freq, time)
        state, costs = self._solve(data, state)
        R = unpack(state["R"], channels).to(size.dtype.to_complex())
        self._keep(data.lead, shares=state["shares"], R=R, costs=costs)
        return self

    def _step(self, problem: Spectra, state: State) -> tuple[State, Tensor]:
        shares, R = state["shares"], state["R"]
        least = rounding(R.dtype)
        planes = problem.planes
        if self.reach or "prior" in state:
            prior = (
                state["prior"]
                if "prior" in state
                else smooth(shares, self.reach, -2) + _LEAST_PRIOR
            )
            (shares,), (spread, cost) = over_bins(_assign, [planes, prior], [R], least=least)
        else:
            prior = shares.mean(-1).clamp_min(least)
            (shares,), (spread, cost) = over_bins(_assign, [planes], [prior, R], least=least)
        return state | {
            "shares": shares,
            "R": R if self.fix_R else _shapes(spread, problem),
        }, cost.sum((1, 2))


def _shapes(spread: Tensor, data: Spectra) -> Tensor:
    """The scatter matrices at unit trace, loaded. An empty cluster comes out round."""
    R = loaded(unpack(spread, data.shape[0]), spread.dtype)
    return pack(R / trace(R)).to(spread.dtype)


def _assign(x: Numbers, prior: Numbers, R: Numbers, least: float) -> Results:
    """Keeps the posteriors, and sums the scatter for the next shapes and the cost."""
    direction, n = h.outer(h.paired(x)), len(x) // 2
    inverses = [h.invert(shape, least) for shape in h.split(R, n * n)]
    nearness = [1 / h.trace_of_product(P, direction).clamp_min(1) for P, _ in inverses]
    densities = [
        weight * (near * (log_determinant * (-1 / n)).exp()) ** n
        for weight, near, (_, log_determinant) in zip(prior, nearness, inverses, strict=True)
    ]
    evidence = h.total(densities).clamp_min(1e-30)
    shares = [density * (1 / evidence) for density in densities]
    weights = [share * near for share, near in zip(shares, nearness, strict=True)]
    return [shares], [[w * entry for w in weights for entry in direction], [-evidence.log()]]

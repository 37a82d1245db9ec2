"""Gaussian sources with full-rank spatial covariances, whose powers are free or follow NMF."""

from typing import Any, Self

import torch
from torch import Tensor

from nmftorch.factorizers.base import State
from nmftorch.factorizers.multichannel.base import Multichannel, NmfSources, Spectra, update_powers
from nmftorch.factorizers.starts import Draws
from nmftorch.floors import data_floor, factor_floor, nonzero, rounding
from nmftorch.kernels import Sums
from nmftorch.kernels.bins import over_bins
from nmftorch.kernels.low_rank import over_low_rank
from nmftorch.spatial.layout import from_planes, identity, loaded, pack, trace, unpack
from nmftorch.spatial.posteriors import covariance_slopes, images, variance_slopes


class FullRank(Multichannel):
    """Duong, Vincent and Gribonval's EM: a free power for each source in each bin.

    Attributes:
        v: The powers, (..., sources, freq, time).
        R: The covariances, (..., sources, freq, channels, channels).
    """

    _factors = "v", "R"
    v: Tensor
    R: Tensor

    @torch.no_grad()
    def fit(self, X: Tensor, *, v: Tensor | None = None, R: Tensor | None = None) -> Self:
        """Learn both, from the given starts or from random covariances."""
        data = Spectra.check(X)
        channels, freq, time = data.shape
        if v is None:
            v = data.planes.square().sum(1, keepdim=True) / (channels * self.sources)
        else:
            v = data.given("v", v, self.sources, freq, time) / data.power
        state = {"v": v.expand(-1, self.sources, -1, -1), "R": _start_covariances(self, data, R)}
        state, costs = self._solve(data, state)
        self._keep(data.lead, v=state["v"] * data.power, R=_matrices(data, state), costs=costs)
        return self

    def _step(self, problem: Spectra, state: State) -> tuple[State, Tensor]:
        v, bands = state["v"], _bands(problem, state["R"])
        least = rounding(v.dtype)
        (up, down), (cost,) = over_bins(variance_slopes, [problem.planes, v], bands, least=least)
        v = (v + v * v * (up - down) / problem.shape[0]).clamp_min(factor_floor(v.dtype))
        _, (descent,) = over_bins(covariance_slopes, [problem.planes, v], bands, least=least)
        return {"v": v, "R": _updated(problem, state["R"], descent)}, cost.sum((1, 2))


class FullRankNMF(NmfSources):
    """Multichannel NMF: multiplicative updates of the powers, and EM for the covariances."""

    _factors = "W", "H", "R"
    R: Tensor

    def __init__(self, sources: int, rank: int, *, fix_R: bool = False, **options: Any) -> None:
        super().__init__(sources, rank, **options)
        self.fix_R = fix_R

    @torch.no_grad()
    def fit(
        self,
        X: Tensor,
        *,
        W: Tensor | None = None,
        H: Tensor | None = None,
        R: Tensor | None = None,
    ) -> Self:
        """Learn all three, from the given starts or from random ones."""
        data = Spectra.check(X)
        state = self._start_powers(data, W, H) | {"R": _start_covariances(self, data, R)}
        state, costs = self._solve(data, state)
        W, R = state["W"] * data.power, _matrices(data, state)
        self._keep(data.lead, W=W, H=state["H"], R=R, costs=costs)
        return self

    def _step(self, problem: Spectra, state: State) -> tuple[State, Tensor]:
        x, R = problem.planes, state["R"]
        bands, least = _bands(problem, R), rounding(R.dtype)

        def slopes(W: Tensor, H: Tensor, name: str) -> Sums:
            (up, down), (cost,) = over_low_rank(variance_slopes, x, W, H, bands, name, least=least)
            return Sums(up, down, cost.sum((1, 2)))

        new, cost = update_powers(state, slopes)
        if not self.fix_R:
            sums = over_low_rank(covariance_slopes, x, new["W"], new["H"], bands, least=least)[1]
            R = _updated(problem, R, sums[0])
        return new | {"R": R}, cost


def wiener_images(X: Tensor, v: Tensor, R: Tensor, noise: Tensor | None = None) -> Tensor:
    """Each source's expected image, (..., sources, channels, freq, time)."""
    data, sources = Spectra.check(X), v.shape[-3]
    channels, freq, time = data.shape
    v = data.given("v", v, sources, freq, time) / data.power
    R = pack(loaded(data.given("R", R, sources, freq, channels, channels), v.dtype)).to(v.dtype)
    bands = _bands(data, R)
    if noise is not None:
        bands[1] = bands[1] + data.given("noise", noise, channels, freq) / data.power[..., 0]
    (planes,), _ = over_bins(images, [data.planes, v], bands, least=rounding(v.dtype))
    return from_planes(planes.mul_(data.power.sqrt())).view(*data.lead, sources, *data.shape)


def _start_covariances(model: Multichannel, data: Spectra, R: Tensor | None) -> Tensor:
    channels, freq, _ = data.shape
    if R is None:
        draws = Draws(model.seed + 1, data.planes).uniform(model.sources, 1, channels, 1, 2)
        a = torch.view_as_complex(draws - 0.5)
        R = (a @ a.mH).expand(-1, -1, freq, -1, -1)
        R = 0.5 * channels * R / nonzero(trace(R)) + 0.5 * identity(R)
    else:
        R = data.given("R", R, model.sources, freq, channels, channels)
    dtype = data.planes.dtype
    return pack(loaded(R.to(torch.complex128), dtype)).to(dtype)


def _matrices(data: Spectra, state: State) -> Tensor:
    return unpack(state["R"], data.shape[0]).to(data.planes.dtype.to_complex())


def _bands(data: Spectra, R: Tensor) -> list[Tensor]:
    return [R, R.new_full((1, data.shape[0], 1), data_floor(R.dtype))]


def _updated(data: Spectra, R: Tensor, descent: Tensor) -> Tensor:
    """EM's `mean_t E[c cᴴ] / v`, which is `R + R · mean_t v(y yᴴ - P) · R`."""
    channels, _, time = data.shape
    old = unpack(R, channels)
    return pack(loaded(old + old @ unpack(descent / time, channels) @ old, R.dtype)).to(R.dtype)

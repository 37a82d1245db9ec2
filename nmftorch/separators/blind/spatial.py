"""What the methods for several channels share."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from nmftorch import monitor
from nmftorch.arrays import batched
from nmftorch.errors import InputError
from nmftorch.factorizers.multichannel.cacgmm import CACGMM
from nmftorch.factorizers.nonnegative.nmf import NMF
from nmftorch.floors import nonzero
from nmftorch.separators import lockstep, settings
from nmftorch.separators.base import Mixture, Separator
from nmftorch.signal.masks import power, share_remainder
from nmftorch.signal.stft import Stft
from nmftorch.spatial import alignment, panning
from nmftorch.spatial.copies import is_one_sound
from nmftorch.spatial.covariances import (
    filtered,
    identity,
    principal_axes,
    spatial_covariances,
    trace,
    whitened,
)
from nmftorch.spatial.delays import has_delays

#: Added to the masks of a hint, so that the spatial evidence can overrule them.
HINT_DOUBT = 0.1
MOST_CHANNELS = 12
NO_CUE = "the channels differ only in gain, so they hold no spatial cue"
#: How far apart bands may be to guide each other's order, and to share their weights.
ALIGNMENT_HZ, SHARING_HZ = 300, 160


@dataclass(frozen=True, kw_only=True)
class Spatial(Separator):
    """A method that estimates each source's image from the spectra of several channels."""

    least_channels: ClassVar[int] = 2
    taper: ClassVar[tuple[int, str]] = 2, "sine"

    window: float = settings.window(0.128)
    solver: str = settings.solver()

    def separate(self, mixture: Mixture) -> Tensor:
        require_few_channels(mixture)
        if is_one_sound(_first(mixture), mixture.rate):
            monitor.doubt(NO_CUE, lowers_confidence=False)  # the stems will show it
        stft = Stft.lasting(self.window_seconds(), mixture.rate, *self.taper)
        X = stft(mixture.audio)
        return stft.inverse(share_remainder(self.images(X, stft, mixture), X), mixture.samples)

    def window_seconds(self) -> float:
        """The length of the STFT's window."""
        return self.window

    def fit_options(self, mixture: Mixture, iterations: int) -> dict[str, Any]:
        """The keywords that the method's factorizer is made with."""
        return {"max_iter": iterations, "seed": mixture.seed, "solver": self.solver}

    def images(self, X: Tensor, stft: Stft, mixture: Mixture) -> Tensor:
        """(..., sources, channels, freq, time)."""
        raise NotImplementedError

    def _batch_key(self, mixture: Mixture) -> Hashable | None:
        """A recording that will be warned of goes alone."""
        if is_one_sound(mixture.audio, mixture.rate):
            return None
        return self._asks_mixing and has_delays(mixture.audio, mixture.rate)

    @property
    def _asks_mixing(self) -> bool:
        """Whether it will ask `is_convolutive`, so that a batch must be all of one kind."""
        return False

    def _count_sources(self, mixture: Mixture) -> int | None:
        return count_panned(mixture)


def is_convolutive(mixture: Mixture) -> bool:
    """Whether the channels differ in phase. The recordings of a batch all agree in that."""
    return has_delays(_first(mixture), mixture.rate)


def _first(mixture: Mixture) -> Tensor:
    return batched(mixture.audio, 2)[0]


def require_few_channels(mixture: Mixture) -> None:
    """The per-bin algebra is written out, and grows with the cube of the channels."""
    if mixture.channels > MOST_CHANNELS:
        raise InputError(
            f"the spatial methods take at most {MOST_CHANNELS} channels, not {mixture.channels}"
        )


def independent_channels(audio: Tensor) -> Tensor:
    """An orthonormal basis, (channels, n), without the dead and the duplicated channels."""
    values, vectors = torch.linalg.eigh(audio.double() @ audio.double().T)
    used = values > 1e-6 * values[-1]
    basis: Tensor = identity(vectors) if used.all() else vectors[:, used]
    return basis.to(audio.dtype)


def count_panned(mixture: Mixture) -> int | None:
    """The number of sources, if they are panned and there are at least two."""
    if mixture.channels < 2 or has_delays(mixture.audio, mixture.rate):
        return None
    count = panning.count_sources(panning.Neighbourhoods.of(mixture.audio, mixture.rate))
    return count if count >= 2 else None


@lockstep.shared
def clustered(
    X: Tensor,
    sources: int,
    iterations: int,
    *,
    reach: int = 0,
    fix_R: bool = False,
    **start: Tensor | None,
) -> Tensor:
    """The posteriors of a `CACGMM`, from a `start` as its `fit` takes one."""
    return CACGMM(sources, reach=reach, fix_R=fix_R, max_iter=iterations).fit(X, **start).posteriors


@lockstep.shared
def aligned_posteriors(X: Tensor, stft: Stft, sources: int, seed: int) -> Tensor:
    """(..., sources, freq, time): clusters of direction in each band, ordered by when they sound.

    Spare channels are dropped first, since they only give the clusters more to overfit.
    """
    white = X if X.shape[-3] <= sources else filtered(strongest_axes(X, sources).mH, X)
    white, _ = whitened_bands(white)
    posteriors = CACGMM(sources, max_iter=25, seed=seed).fit(white).posteriors
    compressed = X / nonzero(power(X).sum(-3, keepdim=True)) ** 0.25
    covariances = spatial_covariances(compressed, posteriors.square())
    order = alignment.k_means_order(posteriors)
    order = alignment.refined_order(posteriors, covariances, order, bins_in(ALIGNMENT_HZ, stft))
    aligned = alignment.reordered(posteriors, order)
    return clustered(white, sources, 10, reach=bins_in(SHARING_HZ, stft), posteriors=aligned)


def strongest_axes(X: Tensor, count: int) -> Tensor:
    """`principal_axes` of X (..., channels, freq, time), as (..., freq, channels, count)."""
    return principal_axes(_all_bands(X), count).unflatten(0, (*X.shape[:-3], -1))


def whitened_bands(X: Tensor) -> tuple[Tensor, Tensor]:
    """`whitened` for X (..., channels, freq, time)."""
    (Z, colour), bands = whitened(_all_bands(X)), (*X.shape[:-3], -1)
    return Z.unflatten(1, bands).movedim(0, -3), colour.unflatten(0, bands)


def _all_bands(X: Tensor) -> Tensor:
    """The bands of a whole batch as those of one recording, (channels, bands, time)."""
    return X.movedim(-3, 0).flatten(1, -2)


def bins_in(hertz: float, stft: Stft) -> int:
    """How many bins span so many hertz; at least one."""
    return max(round(hertz * stft.size / stft.rate), 1)


def unit_covariances(R: Tensor) -> Tensor:
    """R scaled to the trace of the identity, so that powers keep the signal's units."""
    return R * (R.shape[-1] / nonzero(trace(R)))


@lockstep.shared
def power_factors(
    powers: Tensor, rank: int, seed: int, beta: float | str = "kl", iterations: int = 20
) -> dict[str, Tensor]:
    """W and H for first estimates of the sources' powers, (..., sources, freq, time).

    Each source gets a little of the others' power, so that its zeros are not final.
    """
    nmf = NMF(
        rank, beta, max_iter=iterations, tol=0, seed=seed, solver=settings.nmf_solver(beta=beta)
    )
    nmf.fit(powers + 1e-3 * powers.mean(-3, keepdim=True))
    return {"W": nmf.W, "H": nmf.H}

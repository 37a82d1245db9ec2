"""One model of an ensemble. Members differ in window and rank, so their errors average out."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nmftorch.factorizers import FastMNMF, FullRankNMF
from nmftorch.floors import nonzero
from nmftorch.separators import lockstep
from nmftorch.separators.auto.base import Effort
from nmftorch.separators.auto.fit.spectrogram import Spectrogram
from nmftorch.separators.blind.spatial import power_factors, unit_covariances
from nmftorch.signal.masks import mean_power
from nmftorch.signal.noise import noise_floor
from nmftorch.spatial.covariances import identity, principal, spatial_covariances

#: The diagonal loading of a source's first covariance, and of the noise's.
_SOURCE_LOADING, _NOISE_LOADING = 1e-3, 1e-2
#: Bins under this many times the noise floor are taken for noise.
_NEAR_FLOOR = 2


@dataclass(frozen=True)
class Start:
    """Where a fit begins: each source's bases, activations and spatial covariances."""

    W: Tensor
    H: Tensor
    R: Tensor

    def with_noise(self, X: Tensor, R: Tensor | None = None) -> "Start":
        """With a last source for the noise of X.

        Its bases are all the noise floor, and the updates keep them alike. So the noise has one
        spectrum whose level may change, which is too little to take speech.
        """
        heard, rank = mean_power(X), self.W.shape[-1]
        floor = noise_floor(heard)
        W = (floor + 1e-9 * heard.mean()).expand(1, -1, rank) / rank
        R = noise_covariance(X) if R is None else R
        own = self.R.expand(-1, len(floor), -1, -1)
        H = torch.cat([self.H, torch.ones_like(self.H[:1])])
        return Start(torch.cat([self.W, W]), H, torch.cat([own, R.to(own.dtype)]))


@dataclass(frozen=True)
class Member:
    """A model's window in seconds, and its rank for 10 s of sound."""

    window: float
    rank: int
    #: The demixing model to use, if not a full-rank one. It needs a channel for each source.
    demixer: type[FastMNMF] | None = None
    #: The iterations of the NMF that turns first estimates of the powers into W and H.
    warm_up: int = 20

    def start(self, spectrogram: Spectrogram, powers: Tensor, R: Tensor, seed: int) -> Start:
        """From first estimates. A longer recording holds more, and gets more rank."""
        rank = math.ceil(self.rank * math.sqrt(spectrogram.samples / spectrogram.stft.rate / 10))
        return Start(R=R, **power_factors(powers, rank, seed, iterations=self.warm_up))


def covariances_under(masks: Tensor, X: Tensor) -> Tensor:
    """The spatial covariances of the bins that each mask, (sources, freq, time), is sure of."""
    weights = masks.square() * nonzero(mean_power(X)).rsqrt()
    R = unit_covariances(spatial_covariances(X, weights))
    return R + _SOURCE_LOADING * identity(R)


def noise_covariance(X: Tensor) -> Tensor:
    """That of the bins near the noise floor, (1, freq, channels, channels)."""
    heard = mean_power(X)
    near_floor = heard < _NEAR_FLOOR * noise_floor(heard)
    R = unit_covariances(spatial_covariances(X, near_floor[None].to(heard.dtype)))
    return R + _NOISE_LOADING * identity(R)


def full_rank(
    spectrogram: Spectrogram, start: Start, effort: Effort, *, fix_R: bool = False
) -> tuple[Tensor, Tensor]:
    """The stems by full-rank NMF, and the spatial covariances that it ends with."""
    images, R = _full_rank(spectrogram.X, start.W, start.H, start.R, effort, fix_R)
    return spectrogram.stems(images), unit_covariances(R)


def demixed(
    kind: type[FastMNMF], spectrogram: Spectrogram, start: Start, effort: Effort
) -> tuple[Tensor, Tensor]:
    """Like `full_rank`, by a model that starts by inverting the sources' steering vectors."""
    images, R = _demixed(kind, spectrogram.X, start.W, start.H, start.R, effort)
    return spectrogram.stems(images), unit_covariances(R)


@lockstep.shared
def _full_rank(
    X: Tensor, W: Tensor, H: Tensor, R: Tensor, effort: Effort, fix_R: bool
) -> tuple[Tensor, Tensor]:
    sources, rank = H.shape[-3:-1]
    model = FullRankNMF(sources, rank, fix_R=fix_R, **effort.options).fit(X, W=W, H=H, R=R)
    return model.images(X), model.R


@lockstep.shared
def _demixed(
    kind: type[FastMNMF], X: Tensor, W: Tensor, H: Tensor, R: Tensor, effort: Effort
) -> tuple[Tensor, Tensor]:
    sources, rank = H.shape[-3:-1]
    A = principal(R).movedim(-3, -1)
    Q = torch.linalg.solve_ex(A.mH @ A + 1e-4 * identity(A), A.mH).result + 1e-3 * identity(A)
    model = kind(sources, rank, **effort.options).fit(X, W=W, H=H, Q=Q)
    return model.images(X), model.covariances()

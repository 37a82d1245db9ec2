"""Rough stems from spatial clusters, for sources that all sound at once."""

import math

import torch
from torch import Tensor

from nmftorch.floors import nonzero, unit
from nmftorch.separators import lockstep
from nmftorch.separators.auto.fit.spectrogram import Spectrogram
from nmftorch.separators.base import Mixture
from nmftorch.separators.blind.spatial import (
    HINT_DOUBT,
    aligned_posteriors,
    bins_in,
    clustered,
    unit_covariances,
)
from nmftorch.signal.masks import apply_masks, magnitude, power
from nmftorch.signal.matching import best_matching
from nmftorch.signal.smoothing import smooth
from nmftorch.spatial.covariances import identity, spatial_covariances
from nmftorch.spatial.delays import delay_covariances, find_delays
from nmftorch.spatial.sparse import MOST_SUBSETS, binary_masks, images_of, least_norm_sources

_WINDOWS = 0.128, 0.256
_DIFFUSE = 0.3
_APART = 0.55  # voices in a room correlate by about 0.9, and in one place by 0
#: The persistence of spectral peaks below which sound is taken as speech, and above as music.
_SPEECH, _MUSIC = 0.2, 0.45


def sparsest(mixture: Mixture, directions: Tensor) -> Tensor:
    """The stems of panned sources, taken to overlap as little as they can."""
    spectrogram = Spectrogram.of(mixture, 0.096)
    A = directions.T[None].to(spectrogram.X.dtype)
    if math.comb(mixture.sources, mixture.channels) > MOST_SUBSETS // 10:
        return spectrogram.stems(apply_masks(binary_masks(spectrogram.X, A), spectrogram.X))
    return spectrogram.stems(images_of(A, least_norm_sources(spectrogram.X, A, 0.5)))


def in_room(mixture: Mixture, directions: Tensor | None) -> tuple[Tensor, float]:
    """The stems of sources in a room, and how sustained the sound is, from 0 to 1.

    Bands can be matched to sources in two ways. The bands of a voice rise and fall together.
    Those of held notes do not, and must go by where the direct sound comes from: by its delay,
    or by its `directions` if the microphones are at one point.
    """
    sustained = min(max((persistence(mixture) - _SPEECH) / (_MUSIC - _SPEECH), 0), 1)
    if sustained and directions is None:
        delays = find_delays(mixture.audio[:2], mixture.rate, mixture.sources)
    total = mixture.audio.new_zeros(mixture.sources, *mixture.audio.shape)

    def add(spectrogram: Spectrogram, posteriors: Tensor, weight: float) -> None:
        stems = spectrogram.stems(apply_masks(posteriors, spectrogram.X))
        total.add_(stems[matching(total.diff(), stems.diff())], alpha=weight / len(_WINDOWS))

    for number, window in enumerate(_WINDOWS):
        spectrogram = Spectrogram.of(mixture, window)
        if sustained < 1:
            posteriors = aligned_posteriors(
                spectrogram.X, spectrogram.stft, mixture.sources, mixture.seed + number
            )
            add(spectrogram, posteriors, 1 - sustained)
        if sustained:
            X = spectrogram.X
            if directions is None:
                hertz = spectrogram.stft.frequencies(X)[: X.shape[1]]
                X, R = X[:2], delay_covariances(delays, hertz, _DIFFUSE)
            else:
                R = direction_covariances(directions, _DIFFUSE / 10)
            add(spectrogram, clustered(X, mixture.sources, 8, R=R), sustained)
        lockstep.catch_up()
    return total, sustained


def from_hint(mixture: Mixture, hint: Tensor) -> Tensor | None:
    """The stems of sources in a room, from rough ones that were found by other means.

    None if the sources cannot be told apart by place. They can if the differences between their
    covariances in one half of the recording are found again in the other half.
    """
    spectrogram = Spectrogram.of(mixture, _WINDOWS[0])
    masks, white = spectrogram.masks(hint), spectrogram.whitened().X
    halves = torch.arange(white.shape[-1], device=white.device) // 32 % 2
    weights = masks.square() * nonzero(power(white).sum(0)).rsqrt()
    covariances = [
        unit_covariances(spatial_covariances(white, weights * (halves == n))) for n in (0, 1)
    ]
    first, second = (torch.view_as_real(R - R.mean(0)) for R in covariances)
    if (first * second).sum() <= _APART * first.norm() * second.norm():
        return None
    posteriors = clustered(white, mixture.sources, 15, posteriors=masks, prior=masks + HINT_DOUBT)
    hinted, blind = (
        spectrogram.stems(apply_masks(posteriors, spectrogram.X)),
        in_room(mixture, None)[0],
    )
    return (hinted + blind[matching(hinted, blind)]) / 2


def direction_covariances(directions: Tensor, diffuse: float) -> Tensor:
    """(sources, 1, channels, channels): each direction, plus this much from everywhere."""
    a = directions[:, None, :, None].to(torch.complex128)
    return unit_covariances(a @ a.mH + diffuse * identity(a @ a.mH))


def holds_notes(mixture: Mixture) -> bool:
    """Whether the sound is plainly sustained music, rather than speech."""
    return persistence(mixture) > _MUSIC


def persistence(mixture: Mixture) -> float:
    """The correlation of the spectrum's fine structure with itself 0.2 s later."""
    spectrogram = Spectrogram.of(mixture, 0.064)
    V = magnitude(spectrogram.X).sqrt()
    peaks, lag = (
        V - smooth(V, bins_in(80, spectrogram.stft), 0),
        round(0.2 * spectrogram.stft.frame_rate),
    )
    early, late = peaks[:, :-lag], peaks[:, lag:]
    return float((early * late).sum() / nonzero(early.norm() * late.norm()))


def matching(reference: Tensor, stems: Tensor) -> Tensor:
    """The order of `stems` in which they are most like the reference's."""
    rows = stems.flatten(1)
    return best_matching(reference.flatten(1) @ unit(rows, 1).T)

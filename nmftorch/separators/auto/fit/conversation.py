"""Talkers who take turns. Each is located anew in every block, from where they are alone."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nmftorch.arrays import own_values
from nmftorch.factorizers import CACGMM, FullRankNMF
from nmftorch.factorizers.engine.full_rank import wiener_solution
from nmftorch.floors import nonzero
from nmftorch.monitor import in_parts
from nmftorch.separators.auto.base import Effort, Stems
from nmftorch.separators.auto.evidence.timeline import NOBODY, Timeline, with_margins
from nmftorch.separators.auto.fit.ensemble import (
    Member,
    covariances_under,
    noise_covariance,
)
from nmftorch.separators.auto.fit.spectrogram import Spectrogram
from nmftorch.separators.base import Mixture
from nmftorch.separators.blind.spatial import aligned_posteriors
from nmftorch.signal.masks import mean_power
from nmftorch.signal.noise import noise_floor
from nmftorch.spatial.covariances import spatial_covariances

#: Seconds of a talker alone that are enough to find their spatial covariances.
TO_LOCATE = 5.0
#: Long windows hold most of a room's response, which makes each talker nearly a point.
#: A longer warm-up would make the powers sparser than the posteriors warrant.
_MEMBERS = [Member(0.256, 16, warm_up=5), Member(0.384, 16, warm_up=5)]
#: The second member fades out between these frequencies, above which speech has little energy.
_FADING_HZ, _SECOND_TOP_HZ = 2700, 3000
#: A joint step goes about as far as this many of the `iterations` in the settings.
_STRIDE = 5
#: Where the noise floor has this share of the power, a closer start and the smaller steps of EM
#: take less of the noise into the voices.
_NOISY, _WARM_UP_IN_NOISE = 0.03, 20
#: The prior of a talker outside their turns, which lets the sound overrule the timeline.
_OUT_OF_TURN = 0.02
#: The weight, beside the frames of a talker alone, of those that they share with others.
_ACCOMPANIED = 0.01
_CLUSTERING_ITERATIONS = 4
_COMPARED_SECONDS, _COMPARED_CHANNELS, _COMPARED_HZ = 16, 4, 4000
#: Free clusters also fit the reverberation. That gains them up to 0.07 nats a bin in a
#: conversation, and they gain 0.1 to 0.3 where everyone talks at once.
_MARGIN = 0.08


@dataclass(frozen=True)
class Conversation:
    """Gives the stems of the timeline's sources and, if there is to be one, the background."""

    timeline: Timeline
    background: bool
    effort: Effort
    #: For each seat that several talkers share, what tells their voices apart.
    shared: Sequence[Stems] = ()

    @own_values()
    def __call__(self, mixture: Mixture) -> Tensor:
        sources = mixture.sources
        stems = mixture.audio.new_zeros(sources + len(self.shared) + 1, *mixture.audio.shape)
        for number in in_parts([0, 1], [2, 1]):
            for owner, stem in self._fit(mixture, number):
                stems[owner] += stem
        torch.sub(mixture.audio, stems[:-1].sum(0), out=stems[-1])
        for by_voice, seat in zip(self.shared, stems[sources:-1], strict=True):
            parts = by_voice(replace(mixture, audio=seat))
            stems[:sources] += parts[:-1]
            stems[-1] += parts[-1]
        stems[sources] = stems[-1]
        return stems[: sources + self.background]

    def _fit(self, mixture: Mixture, number: int) -> Iterator[tuple[int, Tensor]]:
        """One member's part of the stem of each owner who has a track here."""
        member, seed = _MEMBERS[number], mixture.seed + number
        top_hz = _SECOND_TOP_HZ if number else math.inf
        spectrogram = Spectrogram.of(mixture, member.window, hops=2, top_hz=top_hz)
        heard, spectrogram = mean_power(spectrogram.X), spectrogram.whitened()
        X, stft = spectrogram.X, spectrogram.stft
        tracks = self.timeline.during(mixture, stft, X.shape[-1])
        if set(tracks.owners) <= {NOBODY}:
            return
        masks = posteriors(X, tracks, stft.frame_rate)
        R = covariances_under(masks, X)
        is_noisy = bool(noise_floor(heard).mean() > _NOISY * heard.mean())
        member = replace(member, warm_up=_WARM_UP_IN_NOISE) if is_noisy else member
        start = member.start(spectrogram, masks[:-1] * mean_power(X), R[:-1], seed)
        start = replace(start, H=start.H * _prior(tracks, stft.frame_rate)[:, None])
        start = start.with_noise(X, R[-1:])
        model = FullRankNMF(*start.H.shape[:2], **self._options(is_noisy))
        model.fit(X, W=start.W, H=start.H, R=start.R)
        hertz = stft.frequencies(X)[: X.shape[1]]
        of_second = ((_SECOND_TOP_HZ - hertz) / (_SECOND_TOP_HZ - _FADING_HZ)).clamp(0, 1) / 2
        yield from _stems(spectrogram, model, tracks.owners, of_second if number else 1 - of_second)

    def _options(self, is_noisy: bool) -> dict[str, Any]:
        if is_noisy or self.effort.solver == "gradient":
            return Effort(math.ceil(self.effort.iterations / 2), self.effort.solver).options
        return Effort(math.ceil(self.effort.iterations / _STRIDE), "joint").options


def _stems(
    spectrogram: Spectrogram, model: FullRankNMF, owners: list[int], gains: Tensor
) -> Iterator[tuple[int, Tensor]]:
    """The Wiener estimate of each owner's tracks, in turn, with a gain in each band."""
    assert spectrogram.transform is not None
    v = model.W @ model.H
    undo = gains[:, None, None] * torch.linalg.inv_ex(spectrogram.transform).inverse
    y = wiener_solution(spectrogram.X, v, model.R).transpose(0, 1).contiguous()
    for owner in sorted(set(owners) - {NOBODY}):
        images = (
            ((undo @ R.to(undo.dtype)).to(y.dtype) @ y).mul_(variance[:, None])
            for R, variance, whose in zip(model.R, v, owners, strict=False)
            if whose == owner
        )
        image = functools.reduce(torch.add, images)
        yield owner, spectrogram.stft.inverse(image.transpose(0, 1), spectrogram.samples)


def posteriors(X: Tensor, tracks: Timeline, frame_rate: float) -> Tensor:
    """Each track's posteriors and last the noise's, by a cACGMM that the timeline guides.

    This is the first step of guided source separation (Boeddeker and others, 2018).
    """
    frames = tracks.alone + _ACCOMPANIED * tracks.active
    R = spatial_covariances(X, frames[:, None] / nonzero(len(X) * mean_power(X)))
    R = torch.cat([R, noise_covariance(X)])
    prior = _prior(tracks, frame_rate).to(X.real.dtype)
    prior = torch.cat([prior, torch.ones_like(prior[:1])])[:, None]
    return CACGMM(len(R), max_iter=_CLUSTERING_ITERATIONS).fit(X, R=R, prior=prior).posteriors


def takes_turns(sample: Mixture, seats: Timeline) -> bool:
    """Whether the seats explain the sound about as well as clusters that are free in each band.

    Where everyone talks at once, the seats that are found are blends, and free clusters win.
    """
    audio = sample.audio[:, : _COMPARED_SECONDS * sample.rate]
    sample = replace(sample, audio=audio[:: -(-len(audio) // _COMPARED_CHANNELS)])
    spectrogram = Spectrogram.of(sample, 0.128, hops=2, top_hz=_COMPARED_HZ)
    X, stft = spectrogram.whitened().X, spectrogram.stft
    tracks = seats.during(sample, stft, X.shape[-1])
    if not tracks.owners:
        return False
    by_seats = posteriors(X, tracks, stft.frame_rate)
    by_bands = aligned_posteriors(spectrogram.X, stft, len(by_seats), sample.seed)
    return _cost(X, by_seats) < _cost(X, by_bands) + _MARGIN


def _cost(X: Tensor, masks: Tensor) -> float:
    """Per bin, that of a cACGMM from these masks, in which all bands share a frame's weights."""
    clusters = CACGMM(len(masks), max_iter=1)
    costs = clusters.fit(X, posteriors=masks, prior=masks.mean(1, keepdim=True)).costs
    return float(costs[-1]) / masks[0].numel()


def _prior(tracks: Timeline, frame_rate: float) -> Tensor:
    return with_margins(tracks.active, frame_rate) + _OUT_OF_TURN

"""Rough stems from guides that move with the sound: lips, bows and levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nmftorch import monitor
from nmftorch.factorizers.engine.shared_nmf import SharedNMF
from nmftorch.factorizers.nonnegative.nmf import NMF
from nmftorch.floors import level, nonzero
from nmftorch.guides.synchrony import Synchrony
from nmftorch.separators.auto.base import GuidedAuto, Stems
from nmftorch.separators.auto.evidence.heard import Heard
from nmftorch.separators.auto.evidence.lips import ByLips
from nmftorch.separators.base import Mixture
from nmftorch.separators.dictionary import Dictionary, owners_of
from nmftorch.signal.masks import ratio_masks

_FAINT = 1e-4  # what a source at rest is still allowed
#: The trust below which a guide is warned of. Three in four wrong lips fall under it.
_DOUBTFUL = 0.3
#: The trust from which the lag of one face is expected of the others.
_SURE = 0.95


@dataclass(frozen=True)
class ByMovement:
    """Rough stems, and how far to rely on them."""

    stems: Stems
    #: The lips of each source that has any.
    lips: dict[int, Synchrony]
    #: The probability that the best of the guides that move belongs to the sound.
    trust: float


def from_forecasts(sample: Mixture, guided: Sequence[int], settings: GuidedAuto) -> ByMovement:
    """The stems by the sample's guides, of which each describes the source in `guided`."""
    heard = Heard.of(sample)
    found = _synchronies(sample, heard, settings.max_lag)
    guides = [
        [x for x, owner in zip(found, guided, strict=True) if owner == source]
        for source in range(sample.sources)
    ]
    trust = max(x.trust for x in found if x.forecast.nature != "gate")
    lips = {n: x for n, x in zip(guided, found, strict=True) if x.forecast.nature == "speech"}
    if lips:
        return ByMovement(ByLips.fitted(guides, sample, heard), lips, trust)
    each = [own[0] if own else None for own in guides]
    return ByMovement(ByLoudness.fitted(each, heard, settings), lips, trust)


def _synchronies(sample: Mixture, heard: Heard, max_lag: float) -> list[Synchrony]:
    """Each guide's lag and trust. It says what it found, and warns of a guide that seems wrong."""
    against = heard.V, heard.hertz, heard.times, sample.sources, max_lag
    found = [Synchrony.of(guide, *against) for guide in sample.guides]
    faces = [n for n, guide in enumerate(sample.guides) if guide.kind == "lips"]
    faces.sort(key=lambda n: found[n].clearness, reverse=True)
    for n in faces[1:]:
        if found[faces[0]].trust >= _SURE:
            found[n] = Synchrony.of(sample.guides[n], *against, found[faces[0]].lag)
    lags = ", ".join(f"{x.lag:+.2f}" for x in found)
    kinds = ", ".join(guide.kind for guide in sample.guides)
    monitor.current().decided(f"took the guides as {kinds}, with the sound {lags} s after them")
    for number, (guide, synchrony) in enumerate(zip(sample.guides, found, strict=True), 1):
        if synchrony.trust < _DOUBTFUL:
            title = f"the guide {guide.name!r}" if guide.name else f"guide {number}"
            monitor.doubt(
                f"{title}, taken as {guide.kind}, does not follow the sound at any lag up to "
                f"{max_lag:g} s; check that it is of this recording and "
                "that its source is heard, and check its kind, frame rate and offset",
                lowers_confidence=False,
            )
    return found


@dataclass(frozen=True)
class ByLoudness:
    """Each guide forecasts a loudness, which a few spectra share out."""

    #: The guide of each source. One that has none is taken to be steady.
    guides: Sequence[Synchrony | None]
    settings: GuidedAuto
    #: The mean spectrum of each of the forecasts' rows, (freq, rows).
    spectra: Tensor

    @classmethod
    def fitted(
        cls, guides: Sequence[Synchrony | None], heard: Heard, settings: GuidedAuto
    ) -> "ByLoudness":
        """With the spectra of the sample."""
        rows = torch.cat(_rows(guides, heard))
        start = heard.V.mean(1, keepdim=True).expand(-1, len(rows)) / nonzero(rows.sum(0).mean())
        nmf = NMF(len(rows), max_iter=30, tol=0, solver=settings.solver)
        return cls(guides, settings, nmf.fit(heard.V, W=start, H=rows, fix_H=True).W)

    def __call__(self, mixture: Mixture) -> Tensor:
        heard, settings = Heard.of(mixture), self.settings
        V, rows = heard.V, _rows(self.guides, heard)
        counts, H = [len(x) for x in rows], torch.cat(rows)
        owners = owners_of(counts, V)
        W = self.spectra * level(V, 2) / level(self.spectra @ H, 2)
        is_level = [x is not None and x.forecast.nature == "level" for x in self.guides]
        binding = torch.tensor(is_level, device=V.device)[owners]
        size = settings.rank * (1 if max(counts) > 1 else 2)
        iterations = settings.iterations if any(is_level) else -(-settings.iterations // 4)
        masks = V.new_zeros(len(rows), *V.shape)
        for seed in range(mixture.seed, mixture.seed + settings.fits):
            fit = SharedNMF(size, max_iter=iterations, seed=seed).fit(V, W, H, binding)
            parts = Dictionary(fit.W, owners.repeat_interleave(size))
            masks += ratio_masks(parts.strengths(fit.H, mixture.sources))
        return heard.stems(ratio_masks(masks, 1.3), mixture)


def _rows(guides: Sequence[Synchrony | None], heard: Heard) -> list[Tensor]:
    """Each source's rows of expected magnitude."""
    loudness = heard.V.norm(dim=0, keepdim=True)
    rows = [
        x.forecast.rows[:, x.forecast.frames(heard.times)].to(loudness) + _FAINT
        if x
        else torch.ones_like(loudness)
        for x in guides
    ]
    if any(x and x.forecast.nature == "gate" for x in guides):  # gates give only shares
        scale = loudness / level(loudness, 1) / torch.cat(rows).sum(0)
        rows = [x * scale for x in rows]
    return rows

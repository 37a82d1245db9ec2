"""Sources in a room that all sound at once, and that stay where they are."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nmftorch.arrays import own_values
from nmftorch.factorizers import ILRMA, FastMNMF
from nmftorch.monitor import in_parts
from nmftorch.separators.auto.base import Effort, Stems
from nmftorch.separators.auto.fit.ensemble import Member, covariances_under, demixed, full_rank
from nmftorch.separators.auto.fit.spectrogram import Spectrogram
from nmftorch.separators.base import Mixture
from nmftorch.separators.blind.spatial import HINT_DOUBT, SHARING_HZ, bins_in, clustered
from nmftorch.signal.masks import power
from nmftorch.spatial.covariances import identity

_MEMBERS = [Member(0.128, 32), Member(0.192, 32), Member(0.256, 24)]
_DETERMINED = [Member(0.192, 24), Member(0.256, 24, FastMNMF), Member(0.256, 16, ILRMA)]
#: Diagonal loading that lets another part of the recording differ a little from the sample.
_DRIFT = 1e-2


@dataclass(frozen=True)
class _SpatialModel:
    """Where a member found the sources, as covariances of spectra under its whitening."""

    member: Member
    whitening: Tensor
    R: Tensor


@dataclass(frozen=True)
class Room:
    """Gives stems with the sources' covariances held, so that one who rests keeps their stem."""

    models: list[_SpatialModel]
    #: Rough stems by other means, if there are any.
    hint: Stems | None
    background: bool
    effort: Effort

    @classmethod
    @own_values()
    def fitted(
        cls, sample: Mixture, rough: Tensor, hint: Stems | None, background: bool, effort: Effort
    ) -> tuple["Room", Tensor]:
        """The room, and the sample's stems, from rough ones."""
        is_determined = sample.sources == sample.channels and not background
        stems, models = [], []
        members = _DETERMINED if is_determined else _MEMBERS
        for seed, member in enumerate(in_parts(members), sample.seed):
            spectrogram = Spectrogram.of(sample, member.window).whitened()
            masks, X = spectrogram.masks(rough), spectrogram.X
            powers, R = masks * power(X).mean(0), covariances_under(masks, X)
            start = member.start(spectrogram, powers, R, seed)
            start = start.with_noise(X) if background else start
            if member.demixer is None:
                found, R = full_rank(spectrogram, start, effort)
            else:
                found, R = demixed(member.demixer, spectrogram, start, effort)
            assert spectrogram.transform is not None
            stems.append(found)
            models.append(_SpatialModel(member, spectrogram.transform, R))
        return cls(models, hint, background, effort), torch.stack(stems).mean(0)

    @own_values()
    def __call__(self, mixture: Mixture) -> Tensor:
        rough = None if self.hint is None else self.hint(mixture)[: mixture.sources]
        seeded = enumerate(in_parts(self.models), mixture.seed)
        return torch.stack([self._fit(mixture, x, rough, seed) for seed, x in seeded]).mean(0)

    def _fit(
        self, mixture: Mixture, model: _SpatialModel, rough: Tensor | None, seed: int
    ) -> Tensor:
        spectrogram = Spectrogram.of(mixture, model.member.window, bins=len(model.whitening))
        spectrogram = spectrogram.whitened(model.whitening)
        X, R = spectrogram.X, model.R[: mixture.sources]
        prior = None if rough is None else spectrogram.masks(rough) + HINT_DOUBT
        reach, drifting = bins_in(SHARING_HZ, spectrogram.stft), R + _DRIFT * identity(R)
        posteriors = clustered(X, len(R), 4, reach=reach, fix_R=True, R=drifting, prior=prior)
        start = model.member.start(spectrogram, posteriors * power(X).mean(0), R, seed)
        start = start.with_noise(X, model.R[-1:]) if self.background else start
        return full_rank(spectrogram, start, self.effort, fix_R=True)[0]

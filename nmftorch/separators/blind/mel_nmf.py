"""Blind separation of one channel by timbre."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from nmftorch.factorizers.nonnegative.nmf import NMF
from nmftorch.separators import settings
from nmftorch.separators.base import BlockSeparator, Mixture
from nmftorch.separators.dictionary import Dictionary, group_by_timbre, masked_stems
from nmftorch.signal.masks import magnitude, ratio_masks
from nmftorch.signal.stft import Stft


@dataclass(frozen=True, kw_only=True)
class MelNMFSeparator(BlockSeparator[Dictionary]):
    """KL-NMF whose bases are grouped into sources by their mel spectra."""

    _ignores_padding: ClassVar[bool] = True

    rank: int = settings.rank(8)
    window: float = settings.window(0.093)
    iterations: int = settings.iterations(100)
    solver: str = settings.solver()

    def survey(self, mixture: Mixture) -> Dictionary:
        stft = Stft.lasting(self.window, mixture.rate)
        fit = self._nmf(mixture).fit(
            magnitude(stft(mixture.audio)), mask=mixture._real_frames(stft)
        )
        W = fit.W * fit.H.norm(dim=-1).unsqueeze(-2)
        return Dictionary(W, group_by_timbre(W, stft.frequencies(W), mixture.sources, mixture.seed))

    def apply(self, mixture: Mixture, scene: Dictionary) -> Tensor:
        stft = Stft.lasting(self.window, mixture.rate)
        X, real = stft(mixture.audio), mixture._real_frames(stft)
        H = self._nmf(mixture).fit(magnitude(X), W=scene.W, fix_W=True, mask=real).H
        return masked_stems(ratio_masks(scene.strengths(H, mixture.sources)), X, stft, mixture)

    def _batch_key(self, mixture: Mixture) -> Hashable | None:
        return ()

    def _nmf(self, mixture: Mixture) -> NMF:
        rank, solver = self.rank * mixture.sources, settings.nmf_solver(self.solver)
        return NMF(rank, "kl", max_iter=self.iterations, seed=mixture.seed, solver=solver)

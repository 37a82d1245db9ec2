"""Supervised NMF: a fixed dictionary for each known source."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from nmftorch.factorizers.nonnegative.nmf import NMF
from nmftorch.floors import unit
from nmftorch.separators import settings
from nmftorch.separators.base import BlockSeparator, Mixture
from nmftorch.separators.dictionary import Dictionary, group_by_timbre, masked_stems, owners_of
from nmftorch.separators.trained.base import Trained
from nmftorch.signal.masks import magnitude, ratio_masks
from nmftorch.signal.stft import Stft


@dataclass(frozen=True, kw_only=True)
class SupervisedNMFSeparator(Trained, BlockSeparator[Dictionary]):
    """A fixed NMF dictionary for each source. Sources without one are learned from the mixture."""

    reads: ClassVar[tuple[str, ...]] = ("supervised-nmf",)
    learns_the_rest: ClassVar[bool] = True
    _ignores_padding: ClassVar[bool] = True

    rank: int = settings.rank(40)
    free_rank: int = settings.setting(
        4, "components for each source without a model", 1, 5000, stage="separation"
    )
    beta: float = settings.beta(1.0)
    sparsity: float = settings.sparsity(1.0)
    exponent: float = settings.exponent(1.0)
    iterations: int = settings.iterations(100)

    def learn(self, frames: Tensor, real: Tensor, seed: int) -> dict[str, Tensor]:
        W = self._nmf(self.rank, seed).fit(frames, mask=real).W
        return {"bases": unit(W, -2)}

    def survey(self, mixture: Mixture) -> Dictionary:
        """The models' bases, and bases learned from the mixture for the sources without one."""
        stft, bins = self.common_transform(mixture)
        unknown = mixture.sources - len(mixture.models)
        audio = mixture.audio if unknown else mixture.audio[..., : stft.size]  # only for its shape
        V = self.observe(stft(audio), stft, bins)
        bases = [W[: V.shape[-2]] for W in self.stored_tensors(mixture, "bases")]
        W, owners = torch.cat(bases, -1), owners_of([W.shape[-1] for W in bases], V)
        if not unknown:
            return Dictionary(W, owners)
        nmf = self._nmf(len(owners) + unknown * self.free_rank, mixture.seed)
        W = nmf.fit(V, W=W, fix_W=True, mask=mixture._real_frames(stft)).W
        learned = self.on_bins(W[..., len(owners) :], stft, bins)
        groups = group_by_timbre(learned, stft.frequencies(W)[:bins], unknown, mixture.seed)
        return Dictionary(
            W, torch.cat([owners.expand(*mixture._lead, -1), len(bases) + groups], -1)
        )

    def apply(self, mixture: Mixture, scene: Dictionary) -> Tensor:
        stft, X, bins = self.analyse(mixture)
        nmf, real = self._nmf(scene.W.shape[-1], mixture.seed), mixture._real_frames(stft)
        H = nmf.fit(self.observe(X, stft, bins), W=scene.W, fix_W=True, mask=real).H
        strengths = self.on_bins(scene.strengths(H, mixture.sources), stft, bins)
        return masked_stems(ratio_masks(strengths, self.exponent), X, stft, mixture)

    def observe(self, X: Tensor, stft: Stft, bins: int) -> Tensor:
        """The features that the mixture and all the models have."""
        return magnitude(X[..., :bins, :])

    def on_bins(self, features: Tensor, stft: Stft, bins: int) -> Tensor:
        return features

    def _nmf(self, rank: int, seed: int) -> NMF:
        return NMF(
            rank,
            self.beta,
            l1=self.sparsity,
            max_iter=self.iterations,
            seed=seed,
            solver=settings.nmf_solver(self.solver, self.beta),
        )

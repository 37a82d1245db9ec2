"""Supervised NMF: a fixed dictionary for each known source."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from nmftorch.factorizers.nmf import NMF
from nmftorch.floors import nonzero
from nmftorch.separators import settings
from nmftorch.separators.base import BlockSeparator, Mixture
from nmftorch.separators.dictionary import Dictionary, group_by_timbre, masked_stems, owners_of
from nmftorch.separators.trained.base import Trained
from nmftorch.signal.masks import magnitude, ratio_masks


@dataclass(frozen=True, kw_only=True)
class SupervisedNmf(Trained, BlockSeparator[Dictionary]):
    """A fixed NMF dictionary for each source. Sources without one are learned from the mixture."""

    _reads: ClassVar[tuple[str, ...]] = ("supervised-nmf",)
    _learns_the_rest: ClassVar[bool] = True

    rank: int = settings.rank(40)
    free_rank: int = settings.rank(4, "components for each source without a model")
    beta: float = settings.setting(1.0, "divergence: 2 Euclidean, 1 KL, 0 IS", -1, 3)
    sparsity: float = settings.setting(1.0, "weight of the ℓ1 penalty on activations", 0, 1e6)
    exponent: float = settings.setting(1.0, "of the mask: 1 ratio, 2 Wiener", 0.1, 10)
    iterations: int = settings.iterations(100)

    def learn(self, frames: Tensor, real: Tensor, seed: int) -> dict[str, Tensor]:
        W = self._nmf(self.rank, seed).fit(frames, mask=real).W
        return {"bases": W / nonzero(W.norm(dim=-2, keepdim=True))}

    def survey(self, mixture: Mixture) -> Dictionary:
        stft, X, bins = self._analyse(mixture)
        bases = [W[:bins] for W in self._stored(mixture, "bases")]
        W, owners = torch.cat(bases, -1), owners_of([W.shape[-1] for W in bases], X)
        if not (unknown := mixture.sources - len(bases)):
            return Dictionary(W, owners)
        nmf = self._nmf(len(owners) + unknown * self.free_rank, mixture.seed)
        W = nmf.fit(magnitude(X)[:bins], W=W, fix_W=True).W
        groups = group_by_timbre(
            W[:, len(owners) :], stft.frequencies(W)[:bins], unknown, mixture.seed
        )
        return Dictionary(W, torch.cat([owners, len(bases) + groups]))

    def apply(self, mixture: Mixture, scene: Dictionary) -> Tensor:
        stft, X, bins = self._analyse(mixture)
        nmf = self._nmf(len(scene.owners), mixture.seed)
        H = nmf.fit(magnitude(X)[:bins], W=scene.W, fix_W=True).H
        masks = ratio_masks(scene.strengths(H, mixture.sources), self.exponent)
        return masked_stems(masks, X, stft, mixture)

    def _nmf(self, rank: int, seed: int) -> NMF:
        return NMF(rank, self.beta, l1=self.sparsity, max_iter=self.iterations, seed=seed)

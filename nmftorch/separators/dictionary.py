"""Masks from a dictionary whose bases each belong to one source."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from nmftorch.factorizers.nonnegative.nmf import NMF
from nmftorch.floors import nonzero
from nmftorch.separators.base import Mixture
from nmftorch.separators.settings import nmf_solver
from nmftorch.signal.masks import apply_masks
from nmftorch.signal.mel import mel_filters
from nmftorch.signal.stft import Stft

_TIMBRE_BANDS = 20
_TIMBRE_RANGE = 1e4  # the span of powers that the logarithm resolves


@dataclass(frozen=True)
class Dictionary:
    """Bases (..., freq, rank), and the source that owns each, (..., rank)."""

    W: Tensor
    owners: Tensor

    def strengths(self, H: Tensor, sources: int) -> Tensor:
        """Each source's part of `W H`, (..., sources, freq, time)."""
        owners = self.owners.unsqueeze(-2)
        return torch.stack([(self.W * (owners == source)) @ H for source in range(sources)], -3)


def owners_of(counts: list[int], like: Tensor) -> Tensor:
    """The owners of bases that come source by source, `counts` of each."""
    return torch.arange(len(counts)).repeat_interleave(torch.tensor(counts)).to(like.device)


def group_by_timbre(W: Tensor, frequencies: Tensor, groups: int, seed: int) -> Tensor:
    """The group of each basis, from a second NMF of their log mel spectra (Spiertz and Gnann)."""
    mel = mel_filters(frequencies, _TIMBRE_BANDS) @ W.square()
    timbre = torch.log1p(_TIMBRE_RANGE * mel / nonzero(mel.amax((-2, -1), keepdim=True)))
    fit = NMF(groups, "kl", seed=seed, solver=nmf_solver()).fit(timbre)
    weights = fit.H * fit.W.sum(-2).unsqueeze(-1)
    shares = weights / nonzero(weights.sum(-2, keepdim=True))
    owners = shares.argmax(-2)
    for group in range(groups):  # an empty group takes the spare basis that suits it best
        sizes = one_hot(owners, groups).sum(-2)
        suitability = shares[..., group, :].masked_fill(sizes.gather(-1, owners) < 2, -1)
        taken = owners.scatter(-1, suitability.argmax(-1, keepdim=True), group)
        owners = torch.where(sizes[..., group, None] == 0, taken, owners)
    return owners


def masked_stems(masks: Tensor, spectrum: Tensor, stft: Stft, mixture: Mixture) -> Tensor:
    """The stems that masks (..., sources, freq, time) cut from the mixture's spectrum."""
    real = mixture._real_frames(stft)
    real = None if real is None else real[:, None, None]
    images = (apply_masks(mask, spectrum) for mask in masks.split(1, -3))
    return torch.cat([stft.inverse(image, mixture.samples, real) for image in images], -3)

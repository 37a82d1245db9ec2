"""A mixture's spectrum as a spatial model sees it, and the way back to waveforms."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nmftorch.separators.base import Mixture
from nmftorch.signal.masks import power, ratio_masks
from nmftorch.signal.stft import Stft
from nmftorch.spatial.covariances import filtered, whitening

_EMPTY = 1e-7  # the share of the energy above which the spectrum counts as empty
#: It is taken to end at one of so many steps, so that like clips have one shape and fit in a batch.
_STEPS = 8


@dataclass(frozen=True)
class Spectrogram:
    """The spectrum X, (channels, freq, time), up to the highest frequency that is modelled."""

    stft: Stft
    X: Tensor
    #: The bins above those of X.
    above: Tensor
    samples: int
    #: The matrices, (freq, channels, channels), that each band of X has been passed through.
    transform: Tensor | None = None

    @classmethod
    def of(
        cls,
        mixture: Mixture,
        window: float,
        *,
        hops: int = 4,
        top_hz: float = math.inf,
        bins: int | None = None,
    ) -> "Spectrogram":
        """With the bins up to `top_hz` that hold anything, or with exactly `bins`."""
        stft = Stft.lasting(window, mixture.rate, hops, "sine" if hops == 2 else "hann")
        X = stft(mixture.audio)
        if bins is None:
            below_top = (
                int((stft.frequencies(X) <= top_hz).sum()) if top_hz < math.inf else stft.bins
            )
            bins = max(min(_occupied_bins(X), below_top), 2)
        return cls(stft, X[:, :bins].contiguous(), X[:, bins:].clone(), mixture.samples)

    def whitened(self, transform: Tensor | None = None) -> "Spectrogram":
        """The same with uncorrelated channels, by its own whitening or by another part's."""
        transform = whitening(self.X) if transform is None else transform
        return replace(self, X=filtered(transform, self.X), transform=transform)

    def powers(self, stems: Tensor) -> Tensor:
        """Each stem's mean power over its channels, (sources, freq, time)."""
        return torch.stack([power(self.stft(x)[:, : self.X.shape[1]]).mean(0) for x in stems])

    def masks(self, stems: Tensor) -> Tensor:
        """Each stem's share of the power, (sources, freq, time)."""
        return ratio_masks(self.powers(stems))

    def stems(self, images: Tensor) -> Tensor:
        """Waveforms from (sources, channels, freq, time).

        The bins above are shared out as the top octave of the images is.
        """
        undo = None if self.transform is None else torch.linalg.inv_ex(self.transform).inverse
        top_octave = power(images[..., images.shape[-2] // 2 :, :]).sum((1, 2)).unsqueeze(1)
        stems = self.X.real.new_empty(len(images), len(self.X), self.samples)
        for stem, image, share in zip(stems, images, ratio_masks(top_octave), strict=True):
            image = image if undo is None else filtered(undo, image)
            stem[:] = self.stft.inverse(torch.cat([image, share * self.above], 1), self.samples)
        return stems


def _occupied_bins(X: Tensor) -> int:
    above = power(X).sum((0, 2)).double().flip(0).cumsum(0).flip(0)
    steps = math.ceil(_STEPS * int((above > _EMPTY * above[0]).sum()) / len(above))
    return math.ceil(steps * len(above) / _STEPS)

"""The floor and the ceiling that methods are shown between."""

from dataclasses import dataclass

from torch import Tensor

from nmftorch.datasets.base import Example
from nmftorch.signal.masks import power, ratio_masks
from nmftorch.signal.stft import Stft


@dataclass(frozen=True)
class Untouched:
    """The mixture as every source's estimate, divided by their number if `divide`."""

    divide: bool = False

    def estimate(self, example: Example) -> Tensor:
        """(sources, channels, samples)."""
        return example.mixture.expand_as(example.images) / (
            len(example.images) if self.divide else 1
        )


@dataclass(frozen=True)
class IdealMask:
    """Each true source's share of the power, in each channel."""

    window: float = 0.064

    def estimate(self, example: Example) -> Tensor:
        """(sources, channels, samples)."""
        stft = Stft.lasting(self.window, example.rate)
        masks = ratio_masks(power(stft(example.images)).transpose(0, 1)).transpose(0, 1)
        return stft.inverse(masks * stft(example.mixture), example.mixture.shape[-1])


REFERENCES: dict[str, type] = {"mixture": Untouched, "ideal-mask": IdealMask}

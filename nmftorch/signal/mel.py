"""Filter banks that follow hearing: narrow at low frequencies, wide at high ones."""

import math

import torch
from torch import Tensor

from nmftorch.signal.masks import power

_EMPHASIS = 0.97


def mel_filters(frequencies: Tensor, bands: int) -> Tensor:
    """(bands, freq): triangles evenly spaced in mel, from 0 Hz to the last of `frequencies`.

    No triangle is narrower than the bins are apart, so no band is empty.
    """
    top = torch.log1p(frequencies[-1] / 700)
    steps = torch.linspace(0, 1, bands + 2, dtype=frequencies.dtype, device=frequencies.device)
    edges = 700 * torch.expm1(steps * top)[:, None]
    widths = edges.diff(dim=0).clamp_min(frequencies[1] / math.sqrt(2))
    distance = frequencies - edges[1:-1]
    return (1 - torch.maximum(-distance / widths[:-1], distance / widths[1:])).clamp_min(0)


def mel_magnitudes(spectrum: Tensor, frequencies: Tensor, bands: int = 80) -> Tensor:
    """(..., bands, time): the root of the energy in each band, after pre-emphasis.

    `spectrum` is (..., channels, freq, time), and `frequencies` runs up to half the sample rate.
    """
    emphasis = 1 + _EMPHASIS**2 - 2 * _EMPHASIS * torch.cos(math.pi * frequencies / frequencies[-1])
    return ((mel_filters(frequencies, bands) * emphasis) @ power(spectrum).mean(-3)).sqrt()


def widening_bands(frequencies: Tensor, knee: float) -> Tensor:
    """(bands, freq): a band for each bin up to `knee` Hz, then widening with frequency.

    The bands do not depend on the highest frequency, so recordings at any rate share them.
    """
    warped = torch.where(frequencies < knee, frequencies, knee * (1 + (frequencies / knee).log()))
    position = warped / frequencies[1]
    centres = torch.arange(int(position[-1]) + 1, device=position.device)[:, None]
    return (1 - (position - centres).abs()).clamp_min(0)

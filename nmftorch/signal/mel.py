"""Triangular filters on the mel scale."""

import math

import torch
from torch import Tensor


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

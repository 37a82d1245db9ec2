"""Placing dry sources, (sources, samples), to make images, (sources, channels, samples)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nmftorch.floors import nonzero


def equal_power(sources: Sequence[Tensor], level: float = 0.05) -> Tensor:
    """The sources cut to the shortest, each at this root mean square."""
    samples = min(x.shape[-1] for x in sources)
    stacked = torch.stack([x[..., :samples] for x in sources])
    return level * stacked / nonzero(stacked.square().mean(-1, keepdim=True).sqrt())


def pan(sources: Tensor, degrees: Sequence[float]) -> Tensor:
    """Stereo at constant power: 0° is left, 45° the centre and 90° right."""
    angles = torch.tensor(degrees, dtype=sources.dtype).deg2rad()
    return torch.stack([angles.cos(), angles.sin()], -1)[..., None] * sources[:, None]

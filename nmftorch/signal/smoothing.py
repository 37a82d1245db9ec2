"""Moving averages."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from nmftorch.floors import nonzero


def smooth(x: Tensor, reach: int, axis: int = -1) -> Tensor:
    """The mean of each entry and its `reach` neighbours either side, as far as there are any."""
    if reach == 0:
        return x
    x = x.movedim(axis, -1)
    total, count = (
        pad(y, (reach, reach)).unfold(-1, 2 * reach + 1, 1).sum(-1)
        for y in (x, x.new_ones(x.shape[-1]))
    )
    return (total / count).movedim(-1, axis)


def blur(x: Tensor, reach: int) -> Tensor:
    """`smooth` three times along time: nearly a Gaussian with a deviation of `reach + ½`."""
    return smooth(smooth(smooth(x, reach), reach), reach)


def smooth_known(x: Tensor, reach: int) -> Tensor:
    """`smooth` over the known values. What was NaN stays so."""
    known = ~x.isnan()
    mean = smooth(x.nan_to_num(0), reach) / nonzero(smooth(known.to(x.dtype), reach))
    return mean.where(known, torch.nan)

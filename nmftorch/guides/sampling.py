"""Values at stated times, put on an even grid."""

import numpy as np
import torch

from nmftorch.errors import InputError

_MOST_FRAMES = 10**7


def evenly_sampled(times: np.ndarray, values: np.ndarray) -> tuple[torch.Tensor, float]:
    """Values (rows, frames) at rising times, on an even grid from the first; and its rate.

    Rows that are missing become gaps. Times that were rounded, as at 29.97 frames a second, do
    not bend the rate.
    """
    steps = np.diff(times)
    counts = np.maximum(np.round(steps / np.median(steps)), 1)
    if counts.sum() > _MOST_FRAMES:
        raise InputError(f"the times span {times[-1] - times[0]:g} s in steps of {steps.min():g} s")
    rate = counts.sum() / (times[-1] - times[0])
    position = (times - times[0]) * rate
    if np.abs(position - np.round(position)).max() < 0.3 and (np.diff(position.round()) > 0).all():
        position = position.round()
    grid = np.arange(int(counts.sum()) + 1)
    even = np.stack([np.interp(grid, position, row) for row in values])
    after = np.searchsorted(position, grid).clip(1, len(position) - 1)
    apart = np.minimum(grid - position[after - 1], position[after] - grid) > 0.5
    even[:, apart & (np.diff(position)[after - 1] > 1.9)] = np.nan
    return torch.from_numpy(even), float(rate)

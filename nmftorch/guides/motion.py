"""From a guide to rows of activity on a spectrogram's frames. Gaps stay NaN."""

from dataclasses import replace

import torch
from torch import Tensor

from nmftorch.floors import nonzero
from nmftorch.guides.guide import Guide
from nmftorch.signal.smoothing import smooth_known

STRINGS = 4


def movement(guide: Guide) -> Guide:
    """The signal that is zero while the source rests: for lips, the change of their opening."""
    values = guide.values[0]
    if guide.kind == "lips":
        offset = guide.offset + 0.5 / guide.rate
        change = values.diff() if len(values) > 2 else values.diff().repeat(2)
        return Guide(change, guide.rate, kind="velocity", offset=offset)
    if guide.kind == "activity":
        values = values - values.nan_to_num(torch.inf).min().clamp_max(0)
    return replace(guide, values=values, kind="velocity")


def speed(guide: Guide, times: Tensor) -> Tensor:
    """(time,): the size of the movement, averaged over the step between evenly spaced times."""
    moving = movement(guide)
    step = float(times[1] - times[0]) if len(times) > 1 else 0
    averaged = smooth_known(moving.values.abs(), int(step * moving.rate / 2))
    return replace(moving, values=averaged).at(times)[0]


def motion_activations(guide: Guide, times: Tensor) -> Tensor:
    """(rows, time). A bow has a row for each string, and any other guide one row.

    The bow's inclination, cut into four equal ranges, tells the string; its speed fills the row.
    """
    if guide.kind != "bow":
        return speed(guide, times)[None]
    known = guide.values[1][~guide.values[1].isnan()]
    low, high = (known.min(), known.max()) if len(known) else (torch.zeros(()), torch.ones(()))
    inclination = guide.at(times)[1]
    string = (STRINGS * (inclination - low) / nonzero(high - low)).floor().clamp(0, STRINGS - 1)
    rows = (string == torch.arange(STRINGS)[:, None]) * speed(guide, times)
    return rows.masked_fill(inclination.isnan(), torch.nan)

"""`nmftorch evaluate`."""

import json
import math
from argparse import Namespace

from torch import Tensor

from nmftorch.cli import console
from nmftorch.errors import InputError
from nmftorch.io.audio import find_audio, read_together
from nmftorch.metrics.table import score
from nmftorch.reports.tables import score_table

_ALWAYS = "sdr", "isr", "sir", "sar", "si_sdr", "snr"


def run(arguments: Namespace) -> None:
    """Print each reference's scores and their means."""
    references, estimates = (
        [file for path in paths for file in find_audio(path)]
        for paths in (arguments.reference, arguments.estimate)
    )
    if len(references) != len(estimates):
        raise InputError(f"there are {len(references)} references but {len(estimates)} estimates")
    audio, rate = read_together([*references, *estimates])
    true, estimated = audio.split(len(references))
    names = [*_ALWAYS, *arguments.metric]
    scores, order = score(true, estimated, rate, names, permute=not arguments.keep_order)
    pairs = [(str(x), str(estimates[j])) for x, j in zip(references, order.tolist(), strict=True)]
    if not arguments.json:
        console.say(score_table(["reference", "estimate"], pairs, scores))
        return
    sources = [
        {"reference": reference, "estimate": estimate}
        | {name: _finite(values[j]) for name, values in scores.items()}
        for j, (reference, estimate) in enumerate(pairs)
    ]
    mean = {name: _finite(values.nanmean()) for name, values in scores.items()}
    console.say(json.dumps({"sources": sources, "mean": mean, "permutation": order.tolist()}))


def _finite(value: Tensor) -> float | None:
    return float(value) if math.isfinite(value) else None

"""Tables of text, for the terminal and for pages."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. The first `labels` columns are names, the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.ljust(width) if column < self.labels else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )


def number(value: float) -> str:
    """A score as tables show it."""
    return "undefined" if math.isnan(value) else f"{value:.2f}"


def score_table(
    header: Sequence[str], labels: Sequence[Sequence[str]], scores: Mapping[str, Tensor]
) -> Table:
    """A row of scores for each source, and their means over the sources that have one."""
    rows = [
        [*label, *(number(float(values[j])) for values in scores.values())]
        for j, label in enumerate(labels)
    ]
    means = [number(float(values.nanmean())) for values in scores.values()]
    rows.append(["mean", *[""] * (len(header) - 1), *means])
    return Table([*header, *scores], rows, len(header))

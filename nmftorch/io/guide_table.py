"""Working out what a table of numbers means: its header, its times and its signal."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from nmftorch.errors import InputError
from nmftorch.guides.guide import Guide
from nmftorch.guides.sampling import evenly_sampled
from nmftorch.io import tables
from nmftorch.io.tables import Row, is_number

_TIME = r"^(t|s|ms|secs?|(milli)?seconds)\b|^t_|time|zeit|temps|tiempo"
_MILLISECONDS = r"(?<![a-z])(ms|msec|millis(econds?)?)(?![a-z])"
_FRAME = r"^(frames?([ _]?(no\.?|number|id|idx|index))?|index|idx|n|no\.?|unnamed: 0)$"
_START, _END = r"start|begin|onset|tmin|^from", r"^end|stop|offset|tmax|^to$"
_KINDS = {"lip|mouth": "lips", "(?<!le)vel": "velocity", "activ|envelope|loud|level": "activity"}
_STATED_RATE = r"(?:fps|rate|hz)\W{0,3}(\d+(?:[.,]\d+)?)|(\d+(?:[.,]\d+)?) ?(?:fps|hz)"


@dataclass(frozen=True)
class GuideTable:
    """The rows from the first that holds data to the last."""

    path: Path
    rows: list[Row]
    #: The columns that hold numbers, each with its name in lower case, or "" if it has none.
    names: dict[int, str]
    #: The lines above the data, where a rate may be stated.
    preamble: str

    @classmethod
    def parse(cls, text: str, path: Path, delimiter: str | None = None) -> "GuideTable":
        """Find the data below any titles, comments and header."""
        rows = tables.split_rows(text, path, delimiter)
        rows = [row for row in rows if row[0] != "\\"]  # Audacity's frequency ranges
        numeric = [[c for c, cell in enumerate(row.cells) if is_number(cell)] for row in rows]
        counts = Counter(c for columns in numeric for c in columns)
        if not counts:
            raise InputError(f"{path} holds no numbers")
        columns = sorted(c for c, count in counts.items() if count >= max(counts.values()) / 10)
        readable = [all(tables.number(row[c]) is not None for c in columns) for row in rows]
        first = next(
            (n for n, row in enumerate(rows) if readable[n] and _is_filled(row, columns)), None
        )
        if first is None:
            raise InputError(f"{path} has no row in which columns {columns} all hold numbers")
        while first and _is_damaged_data(rows[first - 1], columns):
            first -= 1
        above = [row for row in rows[:first] if not row.is_blank]
        header = above[-1] if above else Row(0, [])
        if delimiter is None and len(header.cells) == 1 and _split_at_decimal_commas(rows[first:]):
            return cls.parse(text, path, ";")
        is_header = all(header[c] for c in columns[1:] or columns)  # an index may have no name
        names = {c: header[c].lower().lstrip("# ") if is_header else "" for c in columns}
        body = [row for row in rows[first:] if not _is_remark(row, header)]
        while body[-1].is_blank:
            body.pop()
        return cls(path, body, names, " ".join(" ".join(row.cells) for row in above).lower())

    def guide(self, kind: str, rate: float | None, wanted: str | None) -> Guide:
        """The guide that the table describes."""
        if kind == "intervals" or (kind in ("auto", "activity") and self._holds_intervals()):
            return self._intervals(wanted)
        rate = rate or self._stated_rate()
        clock, unit = self._clock(rate)
        signals = self._signals(clock, kind, wanted)
        if kind == "auto" and len(signals) == 1:
            name = self.names[signals[0]]
            kind = next((x for pattern, x in _KINDS.items() if re.search(pattern, name)), kind)
        if unit is None:
            if rate is None:
                raise InputError(f"{self.path} has no time column; state its rate (--guide-rate)")
            values = torch.from_numpy(self._in_order(signals, clock))
            return Guide(values, rate, kind=kind, name=self.path.stem)
        assert clock is not None
        times, table = self._timed(clock, signals)
        values, own_rate = evenly_sampled(times * unit, table)
        if rate is not None and abs(own_rate / rate - 1) > 0.02:
            raise InputError(f"{self.path} has times at {own_rate:.4g} a second, not {rate:g}")
        return Guide(
            values, own_rate, kind=kind, offset=float(times[0] * unit), name=self.path.stem
        )

    def _named(self, pattern: str) -> list[int]:
        return [c for c, name in self.names.items() if re.search(pattern, name)]

    def _filled(self) -> list[Row]:
        return [row for row in self.rows if not row.is_blank]

    def _values(self, columns: list[int], rows: list[Row]) -> np.ndarray:
        return np.array([tables.column(rows, c, self.path) for c in columns])

    def _stated_rate(self) -> float | None:
        stated = re.search(_STATED_RATE, self.preamble)
        return tables.number(stated[1] or stated[2]) or None if stated else None

    def _clock(self, rate: float | None) -> tuple[int | None, float | None]:
        """The column that orders the rows, and its unit in seconds, or None if it counts frames."""
        if times := self._named(_TIME):
            return times[0], 1e-3 if re.search(_MILLISECONDS, self.names[times[0]]) else 1.0
        if frames := self._named(_FRAME):
            return frames[0], None
        first = next(iter(self.names))
        values = self._values([first], self._filled())[0]
        if len(self.names) > 1 and not (rate and self.names[first]) and (np.diff(values) > 0).all():
            return first, None if (values == values.round()).all() else 1.0
        return None, None

    def _signals(self, clock: int | None, kind: str, wanted: str | None) -> list[int]:
        counting = [clock, *self._named(_FRAME), *self._named(_TIME)]
        others = [c for c, name in self.names.items() if c not in counting]
        others = [c for c in others if self.names[c]] or others
        titles = {self.names[c] or str(c + 1): c for c in others}
        bow = self._named("(?<!le)vel|speed")[:1] + self._named("inclin|angle")[:1]
        lips = [c for c in others if c in self._named("lip|mouth")]
        if wanted is not None and wanted.lower() in titles:
            return [titles[wanted.lower()]]
        if wanted is None and len(bow) == 2:
            return bow if kind in ("auto", "bow") else bow[:1]
        if wanted is None and (len(others) == (2 if kind == "bow" else 1) or len(lips) == 1):
            return lips if len(lips) == 1 else others
        if not others:
            raise InputError(f"{self.path} has times, but no column of values")
        raise InputError(
            f"{self.path} has the columns {', '.join(titles)}; choose one with --guide-column"
        )

    def _timed(self, clock: int, signals: list[int]) -> tuple[np.ndarray, np.ndarray]:
        rows = self._filled()
        table = self._values([clock, *signals], rows)
        order = table[0].argsort(kind="stable")
        times = table[0, order]
        if len(rows) < 2:
            raise InputError(f"{self.path} has only one row of values")
        for row in np.flatnonzero(~(np.diff(times) > 0))[:1]:
            raise InputError(
                f"{self.path}, line {rows[order[row + 1]].line}: its time is missing or repeated"
            )
        return times, table[1:, order]

    def _in_order(self, signals: list[int], counter: int | None) -> np.ndarray:
        """One frame a row, or as a column of frame numbers says."""
        if counter is not None:
            values, per_number = evenly_sampled(*self._timed(counter, signals))
            if abs(per_number - 1) > 1e-9:
                raise InputError(
                    f"{self.path}: column {counter + 1} rises by {1 / per_number:g} a row; if it "
                    "holds times, name it time_s or time_ms"
                )
            return values.numpy()
        rows = self.rows
        if all(row.is_blank for row in rows[1::2]):  # written with a blank line after each
            rows = rows[::2]
        for row in (row for row in rows if row.is_blank and row.cells != [""]):
            raise InputError(
                f"{self.path}, line {row.line} is empty, which without times may or may not be a "
                "lost frame; write NaN there, or remove the line"
            )
        return self._values(signals, rows)

    def _bounds(self) -> list[int]:
        named = self._named(_START)[:1] + self._named(_END)[:1]
        return named if len(named) == 2 else list(self.names)[:2]

    def _holds_intervals(self) -> bool:
        if self._named(_START) and self._named(_END):
            return True
        if len(self.names) < 2 or self._named("|".join([_TIME, _FRAME, *_KINDS])):
            return False
        rows = self._filled()
        start, end = self._values(self._bounds(), rows)
        even = len(rows) > 10 and np.ptp(np.diff(start)) < 0.5 * np.median(np.diff(start))
        labelled = any(tables.number(row[2]) is None for row in rows)
        return bool(
            (end >= start).all() and ((end[:-1] <= start[1:]).all() or (labelled and not even))
        )

    def _intervals(self, label: str | None) -> Guide:
        rows = self._filled()
        if label is not None:
            rows = [row for row in rows if label.lower() in (x.lower() for x in row.cells)]
        if len(self.names) < 2 or not rows:
            raise InputError(
                f"{self.path} has no intervals{f' labelled {label!r}' if label else ''}"
            )
        unit = 1e-3 if re.search(_MILLISECONDS, self.names[self._bounds()[0]]) else 1.0
        return Guide.from_intervals(
            self._values(self._bounds(), rows).T * unit, name=label or self.path.stem
        )


def _is_filled(row: Row, columns: list[int]) -> bool:
    """Whether a row holds data, if only a mark for a lost frame."""
    return any(row[c] for c in columns) or row.cells == [""]


def _is_damaged_data(row: Row, columns: list[int]) -> bool:
    """Whether a row with text in a column of numbers is data all the same, and not a header."""
    line = " ".join(row.cells).lower()
    has_numbers = any(is_number(row[c]) for c in columns) and all(row[c] for c in columns)
    return has_numbers and not re.search(f"{_STATED_RATE}|^# |[a-z]{{2}}\\W*:", line)


def _is_remark(row: Row, header: Row) -> bool:
    """Whether a row among the data is a comment, or the header again."""
    comment = re.match(r"#(?!\S+[!?]$|n/a$)", row[0], re.IGNORECASE)  # not a spreadsheet's error
    return bool(comment) or (bool(header.cells) and row.cells == header.cells)


def _split_at_decimal_commas(rows: list[Row]) -> bool:
    """Whether two columns of whole numbers are really one, as a header with one name suggests."""
    cells = [row.cells for row in rows if not row.is_blank]
    whole = all(re.fullmatch(r"-?\d+(,\d+)?|nan", ",".join(x).lower()) for x in cells)
    counting = all(x[0].isdecimal() and int(x[0]) - n in (0, 1) for n, x in enumerate(cells))
    return whole and not counting and any(len(x) == 2 for x in cells)

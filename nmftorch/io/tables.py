"""Delimited text as people, Windows and spreadsheets save it."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from nmftorch.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "?"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_CLOCK = re.compile(r"(?:(\d{1,4}):)?(\d{1,4}):(\d\d(?:[.,]\d+)?)", re.ASCII)


@dataclass(frozen=True)
class Row:
    """The trimmed cells of one line."""

    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_blank(self) -> bool:
        """Whether it holds nothing."""
        return not any(self.cells)


def read_text(path: Path) -> str:
    """A text file's content. Only numbers and English names matter, so any code page will do."""
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    start = data[:2000]
    if encoding == "utf-8-sig" and start.count(0) > len(start) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text table")
    text = unicodedata.normalize("NFKC", text.rstrip("\0\x1a"))
    text = text.replace("\u2212", "-").replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"\r+\n|\r", "\n", text)


def split_rows(text: str, path: Path, delimiter: str | None = None) -> list[Row]:
    """The rows, split at the delimiter that most lines with numbers have."""
    delimiter = delimiter or _delimiter(text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from error


def number(cell: str) -> float | None:
    """A cell's value, with a decimal point or comma or as h:mm:ss; NaN if missing, None if text."""
    cell = cell.removeprefix("'")
    if cell.lower() in _MISSING:
        return math.nan
    if clock := _CLOCK.fullmatch(cell):
        hours, minutes, seconds = (float(x.replace(",", ".")) for x in clock.groups("0"))
        return 3600 * hours + 60 * minutes + seconds
    if not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return value if math.isfinite(value) else math.nan


def is_number(cell: str) -> bool:
    """Whether a cell holds a value, rather than text or nothing."""
    value = number(cell)
    return value is not None and not math.isnan(value)


def column(rows: list[Row], index: int, path: Path) -> list[float]:
    """A column of numbers. Text, and commas that may separate thousands, are errors."""
    values = [number(row[index]) for row in rows]
    commas = [row for row in rows if "," in row[index]]
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", row[index]) for row in commas)
    points = any("." in row[index] for row in rows)
    for row, value in zip(rows, values, strict=True):
        if value is None:
            raise InputError(f"{path}, line {row.line}: {row[index][:40]!r} is not a number")
    if commas and (points or (grouped and len(commas) < len(rows))):
        raise InputError(
            f"{path}, line {commas[0].line}: the comma in {commas[0][index]!r} may be a decimal "
            "mark or separate thousands; save the numbers without thousands separators"
        )
    return [value for value in values if value is not None]


def _delimiter(text: str) -> str:
    if stated := re.match(r'"?sep=([^\n"])', text, re.IGNORECASE):
        return stated[1]
    unquoted = re.sub(r'"[^"\n]*"', "0", text[:200_000])
    lines = [line for line in unquoted.split("\n") if re.search(r"\d", line)]
    found = Counter(mark for line in lines for mark in "\t;|," if mark in line)
    if any(re.search(r"\d +[-+.\d]", line) for line in lines):
        found[" "] = sum(" " in line.strip() for line in lines)
    return next((mark for mark in "\t;|, " if found[mark] > len(lines) / 2), ",")

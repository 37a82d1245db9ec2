"""Guide files: tables, Audacity labels, Repovizz descriptors and videos."""

import math
from dataclasses import replace
from pathlib import Path

from nmftorch.errors import InputError, require_choice, require_number
from nmftorch.guides.guide import KINDS, Guide
from nmftorch.io import repovizz, tables
from nmftorch.io.files import PathLike, require_file, write_text
from nmftorch.io.guide_table import GuideTable
from nmftorch.io.lips import track_lips
from nmftorch.io.video import VIDEO_SUFFIXES


def read_guide(
    path: PathLike,
    *,
    kind: str = "auto",
    rate: float | None = None,
    offset: float = 0.0,
    column: str | None = None,
) -> Guide:
    """Read a guide, named after its file or folder.

    Args:
        path: A CSV or TSV table, an Audacity label file, a Repovizz file or folder, or a video.
        kind: "lips", "bow", "velocity", "activity" or "intervals"; by default it is recognised.
        rate: Frames a second, for a table without times.
        offset: Seconds by which to delay the guide.
        column: Which of several columns, labels or Repovizz instruments to take.
    """
    path = Path(path)
    require_choice("kind of guide", kind, ["auto", *KINDS, "intervals"])
    require_number("the guide's offset", offset, -1e6, 1e6)
    if rate is not None:
        require_number("the guide's rate", rate, 0.01, 1e6)
    try:
        guide = _read(path, kind, rate, column)
        kind = guide.kind if kind in ("auto", "intervals") else kind
        values = guide.values if kind == "bow" else guide.values[:1]
        return replace(guide, values=values, kind=kind, offset=guide.offset + offset)
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def _read(path: Path, kind: str, rate: float | None, column: str | None) -> Guide:
    if path.is_dir():
        return repovizz.read_folder(path, column)
    if require_file(path).suffix.lower() in VIDEO_SUFFIXES:
        return track_lips(path)
    text = tables.read_text(path)
    if repovizz.is_descriptor(text):
        return repovizz.read_file(path)
    return GuideTable.parse(text, path).guide(kind, rate, column)


def write_lips(path: PathLike, guide: Guide) -> None:
    """Write a table that `read_guide` reads back. Gaps are empty cells."""
    rows = (
        f"{guide.offset + n / guide.rate:.5f},{'' if math.isnan(value) else f'{value:.6g}'}\n"
        for n, value in enumerate(guide.values[0].tolist())
    )
    write_text(path, "time_s,lip_area\n" + "".join(rows))

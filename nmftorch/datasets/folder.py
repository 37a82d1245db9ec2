"""Any folder of stems."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from nmftorch.datasets.base import Entry, Example, Mixtures
from nmftorch.errors import InputError
from nmftorch.io.audio import find_audio, read_together
from nmftorch.io.guides import read_guide


@dataclass(kw_only=True, eq=False)
class Folder(Mixtures):
    """Each folder of two or more stems is a mixture: their sum, or its mix.* or mixture.* file.

    If every stem has a .csv, .tsv or .txt file of the same name, those are its guides.
    """

    _expected: ClassVar[str] = "a folder for each mixture, with an audio file for each source"

    def _find(self, folder: Path) -> list[Entry]:
        if self.root is None:
            raise InputError(f"this data set needs a root (dataset.root=DIR): {self._expected}")
        files, entries = find_audio(folder), []
        for parent in sorted({path.parent for path in files}):
            own = [path for path in files if path.parent == parent]
            mixes = [path for path in own if path.stem.lower() in ("mix", "mixture")]
            stems = [path for path in own if path not in mixes]
            name = parent.relative_to(folder).as_posix() if parent != folder else folder.name
            if len(stems) < 2:
                self._skip(f"{name}, which has fewer than two stems")
            else:
                entries.append(Entry(name, "all", functools.partial(_load, stems, mixes[:1])))
        return entries


def _load(stems: list[Path], mix: list[Path]) -> Example:
    audio, rate = read_together(stems + mix)
    beside = (
        [x for s in (".csv", ".tsv", ".txt") if (x := stem.with_suffix(s)).is_file()]
        for stem in stems
    )
    tables = [found[0] for found in beside if found]
    guides = [read_guide(table) for table in tables] if len(tables) == len(stems) else []
    images = audio[: len(stems)]
    return Example(
        images, rate, [x.stem for x in stems], audio[-1] if mix else images.sum(0), guides
    )

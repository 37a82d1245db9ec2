"""Pairs of speakers from the GRID corpus."""

import functools
import random
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import torch

from nmftorch.datasets import synthesis
from nmftorch.datasets.base import Clip, Entry, Example, Mixtures, read_at
from nmftorch.datasets.mixing import equal_power
from nmftorch.errors import require_choice, require_count
from nmftorch.io.stems import write_audio

WOMEN = {4, 7, 11, 15, 16, 18, 20, 21, 22, 23, 24, 25, 29, 31, 33, 34}
WHERE = "doi:10.5281/zenodo.3625687"
_SPEAKERS = 34


@dataclass(kw_only=True, eq=False)
class Grid(Mixtures):
    """Two GRID speakers at equal power, with material for "speaker" and for "gender" models.

    A tenth of each speaker's sentences, and at least `sentences`, is held out for mixtures. A
    gender model is trained on all the other speakers of that gender.

    Args:
        mixtures: How many to draw; always the same ones.
        pairs: "woman-man" or "any".
        sentences: How many of each speaker are joined in a mixture.
        speakers: Use s1 up to this one.
        training: The most sentences of each speaker to train on, evenly spaced.
        rate: That of the mixtures.
    """

    _expected: ClassVar[str] = f"folders s1 to s34 of WAV files, from audio_25k.zip at {WHERE}"

    mixtures: int = 300
    pairs: str = "woman-man"
    sentences: int = 3
    speakers: int = _SPEAKERS
    training: int = 100
    rate: int = 16_000

    def _find(self, folder: Path) -> list[Entry]:
        require_choice("pairs", self.pairs, ["woman-man", "any"])
        for name in "mixtures", "sentences", "speakers", "training", "rate":
            require_count(name, getattr(self, name))
        files = speaker_files(folder, ".wav")
        files = {n: x for n, x in files.items() if n <= self.speakers and len(x) > self.sentences}
        absent = [f"s{n}" for n in range(1, min(self.speakers, _SPEAKERS) + 1) if n not in files]
        if absent and files and self.root is not None:
            self._skip(f"{', '.join(absent)}, with fewer than {self.sentences + 1} sentences")
        pairs = [
            (a, b)
            for a in files
            for b in files
            if (a < b if self.pairs == "any" else a in WOMEN and b not in WOMEN)
        ]
        draw, entries = random.Random(0), []
        draw.shuffle(pairs)
        for number in range(min(self.mixtures, len(pairs) * (1 if self.root is None else 100))):
            pair = pairs[number % len(pairs)]
            spoken = [
                draw.sample(files[n][: self._held_out(files[n])], self.sentences) for n in pair
            ]
            load = functools.partial(self._load, files, pair, spoken)
            entries.append(Entry(f"{number:03}_s{pair[0]}_s{pair[1]}", "pairs", load))
        return entries

    def _held_out(self, files: list[Path]) -> int:
        return max(self.sentences, len(files) // 10)

    def _spaced(self, files: list[Path]) -> list[Clip]:
        count = min(self.training, len(files))
        return [files[n * len(files) // count] for n in range(count)]

    def _load(
        self, files: dict[int, list[Path]], pair: tuple[int, int], spoken: list[list[Path]]
    ) -> Example:
        tracks = [torch.cat([read_at(path, self.rate) for path in paths]) for paths in spoken]
        peers = [[m for m in files if m not in pair and (m in WOMEN) == (n in WOMEN)] for n in pair]
        training = {
            "speaker": [self._spaced(files[n][self._held_out(files[n]) :]) for n in pair],
            "gender": [[x for m in others for x in self._spaced(files[m])] for others in peers],
        }
        names = [f"s{n}" for n in pair]
        return Example(equal_power(tracks)[:, None], self.rate, names, training=training)

    def _write_stand_in(self, folder: Path) -> None:
        for speaker, pitch in {1: 105, 2: 120, 4: 200, 7: 225}.items():
            for number in range(self.sentences + 3):
                sentence = synthesis.voice(1, pitch, 100 * speaker + number).sound
                write_audio(folder / f"s{speaker}" / f"{number}.wav", sentence, synthesis.RATE)


def speaker_files(folder: Path, suffix: str) -> dict[int, list[Path]]:
    """Each speaker's files in order, wherever the folders sN are. A sentence counts once."""
    found: dict[int, dict[str, Path]] = defaultdict(dict)
    for path in sorted(folder.rglob(f"[!.]*{suffix}")):
        if speaker := re.fullmatch(r"s(\d+)", path.parent.name):
            found[int(speaker[1])].setdefault(path.stem, path)
    return {n: [found[n][name] for name in sorted(found[n])] for n in sorted(found)}

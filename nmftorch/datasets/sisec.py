"""The development mixtures of the Signal Separation Evaluation Campaign."""

import functools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import torch

from nmftorch.datasets import synthesis
from nmftorch.datasets.base import Entry, Example, Mixtures
from nmftorch.datasets.mixing import convolve, echoes, pan
from nmftorch.errors import InputError
from nmftorch.io.audio import read_together
from nmftorch.io.stems import write_audio


@dataclass(kw_only=True, eq=False)
class Sisec(Mixtures):
    """SiSEC's underdetermined speech and music, as panned, room speech, room music and 3 channels.

    Args:
        pattern: A regular expression that a mixture's name must contain.
    """

    _expected: ClassVar[str] = (
        "<dev>_<set>_<kind>_mix.wav beside its ..._sim_1.wav, ..._sim_2.wav and so on, from "
        "dev1.zip, dev2.zip or dev3.zip of SiSEC's underdetermined speech and music task"
    )

    pattern: str = ""

    def _find(self, folder: Path) -> list[Entry]:
        try:
            pattern = re.compile(self.pattern)
        except re.error as error:
            raise InputError(
                f"pattern {self.pattern!r} is no regular expression: {error}"
            ) from None
        entries = []
        for mix in sorted(folder.rglob("[!.]*_mix.wav")):
            name = mix.name.removesuffix("_mix.wav")
            if not pattern.search(name):
                continue
            stated = re.search(r"male(\d)", name)
            count = int(stated[1]) if stated else 3
            images = [mix.with_name(f"{name}_sim_{n}.wav") for n in range(1, count + 1)]
            if missing := [image.name for image in images if not image.is_file()]:
                self._skip(f"{name}, which lacks {', '.join(missing)}")
                continue
            group = "panned" if "_inst" in name else "room speech" if stated else "room music"
            group = "3 channels" if name.startswith("dev3") else group
            entries.append(Entry(name, group, functools.partial(_load, mix, images)))
        return entries

    def _write_stand_in(self, folder: Path) -> None:
        voices = torch.stack([synthesis.voice(3, pitch, pitch).sound for pitch in (170, 205, 250)])
        for name, images in {
            "dev1_female3_inst": pan(voices, [20, 45, 70]),
            "dev1_female3_synthconv_130ms_1m": convolve(voices, echoes(3, 2, synthesis.RATE)),
        }.items():
            write_audio(folder / f"{name}_mix.wav", images.sum(0), synthesis.RATE)
            for number, image in enumerate(images, 1):
                write_audio(folder / f"{name}_sim_{number}.wav", image, synthesis.RATE)


def _load(mix: Path, images: list[Path]) -> Example:
    audio, rate = read_together([mix, *images])
    return Example(audio[1:], rate, [f"sim_{n}" for n in range(1, len(audio))], audio[0])

"""Synthetic scenes that suit every method."""

import functools
from dataclasses import dataclass
from pathlib import Path

import torch

from nmftorch.datasets import synthesis
from nmftorch.datasets.base import Clip, Entry, Example, Mixtures
from nmftorch.datasets.mixing import convolve, echoes
from nmftorch.datasets.synthesis import CONTROL_RATE, RATE
from nmftorch.errors import InputError, require_count, require_number
from nmftorch.guides.guide import Guide


@dataclass(kw_only=True, eq=False)
class Synthetic(Mixtures):
    """Synthetic voices with a few echoes, with guides and with clips to train on."""

    mixtures: int = 3
    sources: int = 2
    channels: int = 2
    seconds: float = 4.0

    def _find(self, folder: Path) -> list[Entry]:
        if self.root is not None:
            raise InputError("synthetic scenes have no root; choose a data set with dataset=NAME")
        for name in "mixtures", "sources", "channels":
            require_count(name, getattr(self, name))
        require_number("seconds", self.seconds, 0.1, 3600)
        return [
            Entry(f"scene{n}", "voices", functools.partial(self._load, n))
            for n in range(self.mixtures)
        ]

    def _load(self, scene: int) -> Example:
        pitches = torch.linspace(110, 230, self.sources).round().long().tolist()
        voices = [synthesis.voice(self.seconds, x, 1000 * (scene + 1) + x) for x in pitches]
        clips: list[list[Clip]] = [[(synthesis.voice(6, x, x).sound[None], RATE)] for x in pitches]
        filters = echoes(self.sources, self.channels, RATE, scene)
        return Example(
            convolve(torch.stack([voice.sound for voice in voices]), filters),
            RATE,
            [f"voice{pitch}" for pitch in pitches],
            guides=[Guide(voice.motion, CONTROL_RATE, kind="lips") for voice in voices],
            training={"speaker": clips, "gender": clips},
        )

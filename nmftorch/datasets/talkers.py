"""Speech with the opening of each speaker's lips, mixed as in the lips paper."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor

from nmftorch.datasets import grid, synthesis
from nmftorch.datasets.base import Entry, Example, Mixtures, read_at
from nmftorch.datasets.mixing import convolve, taps
from nmftorch.errors import require_choice
from nmftorch.guides.guide import Guide
from nmftorch.io.audio import AUDIO_SUFFIXES
from nmftorch.io.guides import read_guide, write_lips
from nmftorch.io.stems import write_audio

RATE = 16_000
_DIRECT = [(0.0, 1.0)]
#: For each source and microphone, echoes as (seconds, gain). The paper does not give its 3×3.
SYSTEMS = {
    "one channel": [[_DIRECT], [_DIRECT]],
    "delays": [[_DIRECT, [(0.0019, 1.0)]], [_DIRECT, [(0.0031, 1.0)]]],
    "echoes": [
        [_DIRECT, [(0.0019, 0.8), (0.0062, 0.4), (0.0094, 0.2)]],
        [_DIRECT, [(0.0031, 1.0), (0.0075, 0.3), (0.0125, 0.1)]],
    ],
    "3x3": [
        [_DIRECT, [(0.0019, 1.0)], [(0.0031, 1.0)]],
        [_DIRECT, [(0.0031, 1.0)], [(0.0006, 1.0)]],
        [_DIRECT, [(0.0006, 1.0)], [(0.0019, 1.0)]],
    ],
}
_VIDEOS_IN_TRACK, _VIDEO_RATE = 10, 25

Track = Callable[[], tuple[Tensor, Guide]]


@dataclass(kw_only=True, eq=False)
class Talkers(Mixtures):
    """Every pair, or for "3x3" every three, of the tracks. Each mixing system is a group.

    Tracks are sound files with a table of lips beside them. Failing that, each GRID speaker's
    first videos are joined and tracked, which needs the `lips` extra.

    Args:
        systems: Any of "one channel", "delays", "echoes" and "3x3".
        tracks: The most tracks to use.
    """

    _expected: ClassVar[str] = (
        "sound files such as a.wav with a_lips.csv beside each (see nmftorch lips), or GRID's "
        f"video folders sN/*.mpg from {grid.WHERE}"
    )

    systems: list[str] = field(default_factory=lambda: list(SYSTEMS))
    tracks: int = 7

    def _find(self, folder: Path) -> list[Entry]:
        tracks: dict[str, Track] = {}
        for table in sorted(folder.rglob("[!.]*_lips.csv")):
            name = table.name.removesuffix("_lips.csv")
            beside = (table.with_name(name + suffix) for suffix in sorted(AUDIO_SUFFIXES))
            if sound := next((path for path in beside if path.is_file()), None):
                tracks[name] = functools.partial(_from_table, sound, table)
            else:
                self._skip(f"{table.name}, which has no sound file {name}.* beside it")
        tracks = tracks or {
            f"s{speaker}": functools.cache(functools.partial(_from_videos, videos))
            for speaker, videos in grid.speaker_files(folder, ".mpg").items()
        }
        entries = []
        for system in self.systems:
            require_choice("mixing system", system, SYSTEMS)
            for names in itertools.combinations(list(tracks)[: self.tracks], len(SYSTEMS[system])):
                load = functools.partial(_load, {name: tracks[name] for name in names}, system)
                entries.append(Entry(f"{'+'.join(names)} {system}", system, load))
        return entries

    def _write_stand_in(self, folder: Path) -> None:
        for name, pitch in {"a": 110, "b": 115, "c": 205}.items():
            voice = synthesis.voice(4, pitch, pitch)
            write_audio(folder / f"{name}.wav", voice.sound, synthesis.RATE)
            write_lips(folder / f"{name}_lips.csv", Guide(voice.motion, synthesis.CONTROL_RATE))


def _from_table(sound: Path, table: Path) -> tuple[Tensor, Guide]:
    return read_at(sound, RATE), read_guide(table)


def _from_videos(videos: list[Path]) -> tuple[Tensor, Guide]:
    sounds, openings = [], []
    for video in videos[:_VIDEOS_IN_TRACK]:
        sound = read_at(video, RATE)
        frames = len(sound) * _VIDEO_RATE // RATE
        sounds.append(sound[: frames * RATE // _VIDEO_RATE])
        openings.append(read_guide(video).at(torch.arange(frames) / _VIDEO_RATE))
    return torch.cat(sounds), Guide(torch.cat(openings, 1), _VIDEO_RATE, kind="lips")


def _load(tracks: dict[str, Track], system: str) -> Example:
    sounds, guides = zip(*(track() for track in tracks.values()), strict=True)
    samples = min(map(len, sounds))
    images = convolve(torch.stack([x[:samples] for x in sounds]), taps(SYSTEMS[system], RATE))
    cut = [replace(x, values=x.values[:, : round(samples / RATE * x.rate) + 1]) for x in guides]
    return Example(images, RATE, list(tracks), guides=cut)

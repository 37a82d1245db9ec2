"""Working ahead in a folder, so that `separate` fits its short clips together.

What there is to say of a clip is held back until its turn comes, and so is any error.
"""

import functools
import warnings
from collections.abc import Callable, Generator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch

from nmftorch import monitor
from nmftorch.cli import progress
from nmftorch.errors import InputError
from nmftorch.io.audio import AudioFile
from nmftorch.io.tracks import stated_seconds
from nmftorch.separators import lockstep
from nmftorch.separators.batches import groups_in_memory, is_short
from nmftorch.separators.job import Job, Output
from nmftorch.separators.recording import InMemory

#: Takes the place of `Job.run` for a clip that has been separated already.
Ready = Callable[[], Output]
#: A longer file has nothing to gain from a batch, and is not worth decoding twice.
_LONGEST_SECONDS = 40
#: The time to write stems that are ready, over the time to separate them.
_WRITING = 0.05
_held_back: ContextVar["_HeldBack | None"] = ContextVar("held_back", default=None)


def separated_ahead(
    job: Job | None, groups: list[list[Path]], targets: list[Path], overwrite: bool
) -> Generator[Ready | None, None, None]:
    """For each group of files, within its part of the progress. None leaves it for its turn."""
    if job is None or len(groups) == 1:
        yield from monitor.in_parts([None] * len(groups))
        return
    left = len(groups)
    clips = (
        _clip(files[0], job.device) if overwrite or not target.exists() else None
        for files, target in zip(groups, targets, strict=True)
    )
    for in_hand in groups_in_memory(clips, job.bytes_for, job.device):
        short = {number: clip for number, clip in enumerate(in_hand) if clip is not None}
        ready: dict[int, Ready | None] = {}
        with monitor.current().part(len(in_hand) / left):
            if len(short) > 1:
                with monitor.current().part(len(short) / len(in_hand)):
                    ready = dict(zip(short, _in_lockstep(job, list(short.values())), strict=True))
            turns = [ready.get(number) for number in range(len(in_hand))]
            yield from monitor.in_parts(turns, [_WRITING if x else 1 for x in turns])
        left -= len(in_hand)


def _in_lockstep(job: Job, clips: list[InMemory]) -> list[Ready | None]:
    """None for those that fail."""
    show = warnings.showwarning

    def hold_back(message: Warning | str, *where: Any) -> None:
        if (held := _held_back.get()) is None:
            show(message, *where)
        else:
            held.messages.append(functools.partial(warnings.warn, message))

    shares = progress.side_by_side(len(clips))
    tasks = [functools.partial(_separated, job, *pair) for pair in zip(clips, shares, strict=True)]
    # Each clip's own progress covers the fits that it shares.
    with warnings.catch_warnings(), monitor.watching(monitor.Monitor()):
        warnings.showwarning = hold_back  # type: ignore[assignment]
        return lockstep.run(tasks)


def _separated(job: Job, clip: InMemory, show: Callable[[float], None]) -> Ready | None:
    held = _HeldBack(show)
    _held_back.set(held)  # each task has a context of its own
    try:
        with monitor.watching(held):
            names, blocks = job.run(clip)
            stems = [block.cpu() for block in blocks]
    except (InputError, MemoryError, RuntimeError):
        return None

    def ready() -> Output:
        for tell in held.messages:
            tell()
        return names, iter(stems)

    return ready


class _HeldBack(progress.Progress):
    """Shows the progress, and keeps all else for the monitor that is in force when it is told."""

    def __init__(self, show: Callable[[float], None]) -> None:
        super().__init__(show)
        self.messages: list[Callable[[], None]] = []

    def decided(self, decision: str) -> None:
        self.messages.append(lambda: monitor.current().decided(decision))

    def doubted(self, doubt: str) -> None:
        self.messages.append(lambda: monitor.current().doubted(doubt))

    def judged(self, confidence: list[float]) -> None:
        self.messages.append(lambda: monitor.current().judged(confidence))


def _clip(path: Path, device: torch.device) -> InMemory | None:
    """The sound of a short file. What is wrong with it is told when its own turn comes."""
    seconds = stated_seconds(path)
    if seconds is None or seconds > _LONGEST_SECONDS:
        return None
    try:
        with warnings.catch_warnings(action="ignore"), AudioFile(path, track=0) as sound:
            if is_short(sound, device):
                return InMemory(sound.read(0, sound.samples), sound.rate)
    except (InputError, OSError, MemoryError):
        pass
    return None

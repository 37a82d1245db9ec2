"""Lets a caller follow the fits that run inside a separation, for progress bars and reports."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

from torch import Tensor

from nmftorch.errors import DoubtWarning


class Monitor:
    """Hears of the work done under `watching`. This base class ignores it all."""

    def part(self, share: float) -> AbstractContextManager[None]:
        """The work inside the block takes about this share of what is left of the work around."""
        return nullcontext()

    def advanced(self, work: str, done: int, total: int) -> None:
        """`done` of at most `total` steps are complete."""

    def fitted(self, work: str, costs: Tensor) -> None:
        """A fit ended with these costs, (batch, iterations)."""

    def decided(self, decision: str) -> None:
        """A method chose something on the user's behalf."""

    def doubted(self, doubt: str) -> None:
        """There is reason to distrust the result."""

    def distrusted(self) -> None:
        """The last doubt is so grave that no stem deserves much confidence."""

    def judged(self, confidence: list[float]) -> None:
        """The stems are finished, and each has this confidence."""


class Log(Monitor):
    """Keeps all that it hears but the progress, and passes everything on."""

    def __init__(self) -> None:
        self.decisions: list[str] = []
        self.doubts: list[str] = []
        self.is_distrusted = False
        self.confidence: list[float] = []
        self.last_costs: Tensor | None = None
        self._outer = current()

    def part(self, share: float) -> AbstractContextManager[None]:
        return self._outer.part(share)

    def advanced(self, work: str, done: int, total: int) -> None:
        self._outer.advanced(work, done, total)

    def fitted(self, work: str, costs: Tensor) -> None:
        self.last_costs = costs
        self._outer.fitted(work, costs)

    def decided(self, decision: str) -> None:
        self.decisions.append(decision)
        self._outer.decided(decision)

    def doubted(self, doubt: str) -> None:
        self.doubts.append(doubt)
        self._outer.doubted(doubt)

    def distrusted(self) -> None:
        self.is_distrusted = True
        self._outer.distrusted()

    def judged(self, confidence: list[float]) -> None:
        self.confidence = confidence
        self._outer.judged(confidence)


AnyMonitor = TypeVar("AnyMonitor", bound=Monitor)
Item = TypeVar("Item")
_current: ContextVar[Monitor | None] = ContextVar("monitor", default=None)


def current() -> Monitor:
    """The monitor in force."""
    return _current.get() or Monitor()


def doubt(cause: str, *, lowers_confidence: bool = True) -> None:
    """Warn that the result is not to be trusted, and record why."""
    current().doubted(cause)
    if lowers_confidence:
        current().distrusted()
    warnings.warn(cause, DoubtWarning, stacklevel=2)


def in_parts(items: Sequence[Item], sizes: Sequence[float] | None = None) -> Iterator[Item]:
    """The items. Working through them is all that is left of the work, in parts of these sizes."""
    sizes = [1] * len(items) if sizes is None else sizes
    left = sum(sizes)
    for item, size in zip(items, sizes, strict=True):
        with current().part(size / left if left > size else 1):
            yield item
        left -= size


def before(blocks: int) -> AbstractContextManager[None]:
    """The survey of a recording, which takes about as long as one of its blocks.

    That of a single block may be all of the work, so it is given no limit.
    """
    return current().part(1 / (blocks + 1)) if blocks > 1 else nullcontext()


@contextmanager
def watching(monitor: AnyMonitor) -> Iterator[AnyMonitor]:
    """Send what happens inside the block to `monitor`."""
    token = _current.set(monitor)
    try:
        yield monitor
    finally:
        _current.reset(token)

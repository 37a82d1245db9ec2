"""One progress bar for a whole command, shown only on a terminal."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

from nmftorch import monitor
from nmftorch.cli import console
from nmftorch.errors import DoubtWarning
from nmftorch.monitor import Item

#: Nobody knows how many fits a part holds. One of this many steps is taken for half of what is
#: left of it, so that a short fit for a start counts for little, and a long one for most.
_USUAL_STEPS = 30
#: Work with this many steps fills nearly all of its part.
_FINE_STEPS = 1000
_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
_bar: ContextVar[tqdm | None] = ContextVar("bar", default=None)


class Progress(monitor.Monitor):
    """Turns nested parts and their fits into one share of the whole, which never falls."""

    def __init__(self, show: Callable[[float], object]) -> None:
        self._show, self._done = show, 0.0
        #: Where each part ends that is under way, from the outermost.
        self._ends = [1.0]
        #: Where the current fit began and ends, and its last step.
        self._fit, self._step = (0.0, 0.0), 0

    @contextmanager
    def part(self, share: float) -> Iterator[None]:
        depth, end = len(self._ends), self._after(share)
        self._ends.append(end)
        self._step = 0
        try:
            yield
        finally:
            if self._ends[depth : depth + 1] == [end]:  # unless an error has ended the part around
                del self._ends[depth:]
                self._step = 0
                self._move_to(end)

    def advanced(self, work: str, done: int, total: int) -> None:
        if not self._step or done <= self._step:
            self._fit = self._done, self._after(total / (total + _USUAL_STEPS))
        start, end = self._fit
        self._step = done
        self._move_to(start + (end - start) * done / total)

    def _after(self, share: float) -> float:
        return self._done + share * (self._ends[-1] - self._done)

    def _move_to(self, done: float) -> None:
        self._done = max(self._done, min(done, 1.0))
        self._show(self._done)


@contextmanager
def shared_bar() -> Iterator[tqdm]:
    """The bar of the block around, or else a new one for the work inside this block."""
    if (bar := _bar.get()) is not None:
        yield bar
        return
    bar = tqdm(total=1, disable=None, leave=False, bar_format=_LAYOUT, smoothing=0, miniters=0)
    token = _bar.set(bar)
    try:
        with bar, monitor.watching(Progress(lambda done: bar.update(done - bar.n))):
            yield bar
    finally:
        _bar.reset(token)


def each(inputs: Sequence[Item]) -> Iterator[Item]:
    """The inputs of a command, each with an equal part of one bar."""
    with shared_bar():
        yield from monitor.in_parts(inputs)


def side_by_side(count: int) -> list[Callable[[float], None]]:
    """What shows the share that is done, for each of so many tasks that run at once."""
    outer, shares, shown = monitor.current(), [0.0] * count, 0

    def show(task: int, share: float) -> None:
        nonlocal shown
        shares[task] = share
        if (done := round(_FINE_STEPS * sum(shares) / count)) > shown:
            outer.advanced("tasks", shown := done, _FINE_STEPS)

    return [functools.partial(show, task) for task in range(count)]


@contextmanager
def showing(title: str) -> Iterator[monitor.Log]:
    """Name the work inside the block on the bar, and in its decisions and doubts."""
    with shared_bar() as bar, monitor.watching(_Spoken(title)) as log, warnings.catch_warnings():
        warnings.simplefilter("ignore", DoubtWarning)
        bar.set_description_str(title)
        yield log


class _Spoken(monitor.Log):
    def __init__(self, title: str) -> None:
        super().__init__()
        self._title = title

    def decided(self, decision: str) -> None:
        super().decided(decision)
        console.say(f"{self._title}: {decision}")

    def doubted(self, doubt: str) -> None:
        super().doubted(doubt)
        console.complain(f"{self._title}: {doubt}", "warning")

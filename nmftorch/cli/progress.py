"""Progress bars, shown only on a terminal."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from nmftorch import monitor
from nmftorch.cli import console


@contextmanager
def showing(title: str) -> Iterator[monitor.Log]:
    """Show the progress and the decisions of the work done inside the block."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with (
        tqdm(total=1, desc=title, disable=None, leave=False, bar_format=layout) as bar,
        monitor.watching(_Bar(bar, title)),
        monitor.watching(monitor.Log()) as log,
    ):
        yield log


class _Bar(monitor.Monitor):
    """Follows the blocks of a long recording, or else each fit."""

    def __init__(self, bar: tqdm, title: str) -> None:
        self._bar, self._title, self._work = bar, title, ""

    def advanced(self, work: str, done: int, total: int) -> None:
        if self._bar.disable or (self._work == monitor.BLOCKS != work):
            return
        if work != self._work or done < self._bar.n:
            self._work = work
            self._bar.set_description_str(f"{self._title}: {work}", refresh=False)
            self._bar.reset(total)
        self._bar.update(done - self._bar.n)

    def decided(self, decision: str) -> None:
        self._bar.clear()
        console.say(f"{self._title}: {decision}")

"""What a method has learned of a recording, and how it will go through it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from nmftorch import monitor
from nmftorch.errors import InputError
from nmftorch.separators.base import Mixture, Separator
from nmftorch.separators.batches import separated
from nmftorch.separators.recording import Recording, Span, blocks


@dataclass(frozen=True)
class Plan:
    """The blocks of a recording, and the way to separate each."""

    #: How many there are, without a background.
    sources: int
    blocks: list[Span]
    separate: Callable[[Mixture], Tensor]
    #: The other parts of the recording that a block is separated together with.
    context: Callable[[Span], list[Span]] | None = None


def plan_named(separator: Separator, name: str, recording: Recording, sample: Mixture) -> Plan:
    """The plan of any method but `auto`. The `sample` has zero `sources` if they are unknown."""
    sources = sample.sources or separator._count_sources(sample)
    if sources is None:
        raise cannot_count(name)
    if not sample.sources:
        announce_count(sources)
    if sample.samples == recording.samples:
        return Plan(sources, [(0, recording.samples)], functools.partial(separated, separator))
    stems = separator._surveyed(replace(sample, sources=sources))
    return Plan(sources, blocks(recording, sources), stems)


def announce_count(sources: int) -> None:
    """Tell the user of a count that they did not give."""
    plural = "s" * (sources != 1)
    monitor.current().decided(f"estimated {sources} source{plural}; --sources overrides that")


def cannot_count(method: str) -> InputError:
    """The error for a recording whose sources a method cannot count."""
    return InputError(
        f"{method} cannot tell how many sources this recording holds; "
        "give their number (--sources N)"
    )

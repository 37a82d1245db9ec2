"""Which recordings are in hand at once, and which of those a method takes as one batch."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from nmftorch.separators import lockstep
from nmftorch.separators.base import Mixture, Separator
from nmftorch.separators.memory import free_memory
from nmftorch.separators.recording import InMemory, Recording

#: A recording, or None for one that is to be separated in its turn, and takes no room.
Clip = TypeVar("Clip", InMemory, InMemory | None)
#: Samples of all channels in hand at once. Beyond that, there is no overhead left to save.
_MOST_SAMPLES = {"cpu": 2**21, "gpu": 2**25}
#: Of the free memory. The rest allows for padding, and for estimates that are too low.
_MEMORY_SHARE = 0.25
#: The longest clip of a batch over the shortest. Padding costs a CPU as much time as sound does.
_MOST_LENGTH_RATIO = {"cpu": 1.25, "gpu": 4.0}


def groups_in_memory(
    recordings: Iterable[Clip],
    bytes_for: Callable[[Recording], float],
    device: torch.device,
) -> Iterator[list[Clip]]:
    """Consecutive recordings, as many at a time as may be worked on at once; at least one."""
    most_samples, most_bytes = _MOST_SAMPLES[_kind(device)], _MEMORY_SHARE * free_memory(device)
    group: list[Clip] = []
    filled = 0.0
    for recording in recordings:
        share = 0.0
        if recording is not None:
            samples = recording.channels * recording.samples
            share = max(samples / most_samples, bytes_for(recording) / max(most_bytes, 1))
        if group and filled + share > 1:
            yield group
            group, filled = [], 0.0
        group.append(recording)
        filled += share
    if group:
        yield group


def is_short(recording: Recording, device: torch.device) -> bool:
    """Whether a group has room for two like it."""
    return 2 * recording.channels * recording.samples <= _MOST_SAMPLES[_kind(device)]


def separated(separator: Separator, clip: Mixture) -> Tensor:
    """`separator.separate(clip)`, in a batch with the clips that are in lockstep with it."""
    stems = _with_others(separator, clip, clip)
    return separator.separate(clip) if stems is None else stems


def surveyed(separator: Separator, sample: Mixture) -> Callable[[Mixture], Tensor]:
    """A named method's stems, with whatever it learns of a recording learned from the sample.

    In lockstep, sound that is as long as the sample goes in a batch with that of other clips.
    """
    if not lockstep.is_in_company():
        return separator._surveyed(sample)
    alone = functools.cache(lambda: separator._surveyed(sample))

    def stems(mixture: Mixture) -> Tensor:
        is_alike = (mixture.audio.shape, mixture._spans) == (sample.audio.shape, sample._spans)
        from_batch = _with_others(separator, sample, mixture) if is_alike else None
        return alone()(mixture) if from_batch is None else from_batch

    return stems


def _with_others(separator: Separator, sample: Mixture, clip: Mixture) -> Tensor | None:
    """The clip's stems from a batch, or None if it has to go alone."""
    if not lockstep.is_in_company() or (kind := separator._batch_key(sample)) is None:
        return None
    request = repr(separator), sample.sources, sample.seed, *map(id, sample.models + sample.guides)
    spans = () if separator._ignores_padding else sample._spans
    key = kind, request, sample.rate, sample.channels, sample.audio.dtype, spans
    return lockstep.together(functools.partial(_in_batches, separator), key, (sample, clip))


def _in_batches(separator: Separator, pairs: list[tuple[Mixture, Mixture]]) -> list[Tensor | None]:
    samples, clips = zip(*pairs, strict=True)
    stems: list[Tensor | None] = [None] * len(clips)
    ratio = _MOST_LENGTH_RATIO[_kind(clips[0].audio.device)] if separator._ignores_padding else 1
    for batch in _of_like_length([clip.samples for clip in clips], ratio):
        if len(batch) > 1:
            stems_of = separator._surveyed(_padded([samples[number] for number in batch]))
            padded = stems_of(_padded([clips[number] for number in batch]))
            for number, own in zip(batch, padded, strict=True):
                stems[number] = own[..., : clips[number].samples]
    return stems


def _of_like_length(lengths: list[int], most_ratio: float) -> list[list[int]]:
    """The numbers of the clips, sorted into batches."""
    batches: list[list[int]] = []
    for number in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not batches or lengths[number] > most_ratio * lengths[batches[-1][0]]:
            batches.append([])
        batches[-1].append(number)
    return batches


def _padded(clips: list[Mixture]) -> Mixture:
    longest, lengths = max(clips, key=lambda x: x.samples), tuple(x.samples for x in clips)
    if min(lengths) == longest.samples:
        return replace(longest, audio=torch.stack([x.audio for x in clips]))
    audio = torch.stack([pad(x.audio, (0, longest.samples - x.samples)) for x in clips])
    return replace(longest, audio=audio, _lengths=lengths)


def _kind(device: torch.device) -> str:
    return "cpu" if device.type == "cpu" else "gpu"

"""`separate`: a recording in, stems out."""

import functools
import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from nmftorch import monitor
from nmftorch.arrays import as_audio, as_audio_and_rate, as_tensor, batched, device_for
from nmftorch.errors import InputError
from nmftorch.guides.guide import Guide
from nmftorch.io.files import PathLike, distinct_names
from nmftorch.io.guides import read_guide
from nmftorch.io.models import load
from nmftorch.modes import with_torch_defaults
from nmftorch.separators import lockstep
from nmftorch.separators.activity import ActivityMeter
from nmftorch.separators.base import Separator, SourceModel
from nmftorch.separators.batches import groups_in_memory
from nmftorch.separators.job import Job
from nmftorch.separators.recording import InMemory


@dataclass(frozen=True)
class Separation:
    """The result of `separate`."""

    #: (..., sources, channels, samples), in the input's precision and on its device.
    stems: Tensor
    rate: int
    #: Those of the models or guides, else "source_1" and so on.
    names: list[str]
    method: str
    #: What the method decided by itself, in words. In a batch, a note that does not hold for
    #: every recording starts with its index, as "audio[3]: ".
    notes: list[str]
    #: Of a blind result, the (start, end) seconds in which each source sounds, by name. In a
    #: batch, `turns[name][3]` is that list for `audio[3]`.
    turns: dict[str, list[Any]] = field(default_factory=dict)
    #: (..., stems), from 0 to 1: how far each stem can be trusted, judged from the recording
    #: alone. Under 0.5 is doubtful.
    confidence: Tensor = field(default_factory=lambda: torch.empty(0))


@with_torch_defaults
def separate(
    audio: Tensor,
    rate: int,
    *,
    sources: int | None = None,
    models: Sequence[SourceModel | PathLike] | None = None,
    guides: Sequence[Guide | Tensor | PathLike] | None = None,
    background: bool = False,
    dry: bool = False,
    method: str | Separator = "auto",
    device: str | torch.device | None = None,
    seed: int = 0,
    **settings: Any,
) -> Separation:
    """Split `audio`, (channels, samples), into stems that add up to it.

    Args:
        audio: A tensor or an array. Further leading axes are separate recordings, each of
            which gets the stems that it would get alone.
        rate: Its sample rate.
        sources: How many stems, without the background. Those beyond the models or guides are
            learned from the mixture.
        models: A trained model, or its file, for each known source.
        guides: For each guided source a `Guide`, a file, or an array that spans the recording.
            A model and a guide of the same name describe one source.
        background: Add a last stem, "background", for noise and for what is nobody's.
        dry: Move late reverberation to the background too.
        method: A name that `nmftorch methods` lists, or a `Separator` of your own.
        device: Where to compute; by default where `audio` is.
        seed: Chooses the random starts.
        settings: The method's settings.
    """
    audio, rate = as_audio_and_rate(audio, rate)
    lead = audio.shape[:-2] if audio.numel() else torch.Size()
    items = batched(audio, 2) if lead else [audio]
    recordings = [InMemory(as_audio(item), rate) for item in items]
    job = Job.check(
        method,
        settings,
        sources=sources,
        models=listed_models(models),
        guides=[_guide(x, recordings[0].samples / rate) for x in _listed(guides)],
        background=background,
        dry=dry,
        seed=seed,
        device=device_for(audio, device),
    )
    results: list[Separation] = []
    for group in groups_in_memory(recordings, job.bytes_for, job.device):
        results += lockstep.run([functools.partial(_collected, job, x) for x in group])
    return _stacked(results, lead)


def _collected(job: Job, recording: InMemory) -> Separation:
    with monitor.watching(monitor.Log()) as log:
        names, blocks = job.run(recording)
        stems, filled = recording.audio.new_empty(len(names), *recording.audio.shape), 0
        meter = ActivityMeter(recording.rate)
        for block in meter.following(blocks) if job.is_blind else blocks:
            stems[..., filled : filled + block.shape[-1]] = block
            filled += block.shape[-1]
    names = stem_names(names, job.background)
    turns = meter.turns(names[: len(names) - job.background]) if job.is_blind else {}
    confidence = stems.new_tensor(log.confidence)
    return Separation(
        stems, recording.rate, names, job.method.name, log.decisions, turns, confidence
    )


def stem_names(names: list[str], background: bool) -> list[str]:
    """Names that suit files. A source that is called "background" gives way to the real one."""
    if not background:
        return distinct_names(names)
    last, *others = distinct_names([names[-1], *names[:-1]])
    return [*others, last]


def listed_models(given: Any) -> list[SourceModel]:
    """From None, a model, its file, or several of these."""
    return [_model(x) for x in _listed(given)]


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str | os.PathLike | SourceModel | Guide):
        return [given]
    return [] if given is None else list(given)


def _model(given: Any) -> SourceModel:
    if isinstance(given, str | os.PathLike):
        return load(given)
    if not isinstance(given, SourceModel):
        raise InputError(f"a model must come from train or load, not be a {type(given).__name__}")
    return given


def _guide(given: Any, seconds: float) -> Guide:
    if isinstance(given, Guide):
        return given
    if isinstance(given, str | os.PathLike):
        return read_guide(given)
    values = as_tensor("a guide", given)
    return Guide(values, max(values.shape, default=1) / seconds)


def _stacked(results: list[Separation], lead: torch.Size) -> Separation:
    """The results of all the recordings as one, with the caller's leading axes."""
    first = results[0]
    if not lead:
        return first
    if any(result.stems.shape != first.stems.shape for result in results):
        raise InputError("the recordings seem to hold different numbers of sources; pass sources=")
    stems = torch.stack([result.stems for result in results]).unflatten(0, lead)
    notes = [note for note in first.notes if all(note in result.notes for result in results)]
    for index, result in zip(itertools.product(*map(range, lead)), results, strict=True):
        notes += [f"audio{list(index)}: {note}" for note in result.notes if note not in notes]
    turns = {name: _nested([x.turns[name] for x in results], lead) for name in first.turns}
    confidence = torch.stack([result.confidence for result in results]).unflatten(0, lead)
    return Separation(stems, first.rate, first.names, first.method, notes, turns, confidence)


def _nested(items: list[Any], lead: torch.Size) -> list[Any]:
    for size in reversed(lead[1:]):
        items = [items[start : start + size] for start in range(0, len(items), size)]
    return items

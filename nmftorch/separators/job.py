"""One request to separate: checking it, and running it at any length."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nmftorch import monitor
from nmftorch.errors import InputError, SeparationWarning, require_count
from nmftorch.factorizers.engine.base import MAX_SEED, require_flag
from nmftorch.guides.guide import Guide
from nmftorch.separators.auto.evidence.known import Known
from nmftorch.separators.base import BlockSeparator, Mixture, Separator, SourceModel
from nmftorch.separators.choice import Method
from nmftorch.separators.clocks.joined import Joined
from nmftorch.separators.clocks.realigned import as_recorded, realigned
from nmftorch.separators.confidence.judge import Given, Judge
from nmftorch.separators.memory import release_free_memory, require_memory
from nmftorch.separators.plan import Plan, cannot_count, plan_named
from nmftorch.separators.recording import Recording, Span, blocks, crossfade, excerpts

MOST_SOURCES = 32
BACKGROUND = "background"
#: How many sources to plan memory for, before they have been counted.
_USUAL_SOURCES = 4
#: The stems' names, and consecutive blocks of them, (stems, channels, samples).
Output = tuple[list[str], Iterator[Tensor]]


@dataclass(frozen=True)
class Job:
    """A method with its settings and its knowledge of the sources, checked before any audio."""

    method: Method
    #: Without the background; None if they are to be counted.
    sources: int | None
    models: tuple[SourceModel, ...]
    guides: tuple[Guide, ...]
    background: bool
    seed: int
    device: torch.device

    @classmethod
    def check(
        cls,
        method: str | Separator,
        settings: Mapping[str, Any],
        *,
        sources: int | None,
        models: Sequence[SourceModel],
        guides: Sequence[Guide],
        background: bool,
        dry: bool,
        seed: int,
        device: torch.device,
    ) -> "Job":
        """Refuse a request that no recording could make good."""
        require_count("seed", seed, 0, MAX_SEED // 2)
        require_flag("background", background)
        require_flag("dry", dry)
        background, known = background or dry, len(Known.of(models, guides).names)
        if sources is None and known:
            sources = 2 if known == 1 and not background else known
        if sources is not None:
            require_count("sources", sources, 1, MOST_SOURCES)
            if sources < known:
                raise InputError(f"sources is {sources}, fewer than the {known} described")
        chosen = Method.choose(
            method, settings, models, guided=bool(guides), background=background, dry=dry
        )
        return cls(chosen, sources, tuple(models), tuple(guides), background, seed, device)

    @property
    def is_blind(self) -> bool:
        """Whether nothing but the recording is known."""
        return not (self.models or self.guides)

    def run(self, recording: Recording) -> Output:
        """Separate a recording of any length. Runs that are in `lockstep` share their fits."""
        self._require_fit(recording)
        aligned = self._realigned(recording)
        with monitor.before(len(self._blocks(recording))), monitor.watching(monitor.Log()) as log:
            plan = self._plan(aligned or recording)
        known = Known.of(self.models, self.guides).names
        names = known + [""] * (plan.sources - len(known))
        names = [name or f"source_{number}" for number, name in enumerate(names, 1)]
        stems = crossfade(self._each_block(aligned or recording, plan), plan.blocks)
        if aligned:
            takers = slice(-1 if self.background else 0, None)
            stems = as_recorded(stems, aligned, recording, takers)
        given: Given = "guides" if self.guides else "models" if self.models else "nothing"
        is_auto = bool(self.method.pipeline)
        judge = Judge(recording.rate, plan.sources, given, is_auto, log.is_distrusted)
        return names + [BACKGROUND] * self.background, judge.following(stems)

    def bytes_for(self, recording: Recording) -> float:
        """About the most memory that one of a recording's blocks takes."""
        separator, pipeline = self.method.separator, self.method.pipeline
        if pipeline and isinstance(separator, BlockSeparator):
            separator = pipeline.settings  # the hungrier of the two
        samples = self._blocks(recording)[0][1]
        return samples * separator._bytes_per_sample(recording.channels, self._room_for)

    def _realigned(self, recording: Recording) -> Joined | None:
        """For `auto`, the channels on one clock if they are not. Guides keep the first's timing."""
        pipeline = self.method.pipeline
        if (
            not (pipeline and pipeline.spatial)
            or self._has_one_stem
            or isinstance(recording, Joined)
        ):
            return None
        return realigned(recording, whole=not self.guides)

    def _require_fit(self, recording: Recording) -> None:
        name, separator = self.method.name, self.method.separator
        if recording.channels < separator.least_channels:
            raise InputError(
                f"{name} needs at least {separator.least_channels} channels, and the "
                f"recording has {recording.channels}"
            )
        seconds = self._blocks(recording)[0][1] / recording.rate
        advice = "lower them" if self._takes_blocks else "auto works block by block"
        require_memory(name, self.bytes_for(recording), seconds, self.device, advice)
        for guide in self.guides:
            guide._require_fit(recording.samples / recording.rate)

    @property
    def _room_for(self) -> int:
        return self.sources or _USUAL_SOURCES

    @property
    def _has_one_stem(self) -> bool:
        return self.sources == 1 and not self.background

    @property
    def _takes_blocks(self) -> bool:
        return bool(self.method.pipeline) or isinstance(self.method.separator, BlockSeparator)

    def _blocks(self, recording: Recording) -> list[Span]:
        if not self._takes_blocks:
            return [(0, recording.samples)]
        return blocks(recording, self._room_for)

    @torch.no_grad()
    def _plan(self, recording: Recording) -> Plan:
        method, spans = self.method, self._blocks(recording)
        sampled = spans if len(spans) == 1 else excerpts(recording, self._room_for)
        if method.pipeline and isinstance(recording, Joined):
            sampled = recording.where_all_run(sampled)  # a missing channel would pass for a source
        sample = self._cut(recording, sampled, self.sources or 0)
        if sample.silent:
            warnings.warn("the recording is silent", SeparationWarning, stacklevel=2)
        if sample.silent or self._has_one_stem:
            if self.sources is None:
                raise cannot_count(method.name)
            return Plan(self.sources, spans, self._shared_equally)
        if method.pipeline:
            return method.pipeline.plan(recording, sample.mixture)
        return plan_named(method.separator, method.name, recording, sample.mixture)

    def _each_block(self, recording: Recording, plan: Plan) -> Iterator[Tensor]:
        for block in monitor.in_parts(plan.blocks):
            if block != plan.blocks[0]:
                release_free_memory()
            context = plan.context(block) if plan.context else []
            piece = self._cut(recording, [block, *context], plan.sources)
            yield self._finish(piece, plan)[..., : block[1] - block[0]]

    def _cut(self, recording: Recording, spans: list[Span], sources: int) -> "_Piece":
        """The spans joined, at a peak near one and without a large constant offset."""
        raw = torch.cat([recording.read(*span) for span in spans], -1).to(self.device)
        peak = float(raw.abs().max())
        gain = 2.0 ** min(max(math.frexp(peak)[1], -126), 127)
        audio = raw / gain
        offset = audio.mean(-1, keepdim=True)
        mean_square = audio.norm(dim=-1, keepdim=True).square() / audio.shape[-1]
        audio -= offset * (offset.square() > 0.1 * mean_square)
        known = self.seed, self.models, self.guides
        mixture = Mixture(audio, recording.rate, sources, *known, tuple(spans))
        return _Piece(raw, gain, mixture, not audio.any())

    @torch.no_grad()
    def _finish(self, piece: "_Piece", plan: Plan) -> Tensor:
        """The piece's stems at its own level."""
        mixture, is_single = piece.mixture, plan.sources + self.background == 1
        if piece.silent or is_single:
            return self._shared_equally(replace(mixture, audio=piece.raw))
        stems = plan.separate(mixture)
        expected = plan.sources + self.background, *mixture.audio.shape
        if stems.shape != expected or not (stems.amax() - stems.amin()).isfinite():
            raise InputError(f"{self.method.name} gave no usable stems with these settings")
        stems = stems * piece.gain
        if self.background:
            stems[-1] += piece.raw - stems.sum(0)
        elif self.method.separator.adds_up:
            stems += (piece.raw - stems.sum(0)) / len(stems)
        return stems

    def _shared_equally(self, mixture: Mixture) -> Tensor:
        stems = mixture.sources + self.background
        return (mixture.audio / stems).repeat(stems, 1, 1)


@dataclass(frozen=True)
class _Piece:
    """Part of a recording as it was, and as a separator sees it."""

    raw: Tensor
    gain: float
    mixture: Mixture
    silent: bool

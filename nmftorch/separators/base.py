"""What a separator is given, and what it must do."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from nmftorch.guides.guide import Guide
from nmftorch.separators import settings
from nmftorch.signal.stft import Stft

Scene = TypeVar("Scene")


@dataclass(frozen=True, eq=False)
class SourceModel:
    """What a trained method learned of one source."""

    method: str
    stft: Stft
    settings: dict[str, Any]
    tensors: dict[str, Tensor]
    name: str = ""
    #: A digest of the sound and the seed that it was trained with.
    _origin: str = ""

    @property
    def rate(self) -> int:
        """The sample rate that it was trained at."""
        return self.stft.rate

    def __repr__(self) -> str:
        return f"Model(name={self.name!r}, method={self.method!r}, rate={self.rate})"


@dataclass(frozen=True)
class Mixture:
    """A recording to separate. The first sources are those with a model or a guide."""

    #: (channels, samples), finite, with a peak near one. Only a method that gives a `_batch_key`
    #: gets several recordings at once, as (batch, channels, samples).
    audio: Tensor
    rate: int
    sources: int
    seed: int = 0
    models: tuple[SourceModel, ...] = ()
    #: Whole, even if the audio is only part of the recording.
    guides: tuple[Guide, ...] = ()
    #: The samples of the recording that were joined to make the audio; by default its start.
    _spans: tuple[tuple[int, int], ...] = ()
    #: The recordings' own lengths, if a batch of them is padded with zeros.
    _lengths: tuple[int, ...] = ()

    @property
    def channels(self) -> int:
        """The number of channels."""
        return self.audio.shape[-2]

    @property
    def samples(self) -> int:
        """The length."""
        return self.audio.shape[-1]

    @property
    def _lead(self) -> torch.Size:
        """The batch axis, if there is one."""
        return self.audio.shape[:-2]

    def _real_frames(self, stft: Stft) -> Tensor | None:
        """(batch, 1, time): the frames that each recording would have alone; None for all."""
        if not self._lengths:
            return None
        counts = stft.frames(torch.tensor(self._lengths))
        return (torch.arange(int(counts.max())) < counts[:, None, None]).to(self.audio.device)

    def _times(self, hop: int, frames: int) -> Tensor:
        """When in the recording, in seconds, each frame of the audio was."""
        start, stop = torch.tensor(self._spans or [(0, self.samples)]).T.contiguous()
        ends, position = (stop - start).cumsum(0), torch.arange(frames) * hop
        span = torch.bucketize(position, ends, right=True).clamp_max(len(ends) - 1)
        return (position - ends[span] + stop[span]).double() / self.rate


@dataclass(frozen=True, kw_only=True)
class Separator:
    """A separation method: a frozen dataclass whose fields are its settings."""

    #: What it works from: "blind", "trained" or "guided".
    kind: ClassVar[str] = "blind"
    #: The fewest channels it can work with.
    least_channels: ClassVar[int] = 1
    #: Whether its stems add up to the input. If so, what rounding leaves over is shared out.
    adds_up: ClassVar[bool] = True
    #: Whether the recordings of a batch may differ in length, since it heeds `_real_frames`.
    _ignores_padding: ClassVar[bool] = False

    def __post_init__(self) -> None:
        settings.check(self)

    def separate(self, mixture: Mixture) -> Tensor:
        """The stems, (sources, channels, samples)."""
        raise NotImplementedError

    def _surveyed(self, sample: Mixture) -> Callable[[Mixture], Tensor]:
        """What gives the stems of any part of the recording that the sample stands for."""
        return lambda mixture: self.separate(replace(mixture, sources=sample.sources))

    def _batch_key(self, mixture: Mixture) -> Hashable | None:
        """Recordings with equal keys may come to `separate` as a batch, and with None only alone.

        Each must then get the stems that it would get alone, (batch, sources, channels, samples).
        """
        return None

    def _count_sources(self, mixture: Mixture) -> int | None:
        """How many sources there seem to be, if the method can tell."""
        return None

    def _bytes_per_sample(self, channels: int, sources: int) -> float:
        """About the most memory that it takes for each sample of the recording's length."""
        return 100 * channels * (sources + 1) + 30 * channels**2


@dataclass(frozen=True, kw_only=True)
class BlockSeparator(Separator, Generic[Scene]):
    """A method that first learns who is who, and can then take a recording block by block."""

    def survey(self, mixture: Mixture) -> Scene:
        """Learn the sources from a short recording, or from excerpts of a long one."""
        raise NotImplementedError

    def apply(self, mixture: Mixture, scene: Scene) -> Tensor:
        """The stems of any part of the surveyed recording."""
        raise NotImplementedError

    def separate(self, mixture: Mixture) -> Tensor:
        """The stems, (sources, channels, samples)."""
        return self.apply(mixture, self.survey(mixture))

    def _surveyed(self, sample: Mixture) -> Callable[[Mixture], Tensor]:
        scene = self.survey(sample)
        return lambda mixture: self.apply(replace(mixture, sources=sample.sources), scene)

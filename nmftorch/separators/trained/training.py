"""Training many sources at once, in memory that does not grow with the corpus."""

import dataclasses
import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from nmftorch.errors import InputError
from nmftorch.floors import nonzero
from nmftorch.separators.base import SourceModel
from nmftorch.separators.recording import Recording
from nmftorch.separators.trained.base import Trained
from nmftorch.signal.stft import Stft

_PIECE_SECONDS = 30
_BATCH_BYTES = {"cpu": 2**25, "other": 2**30}  # of features; a fit takes a few times as much
_MOST_PADDING = {"cpu": 0.05, "other": 0.5}


@dataclass(frozen=True)
class Frames:
    """One source's training features, (features, time)."""

    name: str
    stft: Stft
    values: Tensor
    origin: str


def gather(separator: Trained, name: str, clips: Iterable[Recording], seed: int) -> Frames:
    """Stream the clips into at most `separator.seconds` of frames, each equally likely.

    The first clip's rate becomes the model's. Silent frames are left out.
    """
    generator = torch.Generator().manual_seed(seed)
    stft, kept, tickets = None, list[Tensor](), list[Tensor]()
    origin = hashlib.sha256(str(seed).encode())
    for clip in clips:
        stft = stft or separator.transform(clip.rate)
        most = max(round(separator.seconds * stft.frame_rate), 1)
        pieces = math.ceil(clip.samples / clip.rate / _PIECE_SECONDS)
        for start, stop in pairwise(n * clip.samples // pieces for n in range(pieces + 1)):
            audio = clip.read(start, stop).cpu()
            origin.update(audio.numpy().tobytes())
            kept.append(_features(separator, audio, clip.rate, stft))
            tickets.append(torch.rand(kept[-1].shape[-1], generator=generator))
            if sum(map(len, tickets)) > 1.25 * most:
                kept, tickets = _draw(kept, tickets, most)
    if stft is None or not sum(map(len, tickets)):
        raise InputError(f"there is no sound to train {name or 'the model'} on, only silence")
    return Frames(name, stft, _draw(kept, tickets, most)[0][0], origin.hexdigest()[:32])


def learn_all(
    separator: Trained, method: str, sources: Iterable[Frames], seed: int, device: torch.device
) -> Iterator[SourceModel]:
    """Fit the sources in batches. Each model is what it would be if trained alone."""
    settings, where = dataclasses.asdict(separator), "cpu" if device.type == "cpu" else "other"
    for batch in _batches(sources, _BATCH_BYTES[where], _MOST_PADDING[where]):
        lengths = torch.tensor([x.values.shape[-1] for x in batch])
        longest = int(lengths.max())
        frames = torch.stack([pad(x.values, (0, longest - x.values.shape[-1])) for x in batch])
        real = (torch.arange(longest) < lengths[:, None])[:, None]
        with torch.no_grad():
            learned = separator.learn(frames.to(device), real.to(device), seed)
        for item, source in enumerate(batch):
            tensors = {key: x[item].cpu().clone() for key, x in learned.items()}
            yield SourceModel(method, source.stft, settings, tensors, source.name, source.origin)


def _features(separator: Trained, audio: Tensor, rate: int, stft: Stft) -> Tensor:
    sounding = audio.diff(append=audio[:, -1:]).any(0).float()
    audio = audio / nonzero(audio.abs().max())
    audio = audio - audio.mean(-1, keepdim=True)
    spectrum = stft.at(rate)(audio / nonzero(audio.square().mean().sqrt())) * (stft.rate / rate)
    features = separator.features(pad(spectrum, (0, 0, 0, stft.bins - spectrum.shape[-2])), stft)
    return features[:, stft.at(rate)(sounding)[0].real > 0]


def _draw(
    kept: list[Tensor], tickets: list[Tensor], most: int
) -> tuple[list[Tensor], list[Tensor]]:
    """The `most` frames with the lowest tickets, still in order."""
    drawn = torch.cat(tickets)
    lucky = drawn.argsort(stable=True)[:most].sort().values
    return [torch.cat(kept, -1)[:, lucky]], [drawn[lucky]]


def _batches(sources: Iterable[Frames], budget: int, padding: float) -> Iterator[list[Frames]]:
    """As many sources as the budget holds, split where padding would waste more than it saves."""
    waiting: list[Frames] = []
    for source in sources:
        waiting.append(source)
        if sum(x.values.nbytes for x in waiting) >= budget:
            yield from _alike(waiting, padding)
            waiting = []
    yield from _alike(waiting, padding)


def _alike(sources: list[Frames], padding: float) -> Iterator[list[Frames]]:
    batch: list[Frames] = []
    for source in sorted(sources, key=lambda x: (str(x.values.dtype), x.values.shape)):
        rows, length = source.values.shape
        filled = sum(x.values.shape[-1] for x in batch) + length
        same = batch and (len(batch[0].values), batch[0].values.dtype) == (
            rows,
            source.values.dtype,
        )
        if batch and not (same and filled >= (1 - padding) * length * (len(batch) + 1)):
            yield batch
            batch = []
        batch.append(source)
    if batch:
        yield batch

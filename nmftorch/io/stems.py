"""Writing audio: single files, and a mixture's folder of stems."""

import contextlib
import json
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import soundfile
from torch import Tensor

from nmftorch.arrays import as_audio
from nmftorch.errors import InputError, SeparationWarning, require_choice, require_count
from nmftorch.io.audio import decode
from nmftorch.io.files import PathLike, draft_of, replacing

#: A format's suffix and sample type.
FORMATS = {
    "float": (".wav", "FLOAT"),
    "wav24": (".wav", "PCM_24"),
    "wav16": (".wav", "PCM_16"),
    "flac": (".flac", "PCM_24"),
}
RECORD = "separation.json"
_FLAC_CHANNELS = 8
_LARGEST_WAV = 2**32 - 2**16  # bytes


def write_audio(path: PathLike, audio: Tensor, rate: int, *, format: str | None = None) -> None:
    """Write (channels, samples) as "float", "wav24", "wav16" or "flac", all or nothing.

    The default follows the suffix, `.wav` or `.flac`. Samples that would clip are an error.
    """
    audio, path = as_audio(audio), Path(path)
    require_count("rate", rate)
    format = format or ("flac" if path.suffix.lower() == ".flac" else "float")
    require_choice("format", format, FORMATS)
    if path.suffix.lower() != FORMATS[format][0]:
        raise InputError(f"{path} must end in {FORMATS[format][0]} for the format {format!r}")
    if format != "float" and (peak := float(audio.abs().max())) > 1:
        raise InputError(f"{path} would clip: the peak is {peak:.3g}; scale it, or write float")
    with (
        replacing(path) as draft,
        _sound_file(draft, rate, (len(audio), audio.shape[1]), format) as file,
    ):
        file.write(audio.detach().cpu().T.numpy())


class StemFolder:
    """The stems of one mixture while they are written, out of sight until `publish`."""

    def __init__(self, target: Path, draft: Path) -> None:
        self.target, self.draft = target, draft
        self.files: list[Path] = []

    def write(
        self, names: list[str], blocks: Iterable[Tensor], rate: int, shape: tuple[int, int]
    ) -> None:
        """Write consecutive blocks (sources, channels, samples) of stems that have `shape`."""
        self.files = [self.draft / f"{name}.wav" for name in names]
        self._rate, self._shape, self._peak = rate, shape, 0.0
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(_sound_file(p, rate, shape, "float")) for p in self.files]
            for block in blocks:
                self._peak = max(self._peak, float(block.abs().max()))
                for file, stem in zip(files, block.cpu(), strict=True):
                    file.write(stem.T.numpy())

    def convert(self, format: str) -> float:
        """Change the stems' format. Returns the common gain that kept them from clipping."""
        if format == "float":
            return 1.0
        gain = 0.999 / self._peak if self._peak > 1 else 1.0
        if gain < 1:
            message = f"the stems peak at {self._peak:.3g}, so all were scaled by {gain:.3g}"
            warnings.warn(f"{message} to fit {format}", SeparationWarning, stacklevel=2)
        converting = self.draft / ".converting"
        for number, source in enumerate(self.files):
            with _sound_file(converting, self._rate, self._shape, format) as file:
                for block, _ in decode(source):
                    file.write(block * gain)
            source.unlink()
            self.files[number] = converting.replace(source.with_suffix(FORMATS[format][0]))
        return gain

    def publish(self, record: dict[str, Any]) -> None:
        """Move everything into place. Of what was there, only an earlier result is replaced."""
        names = sorted(path.name for path in self.draft.iterdir())
        text = json.dumps({"format": 1, **record, "files": names}, indent=2)
        (self.draft / RECORD).write_text(text + "\n", encoding="utf-8")
        if not self.target.exists():
            self.draft.rename(self.target)
            return
        earlier = _recorded_files(self.target)
        for name in [*names, RECORD]:
            (self.draft / name).replace(self.target / name)
        for path in self.target.iterdir():
            if path.name in earlier and path.name not in names:
                path.unlink()


@contextlib.contextmanager
def stem_folder(target: Path, overwrite: bool) -> Iterator[StemFolder]:
    """Open `target` for stems, failing before any work if it is taken or cannot be written."""
    if target.is_file():
        raise InputError(f"{target} is a file, but the stems need a folder of that name")
    if not overwrite and target.exists() and any(target.iterdir()):
        raise InputError(f"{target} is not empty; pass --overwrite to replace its stems")
    with draft_of(target) as draft:
        draft.mkdir()
        yield StemFolder(target, draft)


def _recorded_files(folder: Path) -> list[str]:
    try:
        return list(json.loads((folder / RECORD).read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return []


@contextlib.contextmanager
def _sound_file(
    path: Path, rate: int, shape: tuple[int, int], format: str
) -> Iterator[soundfile.SoundFile]:
    channels, samples = shape
    if format == "flac" and channels > _FLAC_CHANNELS:
        raise InputError(f"FLAC holds at most {_FLAC_CHANNELS} channels, not {channels}")
    wav = "WAV" if 4 * channels * samples < _LARGEST_WAV else "RF64"
    container, subtype = "FLAC" if format == "flac" else wav, FORMATS[format][1]
    try:
        with (
            path.open("w+b") as handle,
            soundfile.SoundFile(
                handle.fileno(), "w", rate, channels, subtype, format=container, closefd=False
            ) as file,
        ):
            yield file
            file.close()
            os.fsync(handle.fileno())
    except (soundfile.LibsndfileError, AssertionError) as error:  # it asserts on a short write
        raise OSError(f"{str(error) or 'a write fell short.'} Is the disk full?") from error

"""Finished work, kept under a digest of everything that it depends on."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nmftorch.errors import InputError
from nmftorch.guides.guide import Guide
from nmftorch.io.files import write_text
from nmftorch.io.models import Model, load


class Store:
    """A folder that any number of workers may share: each file appears whole or not at all."""

    def __init__(self, folder: Path, circumstances: Any) -> None:
        self._folder, self._circumstances = folder, [_code(), torch.__version__, circumstances]

    def result(self, depends_on: Any, compute: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """A kept result, or else a new one, which is then kept."""
        path = self._folder / "results" / f"{digest([self._circumstances, depends_on])}.json"
        with contextlib.suppress(OSError, ValueError):
            return dict(json.loads(path.read_text(encoding="utf-8")))
        write_text(path, json.dumps(result := compute()))
        return result

    def model(self, depends_on: Any, train: Callable[[], Model]) -> Model:
        """A kept model, or else a new one, which is then kept."""
        path = self._folder / "models" / f"{digest([self._circumstances, depends_on])}.safetensors"
        with contextlib.suppress(InputError):
            return load(path)
        train().save(path)
        return load(path)


def digest(x: Any) -> str:
    """A digest of plain data, in which tensors, guides and files count by their content."""
    return hashlib.sha256(json.dumps(x, sort_keys=True, default=_content).encode()).hexdigest()[:32]


def _content(x: Any) -> Any:
    if isinstance(x, Tensor):
        return [list(x.shape), hashlib.sha256(x.numpy().tobytes()).hexdigest()]
    if isinstance(x, Path):
        status = x.stat()
        return _file(x, status.st_ctime_ns, status.st_size)
    return vars(x) if isinstance(x, Guide) else repr(x)


@functools.cache
def _file(path: Path, *_version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def _code() -> str:
    """A change to nmftorch itself also makes results stale."""
    return digest(sorted(Path(__file__).parents[1].rglob("*.py")))

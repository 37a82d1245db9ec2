"""`nmftorch train`."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from torch import distributed

from nmftorch.api.training import train, train_many
from nmftorch.cli import console, progress
from nmftorch.errors import InputError
from nmftorch.io.files import distinct_names, require_writable
from nmftorch.separators import registry


def run(arguments: Namespace) -> None:
    """Train one model, or one for each folder."""
    settings, output = dict(arguments.set), arguments.output
    registry.create("trained", arguments.method, settings)
    options: dict[str, Any] = {"method": arguments.method, "seed": arguments.seed, **settings}
    if arguments.per_folder:
        _train_each(arguments, options)
        return
    if "LOCAL_RANK" in os.environ and os.environ.get("WORLD_SIZE") != "1":
        raise InputError("ranks share out speakers, so torchrun needs --per-folder")
    require_writable(output, arguments.overwrite)
    with progress.showing(output.name):
        model = train(arguments.clips, name=output.stem, device=arguments.device, **options)
    model.save(output)
    console.say(f"wrote {output}: {model.method} at {model.rate} Hz")


def _train_each(arguments: Namespace, options: dict[str, Any]) -> None:
    folders, output = arguments.clips, arguments.output
    names = distinct_names(folder.resolve().name for folder in folders)
    corpus = folders[0] if len(folders) == 1 else dict(zip(names, folders, strict=True))
    with _ranks(arguments.device) as device, progress.showing("training"):
        models = train_many(
            corpus, output=output, overwrite=arguments.overwrite, device=device, **options
        )
    if os.environ.get("RANK", "0") == "0":
        console.say(f"{output} holds a model for each of: {', '.join(models)}")


@contextmanager
def _ranks(device: str) -> Iterator[str]:
    """Join the other ranks if torchrun started this process, and give this rank's device."""
    if "LOCAL_RANK" not in os.environ:
        yield device
        return
    distributed.init_process_group("gloo", timeout=timedelta(days=1))  # only models are exchanged
    try:
        yield f"cuda:{os.environ['LOCAL_RANK']}" if device == "cuda" else device
    finally:
        distributed.destroy_process_group()

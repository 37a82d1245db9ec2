"""nmftorch beside itself: growth with the input, the kernel's efficiency, and start-up."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

import nmftorch
from benchmarks.factorization import ours, uniform
from benchmarks.harness import (
    Contender,
    Measured,
    Options,
    Work,
    compare,
    isolated,
    measure,
    print_row,
    race,
    spread,
)
from benchmarks.sounds import RATE, images, sound, spectrogram
from nmftorch.datasets.mixing import convolve, echoes, pan
from nmftorch.kernels import beta_sums


def growth(options: Options) -> None:
    """Ten times the length and ten times the batch, and late iterations beside early ones."""
    for what, small, large in (
        ("length", (513, 4000), (513, 40_000)),
        ("batch", (16, 513, 189), (160, 513, 189)),
    ):
        entrants = (
            Contender(f"ten times the {what}", ours, (functools.partial(uniform, x), 20, 1, 50))
            for x in (small, large)
        )
        race(f"KL fit, {' × '.join(map(str, small))}", options, *entrants)
    early, late = zip(
        *(isolated(_early_and_late, options) for _ in range(options.rounds)), strict=True
    )
    last = Measured("the last of 3000", list(late))
    compare("KL, one of iterations 11 to 210", Measured("", list(early)), last)


def _early_and_late(options: Options) -> tuple[float, float]:
    V, stamps = spectrogram(options, 0, 1).to(options.device), []
    model = nmftorch.NMF(20, l1=1, max_iter=3000, tol=0)
    model.fit(V, callback=lambda *_: stamps.append(time.perf_counter()))
    steps = torch.tensor([b - a for a, b in pairwise(stamps)])
    return float(steps[10:210].median()), float(steps[-200:].median())


def _training(options: Options, together: bool, seconds: float, repeats: int = 1) -> Work:
    clips = {str(n): [sound(options, n, seconds * (1 + n % 5 / 4))] * repeats for n in range(34)}
    settings: dict[str, Any] = {"device": options.device, "iterations": 10 if repeats > 1 else 50}
    if together:
        return lambda: nmftorch.train_many(clips, RATE, **settings)
    return lambda: [nmftorch.train(own, RATE, **settings) for own in clips.values()]


def training(options: Options) -> None:
    """34 speakers in batches and in a loop, and the memory of a corpus ten times the size."""
    entrants = (Contender("a loop of train", _training, (x, 5)) for x in (True, False))
    race("Training 34 speakers of 5 to 10 s", options, *entrants)
    entrants = (Contender("ten times the sound", _training, (True, 6, x)) for x in (2, 20))
    race("Training 34 speakers of 12 to 24 s", options, *entrants)


def _separating(options: Options, scene: str, together: bool) -> Work:
    voices = torch.stack([sound(options, number, 34) for number in range(2)])
    models = [nmftorch.train(voice[24 * RATE :], RATE, iterations=20) for voice in voices]
    mixed = {
        "on one channel": voices[:, None],
        "panned": pan(voices, [20, 70]),
        "with echoes": convolve(voices, echoes(2, 2, RATE)),
    }[scene].sum(0)
    batch = mixed[:, : 24 * RATE].unflatten(1, (8, -1)).transpose(0, 1)
    separate = functools.partial(nmftorch.separate, models=models, device=options.device)
    return lambda: [separate(audio, RATE) for audio in ([batch] if together else batch)]


def clips(options: Options) -> None:
    """`auto` with models on a batch, and on its clips one by one."""
    for scene in "on one channel", "panned", "with echoes":
        entrants = (Contender("one by one", _separating, (scene, x)) for x in (True, False))
        race(f"8 clips of 3 s {scene}, with models", options, *entrants)


def _sums(options: Options) -> Work:
    V, W, H = (
        torch.rand(1, *x, device=options.device) for x in ((1025, 5000), (1025, 64), (64, 5000))
    )
    sums = beta_sums(V, 1)
    return lambda: sums.for_h(W, H)


def _product(options: Options, library: str) -> Work:
    x = torch.rand(2048, 2048, device=options.device if library == "torch" else "cpu")
    matrix = x if library == "torch" else x.numpy()
    return lambda: matrix @ matrix


def efficiency(options: Options) -> None:
    """The KL sums' share of the best matrix product's rate."""
    products = (Contender(f"{x} product", _product, (x,), 2 * 2048**3) for x in ("numpy", "torch"))
    sums, *peers = measure(options, Contender("", _sums, (), 4 * 1025 * 5000 * 64), *products)
    best = min(peers, key=lambda x: x.median)
    vectors = torch.backends.cpu.get_cpu_capability() if options.device == "cpu" else options.device
    rates = (f"{1e-9 / x.median:.0f}" for x in (sums, best))
    shares = [b / a for a, b in zip(sums.seconds, best.seconds, strict=True)]
    print_row(f"KL sums in GFLOP/s, {vectors}", best.name, *rates, *spread(shares), "")


def start_up(options: Options) -> None:
    """The whole command on 10 s of stereo, with and without cached kernels."""
    with tempfile.TemporaryDirectory() as folder:
        nmftorch.write_audio(Path(folder, "mix.wav"), images(options, 3).sum(0), RATE)
        command = [sys.executable, "-m", "nmftorch", "separate", "mix.wav", "--sources", "3"]
        command += ["--overwrite", "--device", options.device]

        def timed(arguments: list[str], cache: int) -> float:
            environment = os.environ | {"NMFTORCH_CACHE": str(Path(folder, f"cache{cache}"))}
            began = time.perf_counter()
            subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
            return time.perf_counter() - began

        cold, warm, bare = Measured("the first run"), Measured(""), Measured("import torch")
        for number in range(options.rounds):
            cold.seconds.append(timed(command, number))
            warm.seconds.append(timed(command, number))
            bare.seconds.append(timed([sys.executable, "-c", "import torch"], number))
        compare("The whole command, kernels cached", warm, cold)
        compare("The same", warm, bare)

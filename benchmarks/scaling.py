"""nmftorch beside itself: growth with the input, the kernel's efficiency, and start-up."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

import nmftorch
from benchmarks.factorization import ours, uniform
from benchmarks.harness import Measured, Options, compare, isolated, measure
from benchmarks.sounds import RATE, images, sound, spectrogram
from nmftorch.kernels import beta_sums

Work = Callable[[], Any]


def growth(options: Options) -> None:
    """Ten times the length and ten times the batch, and late iterations beside early ones."""
    for what, small, large in (
        ("length", (513, 4000), (513, 40_000)),
        ("batch", (16, 513, 189), (160, 513, 189)),
    ):
        runs = [
            measure(
                f"ten times the {what}", options, ours, functools.partial(uniform, x), 20, 1, 50
            )
            for x in (small, large)
        ]
        compare(f"KL fit, {' × '.join(map(str, small))}", *runs)
    early, late = isolated(_early_and_late, options)
    compare(
        "KL, iterations 11 to 210",
        Measured("", early, 0),
        Measured("the last of 3000", late, 0),
        per=200,
    )


def _early_and_late(options: Options) -> tuple[float, float]:
    V, stamps = spectrogram(options, 0, 1).to(options.device), []
    model = nmftorch.NMF(20, l1=1, max_iter=3000, tol=0)
    model.fit(V, callback=lambda *_: stamps.append(time.perf_counter()))
    steps = torch.tensor([b - a for a, b in pairwise(stamps)])
    return 200 * float(steps[10:210].median()), 200 * float(steps[-200:].median())


def _training(options: Options, together: bool, seconds: float, repeats: int = 1) -> Work:
    clips = {str(n): [sound(options, n, seconds * (1 + n % 5 / 4))] * repeats for n in range(34)}
    settings: dict[str, Any] = {"device": options.device, "iterations": 10 if repeats > 1 else 50}
    if together:
        return lambda: nmftorch.train_many(clips, RATE, **settings)
    return lambda: [nmftorch.train(own, RATE, **settings) for own in clips.values()]


def training(options: Options) -> None:
    """34 speakers in batches and in a loop, and the memory of a corpus ten times the size."""
    runs = (measure("a loop of train", options, _training, x, 5) for x in (True, False))
    compare("Training 34 speakers of 5 to 10 s", *runs)
    runs = (measure("ten times the sound", options, _training, True, 6, x) for x in (2, 20))
    compare("Training 34 speakers of 12 to 24 s", *runs)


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
    rate = 4 * 1025 * 5000 * 64 / measure("", options, _sums).seconds / 1e9
    peaks = {
        x: 2 * 2048**3 / measure(x, options, _product, x).seconds / 1e9 for x in ("numpy", "torch")
    }
    best = max(peaks, key=peaks.__getitem__)
    vectors = torch.backends.cpu.get_cpu_capability() if options.device == "cpu" else options.device
    figures = f"{rate:.0f} | {peaks[best]:.0f} | {rate / peaks[best]:.0%}"
    print(f"| KL sums in GFLOP/s, {vectors} | {best} product | {figures} | |")


def start_up(options: Options) -> None:
    """The whole command on 10 s of stereo, with and without cached kernels."""
    with tempfile.TemporaryDirectory() as folder:
        nmftorch.write_audio(Path(folder, "mix.wav"), images(options, 3).sum(0), RATE)
        command = [sys.executable, "-m", "nmftorch", "separate", "mix.wav", "--sources", "3"]
        command += ["--overwrite", "--device", options.device]

        def timed(name: str, arguments: list[str]) -> Measured:
            began, environment = time.perf_counter(), os.environ | {"NMFTORCH_CACHE": folder}
            subprocess.run(arguments, cwd=folder, env=environment, check=True, capture_output=True)
            return Measured(name, time.perf_counter() - began, 0)

        cold, warm = timed("the first run", command), timed("", command)
        compare("The whole command, kernels cached", warm, cold)
        compare("The same", warm, timed("import torch", [sys.executable, "-c", "import torch"]))

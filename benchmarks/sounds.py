"""The sound that the benchmarks work on: the user's files, or else synthetic voices."""

import torch
from torch import Tensor

from benchmarks.harness import Options
from nmftorch.datasets import synthesis
from nmftorch.datasets.base import read_at
from nmftorch.datasets.mixing import convolve, echoes
from nmftorch.signal.stft import Stft

RATE = synthesis.RATE


def sound(options: Options, number: int, seconds: float) -> Tensor:
    """(samples,), repeated if it is too short."""
    if not options.audio:
        return synthesis.voice(seconds, 110 + 50 * (number % 4), number).sound
    x, samples = read_at(options.audio[number % len(options.audio)], RATE), round(seconds * RATE)
    return x.repeat(-(-samples // len(x)))[:samples]


def spectrogram(options: Options, number: int, beta: float, seconds: float = 10) -> Tensor:
    """Magnitudes, or powers for IS, clear of the zeros that scikit-learn refuses."""
    V = Stft.lasting(0.064, RATE)(sound(options, number, seconds)).abs() ** (2 if beta == 0 else 1)
    return (V / V.mean() + 1e-6).contiguous()


def images(options: Options, sources: int) -> Tensor:
    """(sources, 2, samples): 10 s with a few echoes."""
    dry = torch.stack([sound(options, number, 10) for number in range(sources)])
    return convolve(dry, echoes(sources, 2, RATE))


def spectra(options: Options, sources: int) -> Tensor:
    """(2, 1025, 158): the mixture of `images`, with a window of 2048 and a hop of 1024."""
    return Stft(RATE, 1024, 2, "sine")(images(options, sources).sum(0))

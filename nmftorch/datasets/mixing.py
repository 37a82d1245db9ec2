"""Placing dry sources, (sources, samples), to make images, (sources, channels, samples)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nmftorch.errors import InputError, import_extra
from nmftorch.floors import nonzero


def equal_power(sources: Sequence[Tensor], level: float = 0.05) -> Tensor:
    """The sources cut to the shortest, each at this root mean square."""
    samples = min(x.shape[-1] for x in sources)
    stacked = torch.stack([x[..., :samples] for x in sources])
    return level * stacked / nonzero(stacked.square().mean(-1, keepdim=True).sqrt())


def pan(sources: Tensor, degrees: Sequence[float]) -> Tensor:
    """Stereo at constant power: 0° is left, 45° the centre and 90° right."""
    angles = torch.tensor(degrees, dtype=sources.dtype).deg2rad()
    return torch.stack([angles.cos(), angles.sin()], -1)[..., None] * sources[:, None]


def reverberate(
    sources: Tensor, rate: int, *, channels: int, spacing: float, rt60: float, seed: int = 0
) -> Tensor:
    """A simulated room with a line of microphones, and the sources in an arc 1 to 1.5 m away."""
    pra = import_extra("pyroomacoustics", "rooms", "simulating a room")
    random, count = np.random.default_rng(seed), len(sources)
    size = np.array([random.uniform(4.5, 6), random.uniform(4, 5), 2.8])
    try:
        absorption, order = pra.inverse_sabine(rt60, size)
    except ValueError:
        raise InputError(f"rt60={rt60:g} s is too short for a room of this size") from None
    room = pra.ShoeBox(size, fs=rate, materials=pra.Material(absorption), max_order=order)
    centre = size / 2 + [0.1, -0.3, 0]
    offsets = (np.arange(channels) - (channels - 1) / 2) * spacing
    room.add_microphone_array(centre[:, None] + np.outer([1, 0, 0], offsets))
    angles = np.radians(np.linspace(30, 150, count) + random.uniform(-12, 12, count))
    for source, angle in zip(sources, angles, strict=True):
        place = centre + random.uniform(1, 1.5) * np.array([np.cos(angle), np.sin(angle), 0.05])
        room.add_source(place, signal=source.numpy())
    threads = pra.constants.get("num_threads")
    pra.constants.set("num_threads", 1)  # the order of its sums would depend on the machine
    try:
        images = room.simulate(return_premix=True)[..., : sources.shape[-1]]
    finally:
        pra.constants.set("num_threads", threads)
    return torch.from_numpy(images).to(sources.dtype)


def taps(paths: Sequence[Sequence[Sequence[tuple[float, float]]]], rate: int) -> Tensor:
    """Filters (sources, channels, taps) from the (seconds, gain) of each path's echoes."""
    longest = max(seconds for source in paths for path in source for seconds, _ in path)
    filters = torch.zeros(len(paths), len(paths[0]), round(longest * rate) + 1)
    for j, source in enumerate(paths):
        for channel, path in enumerate(source):
            for seconds, gain in path:
                filters[j, channel, round(seconds * rate)] += gain
    return filters


def echoes(sources: int, channels: int, rate: int, seed: int = 0) -> Tensor:
    """Filters for sources from left to right: a direct path, and a few faint random echoes."""
    random = np.random.default_rng(seed)

    def path(direct: float) -> list[tuple[float, float]]:
        return [
            (direct, 1.0),
            *zip(random.uniform(0.005, 0.03, 6), random.normal(0, 0.1, 6), strict=True),
        ]

    sides, places = np.linspace(-1, 1, sources), np.linspace(-1, 1, channels)
    return taps([[path(0.0005 * (1 + side * x)) for x in places] for side in sides], rate)


def convolve(sources: Tensor, filters: Tensor) -> Tensor:
    """Each source through its filters, (sources, channels, taps), cut to its own length."""
    size = sources.shape[-1] + filters.shape[-1]
    spectra = torch.fft.rfft(sources[:, None].double(), size) * torch.fft.rfft(
        filters.double(), size
    )
    images: Tensor = torch.fft.irfft(spectra, size)[..., : sources.shape[-1]]
    return images.to(sources.dtype)

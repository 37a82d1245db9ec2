"""Pictures and sound as data addresses."""

import base64
import io
from collections.abc import Sequence

import soundfile
import torch
from matplotlib.figure import Figure
from torch import Tensor

from nmftorch.floors import nonzero
from nmftorch.guides.guide import Guide
from nmftorch.signal.masks import magnitude
from nmftorch.signal.stft import Stft

_RANGE_DB = 70
_TOP_HZ = 8000


def sound(audio: Tensor, rate: int, gain: float) -> str:
    """The first two channels as FLAC."""
    file = io.BytesIO()
    samples = (audio[:2].cpu().double() * gain).clamp(-1, 1).T.numpy()
    soundfile.write(file, samples, min(rate, 655_350), "PCM_16", format="FLAC")
    return _address("audio/flac", file)


def spectrogram(audio: Tensor, rate: int, gain: float, guide: Guide | None = None) -> str:
    """A spectrogram on a fixed scale, so that tracks compare, with a guide drawn over it."""
    stft, seconds = Stft.lasting(0.048, rate), audio.shape[-1] / rate
    V = magnitude(stft((audio.cpu().double() * gain).float())) * (8 / stft.size)
    V = V[stft.frequencies(V) <= _TOP_HZ]
    figure = Figure(figsize=(9, 1.8))
    axes = figure.add_axes((0.05, 0.22, 0.94, 0.73))
    top = min(rate / 2, _TOP_HZ) / 1000
    axes.imshow(
        20 * V.clamp_min(1e-9).log10().numpy(), origin="lower", aspect="auto", cmap="magma",
        extent=(0, seconds, 0, top), vmin=-_RANGE_DB, vmax=0,
    )  # fmt: skip
    if guide is not None:
        times = torch.linspace(0, seconds, 1500)
        curve = guide.at(times)[0]
        curve = curve - curve.nan_to_num(torch.inf).min()
        curve = curve / nonzero(curve.nan_to_num(0).max())
        axes.plot(times, top * (0.55 + 0.4 * curve), color="#5ef0ff", linewidth=0.9)
    axes.set_xlabel("seconds", labelpad=0, fontsize=8)
    axes.set_ylabel("kHz", labelpad=2, fontsize=8)
    axes.tick_params(labelsize=8)
    return picture(figure, "jpeg")


def picture(figure: Figure, format: str = "png") -> str:
    """Any figure."""
    file = io.BytesIO()
    figure.savefig(file, format=format, dpi=110)
    return _address(f"image/{format}", file)


def common_gain(tracks: Sequence[Tensor]) -> float:
    """The gain that brings the loudest of the tracks just under full scale."""
    return 0.98 / (max(float(x.abs().max()) for x in tracks) or 1)


def _address(kind: str, file: io.BytesIO) -> str:
    return f"data:{kind};base64,{base64.b64encode(file.getvalue()).decode()}"

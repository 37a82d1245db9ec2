"""The a priori SNR: the power that the voice is expected to have in each bin, over the noise's."""

import math

import torch
from torch import Tensor

from nmftorch.arrays import batched
from nmftorch.floors import factor_floor
from nmftorch.separators import lockstep
from nmftorch.separators.auto.evidence.noise.averages import fading_mean, with_neighbours
from nmftorch.signal.stft import Stft

#: The decision-directed estimate: its time constant, and the weight of a bin's own excess power.
_NEIGHBOUR_SECONDS, _OWN_WEIGHT = 0.03, 0.04
#: The exponents of the two estimates in their product, and its scale. Both estimates overstate
#: how far a bin is from 0 dB, so the exponents add up to less than one.
_BY_NEIGHBOURS, _BY_BASES, _SCALE = 0.2, 0.55, 0.8
#: The least value of each.
_LEAST_BY_NEIGHBOURS, _LEAST_BY_BASES = 1e-4, 1e-2
#: The voice's rank for one second of sound. It grows with the root of the length.
_RANK = 12
_ITERATIONS = 20
#: The activations come from the sound below this. The bases above it are fitted to them.
_TOP_HZ, _ITERATIONS_ABOVE = 8000, 4
#: Noise on the first bases, since an update cannot leave zero.
_JITTER = 0.1
#: No voice's pitch is lower, so no basis starts there.
LOWEST_PITCH_HZ = 70
#: A Rayleigh-distributed magnitude's mean, over the root of its power.
_MEAN_MAGNITUDE = math.sqrt(math.pi) / 2


@lockstep.shared
def a_priori_snr(heard: Tensor, noise: Tensor, stft: Stft, seed: int) -> Tensor:
    """From the powers of the mixture and of the noise, all (..., freq, time)."""
    by_neighbours = decision_directed(heard / noise, stft.frame_rate)
    pitched = (stft.frequencies(heard) > LOWEST_PITCH_HZ)[:, None]
    by_bases = _factorized(heard, noise, wiener(by_neighbours) * pitched, stft, seed)
    return _SCALE * by_neighbours**_BY_NEIGHBOURS * (by_bases + _LEAST_BY_BASES) ** _BY_BASES


def wiener(snr: Tensor) -> Tensor:
    """The Wiener gain at an a priori SNR."""
    return snr / (1 + snr)


def decision_directed(posterior_snr: Tensor, frame_rate: float) -> Tensor:
    """What a Wiener filter leaves of the frames before and after, and a little of the bin's own."""
    excess = (posterior_snr - 1).clamp_min(0)
    snr = with_neighbours(fading_mean(excess, 1))
    for _ in range(2):
        left = fading_mean(wiener(snr).square() * posterior_snr, _NEIGHBOUR_SECONDS * frame_rate)
        snr = torch.lerp(left, excess, _OWN_WEIGHT) + _LEAST_BY_NEIGHBOURS
    return snr


def _factorized(heard: Tensor, noise: Tensor, gains: Tensor, stft: Stft, seed: int) -> Tensor:
    """The SNR by KL NMF of the magnitudes, `V ≈ W H + N`, in which the noise N is held fixed.

    The voice is thus learned where it stands clear of the noise, and recognised where it does not.
    """
    N = _MEAN_MAGNITUDE * batched(noise, 2).sqrt()
    half_whitening = N.mean(-1, keepdim=True).rsqrt()  # gives the quiet bands more of a say
    V, N = heard.sqrt() * half_whitening, N * half_whitening
    tiny, low = factor_floor(V.dtype), int((stft.frequencies(V) <= _TOP_HZ).sum())
    filtered, rank = V * gains + tiny, math.ceil(_RANK * math.sqrt(V.shape[-1] / stft.frame_rate))

    def ratios(bins: slice, W: Tensor, H: Tensor) -> Tensor:
        return V[:, bins] / torch.baddbmm(N[:, bins], W, H)

    W, H = _start(filtered[:, :low], rank, seed)
    for _ in range(_ITERATIONS):
        H = H * (W.mT @ ratios(slice(low), W, H)) + tiny
        W = W * (ratios(slice(low), W, H) @ H.mT) + tiny
        W = W / W.sum(1, keepdim=True) + tiny
    above = filtered[:, low:] @ H.mT / (H.sum(1, keepdim=True) @ H.mT)
    for _ in range(_ITERATIONS_ABOVE):
        above = above * (ratios(slice(low, None), above, H) @ H.mT) / H.sum(2)[:, None] + tiny
    return (torch.cat([W, above], 1) @ H / N).square().reshape(heard.shape)


def _start(filtered: Tensor, rank: int, seed: int) -> tuple[Tensor, Tensor]:
    """Bases that sum to one, drawn from the frames by their loudness, and even activations."""
    generator, loudness = torch.Generator().manual_seed(seed), filtered.sum(1, keepdim=True)
    evenly = (torch.arange(rank) + torch.rand(1, generator=generator)).to(loudness) / rank
    frames = torch.searchsorted(loudness.cumsum(2), evenly * loudness.sum(2, keepdim=True))
    W = filtered.take_along_dim(frames.clamp_max(filtered.shape[2] - 1), 2)
    jitter = _JITTER * torch.rand(W.shape[1:], generator=generator).to(W)
    W = W + W.mean(1, keepdim=True) * jitter
    return W / W.sum(1, keepdim=True), loudness.expand(-1, rank, -1) / rank

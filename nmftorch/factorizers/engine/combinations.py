"""The best single basis of each source in each frame, by trying every combination."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from nmftorch.errors import InputError
from nmftorch.factorizers.engine.priors import NOISE_FLOOR
from nmftorch.factorizers.engine.updates import multiply
from nmftorch.floors import level
from nmftorch.kernels import beta_sums

_MOST_COMBINATIONS = 50_000
_NUMBERS_AT_ONCE = 2**20


def best_combination(V: Tensor, bases: list[Tensor], iterations: int) -> Tensor:
    """Each source's part, (..., sources, freq, time), of the combination nearest to V under KL."""
    scale, (freq, time) = level(V, 2), V.shape[-2:]
    frames = (V / scale).movedim(-2, 0).flatten(1)  # each is fitted by itself
    # On a CPU, the combinations in hand must fit its cache. Elsewhere a batch shares each launch.
    at_once = _NUMBERS_AT_ONCE // (V.numel() if V.is_cpu else freq * time)
    parts = _best_parts(frames, bases, iterations, at_once).unflatten(2, (*V.shape[:-2], time))
    return parts.movedim((0, 1), (-3, -2)) * scale.unsqueeze(-3)


def _best_parts(V: Tensor, bases: list[Tensor], iterations: int, at_once: int) -> Tensor:
    counts = [W.shape[-1] for W in bases]
    if math.prod(counts) > _MOST_COMBINATIONS:
        raise InputError(f"{math.prod(counts)} combinations of bases are too many to try")
    sources, block = len(bases), min(max(at_once, 1), math.prod(counts))
    sums = beta_sums(V.expand(block, -1, -1), 1)
    best, least = V.new_zeros(sources, *V.shape), torch.full_like(V[0], torch.inf)
    for start in range(0, math.prod(counts), block):
        numbers = torch.arange(start, start + block, device=V.device) % math.prod(counts)
        picks = torch.unravel_index(numbers, counts)
        W = torch.stack([W.T[pick] for W, pick in zip(bases, picks, strict=True)], -1)
        H = (V.sum(0) + NOISE_FLOOR) / W.sum(-2).unsqueeze(-1) / sources
        W, H = pad(W, (0, 1), value=NOISE_FLOOR), pad(H, (0, 0, 0, 1), value=1)
        for _ in range(iterations):
            H[:, :-1] = multiply(H, sums.for_h(W, H))[:, :-1]
        model = W @ H
        cost, winner = (model.sum(1) - model.log_().mul_(V).sum(1)).min(0)
        gains = H[:, :-1].take_along_dim(winner[None, None], 0)[0]
        parts = W[winner, :, :-1].permute(2, 1, 0) * gains[:, None]
        best, least = parts.where(cost < least, best), cost.minimum(least)
    return best

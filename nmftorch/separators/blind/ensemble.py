"""Refining stems with several multichannel NMF models, whose errors average out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nmftorch.factorizers.multichannel.angular import AngularMixture
from nmftorch.factorizers.multichannel.diagonalized import FastMNMF
from nmftorch.factorizers.multichannel.full_rank import FullRankNMF, wiener_images
from nmftorch.floors import nonzero
from nmftorch.separators.base import Mixture
from nmftorch.separators.blind.spatial import (
    HINT_DOUBT,
    SHARING_HZ,
    bins_in,
    power_factors,
    unit_covariances,
)
from nmftorch.separators.blind.view import View
from nmftorch.signal.masks import power
from nmftorch.spatial.layout import covariances, identity, principal, whitening


@dataclass(frozen=True)
class Member:
    """One model of an ensemble: its window in seconds, and its rank for 10 s of sound."""

    window: float
    rank: int
    #: The demixing model to use, if not a full-rank one. It needs a channel for each source.
    demixer: type[FastMNMF] | None = None

    def start(self, view: View, powers: Tensor, seed: int) -> dict[str, Tensor]:
        """W and H for these powers. A longer recording holds more, and gets more rank."""
        rank = math.ceil(self.rank * math.sqrt(view.samples / view.stft.rate / 10))
        return power_factors(powers, rank, seed)


@dataclass(frozen=True)
class Layout:
    """Where a member placed the sources in a room, as covariances of whitened spectra."""

    member: Member
    whitening: Tensor
    R: Tensor


def refine_panned(
    mixture: Mixture, stems: Tensor, members: Sequence[Member], R: Tensor, iterations: int
) -> Tensor:
    """The mean of the members' stems, each started from `stems`, with R held fixed."""
    total = torch.zeros_like(stems)
    for seed, member in enumerate(members, mixture.seed):
        view = View.of(mixture, member.window)
        powers = torch.stack([power(view.spectrum(stem)).mean(0) for stem in stems])
        total += _full_rank(view, member.start(view, powers, seed), R, True, iterations)[0]
    return total / len(members)


def refine_room(
    mixture: Mixture, stems: Tensor, members: Sequence[Member], iterations: int
) -> tuple[Tensor, list[Layout]]:
    """The mean of the members' stems, each started from `stems`, and where they placed them."""
    total, layouts = torch.zeros_like(stems), []
    for seed, member in enumerate(members, mixture.seed):
        view = View.of(mixture, member.window)
        masks = view.masks(stems)
        view = view.through(white := whitening(view.X))
        heard = power(view.X).mean(0)
        R = unit_covariances(covariances(view.X, masks.square() * nonzero(heard).rsqrt()))
        R, start = R + 1e-3 * identity(R), member.start(view, masks * heard, seed)
        if member.demixer is None:
            refined, R = _full_rank(view, start, R, False, iterations)
        else:
            refined, R = _demix(member.demixer, view, start, R, iterations)
        total += refined
        layouts.append(Layout(member, white, R))
    return total / len(members), layouts


def revisit(
    mixture: Mixture, layouts: Sequence[Layout], iterations: int, hint: Tensor | None
) -> Tensor:
    """The stems of another part of a recording whose sources have been placed.

    The places stay fixed, so a source that rests keeps its stem and leaves it empty.
    """
    total = mixture.audio.new_zeros(mixture.sources, *mixture.audio.shape)
    for seed, layout in enumerate(layouts, mixture.seed):
        view = View.of(mixture, layout.member.window, len(layout.whitening))
        prior = None if hint is None else view.masks(hint) + HINT_DOUBT
        view = view.through(layout.whitening)
        reach = bins_in(SHARING_HZ, view.stft)
        clusters = AngularMixture(mixture.sources, reach=reach, fix_R=True, max_iter=4)
        shares = clusters.fit(view.X, R=layout.R + 1e-2 * identity(layout.R), prior=prior).shares
        start = layout.member.start(view, shares * power(view.X).mean(0), seed)
        total += _full_rank(view, start, layout.R, True, iterations)[0]
    return total / len(layouts)


def _full_rank(
    view: View, start: dict[str, Tensor], R: Tensor, fix_R: bool, iterations: int
) -> tuple[Tensor, Tensor]:
    sources, rank, _ = start["H"].shape
    model = FullRankNMF(sources, rank, fix_R=fix_R, max_iter=iterations).fit(view.X, R=R, **start)
    return view.stems(wiener_images(view.X, model.W @ model.H, model.R)), unit_covariances(model.R)


def _demix(
    kind: type[FastMNMF], view: View, start: dict[str, Tensor], R: Tensor, iterations: int
) -> tuple[Tensor, Tensor]:
    sources, rank, _ = start["H"].shape
    A = principal(R).permute(1, 2, 0)
    Q = torch.linalg.solve(A.mH @ A + 1e-4 * identity(A), A.mH) + 1e-3 * identity(A)
    model = kind(sources, rank, max_iter=iterations).fit(view.X, Q=Q, **start)
    return view.stems(model.images(view.X)), unit_covariances(model.covariances())

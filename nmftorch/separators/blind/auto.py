"""The default for blind separation: find out what kind of recording it is, and use that."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from nmftorch import monitor
from nmftorch.errors import SeparationWarning
from nmftorch.factorizers.multichannel.diagonalized import ILRMA, FastMNMF
from nmftorch.separators import settings
from nmftorch.separators.base import BlockSeparator, Mixture
from nmftorch.separators.blind import first_guess
from nmftorch.separators.blind.ensemble import Layout, Member, refine_panned, refine_room, revisit
from nmftorch.separators.blind.mel_nmf import MelNmf
from nmftorch.separators.blind.spatial import (
    NO_CUE,
    count_panned,
    independent_channels,
    require_few_channels,
)
from nmftorch.separators.dictionary import Dictionary
from nmftorch.spatial import panning
from nmftorch.spatial.delays import has_delays

#: Small ranks suit music and large ones speech. The second round starts from the first's mean.
_PANNED_ROUNDS = (
    [Member(0.064, 16), Member(0.128, 32), Member(0.128, 6)],
    [Member(0.064, 24), Member(0.096, 48), Member(0.192, 24)],
)
_ROOM = [Member(0.128, 32), Member(0.192, 32), Member(0.256, 24)]
_DETERMINED_ROOM = [Member(0.192, 24), Member(0.256, 24, FastMNMF), Member(0.256, 16, ILRMA)]


@dataclass(frozen=True)
class Places:
    """Where the sources are, within the independent channels that `basis` spans."""

    basis: Tensor
    #: Those of panned sources, (sources, channels).
    directions: Tensor | None = None
    #: Those of sources in a room.
    layouts: Sequence[Layout] = ()


@dataclass(frozen=True, kw_only=True)
class BlindAuto(BlockSeparator[Places | Dictionary]):
    """Several multichannel NMF models averaged, started as suits a panned or a room recording."""

    mixing: str = settings.setting(
        "auto", "kind of mixture", among=["auto", "instantaneous", "convolutive"]
    )
    iterations: int = settings.setting(20, "of each model", 1, 100_000)

    def separate(self, mixture: Mixture) -> Tensor:
        scene, stems = self._explore(mixture)
        return self.apply(mixture, scene) if stems is None else stems

    def survey(self, mixture: Mixture) -> Places | Dictionary:
        return self._explore(mixture)[0]

    def apply(self, mixture: Mixture, scene: Places | Dictionary) -> Tensor:
        if isinstance(scene, Dictionary):
            return MelNmf().apply(mixture, scene)
        return self.separate_at(mixture, scene)

    def separate_at(self, mixture: Mixture, places: Places, hint: Tensor | None = None) -> Tensor:
        """The stems of sources at known places. A `hint` is stems found by other means."""
        basis, directions = places.basis, places.directions
        mixture = replace(mixture, audio=basis.T @ mixture.audio)
        if directions is None:
            hint = None if hint is None else basis.T @ hint
            return basis @ revisit(mixture, places.layouts, self.iterations, hint)
        diffuse = 1e-4 if mixture.sources > mixture.channels else 0
        R = first_guess.direction_covariances(directions, diffuse)
        stems = first_guess.sparsest(mixture, directions)
        for members in _PANNED_ROUNDS:
            stems = refine_panned(mixture, stems, members, R, self.iterations)
        return basis @ stems

    def place(self, mixture: Mixture, hint: Tensor) -> Places | None:
        """Where the sources are, in the order of stems found by other means, if they are apart."""
        basis = independent_channels(mixture.audio)
        mixture, hint = replace(mixture, audio=basis.T @ mixture.audio), basis.T @ hint
        if not has_delays(mixture.audio, mixture.rate):
            blocks = panning.Blocks.of(mixture.audio, mixture.rate)
            if panning.count_sources(blocks) >= mixture.sources:
                directions = panning.find_directions(blocks, mixture.sources)
                order = first_guess.matching(hint, first_guess.sparsest(mixture, directions))
                return Places(basis, directions[order])
        guess = first_guess.from_hint(mixture, hint)
        if guess is None:
            return None
        return Places(
            basis, layouts=refine_room(mixture, guess, _members(mixture), self.iterations)[1]
        )

    def _explore(self, mixture: Mixture) -> tuple[Places | Dictionary, Tensor | None]:
        """The scene, and the stems too if finding it gave them."""
        basis, decided = independent_channels(mixture.audio), monitor.current().decided
        if basis.shape[1] < 2:
            if mixture.channels > 1:
                warnings.warn(NO_CUE, SeparationWarning, stacklevel=2)
            decided("chose mel-nmf, since one channel leaves only timbre to go by")
            return MelNmf().survey(mixture), None
        mixture = replace(mixture, audio=basis.T @ mixture.audio)
        require_few_channels(mixture)
        kind = "determined" if mixture.sources <= mixture.channels else "underdetermined"
        directions, panned = None, self.mixing == "instantaneous"
        if panned or (self.mixing == "auto" and not has_delays(mixture.audio, mixture.rate)):
            blocks = panning.Blocks.of(mixture.audio, mixture.rate)
            directions = panning.left_to_right(panning.find_directions(blocks, mixture.sources))
            if panned or panning.is_pure(blocks, directions):
                decided(f"chose full-rank NMF at fixed directions for a panned, {kind} mixture")
                return Places(basis, directions), None
        decided(f"chose multichannel NMF from spatial clusters for a convolutive, {kind} mixture")
        guess, sustained = first_guess.in_room(mixture, directions)
        stems, layouts = refine_room(mixture, guess, _members(mixture), self.iterations)
        hedge = 0.5 * sustained if mixture.sources > mixture.channels else 0
        return Places(basis, layouts=layouts), basis @ stems.lerp(guess, hedge)

    def _count_sources(self, mixture: Mixture) -> int | None:
        return count_panned(mixture)


def _members(mixture: Mixture) -> list[Member]:
    return _DETERMINED_ROOM if mixture.sources == mixture.channels else _ROOM

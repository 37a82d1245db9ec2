"""Adds what several channels reveal to a method that tells sources apart on one."""

from dataclasses import dataclass
from typing import Generic

from torch import Tensor

from nmftorch import monitor
from nmftorch.separators import settings
from nmftorch.separators.base import BlockSeparator, Mixture, Scene
from nmftorch.separators.blind.auto import BlindAuto, Places
from nmftorch.separators.blind.spatial import MOST_CHANNELS, independent_channels


@dataclass(frozen=True, kw_only=True)
class WithSpatialCue(BlockSeparator[tuple[Scene, Places | None]], Generic[Scene]):
    """The one-channel stems name the sources and start the blind spatial models."""

    spatial: bool = settings.setting(True, "also use the differences between channels")

    def _survey_one_channel(self, mixture: Mixture) -> Scene:
        raise NotImplementedError

    def _apply_one_channel(self, mixture: Mixture, scene: Scene) -> Tensor:
        raise NotImplementedError

    def survey(self, mixture: Mixture) -> tuple[Scene, Places | None]:
        scene = self._survey_one_channel(mixture)
        if not (
            self.spatial and 2 <= independent_channels(mixture.audio).shape[1] <= MOST_CHANNELS
        ):
            return scene, None
        places = BlindAuto().place(mixture, self._apply_one_channel(mixture, scene))
        if places is None:
            monitor.current().decided("used no spatial cue, since the channels give no steady one")
            return scene, None
        kind = "convolutive" if places.directions is None else "panned"
        monitor.current().decided(f"added the spatial cue of a {kind} mixture")
        return scene, places

    def apply(self, mixture: Mixture, scene: tuple[Scene, Places | None]) -> Tensor:
        stems, places = self._apply_one_channel(mixture, scene[0]), scene[1]
        return stems if places is None else BlindAuto().separate_at(mixture, places, stems)

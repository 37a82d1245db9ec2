"""Solo string recordings with their bow motion, from the Ensemble Expressive Performance data."""

import functools
import itertools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

import torch

from nmftorch.datasets import synthesis
from nmftorch.datasets.base import Entry, Example, Mixtures
from nmftorch.errors import InputError, require_choice, require_number
from nmftorch.guides.guide import Guide
from nmftorch.io import repovizz, tables
from nmftorch.io.audio import read_audio
from nmftorch.io.stems import write_audio
from nmftorch.signal.smoothing import blur

_PACKS = {"vln1": "SoloVl1", "vla": "SoloViola", "cello": "SoloCello"}
_PIECES = "P1", "P2", "P3", "P4"
_SETS = {
    "trios": [[(piece, x) for x in _PACKS] for piece in _PIECES],
    "duos": [[(p, a), (p, b)] for p in _PIECES[:2] for a, b in itertools.combinations(_PACKS, 2)],
    "same instrument": [[("P1", x), ("P2", x)] for x in _PACKS],
}
_NOISE_SECONDS = 0.02  # over which the added noise is correlated


@dataclass(kw_only=True, eq=False)
class Eep(Mixtures):
    """The motion paper's three sets of mixtures.

    Args:
        sets: Any of "trios", "duos" and "same instrument".
        seconds: How much to take from the start.
        noise: Noise to add to the bow's velocity and inclination, over their deviations.
        lag: Seconds by which to delay the bow.
    """

    _expected: ClassVar[str] = (
        "folders StringQuartetEEP_P1_SoloVl1, ..._SoloViola and ..._SoloCello for P1 to P4, each "
        "with <folder>_pickup_<i>.wav or .mp3, <i>_bow_vel.csv and <i>_inclination.csv, from "
        "mtg.upf.edu/download/datasets/eep-dataset"
    )

    sets: list[str] = field(default_factory=lambda: list(_SETS))
    seconds: float = 30.0
    noise: float = 0.0
    lag: float = 0.0

    def _find(self, folder: Path) -> list[Entry]:
        for name, least in ("seconds", 0.1), ("noise", 0), ("lag", -10):
            require_number(name, getattr(self, name), least)
        packs = {path.name: path for path in sorted(folder.rglob("StringQuartetEEP_P*"))}
        sounds, lacking = dict[tuple[str, str], Path](), []
        for piece, instrument in itertools.product(_PIECES, _PACKS):
            pack = packs.get(
                name := f"StringQuartetEEP_{piece}_{_PACKS[instrument]}", folder / name
            )
            found = [pack / f"{name}_pickup_{instrument}.{suffix}" for suffix in ("wav", "mp3")]
            bow = [pack / f"{instrument}_{what}.csv" for what in ("bow_vel", "inclination")]
            sound = next((path for path in found if path.is_file()), None)
            if sound and all(path.is_file() for path in bow):
                sounds[piece, instrument] = sound
            else:
                lacking.append(f"{piece} {instrument}")
        if sounds and lacking and self.root is not None:
            self._skip(f"the mixtures with {', '.join(lacking)}, whose sound or bow is missing")
        if any(
            _is_simulated(path.with_name(f"{x}_bow_vel.csv")) for (_, x), path in sounds.items()
        ):
            self.notes.append("The bow motion is simulated, so these are not EEP recordings.")
        entries = []
        for group in self.sets:
            require_choice("set", group, _SETS)
            for players in (x for x in _SETS[group] if all(player in sounds for player in x)):
                load = functools.partial(self._load, {player: sounds[player] for player in players})
                entries.append(Entry("+".join(map("_".join, players)), group, load))
        return entries

    def _load(self, sounds: dict[tuple[str, str], Path]) -> Example:
        audio, rates = zip(*map(read_audio, sounds.values()), strict=True)
        if len(set(rates)) > 1:
            raise InputError(f"{', '.join(x.name for x in sounds.values())} differ in sample rate")
        samples = min(round(self.seconds * rates[0]), *(x.shape[1] for x in audio))
        images = torch.stack([x[:, :samples].mean(0, keepdim=True) for x in audio])
        bows = [repovizz.read_folder(path.parent, x) for (_, x), path in sounds.items()]
        guides = [self._spoiled(bow, samples / rates[0], seed) for seed, bow in enumerate(bows)]
        return Example(images, rates[0], ["_".join(x) for x in sounds], guides=guides)

    def _spoiled(self, bow: Guide, seconds: float, seed: int) -> Guide:
        values = bow.values[:, : round((seconds - bow.offset) * bow.rate)]
        noise = torch.randn(values.shape, generator=torch.Generator().manual_seed(seed))
        noise = blur(noise, round(_NOISE_SECONDS * bow.rate))
        size = self.noise * values.nan_to_num().std(1, keepdim=True) / noise.std()
        return replace(bow, values=values + size * noise, offset=bow.offset + self.lag)

    def _write_stand_in(self, folder: Path) -> None:
        lowest = dict(zip(_PACKS, (196, 131, 65), strict=True))
        for seed, (piece, x) in enumerate(itertools.product(_PIECES[:2], _PACKS)):
            pack, player = (
                folder / f"StringQuartetEEP_{piece}_{_PACKS[x]}",
                synthesis.strings(4, lowest[x], seed),
            )
            write_audio(pack / f"{pack.name}_pickup_{x}.wav", player.sound, synthesis.RATE)
            header = f"repoVizz,category=simulated,framerate={synthesis.CONTROL_RATE},\n"
            for name, row in zip(("bow_vel", "inclination"), player.motion.tolist(), strict=True):
                (pack / f"{x}_{name}.csv").write_text(header + ",".join(f"{v:.3f}" for v in row))


def _is_simulated(descriptor: Path) -> bool:
    return "simulated" in tables.read_text(descriptor).partition("\n")[0].lower()

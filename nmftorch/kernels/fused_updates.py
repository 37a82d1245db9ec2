"""Whole iterations of NMF's multiplicative updates on a CPU, with their momentum and cost.

The kernel that sums a tile also updates that tile of the factor and carries it onward, as if the
step were good. A last, small kernel adds up the cost and takes back the few steps that were not.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from nmftorch.floors import rounding
from nmftorch.kernels.fused_sums import FusedSums
from nmftorch.kernels.jit.launch import Kernel
from nmftorch.kernels.jit.machine import processor
from nmftorch.kernels.jit.trace import Accumulator, Index, Trace
from nmftorch.kernels.sums import BetaSums
from nmftorch.kernels.tile import tile_arguments
from nmftorch.kernels.tile_update import Update, update_kernel
from nmftorch.kernels.tiling import spaced, tile_count

#: Enough to even out the threads' shares. More would only scatter a problem over their caches.
_ITEMS_PER_THREAD = 32
#: The entries of V from which a fit takes long enough for bfloat16 to be worth its rounding.
_LARGE = 2**18


@dataclass(frozen=True)
class Shortcuts:
    """Cheaper ways to a step on both factors, for a divergence with no weights or penalties."""

    #: Whether one V̂ serves both factors, which saves one of KL's four matrix products. The step
    #: is then EM for the Poisson model, so it still lowers the cost.
    joint: bool = False
    #: Whether the kernels take the sums in bfloat16, which halves the time of those products.
    bfloat16: bool = False

    @classmethod
    def for_sums(cls, sums: BetaSums) -> "Shortcuts":
        """Those that save time on this data and this processor."""
        is_large = sums.V.shape[1:].numel() >= _LARGE and sums.V.dtype == torch.float32
        may_round = is_large and sums.beta in (0, 1) and isinstance(sums, FusedSums)
        return cls(sums.beta == 1, may_round and processor().fast_bfloat16)


@dataclass
class Iterate:
    """W and H, and with momentum what `extrapolation.leap` remembers."""

    factors: dict[str, Tensor]
    safe: dict[str, Tensor] = field(default_factory=dict)
    run: Tensor | None = None
    record: Tensor | None = None


class FusedUpdates:
    """Steps from `start`, in memory of its own. Zeros stay zero, and `held` entries as they are.

    `exponents` names the factors that move, in their order. `l1` and `l2` are as in
    `Objective`. Each step writes over the iterate before the last, so that nothing is allocated
    and every launch is prepared once.
    """

    def __init__(
        self,
        sums: FusedSums,
        start: Iterate,
        exponents: dict[str, float],
        held: dict[str, Tensor],
        l1: float,
        l2: float,
        shortcuts: Shortcuts,
    ) -> None:
        self._sums, self._exponents, self._shortcuts = sums, exponents, shortcuts
        self._order = ["H", "W"] if shortcuts.joint else list(exponents)
        self._penalties = sums.V.new_tensor([l1, l2]) if l1 or l2 else None
        self._held = {name: _spaced(name, x.to(sums.V.dtype)) for name, x in held.items()}
        first = _copied(start)
        second = _copied(start)
        second.factors |= {name: x for name, x in first.factors.items() if name not in exponents}
        self.iterates, self.turn = (first, second), 0
        tiles = sums.tiles(self._order[0] == "W")[0]
        self._costs = tiles.new_empty(tiles.shape[:2])
        self._shares = _room_for_shares(tiles, start.factors["H"]) if shortcuts.joint else None
        self._launches = self._prepare(first, second), self._prepare(second, first)

    def step(self) -> Tensor:
        """Move on to the other iterate, and give the cost of the last one that was good."""
        for launch in self._launches[self.turn]:
            launch()
        self.turn = 1 - self.turn
        record = self.iterates[self.turn].record
        return self._costs.sum(-1) if record is None else record.clone()

    def _prepare(self, old: Iterate, new: Iterate) -> list[Callable[[], None]]:
        launches: list[Callable[[], None]] = []
        latest = dict(old.factors)
        for name in self._order:
            launches.append(self._update(name, latest, old, new, cost=not launches))
            latest[name] = (new.safe or new.factors)[name]
        if old.safe:
            launches.append(self._verdict(old, new))
        return launches

    def _update(
        self, name: str, latest: dict[str, Tensor], old: Iterate, new: Iterate, cost: bool
    ) -> Callable[[], None]:
        is_joint, W, H = self._shortcuts.joint, latest["W"].mT, latest["H"]
        V, weights = (None, None) if is_joint and name == "W" else self._sums.tiles(name == "W")
        left, right = (H, W) if name == "W" else (W, H)
        update = Update(
            replace(self._sums.recipe(cost), bfloat16=self._shortcuts.bfloat16),
            self._exponents[name],
            of_w=name == "W",
            is_penalised=self._penalties is not None,
            holds=name in self._held,
            leaps=bool(old.safe),
            is_joint=is_joint,
        )
        tiles = len(right) * tile_count(right)
        stripes = 0 if self._shares is None else self._shares.shape[1]
        items = min(tiles, _ITEMS_PER_THREAD * torch.get_num_threads())
        items = len(right) * stripes if is_joint and name == "H" else items
        strides = left.stride(1), right.stride(1)
        return update_kernel(update, right.dtype).bound(
            items, items, tiles, old.run, self._penalties, self._shares, stripes,
            new.factors[name], old.safe.get(name), new.safe.get(name), self._held.get(name),
            *tile_arguments(V, weights, left, right, self._costs, strides),
        )  # fmt: skip

    def _verdict(self, old: Iterate, new: Iterate) -> Callable[[], None]:
        batch, tiles = self._costs.shape
        factors: list[Tensor | int] = []
        for name, safe in old.safe.items():
            factors += safe.stride(0), safe, new.safe[name], new.factors[name]
        return _verdict_kernel(len(old.safe), self._costs.dtype).bound(
            batch, self._costs, tiles, old.run, old.record, new.run, new.record, *factors, workers=1
        )


def _room_for_shares(tiles: Tensor, H: Tensor) -> Tensor:
    """(batch, stripes, rows·rank): where each stripe of tiles leaves its share of W's sums.

    More stripes occupy more threads, but take longer to add up. Their number goes by the shape
    alone, so that the result does not depend on the threads, and divides evenly among most.
    """
    (batch, count, rows, _), rank = tiles.shape, H.shape[1]
    return tiles.new_empty(batch, 2 ** int(math.log2(2 * count) / 2), rows * rank)


def _copied(x: Iterate) -> Iterate:
    factors, safe = (
        {name: _spaced(name, f) for name, f in each.items()} for each in (x.factors, x.safe)
    )
    if x.run is None or x.record is None:
        return Iterate(factors)
    return Iterate(factors, safe, x.run.clone(), x.record.clone())


def _spaced(name: str, x: Tensor) -> Tensor:
    return spaced(x.mT).mT if name == "W" else spaced(x)


@functools.cache
def _verdict_kernel(factors: int, dtype: torch.dtype) -> Kernel:
    """The safeguard of `extrapolation.leap`, for one problem to an item."""

    def body(t: Trace, batch: Index, _: Index, costs: Index, tiles: Index, *rest: Index) -> None:
        run, record = (t.broadcast(x, batch) for x in rest[:2])
        new_run, new_record = rest[2:4]
        total = Accumulator(t)
        with t.loop(0, tiles, t.lanes) as tile:
            total.add(t.load(costs, batch * tiles + tile, t.first(tiles - tile)))
        cost = t.summed(total.value)
        good = ((cost <= record * (1 + rounding(dtype))) + (run <= 0)).clamp_max(1)
        t.store_first((run + 1) * good, new_run, batch)
        t.store_first(cost, new_record, batch)
        with t.if_positive(1 - good):
            t.store_first(record, new_record, batch)
            for first in range(4, len(rest), 4):
                size, before, *taken_back = rest[first : first + 4]
                with t.loop(batch * size, batch * size + size, t.lanes) as at:
                    for address in taken_back:
                        t.store(t.load(before, at), address, at)

    return Kernel(body, 6 + 4 * factors, dtype)

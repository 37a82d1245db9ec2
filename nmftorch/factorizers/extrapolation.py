"""Momentum for any descending step, with a safeguard that keeps the cost from rising."""

from collections.abc import Iterable

import torch
from torch import Tensor

from nmftorch.factorizers.base import State, Step, choose
from nmftorch.floors import rounding

_SAFE = "safe "
_MOST_MOMENTUM = 0.95
_MOST_SHRINKING = 0.92  # a factor that is driven to its floor takes long to come back


def begin(state: State, names: Iterable[str]) -> State:
    """`state` with what `leap` remembers for the named factors."""
    first = next(iter(state.values()))
    run = first.new_zeros(len(first))
    return state | {_SAFE + name: state[name] for name in names} | {"run": run, "record": run}


def leap(step: Step, state: State) -> tuple[State, Tensor]:
    """Take `step`, then carry on in the direction that the factors have been moving.

    The step reveals the cost of the previous leap. If that rose, the item falls back to its
    last safe factors and gathers momentum anew. All of it stays on the device.
    """
    stepped, cost = step(state)
    run, record = state["run"], state["record"]
    good = (cost <= record * (1 + rounding(cost.dtype))) | (run == 0)
    run = (run + 1) * good
    reach = (1 + (run / (run + 3)).clamp_max(_MOST_MOMENTUM)).view(-1, 1, 1)
    new = state | {"run": run, "record": torch.where(good, cost.detach(), record)}
    for name in stepped:
        if _SAFE + name in state:
            before = state[_SAFE + name]
            new[_SAFE + name] = now = choose(good, stepped[name], before)
            new[name] = torch.maximum(torch.lerp(before, now, reach), _MOST_SHRINKING * now)
    return new, new["record"]


def settle(state: State) -> State:
    """The safe factors of a state, whether or not it has leapt."""
    return state | {name[len(_SAFE) :]: x for name, x in state.items() if name.startswith(_SAFE)}

"""NMF's own ways of lowering an `Objective`. Each is a callable that makes one iteration."""

import contextlib
from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor

from nmftorch.factorizers.engine import extrapolation
from nmftorch.factorizers.engine.base import State
from nmftorch.factorizers.engine.objective import Objective
from nmftorch.factorizers.engine.updates import multiply
from nmftorch.kernels import Sums
from nmftorch.kernels.backends import BackendError
from nmftorch.kernels.fused_sums import FusedSums
from nmftorch.kernels.fused_updates import FusedUpdates, Shortcuts
from nmftorch.kernels.jit.launch import suits
from nmftorch.kernels.sweep import sweep


@dataclass
class Solver:
    """Updates the `free` factors in turn. `held` marks entries of them that must not move."""

    objective: Objective
    free: tuple[str, ...]
    held: State

    def __call__(self, state: State) -> tuple[State, Tensor]:
        factors, cost = {"W": state["W"], "H": state["H"]}, None
        for name in self.free:
            new, seen = self._update(name, factors["W"], factors["H"], cost is None)
            factors[name] = self._hold(name, factors[name], new)
            cost = seen if cost is None else cost
        return factors, self.cost(state) if cost is None else cost

    def step(self, state: State) -> tuple[State, Tensor]:
        """One iteration, with momentum if the state has begun to gather it."""
        return extrapolation.leap(self, state) if "run" in state else self(state)

    def cost(self, state: State) -> Tensor:
        """The cost of each item."""
        return self.objective.cost(state["W"], state["H"])

    def _update(self, name: str, W: Tensor, H: Tensor, cost: bool) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def _sums(self, name: str, W: Tensor, H: Tensor, cost: bool) -> Sums:
        return (self.objective.for_w if name == "W" else self.objective.for_h)(W, H, cost)

    def _hold(self, name: str, old: Tensor, new: Tensor) -> Tensor:
        return torch.where(self.held[name], old, new) if name in self.held else new


@dataclass
class Multiplicative(Solver):
    """Lee and Seung's updates, for any β."""

    exponents: dict[str, float]
    least: State
    shortcuts: Shortcuts = field(default_factory=Shortcuts)

    def __call__(self, state: State) -> tuple[State, Tensor]:
        if not self.shortcuts.joint:
            return super().__call__(state)
        W, H = state["W"], state["H"]
        for_h, numerator = self.objective.sums.for_both(W, H)
        H = self._hold("H", H, multiply(H, for_h, least=self.least.get("H")))
        for_w = Sums(numerator, H.sum(-1).unsqueeze(-2))
        W = self._hold("W", W, multiply(W, for_w, least=self.least.get("W")))
        return {"W": W, "H": H}, for_h.total()

    def _update(self, name: str, W: Tensor, H: Tensor, cost: bool) -> tuple[Tensor, Tensor | None]:
        sums = self._sums(name, W, H, cost)
        x = W if name == "W" else H
        return multiply(x, sums, self.exponents[name], self.least.get(name)), sums.cost


@dataclass
class FusedMultiplicative(Multiplicative):
    """The same steps, each in a few launches. A state is written over two steps later."""

    _updates: FusedUpdates | None = None
    _states: tuple[State, ...] = ()

    @staticmethod
    def applies_to(objective: Objective) -> bool:
        """Whether the kernels know this cost. The Euclidean one has cheaper sums of its own."""
        sums = objective.sums
        plain = not objective.smoothness and objective.width == 1
        return plain and isinstance(sums, FusedSums) and (sums.beta != 2 or sums.needs_denominator)

    def step(self, state: State) -> tuple[State, Tensor]:
        updates = None if torch.compiler.is_compiling() else self._updates_from(state)
        if updates is None:
            return super().step(state)
        cost = updates.step()
        return self._states[updates.turn], cost

    def _updates_from(self, state: State) -> FusedUpdates | None:
        """Those that gave this state, or else new ones, if kernels may take it."""
        if self._updates and state is self._states[self._updates.turn]:
            return self._updates
        sums, self._updates = cast(FusedSums, self.objective.sums), None
        if self.free and suits(sums.V, *state.values()):
            exponents = {name: self.exponents[name] for name in self.free}
            l1, l2 = self.objective.l1, self.objective.l2
            with contextlib.suppress(BackendError):
                start = extrapolation.as_iterate(state)
                self._updates = FusedUpdates(
                    sums, start, exponents, self.held, l1, l2, self.shortcuts
                )
                self._states = tuple(map(extrapolation.as_state, self._updates.iterates))
        return self._updates


class Hals(Solver):
    """Exact minimisation over one component at a time, for the Euclidean cost."""

    def _update(self, name: str, W: Tensor, H: Tensor, cost: bool) -> tuple[Tensor, Tensor | None]:
        objective = self.objective
        numerator, _, total = self._sums(name, W, H, cost)
        if name == "W":
            gram = H @ H.mT
            if objective.penalised:
                gram = gram + objective.ridge(W, H)[:, 0].diag_embed()
            return sweep(W.mT, gram, numerator.mT).mT, total
        gram = W.mT @ W
        if objective.penalised:
            norms = objective.norms(W)
            gram = gram + (objective.l2 * norms[..., 0] ** 2).diag_embed()
            numerator = numerator - objective.l1 * norms
        return sweep(H, gram, numerator), total

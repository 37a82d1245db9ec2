"""Non-negative matrix factorization under any β-divergence."""

import functools
from typing import Any, Self

import torch
from torch import Tensor

from nmftorch.arrays import as_activations, as_float, require_axes
from nmftorch.errors import InputError, require_choice, require_count, require_number
from nmftorch.factorizers.engine import extrapolation, online
from nmftorch.factorizers.engine.base import Callback, Factorizer, State, fitting, unbatched
from nmftorch.factorizers.engine.gradient import MakeOptimizer
from nmftorch.factorizers.engine.objective import Objective, beta_value, delayed
from nmftorch.factorizers.engine.observed import Observed
from nmftorch.factorizers.engine.parametrisations import Parametrisation, positive
from nmftorch.factorizers.engine.solvers import (
    FusedMultiplicative,
    Hals,
    Multiplicative,
    Solver,
)
from nmftorch.factorizers.engine.starts import QUIETEST_START, Draws, nndsvd
from nmftorch.factorizers.engine.supplied import Supplied
from nmftorch.factorizers.engine.updates import floor_where_positive
from nmftorch.floors import nonzero
from nmftorch.kernels import beta_sums
from nmftorch.kernels.fused_updates import Shortcuts


class NMF(Factorizer[Solver]):
    """`V ≈ W H` with non-negative factors, for V of shape (..., freq, time).

    It lowers `D_β(V | W H) + Σ l1·a + l2/2·a² + smoothness/2·(Δa)²`, where `a = ‖w‖₂·h`.
    Calling it on other frames gives their activations, (..., rank, time).

    The plain updates are those of Févotte and Idier, "Algorithms for nonnegative matrix
    factorization with the β-divergence", Neural Computation, 2011.

    Args:
        rank: The number of components.
        beta: Any number, or "euclidean" (2), "kl" (1) or "is" (0).
        max_iter: The most iterations to run.
        tol: Stop once the cost changes by less than this share per iteration; 0 runs them all.
        seed: Chooses the random start.
        solver: "mu" for plain multiplicative updates, "extrapolated" to add safeguarded
            momentum, "hals" for the Euclidean cost, "gradient" for `optimizer`, or "auto" for
            the fastest that applies. Only "gradient" can let the cost rise. For KL and IS,
            "auto" is "extrapolated" with cheaper steps: KL updates both factors from one `W H`,
            and on some CPUs large fits take their sums, but not their cost, in bfloat16.
        init: "random" or "nndsvd", for the components that `fit` is not given.
        l1, l2, smoothness: Weights of penalties on the activations, their squares and their
            squared changes, measured with bases of unit length and V at a mean of one.
        optimizer: Makes a `torch.optim` optimizer from a list of tensors. Giving one selects
            the gradient solver, whose default is Adam.

    Attributes:
        W: The bases, (..., freq, rank).
        H: The activations, (..., rank, time).
        costs: The cost after each iteration, (..., iterations).
    """

    # The online sums' names are keys of stored state dicts.
    _factors = "W", "H", "_online_up", "_online_down", "_online_level"
    _solvers = "auto", "mu", "extrapolated", "hals", "gradient"
    _default_optimizer = staticmethod(functools.partial(torch.optim.Adam, lr=0.1))
    _width = 1
    W: Tensor
    H: Tensor
    _online_up: Tensor | None
    _online_down: Tensor | None
    _online_level: Tensor | None

    def __init__(
        self,
        rank: int,
        beta: float | str = 1,
        *,
        max_iter: int = 200,
        tol: float = 1e-4,
        seed: int = 0,
        solver: str = "auto",
        init: str = "random",
        l1: float = 0.0,
        l2: float = 0.0,
        smoothness: float = 0.0,
        optimizer: MakeOptimizer | None = None,
    ) -> None:
        super().__init__(max_iter, tol, seed, solver, optimizer)
        require_count("rank", rank)
        require_choice("init", init, ["random", "nndsvd"])
        for name, weight in ("l1", l1), ("l2", l2), ("smoothness", smoothness):
            require_number(name, weight, 0)
        self.rank, self.beta, self.init = int(rank), beta_value(beta), init
        self.l1, self.l2, self.smoothness = float(l1), float(l2), float(smoothness)

    def extra_repr(self) -> str:
        """The settings that `print` shows."""
        return f"rank={self.rank}, beta={self.beta:g}, solver={self.solver!r}"

    @fitting
    def fit(
        self,
        V: Tensor,
        *,
        W: Tensor | None = None,
        H: Tensor | None = None,
        fix_W: Tensor | bool = False,
        fix_H: Tensor | bool = False,
        mask: Tensor | None = None,
        callback: Callback | None = None,
    ) -> Self:
        """Learn W and H, and return the model.

        Args:
            V: Non-negative, (..., freq, time).
            W, H: Starting values, for all components or only the first few. Multiplicative
                updates keep their zeros.
            fix_W, fix_H: True holds what was supplied; a boolean tensor holds those entries.
            mask: Broadcasts against V. False marks missing or padded entries; numbers weight.
            callback: Called with each iteration's number and cost; returning True stops the fit.
        """
        data = Observed.check(V, mask)
        given_w = Supplied.check("W", *self._unfolded(W, fix_W), data, self.rank * self._width)
        given_h = Supplied.check("H", H, fix_H, data, self.rank)
        W, H, costs = self._factorize(data, given_w, given_h, self.solver, callback)
        self._keep(data.lead, W=self._folded(W), H=H, costs=costs)
        return self

    def forward(self, V: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """Like `transform`, but gradients flow to V, and to W if it requires them."""
        self._require_fitted()
        V, W = as_float("V", V), self._unfolded(self.W, True)[0]
        require_axes("V", V, "freq", "time")
        data = Observed.check(V.expand(*_shared_lead(V.shape[:-2], W.shape[:-2]), -1, -1), mask)
        return unbatched(self._activate(data, W)[1], data.lead)

    @torch.no_grad()
    def transform(self, V: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """The activations, (..., rank, time), that explain V with W held fixed."""
        return self.forward(V, mask=mask)

    def reconstruct(self, H: Tensor | None = None) -> Tensor:
        """The model of V for the given activations, by default the fitted ones."""
        self._require_fitted()
        W = self._unfolded(self.W, False)[0]
        H = self.H if H is None else as_activations(H, self.W, self.H.shape[-2])
        return torch.matmul(W, delayed(H, self._width))

    @torch.no_grad()
    def partial_fit(self, V: Tensor, *, mask: Tensor | None = None, memory: float = 0.7) -> Self:
        """Improve W from one more piece of data, in memory that does not grow.

        Each call scales the weight of all earlier pieces by `memory`. H and `costs` describe
        the latest piece.
        """
        require_number("memory", memory, 0, 1)
        data = Observed.check(V, mask)
        if self.W is None:
            start = self._start(data, 0)["W"]
            W, H, costs = self._activate(data, unbatched(start, data.lead))
        else:
            W, H, costs = self._activate(data, self._unfolded(self.W, True)[0])
        past = self._online_up, self._online_down, self._online_level
        W, past = online.update(self._objective(data), W, H, data.level, past, memory)
        self._keep(data.lead, W=self._folded(W), H=H, costs=costs)
        self._online_up, self._online_down, self._online_level = past
        return self

    def _activate(self, data: Observed, W: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        given_w = Supplied.check("W", W, True, data, self.rank * self._width)
        given_h = Supplied.check("H", None, False, data, self.rank)
        solver = "auto" if self.solver == "gradient" else self.solver
        return self._factorize(data, given_w, given_h, solver, None)

    def _factorize(
        self, data: Observed, W: Supplied, H: Supplied, solver: str, callback: Callback | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Solve with V and the factors at unit level, and return to the caller's units."""
        start, width = self._start(data, W.count), self._width
        unit_h = _activation_units(data, W, H, self.rank, width)
        unit_w = (data.level / unit_h).repeat_interleave(width, -2)
        state = {"W": W.over(start["W"].mT, unit_w).mT, "H": H.over(start["H"], unit_h)}
        objective = self._objective(data)
        if data.weights is not None:
            unweighted = objective.sums.weights is None
            state["H"] = state["H"] * (data.weights if unweighted else data.unpadded())
        problem = self._make_solver(solver, objective, state, data, W, H)
        if isinstance(problem, Hals | Multiplicative) and solver != "mu":
            state = extrapolation.begin(state, problem.free)
        unit_cost = data.level.flatten().detach() ** self.beta

        def report(done: int, cost: Tensor) -> bool | None:
            return callback and callback(done, (cost * unit_cost).view(data.lead))

        state, costs = self._solve(problem, state, callback and report, solver)
        state = extrapolation.settle(state)
        bases = W.restore(state["W"].mT * unit_w).mT
        return bases, H.restore(state["H"] * unit_h), costs * unit_cost[:, None]

    def _start(self, data: Observed, supplied_bases: int) -> State:
        (_, freq, time), columns = data.V.shape, self.rank * self._width
        if supplied_bases == columns:  # each frame then starts, and ends, as it would alone
            loudness = data.V.mean(-2, keepdim=True) / data.level + QUIETEST_START
            W = data.V.new_empty(len(data.V), freq, columns)
            return {"W": W, "H": loudness.expand(-1, self.rank, -1) / columns}
        if self.init == "nndsvd":
            W, H = nndsvd(data.V / data.level, self.rank)
            return {"W": W.repeat_interleave(self._width, -1), "H": H / self._width}
        draws = Draws(self.seed, data.V)
        W = draws.positive(columns, freq).mT
        return {"W": W, "H": draws.positive(self.rank, time) / columns}

    def _objective(self, data: Observed) -> Objective:
        """Masked frames need no weights where zero activations silence them for good."""
        silenced = data.whole_frames and self._width == 1 and not self.smoothness
        weights = None if data.weights is None or silenced else data.weights.expand_as(data.V)
        sums = beta_sums(data.V, self.beta, data.level, weights)
        links = 1.0 if data.weights is None else data.unpadded()[..., 1:]
        return Objective(sums, self.l1, self.l2, self.smoothness, self._width, links)

    def _make_solver(
        self,
        name: str,
        objective: Objective,
        start: State,
        data: Observed,
        W: Supplied,
        H: Supplied,
    ) -> Solver:
        fixed = {"W": W.held(self.rank * self._width), "H": H.held(self.rank)}
        free = tuple(key for key, x in fixed.items() if x is not True)
        held = {key: x.mT if key == "W" else x for key, x in fixed.items() if isinstance(x, Tensor)}
        plain = not (held or self.smoothness or self._width > 1 or objective.sums.needs_denominator)
        if name == "hals" and not (plain and self.beta == 2):
            raise InputError(
                "solver='hals' needs beta=2, and takes no smoothness, convolution, partly fixed "
                "factors or mask of single entries; use solver='auto'"
            )
        if name == "gradient" and free:
            return Solver(objective, free, held)
        if name in ("auto", "hals") and plain and self.beta == 2:
            return Hals(objective, free, held)
        may_hold_zeros = {"W": W.count, "H": H.count or data.weights is not None}
        least = {key: floor_where_positive(start[key]) for key in free if may_hold_zeros[key]}
        may_cut_short = name == "auto" and len(free) == 2 and objective.is_bare
        shortcuts = Shortcuts.for_sums(objective.sums) if may_cut_short else Shortcuts()
        kind = FusedMultiplicative if FusedMultiplicative.applies_to(objective) else Multiplicative
        return kind(objective, free, held, objective.exponents(name != "mu"), least, shortcuts)

    def _step(self, problem: Solver, state: State) -> tuple[State, Tensor]:
        return problem.step(state)

    def _cost(self, problem: Solver, state: State) -> Tensor:
        return problem.cost(extrapolation.settle(state))

    def _parametrisations(self, problem: Solver, start: State) -> dict[str, Parametrisation]:
        free = {name: positive(start[name]) for name in problem.free}
        return free | {name: free[name].holding(held) for name, held in problem.held.items()}

    def _unfolded(self, W: Any, fixed: Any) -> tuple[Any, Any]:
        """The caller's W and `fix_W`, with one column for each row of `delayed(H)`."""
        return W, fixed

    def _folded(self, W: Tensor) -> Tensor:
        return W


def _activation_units(data: Observed, W: Supplied, H: Supplied, rank: int, width: int) -> Tensor:
    """The caller's value, (batch, rank, 1), of an activation of one inside the solver."""
    from_w = W.values.unflatten(-2, (-1, width)).mean((-2, -1)).unsqueeze(-1)
    from_h = H.values.mean(-1, keepdim=True) * rank
    units = data.level.expand(-1, rank, 1)
    for known in nonzero(from_h), data.level / nonzero(from_w):
        units = torch.cat([known, units[:, known.shape[1] :]], 1)
    return units


def _shared_lead(of_data: torch.Size, of_bases: torch.Size) -> torch.Size:
    try:
        return torch.Size(torch.broadcast_shapes(of_data, of_bases))
    except RuntimeError:
        raise InputError(
            f"V has leading axes {tuple(of_data)}, but the model was fitted to {tuple(of_bases)}"
        ) from None

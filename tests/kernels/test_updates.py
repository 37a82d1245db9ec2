"""Whole fused iterations against the same steps in plain torch."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nmftorch import NMF
from nmftorch.factorizers.engine import extrapolation
from nmftorch.factorizers.engine.objective import Objective
from nmftorch.factorizers.engine.solvers import FusedMultiplicative, Multiplicative
from nmftorch.kernels import beta_sums
from nmftorch.kernels.fused_updates import FusedUpdates


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def assert_fused_equals_plain(model, V, **given):
    steps, step = [], FusedUpdates.step
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FusedUpdates, "step", lambda self: steps.append(1) or step(self))
        fused = model.fit(V, **given).state_dict()
        patch.setenv("NMFTORCH_BACKEND", "torch")
        plain = model.fit(V, **given).state_dict()
    assert len(steps) == model.costs.shape[-1]
    torch.testing.assert_close(fused, plain, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("beta", "solver"), [(1, "auto"), (1, "extrapolated"), (0, "auto"), (1, "mu"), (-0.5, "mu")]
)
@given(st.integers(1, 3), st.integers(2, 70), st.integers(2, 70), st.integers(1, 9))
def test_any_shape(beta, solver, batch, freq, time, rank):
    model = NMF(rank, beta, solver=solver, max_iter=4, tol=0)
    assert_fused_equals_plain(model, rand(batch, freq, time))


GIVEN = {
    "fixed W": lambda: {"W": rand(21, 4), "fix_W": True},
    "fixed H": lambda: {"H": rand(4, 35), "fix_H": True},
    "some of W": lambda: {"W": rand(21, 2), "fix_W": True},
    "entries of H": lambda: {"H": rand(4, 35), "fix_H": rand(4, 35) > 0.5},
    "zeros": lambda: {"W": rand(21, 4) * (rand(21, 4) > 0.2), "H": rand(4, 35).round()},
    "padding": lambda: {"mask": torch.arange(35) < torch.tensor([35, 20])[:, None, None]},
    "weights": lambda: {"mask": rand(2, 21, 35)},
}


@pytest.mark.parametrize("given", GIVEN)
@pytest.mark.parametrize("solver", ["auto", "extrapolated"])
def test_what_fit_is_given(solver, given):
    model = NMF(4, max_iter=12, tol=0, solver=solver)
    assert_fused_equals_plain(model, rand(2, 21, 35), **GIVEN[given]())


@pytest.mark.parametrize("beta", [0, 1])
@pytest.mark.parametrize("given", ["fixed W", "zeros", "padding"])
def test_penalties(beta, given):
    model = NMF(4, beta, l1=0.5, l2=0.2, max_iter=12, tol=0)
    assert_fused_equals_plain(model, rand(2, 21, 35), **GIVEN[given]())


def test_items_that_stop_early_keep_the_factors_of_that_moment():
    V = torch.stack([rand(21, 1) @ rand(1, 35) + 0.01 * rand(21, 35), rand(21, 35) ** 4])
    model = NMF(2, tol=1e-3)
    assert_fused_equals_plain(model, V)
    assert (model.costs.diff() != 0).sum(-1).unique().numel() == 2


def test_a_leap_that_raised_the_cost_is_taken_back():
    objective = Objective(beta_sums(rand(2, 21, 35), 1))
    state = extrapolation.begin({"W": rand(2, 21, 3), "H": rand(2, 3, 35)}, "WH")
    state |= {"W": rand(2, 21, 3), "run": torch.tensor([5.0, 5.0]).double()}
    state["record"] = objective.cost(state["W"], state["H"]) * torch.tensor([0.9, 1.1])
    given = objective, ("W", "H"), {}, objective.exponents(True), {}
    fused, plain = (kind(*given).step(state) for kind in (FusedMultiplicative, Multiplicative))
    torch.testing.assert_close(fused, plain)
    assert fused[0]["run"].tolist() == [0, 6]
    assert torch.equal(fused[0]["W"][0], state["safe W"][0])

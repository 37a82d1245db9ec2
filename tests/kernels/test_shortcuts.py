"""The default solver's cheaper steps: both factors from one V̂, and sums in bfloat16."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nmftorch import NMF
from nmftorch.factorizers.engine.objective import Objective
from nmftorch.factorizers.engine.solvers import FusedMultiplicative
from nmftorch.kernels import beta_sums, fused_updates
from nmftorch.kernels.fused_updates import Shortcuts
from nmftorch.kernels.jit import launch, threads
from nmftorch.kernels.jit.machine import processor
from tests.helpers import relative_error

shapes = st.tuples(st.integers(1, 3), st.integers(1, 100), st.integers(1, 300), st.integers(1, 19))
needs_bfloat16 = pytest.mark.skipif(
    not processor().fast_bfloat16, reason="needs a CPU that is fast in bfloat16"
)
#: Just large enough for bfloat16.
LARGE = 513, 515


def problem(batch, freq, time, rank, dtype=torch.float64):
    generator = torch.Generator().manual_seed(freq * time)
    sizes = (batch, freq, time), (batch, freq, rank), (batch, rank, time)
    V, W, H = (torch.rand(size, dtype=dtype, generator=generator) + 0.01 for size in sizes)
    return V**3, {"W": W, "H": H / rank}


def solver(V, beta, shortcuts):
    objective = Objective(beta_sums(V, beta))
    return FusedMultiplicative(objective, ("W", "H"), {}, objective.exponents(True), {}, shortcuts)


def planted(rank=3):
    generator = torch.Generator().manual_seed(0)
    W, H = (torch.rand(size, rank, generator=generator) ** 3 + 0.01 for size in LARGE)
    return W @ H.T


@given(shapes)
def test_a_joint_step_is_one_of_em_on_the_shares_of_the_components(shape):
    V, start = problem(*shape)
    parts = start["W"].unsqueeze(-1) * start["H"].unsqueeze(1)  # (batch, freq, rank, time)
    shares = parts / parts.sum(2, keepdim=True) * V.unsqueeze(2)
    H = shares.sum(1) / start["W"].sum(1).unsqueeze(-1)
    W = shares.sum(3) / H.sum(2).unsqueeze(1)
    stepped, _ = solver(V, 1, Shortcuts(joint=True)).step(start)
    torch.testing.assert_close(stepped, {"W": W, "H": H}, rtol=1e-9, atol=0)


@given(shapes)
def test_joint_steps_never_raise_the_cost(shape):
    V, state = problem(*shape)
    steps, costs = solver(V, 1, Shortcuts(joint=True)), []
    for _ in range(20):
        state, cost = steps.step(state)
        costs.append(cost)
    assert (torch.stack(costs).diff(dim=0) <= 1e-12 * costs[0]).all()


@needs_bfloat16
@pytest.mark.parametrize("beta", [0, 1])
@given(shapes)
def test_bfloat16_rounds_the_step_but_not_the_cost(beta, shape):
    V, start = problem(*shape, torch.float32)
    (exact, cost), (rounded, same_cost) = (
        solver(V, beta, Shortcuts(beta == 1, bfloat16)).step(start) for bfloat16 in (False, True)
    )
    torch.testing.assert_close(same_cost, cost, rtol=1e-5, atol=1e-5)
    for name in "WH":
        assert ((rounded[name] - exact[name]).abs() <= 0.02 * (exact[name] + start[name])).all()


@pytest.mark.parametrize("beta", [0, 1])
def test_a_large_fit_recovers_a_planted_product(beta):
    V = planted()
    assert relative_error(NMF(3, beta, max_iter=600, tol=0).fit(V).reconstruct(), V) < 1e-3


@pytest.mark.parametrize("beta", [0, 1])
@pytest.mark.parametrize("gain", [1e-9, 1.37e6])
def test_a_large_fit_with_silence_falls_as_in_double_precision_at_any_gain(beta, gain):
    V = planted(8)
    V[400:], V[:, 100:200] = 0, 0
    exact = NMF(4, beta, max_iter=100, tol=0).fit(V.double())
    model = NMF(4, beta, max_iter=100, tol=0).fit(V * gain)
    assert (model.costs.diff() <= 1e-5 * model.costs[1:]).all()
    assert model.costs[-1] / gain**beta == pytest.approx(float(exact.costs[-1]), rel=0.01)
    assert model.reconstruct()[:, 100:200].max() < 1e-6 * gain


@needs_bfloat16
def test_only_the_default_solver_rounds_and_only_where_it_learns_both_factors(monkeypatch):
    V, W = planted(), torch.rand(LARGE[0], 3)

    def fits():
        return [
            NMF(3, max_iter=3).fit(V).H,
            NMF(3, max_iter=3, solver="extrapolated").fit(V).H,
            NMF(3, max_iter=3).fit(V, W=W, fix_W=True).H,
            NMF(3, max_iter=3).fit(V[:, :500]).H,
        ]

    as_chosen = fits()
    monkeypatch.setattr(fused_updates, "_LARGE", 2**60)
    assert list(map(torch.equal, as_chosen, fits())) == [False, True, True, True]


@pytest.mark.parametrize("beta", [0, 1])
def test_neither_threads_nor_a_batch_change_a_step(beta, monkeypatch):
    V, start = problem(2, *LARGE, 5, torch.float32)
    shortcuts = Shortcuts.for_sums(beta_sums(V, beta))
    together, _ = solver(V, beta, shortcuts).step(start)
    for count in 1, 3:
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        monkeypatch.setattr(launch, "_team", threads.Team())
        alone, _ = solver(V[1:], beta, shortcuts).step({name: x[1:] for name, x in start.items()})
        assert all(torch.equal(alone[name], together[name][1:]) for name in "WH")

"""Other processors, broken compilers, busy cores and the cache of machine code."""

import os
import subprocess
import sys
import threading
import time

import llvmlite.binding as llvm
import pytest
import torch

from nmftorch import NMF
from nmftorch.factorizers import FullRankNMF
from nmftorch.kernels import BetaSums, beta_sums, bins
from nmftorch.kernels.backends import Backend
from nmftorch.kernels.jit import launch, machine, threads, trace


def forget_kernels():
    for module in [x for name, x in sys.modules.items() if name.startswith("nmftorch.kernels.")]:
        for function in vars(module).values():
            if hasattr(function, "cache_clear") and function.__name__.endswith("_kernel"):
                function.cache_clear()


@pytest.fixture
def fresh(monkeypatch):
    """The back end as a new process finds it."""
    forget_kernels()
    monkeypatch.setattr(launch, "LLVM", Backend("LLVM", launch._check))
    yield
    forget_kernels()


def fit(name):
    torch.manual_seed(0)
    X = torch.randn(2, 19, 37, dtype=torch.complex128)
    if name == "full rank":
        return FullRankNMF(2, 2, max_iter=3).fit(X).costs
    return NMF(3, name, max_iter=3).fit(X.abs()).costs


def plain_fit(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NMFTORCH_BACKEND", "torch")
        return fit(name)


def refuse(*_):
    raise OSError("not permitted")


FAULTS = {
    "no executable memory": (llvm, "check_jit_execution", refuse),
    "no compiler": (machine, "load", refuse),
    "wrong code": (trace.Vector, "sqrt", lambda x: x),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_back_end_that_fails_its_check_gives_way_with_one_warning(fault, fresh, monkeypatch):
    monkeypatch.setattr(*FAULTS[fault])
    with pytest.warns(RuntimeWarning, match="plain torch takes over") as caught:
        costs = fit("kl"), fit("full rank")
    assert len(caught) == 1
    torch.testing.assert_close(costs, (plain_fit("kl"), plain_fit("full rank")), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["kl", "euclidean", "full rank"])
@pytest.mark.parametrize("compiled", range(1, 4))
def test_a_fit_survives_a_compiler_that_fails_halfway(name, compiled, fresh, monkeypatch):
    loads = iter([machine.load] * compiled)
    monkeypatch.setattr(machine, "load", lambda *given: next(loads, refuse)(*given))
    with pytest.warns(RuntimeWarning, match="not permitted") as caught:
        costs = fit(name)
    assert len(caught) == 1
    torch.testing.assert_close(costs, plain_fit(name))


DENIED = """
import ctypes, sys, torch, nmftorch
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
    sys.exit(77)
print(nmftorch.NMF(2).fit(torch.rand(9, 9)).costs.isfinite().all().item())
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_a_process_that_is_denied_executable_memory_still_fits():
    done = subprocess.run([sys.executable, "-c", DENIED], capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("needs Linux 6.3")
    assert done.stdout == "True\n", done.stderr
    assert done.stderr.count("plain torch takes over") == 1


def test_a_lazily_negated_view_means_what_it_does_in_torch():
    z = torch.complex(torch.rand(1, 9, 9), -torch.rand(1, 9, 9))
    negated, V = z.conj().imag, -z.imag
    assert negated.is_neg()
    expected = BetaSums(V, 1).for_h(V, V, cost=True)
    for data, factor in (negated, V), (V, negated):
        torch.testing.assert_close(beta_sums(data, 1).for_h(factor, factor, cost=True), expected)
    (kept,), _ = bins.over_bins(
        lambda x: ([[x[0] + 1]], []), [torch._neg_view(z.real + 0)[None]], []
    )
    torch.testing.assert_close(kept[0], 1 - z.real)


def test_code_is_made_for_the_features_that_the_host_has():
    arm = machine.described("aarch64-linux-gnu", {"neon": True, "sve": False}, "DEFAULT")
    assert (arm.name, arm.features) == ("generic", "+neon,-sve")
    masked = machine.described("x86_64-linux-gnu", {"avx2": True, "avx512f": False}, "AVX512")
    assert masked.vector_bytes == 32
    assert "-avx512f" in masked.features


@pytest.mark.parametrize(
    ("features", "capability", "is_fast"),
    [
        ("avx2 avx512f avx512bf16 sse4a", "AVX512", True),
        ("avx2 avx512f avx512bf16 sse4a", "AVX2", False),
        ("avx2 avx512f avx512bf16", "AVX512", False),
        ("avx2 avx512f sse4a", "AVX512", False),
    ],
)
def test_bfloat16_is_used_only_where_it_is_fast(features, capability, is_fast):
    cpu = machine.described("x86_64-linux-gnu", dict.fromkeys(features.split(), True), capability)
    assert cpu.fast_bfloat16 == ("+avx512bf16" in cpu.features) == is_fast


@pytest.mark.parametrize("capability", ["AVX2", "DEFAULT"])
def test_narrower_vectors_give_the_same_fits(capability, fresh, monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: capability)
    machine.processor.cache_clear()
    try:
        for name in "kl", "is", "full rank":
            torch.testing.assert_close(fit(name), plain_fit(name))
    finally:
        machine.processor.cache_clear()


def test_machine_code_is_cached_and_a_damaged_cache_is_rebuilt(tmp_path, fresh, monkeypatch):
    monkeypatch.setenv("NMFTORCH_CACHE", str(tmp_path))
    expected = fit("kl")
    code = {path: path.read_bytes() for path in tmp_path.iterdir()}
    damaged, *intact = sorted(code, key=os.path.getmtime, reverse=True)
    damaged.write_bytes(code[damaged][:100])
    stamps = [path.stat().st_mtime_ns for path in intact]
    forget_kernels()
    assert torch.equal(fit("kl"), expected)
    assert damaged.read_bytes() == code[damaged]
    assert intact
    assert stamps == [path.stat().st_mtime_ns for path in intact]


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, fresh, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NMFTORCH_CACHE", str(tmp_path / "file/x"))
    torch.testing.assert_close(fit("kl"), plain_fit("kl"))
    assert launch.LLVM.works()
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


class Cores:
    """A simulated clock. A kernel takes 1 ms alone; two threads take half, and then `wait`."""

    def __init__(self, monkeypatch):
        self.now, self.wait, self.team, self.hushes = 0.0, 0.0, threads.Team(), []
        monkeypatch.setattr(threads, "time", self)
        monkeypatch.setattr(self.team, "_hush", lambda _: self.hushes.append(self.now))
        monkeypatch.setattr(threads, "_on_openmp", self.together)
        monkeypatch.setattr(threads, "_on_new_threads", self.together)

    def perf_counter(self):
        return self.now

    def alone(self, _):
        self.now += 1e-3

    def together(self, *_):
        self.now += 0.5e-3 + self.wait
        return 0.5e-3, 0.5e-3

    def milliseconds_each(self, wait, launches):
        began, self.wait = self.now, wait
        for _ in range(launches):
            self.team.run(self.alone, None, 2)
        return 1000 * (self.now - began) / launches


def test_threads_rest_while_other_work_holds_the_cores_and_then_return(monkeypatch):
    cores = Cores(monkeypatch)
    assert cores.milliseconds_each(0, 1000) == pytest.approx(0.5)
    cores.milliseconds_each(4e-3, 100)
    assert not cores.hushes
    assert cores.milliseconds_each(4e-3, 1000) < 1.1
    assert cores.hushes
    assert cores.milliseconds_each(0, 1000) < 0.55
    cores.milliseconds_each(10e-3, 1)  # a stray wait changes nothing
    assert cores.milliseconds_each(0, 10) == pytest.approx(0.5)


@pytest.mark.skipif(not threads._openmp(), reason="needs a torch with OpenMP")
def test_there_is_one_sleeping_team_and_it_ends_by_itself(monkeypatch):
    monkeypatch.setattr(threads, "_MOST_SLEEPERS", 1000)
    before, team = set(threading.enumerate()), threads.Team()
    team._crowded_until = time.perf_counter() + 0.5
    team._hush(2)
    team._hush(2)
    (sleeper,) = set(threading.enumerate()) - before
    sleeper.join()
    assert not team._hushing.locked()

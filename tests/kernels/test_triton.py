"""The Triton kernel in the interpreter and through the compiler; neither needs a GPU."""

import os
import subprocess
import sys

import pytest
import torch

from nmftorch import NMF

triton = pytest.importorskip("triton")

INTERPRET = """
import torch
from nmftorch.kernels import BetaSums, triton_sums
triton_sums._STRETCH = 64
for batch, freq, time, rank in (2, 70, 45, 5), (1, 1, 33, 20):
    V, W, H = (torch.rand(batch, *x) for x in ((freq, time), (freq, rank), (rank, time)))
    V[..., 0] = 0
    for beta, cost in (0, True), (1, True), (1, False):
        ours, plain = triton_sums.TritonSums(V, beta, 0.5), BetaSums(V, beta, 0.5)
        for side in "for_w", "for_h":
            sums = [getattr(x, side)(W, H, cost=cost) for x in (ours, plain)]
            torch.testing.assert_close(*sums, rtol=1e-4, atol=1e-6)
print("agreed")
"""


def test_the_interpreter_agrees_with_plain_torch():
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(
        [sys.executable, "-c", INTERPRET], env=environment, capture_output=True, text=True
    )
    assert done.stdout == "agreed\n", done.stderr


@pytest.mark.parametrize(("kl", "rank"), [(True, 16), (False, 128)])
def test_it_compiles_for_sm_80(kl, rank, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    from nmftorch.kernels.triton_sums import BLOCK_COLUMNS, BLOCK_ROWS, beta_products

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    constants = {"KL": kl, "COST": True, "RANK": rank, "ROWS": BLOCK_ROWS, "COLUMNS": BLOCK_COLUMNS}
    types = ["*fp32"] * 6 + ["fp32"] + ["i32"] * 6 + ["constexpr"] * 5
    signature = dict(zip(beta_products.arg_names, types, strict=True))
    source = triton.compiler.ASTSource(beta_products, signature, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", 80, 32))
    assert ".target sm_80" in compiled.asm["ptx"]
    assert compiled.asm["cubin"]
    assert compiled.metadata.shared <= 99 * 1024  # what the smallest Ampere parts allow a block


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("beta", [0, 1])
def test_a_real_gpu_agrees_with_plain_torch(beta, monkeypatch):
    V, model = torch.rand(2, 600, 77).cuda(), NMF(5, beta, solver="mu", max_iter=10, tol=0)
    expected = model.fit(V).costs
    monkeypatch.setenv("NMFTORCH_BACKEND", "triton")
    torch.testing.assert_close(model.fit(V).costs, expected, rtol=1e-3, atol=0)

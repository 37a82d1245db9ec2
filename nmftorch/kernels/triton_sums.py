"""The fused KL and IS sums for NVIDIA GPUs.

A program owns a tile of columns and a stretch of rows. It builds the model block by block and
folds it straight into the sums, so that no (freq, time) temporary exists.
"""

import contextlib

import torch
import triton
import triton.language as tl
from torch import Tensor

from nmftorch.kernels import gpu
from nmftorch.kernels.backends import BackendError
from nmftorch.kernels.sums import BetaSums, Products, Sums

MOST_RANK = 128
BLOCK_ROWS, BLOCK_COLUMNS = 32, 32
_STRETCH = 512  # rows to a program


@triton.jit
def beta_products(  # type: ignore[no-untyped-def]
    V, left, right, numerator, denominator, costs, floor,
    rows, columns, rank, stretch, row_stride, column_stride,
    KL: tl.constexpr, COST: tl.constexpr, RANK: tl.constexpr, ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):  # fmt: skip
    """Outputs have an axis of stretches after the batch, which the caller sums over."""
    tiles, stretches = tl.cdiv(columns, COLUMNS), tl.cdiv(rows, stretch)
    program = tl.program_id(0).to(tl.int64)
    tile, part = program % tiles, program // tiles
    batch, first = part // stretches, part % stretches * stretch
    k, c = tl.arange(0, RANK), tile * COLUMNS + tl.arange(0, COLUMNS)
    in_factor = (k[:, None] < rank) & (c[None, :] < columns)
    h = tl.load(right + (batch * rank + k[:, None]) * columns + c[None, :], in_factor, 0.0)
    numerators = tl.zeros((RANK, COLUMNS), tl.float32)
    denominators = tl.zeros((RANK, COLUMNS), tl.float32)
    terms = tl.zeros((ROWS, COLUMNS), tl.float32)
    for top in range(0, tl.minimum(stretch, rows - first), ROWS):
        r = first + top + tl.arange(0, ROWS)
        in_left = (r[:, None] < rows) & (k[None, :] < rank)
        w = tl.load(left + (batch * rows + r[:, None]) * rank + k[None, :], in_left, 0.0)
        at = batch * rows * columns + r[:, None] * row_stride + c[None, :] * column_stride
        inside = (r[:, None] < rows) & (c[None, :] < columns)
        v = tl.load(V + at, inside, 1.0)
        model = tl.where(inside, tl.dot(w, h, input_precision="ieee") + floor, 1.0)
        ratio = v / model
        if KL:
            numerators += tl.dot(tl.trans(w), ratio, input_precision="ieee")
        else:
            numerators += tl.dot(tl.trans(w), ratio / model, input_precision="ieee")
            denominators += tl.dot(tl.trans(w), 1 / model, input_precision="ieee")
        if COST:
            terms += v * tl.log(ratio) + (model - v) if KL else (ratio - 1) - tl.log(ratio)
    out = (part * rank + k[:, None]) * columns + c[None, :]
    tl.store(numerator + out, numerators, in_factor)
    if not KL:
        tl.store(denominator + out, denominators, in_factor)
    if COST:
        tl.store(costs + program, tl.sum(terms))


def products(
    V: Tensor, left: Tensor, right: Tensor, beta: float, floor: float, cost: bool
) -> Products:
    """`BetaSums._products` of a V that is already on the floor, and is dense either way round."""
    (batch, rows, rank), columns = left.shape, right.shape[-1]
    if (V.shape, right.shape) != ((batch, rows, columns), (batch, rank, columns)):
        raise ValueError(f"factors {left.shape} and {right.shape} do not fit {V.shape}")
    stretches, tiles = triton.cdiv(rows, _STRETCH), triton.cdiv(columns, BLOCK_COLUMNS)
    numerator, denominator = (V.new_empty(batch, stretches, rank, columns) for _ in range(2))
    costs = V.new_empty(batch, stretches * tiles)
    with gpu.TRITON.on_trial(), torch.cuda.device_of(V):
        beta_products[(costs.numel(),)](
            V, left.contiguous(), right.contiguous(), numerator, denominator, costs, floor,
            rows, columns, rank, _STRETCH, V.stride(1), V.stride(2),
            KL=beta == 1, COST=cost, RANK=max(triton.next_power_of_2(rank), 16),
            ROWS=BLOCK_ROWS, COLUMNS=BLOCK_COLUMNS,
        )  # fmt: skip
    return (
        numerator.sum(1),
        None if beta == 1 else denominator.sum(1),
        costs.sum(1) if cost else None,
    )


class TritonSums(BetaSums):
    """`BetaSums` through Triton, for unweighted float32 at β of 0 or 1; else the plain path."""

    def for_both(self, W: Tensor, H: Tensor) -> tuple[Sums, Tensor]:
        """Two passes that keep V̂ in registers move less memory than one that writes it."""
        return self.for_h(W, H, cost=True), self.for_w(W, H).numerator

    def _products(self, left: Tensor, right: Tensor, transposed: bool, cost: bool) -> Products:
        is_known = self.beta in (0, 1) and self.weights is None and left.shape[-1] <= MOST_RANK
        if is_known and left.dtype == torch.float32 and gpu.suits(self.V, left, right):
            V = self._raised().mT if transposed else self._raised()
            with contextlib.suppress(BackendError):
                return products(V, left, right, self.beta, self.floor, cost)
        return super()._products(left, right, transposed, cost)

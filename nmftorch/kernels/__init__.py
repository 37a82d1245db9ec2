"""The hot sums, each as plain torch and as a fused kernel that is chosen automatically."""

import os

from torch import Tensor

from nmftorch.errors import require_choice
from nmftorch.kernels.fused_sums import FusedSums
from nmftorch.kernels.jit.launch import suits
from nmftorch.kernels.sums import BetaSums, Sums

__all__ = ["BetaSums", "Sums", "beta_sums"]


def beta_sums(
    V: Tensor, beta: float, level: Tensor | float = 1.0, weights: Tensor | None = None
) -> BetaSums:
    """The best back end for this V, within what NMFTORCH_BACKEND allows."""
    backend = os.environ.get("NMFTORCH_BACKEND", "auto")
    require_choice("NMFTORCH_BACKEND", backend, ["auto", "torch", "triton"])
    if backend == "triton" and V.is_cuda:
        from nmftorch.kernels.triton_sums import TritonSums

        return TritonSums(V, beta, level, weights)
    fused = suits(V) if weights is None else suits(V, weights)
    return (FusedSums if fused else BetaSums)(V, beta, level, weights)

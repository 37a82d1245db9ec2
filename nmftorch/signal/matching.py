"""Pairing two sets of sources."""

import torch
from torch import Tensor

from nmftorch.arrays import batched


def best_matching(scores: Tensor) -> Tensor:
    """For scores (..., references, estimates), the estimate that each reference should get."""
    from scipy.optimize import linear_sum_assignment

    finite = batched(scores.detach().nan_to_num(0.0, 1e3, -1e3), 2).cpu().numpy()
    chosen = [torch.from_numpy(linear_sum_assignment(x, maximize=True)[1]) for x in finite]
    return torch.stack(chosen).view(scores.shape[:-1]).to(scores.device)

"""Small batches of two problems for each family of factorizers, in double precision."""

import torch

from nmftorch import NMF, ConvolutiveNMF

SHORT = {"max_iter": 3, "tol": 0}


def rand(*shape):
    return torch.rand(2, *shape, dtype=torch.float64) + 0.1


def _nmf(kind):
    extra = {"width": 2} if kind is ConvolutiveNMF else {}
    V = rand(9, 11)
    for beta in 0, 1, 2:
        yield kind(3, beta=beta, **extra, **SHORT), {"V": V}
    penalised = kind(3, beta=0.5, l1=1, l2=1, smoothness=1, solver="mu", **extra, **SHORT)
    yield (
        penalised,
        {"V": V, "mask": rand(9, 11) > 0.3, "H": rand(2, 11), "fix_H": rand(2, 11) > 0.5},
    )


FAMILIES = {NMF: _nmf}


def examples(kind):
    """Pairs of a model and the arguments of its `fit`. A new factorizer inherits its family's."""
    family = next((base for base in kind.__mro__ if base in FAMILIES), None)
    assert family, f"add an example of {kind.__name__} to FAMILIES"
    return list(FAMILIES[family](kind))

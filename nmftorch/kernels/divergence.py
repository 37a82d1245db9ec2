"""The β-divergence, entry by entry. These formulas run on tensors and on traced vectors."""

from typing import Any

#: A tensor, or a vector of a traced kernel.
Number = Any


def gradient_parts(v: Number, model: Number, beta: float) -> tuple[Number, Number]:
    """`v·v̂^(β-2)` and `v̂^(β-1)`. The divergence's slope in v̂ is the second less the first."""
    if beta == 2:
        return v, model
    if beta == 1:
        return v / model, 1.0
    if beta == 0:
        inverse = 1 / model
        return v * inverse * inverse, inverse
    power = model ** (beta - 1)
    return v / model * power, power


def divergence(v: Number, model: Number, beta: float) -> Number:
    """`d(v | v̂)`, which is half the squared difference at β = 2."""
    if beta == 2:
        return 0.5 * (v - model) * (v - model)
    if beta == 0:
        ratio = v * (1 / model)
        return (ratio - 1) - ratio.log()
    ratio = v / model
    if beta == 1:
        return model * (ratio * ratio.log() - (ratio - 1))
    excess = (ratio**beta - 1) - beta * (ratio - 1)
    return model ** (beta - 1) * model * excess * (1 / (beta * (beta - 1)))

"""Settings as dataclass fields that know their meaning and their range."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from nmftorch.errors import InputError, require_choice, require_count, require_number
from nmftorch.factorizers.engine.base import SOLVERS
from nmftorch.factorizers.engine.objective import beta_value

#: When a trained method's setting takes effect. One of "training" cannot change afterwards, and
#: one of "separation" leaves the model as it is.
Stage = Literal["training", "separation", "both"]


def setting(
    default: Any,
    meaning: str,
    least: float = 0,
    most: float = math.inf,
    among: Sequence[str] = (),
    stage: Stage = "both",
) -> Any:
    """A field whose values must have the type of `default`, and lie in the range or `among`."""
    about = {"meaning": meaning, "least": least, "most": most, "among": among, "stage": stage}
    return dataclasses.field(default=default, metadata=about)


def window(seconds: float) -> Any:
    """The usual setting for the STFT's window."""
    return setting(seconds, "STFT window in seconds", 0.002, 2, stage="training")


def iterations(count: int, stage: Stage = "both") -> Any:
    """The usual setting for the length of a fit."""
    return setting(count, "iterations", 1, 100_000, stage=stage)


def rank(count: int, meaning: str = "components for each source") -> Any:
    """The usual setting for a number of components."""
    return setting(count, meaning, 1, 5000, stage="training")


def sparsity(weight: float) -> Any:
    """The usual setting for sparse activations."""
    return setting(weight, "weight of the ℓ1 penalty on activations", 0, 1e6)


def beta(value: float) -> Any:
    """The usual setting for the divergence."""
    return setting(value, "divergence: 2 Euclidean, 1 KL, 0 IS", -1, 3)


def exponent(value: float) -> Any:
    """The usual setting for the sharpness of masks."""
    return setting(value, "of the mask: 1 ratio, 2 Wiener", 0.1, 6, stage="separation")


def solver() -> Any:
    """The usual setting for how a model is fitted."""
    return setting("auto", "the model's own updates, or gradient descent", among=SOLVERS)


def nmf_solver(solver: str = "auto", beta: float | str = "kl") -> str:
    """The solver of an `NMF` that learns both factors, for a method with this setting.

    It takes none of the default solver's shortcuts. They would save a separation little time, and
    move some of its results to other local minima, differently on different processors.
    """
    return "extrapolated" if solver == "auto" and beta_value(beta) != 2 else solver


def mixing() -> Any:
    """The usual setting for whether sources are panned or in a room."""
    return setting("auto", "kind of mixture", among=["auto", "instantaneous", "convolutive"])


def spatial() -> Any:
    """The usual setting for whether `auto` goes by place as well as by models or guides."""
    return setting(True, "also use the differences between channels", stage="separation")


def names_at(stage: Stage, kind: Any) -> set[str]:
    """The settings of a dataclass that take effect only at that stage."""
    return {x.name for x in dataclasses.fields(kind) if x.metadata.get("stage") == stage}


def check(settings: Any) -> None:
    """Refuse a dataclass whose `setting` fields are out of range."""
    for field in dataclasses.fields(settings):
        if not field.metadata:
            continue
        name, value, about = field.name, getattr(settings, field.name), field.metadata
        if isinstance(field.default, bool):
            if not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, not {value!r}")
        elif isinstance(field.default, int):
            require_count(name, value, about["least"], min(about["most"], 10**9))
        elif isinstance(field.default, float):
            require_number(name, value, about["least"], about["most"])
        else:
            require_choice(name, value, about["among"])


def build(kind: type, method: str, values: Mapping[str, Any]) -> Any:
    """An instance of the dataclass `kind`. Text, as typed after --set, is converted."""
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    for name in values:
        require_choice(f"setting of {method}", name, defaults)
    return kind(**{name: _converted(value, defaults[name]) for name, value in values.items()})


def _converted(value: Any, default: Any) -> Any:
    """`value` in the type of `default` where that is plain; `check` refuses the rest."""
    if hasattr(value, "item"):
        return value.item()
    if not isinstance(value, str) or not isinstance(default, int | float):
        return value
    if isinstance(default, bool):
        return {"true": True, "false": False}.get(value.lower(), value)
    try:
        return type(default)(value)
    except ValueError:
        return value

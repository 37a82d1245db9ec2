"""Every method by name. The command line, Hydra and the docs all read this table."""

from collections.abc import Mapping
from typing import Any

from nmftorch.errors import InputError, require_choice
from nmftorch.separators import settings
from nmftorch.separators.base import Separator
from nmftorch.separators.blind import gaussian, mixing, point_sources
from nmftorch.separators.blind.auto import BlindAuto
from nmftorch.separators.blind.mel_nmf import MelNmf
from nmftorch.separators.blind.soft_nmcf import SoftNmcf
from nmftorch.separators.guided import motion
from nmftorch.separators.guided.auto import GuidedAuto
from nmftorch.separators.guided.lips import LipNmcf
from nmftorch.separators.trained import phase, priors
from nmftorch.separators.trained.ntf import Ntf
from nmftorch.separators.trained.sparse import SparseNmf
from nmftorch.separators.trained.supervised import SupervisedNmf

METHODS: dict[str, type[Separator]] = {
    "mel-nmf": MelNmf,
    "tensor-em": point_sources.TensorEm,
    "mnmf-em": point_sources.MnmfEm,
    "mnmf-mu": point_sources.MnmfMu,
    "soft-nmcf": SoftNmcf,
    "full-rank": gaussian.FullRank,
    "full-rank-nmf": gaussian.FullRankNmf,
    "lp-norm": mixing.LpNorm,
    "binary-mask": mixing.BinaryMask,
    "ilrma": gaussian.Ilrma,
    "fastmnmf": gaussian.FastMnmf,
    "supervised-nmf": SupervisedNmf,
    "sparse-nmf": SparseNmf,
    "prior-full": priors.PriorFull,
    "prior-diag": priors.PriorDiag,
    "prior-gamma": priors.PriorGamma,
    "prior-single": priors.PriorSingle,
    "cmf": phase.Cmf,
    "complex-nmf": phase.ComplexNmf,
    "ntf": Ntf,
    "lip-nmcf": LipNmcf,
    "motion-nmcf": motion.MotionNmcf,
    "motion-init": motion.MotionInit,
    "motion-cluster": motion.MotionCluster,
}
#: What the name "auto" stands for with each kind of input.
AUTO: dict[str, type[Separator]] = {"blind": BlindAuto, "trained": SparseNmf, "guided": GuidedAuto}
NEEDS = {
    "blind": "only the recording",
    "trained": "a trained model (--model)",
    "guided": "a guide (--guide)",
}


def create(kind: str, method: str, values: Mapping[str, Any]) -> Separator:
    """The named method for this kind of input, with `values` for its settings."""
    require_choice("method", method, ["auto", *METHODS])
    chosen = AUTO[kind] if method == "auto" else METHODS[method]
    if chosen.kind != kind:
        fitting = ", ".join(["auto", *(name for name, x in METHODS.items() if x.kind == kind)])
        raise InputError(
            f"{method} is a {chosen.kind} method, which takes {NEEDS[chosen.kind]}; "
            f"the {kind} methods are {fitting}"
        )
    separator: Separator = settings.build(chosen, method, values)
    return separator


def name_of(separator: Separator) -> str:
    """The name that a separator's class has in `METHODS`."""
    return next(name for name, method in METHODS.items() if type(separator) is method)

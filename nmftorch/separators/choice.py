"""Choosing the separator for a request, and handing it its settings."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nmftorch.errors import InputError
from nmftorch.separators import registry
from nmftorch.separators.auto.base import Auto, GuidedAuto
from nmftorch.separators.auto.pipeline import Pipeline
from nmftorch.separators.base import Separator, SourceModel
from nmftorch.separators.settings import names_at
from nmftorch.separators.trained.sparse import SparseNMFSeparator


@dataclass(frozen=True)
class Method:
    """A method by name, and the pipeline around it if it is `auto` or serves `auto`."""

    name: str
    separator: Separator
    pipeline: Pipeline | None

    @classmethod
    def choose(
        cls,
        method: str | Separator,
        settings: Mapping[str, Any],
        models: Sequence[SourceModel],
        *,
        guided: bool,
        background: bool,
        dry: bool,
    ) -> "Method":
        """A model's own method and settings are the defaults."""
        auto: Separator | None = None
        if isinstance(method, Separator):
            if settings:
                raise InputError(f"give {', '.join(settings)} to {type(method).__name__} itself")
            name, separator = type(method).__name__, method
        elif models:
            if guided and method == "auto":
                settings, for_guides = _divided(settings, registry.METHODS[models[0].method])
                auto = registry.create("guided", "auto", for_guides)
            name, separator = _trained(method, settings, models)
        else:
            name = method
            separator = registry.create("guided" if guided else "blind", method, settings)
        only_auto = "--dry" if dry else "--background" if background else ""
        only_auto = only_auto or ("both models and guides" if models and guided else "")
        is_auto = method == "auto" or isinstance(separator, Auto | SparseNMFSeparator)
        if only_auto and not is_auto:
            raise InputError(f"{name} does not take {only_auto}; the method auto does")
        if isinstance(separator, Auto):
            spatial = separator.spatial if isinstance(separator, GuidedAuto) else True
            return cls(name, separator, Pipeline(separator, None, spatial, background, dry))
        if not (only_auto or isinstance(separator, SparseNMFSeparator)):
            return cls(name, separator, None)
        auto = auto or (GuidedAuto if guided else Auto)(solver=getattr(separator, "solver", "auto"))
        assert isinstance(auto, Auto)
        spatial = all(getattr(x, "spatial", True) for x in (auto, separator))
        return cls(name, separator, Pipeline(auto, separator, spatial, background, dry))

    @property
    def settings(self) -> dict[str, Any]:
        """All of them, defaults included."""
        auto = self.pipeline and self.pipeline.settings
        for_guides = dataclasses.asdict(auto) if isinstance(auto, GuidedAuto) else {}
        return for_guides | dataclasses.asdict(self.separator)


def _trained(
    method: str, settings: Mapping[str, Any], models: Sequence[SourceModel]
) -> tuple[str, Separator]:
    for model in models:
        fixed = names_at("training", registry.METHODS[model.method])
        for key in fixed & settings.keys() & model.settings.keys():
            if str(settings[key]) != str(model.settings[key]):
                raise InputError(
                    f"{key} was fixed at {model.settings[key]} in training; train anew"
                )
    if method in ("auto", models[0].method):
        method, settings = models[0].method, {**models[0].settings, **settings}
    return method, registry.create("trained", method, settings)


def _divided(
    settings: Mapping[str, Any], trained: type[Separator]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that the models' method has, and the others. Both get the solver."""
    own = {field.name for field in dataclasses.fields(trained)}
    return (
        {key: value for key, value in settings.items() if key in own},
        {key: value for key, value in settings.items() if key not in own or key == "solver"},
    )

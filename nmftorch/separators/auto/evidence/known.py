"""The sources that the user described, and what models and guides together say of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nmftorch.guides.forecast import is_gate
from nmftorch.guides.guide import Guide
from nmftorch.separators.auto.base import Stems
from nmftorch.separators.base import Mixture, SourceModel
from nmftorch.separators.dictionary import masked_stems
from nmftorch.signal.masks import magnitude, ratio_masks
from nmftorch.signal.stft import Stft

_WINDOW = 0.064
#: The power to which each kind of evidence is raised in their product. At one, what both know
#: would count twice.
_WEIGHT = 0.7
#: Added to a model's masks, so that it cannot silence the only talker whose turn it is.
_DOUBT = 0.02


@dataclass(frozen=True)
class Known:
    """The described sources. A model and a guide of one name are one, as are lips and turns."""

    names: list[str]
    #: The source that each guide describes. The models describe the first sources, in order.
    guided: list[int]

    @classmethod
    def of(cls, models: Sequence[SourceModel], guides: Sequence[Guide]) -> "Known":
        """The models' sources first, and then those that have only a guide."""
        names, guided = [model.name for model in models], list[int]()
        for guide in guides:
            earlier = zip(guided, guides, strict=False)
            taken = {n for n, other in earlier if not _are_lips_and_turns(guide, other)}
            free = [n for n in range(len(names)) if n not in taken]
            same = [n for n in free if guide.name and names[n].casefold() == guide.name.casefold()]
            guided.append(same[0] if same else len(names))
            names += [] if same else [guide.name]
        return cls(names, guided)


def _are_lips_and_turns(one: Guide, other: Guide) -> bool:
    return (one.kind == "lips" and is_gate(other)) or (other.kind == "lips" and is_gate(one))


def remembering(stems_of: Stems, sample: Mixture, stems: Tensor) -> Stems:
    """`stems_of`, but with no second fit of the sample, whose `stems` are known."""

    def remembered(mixture: Mixture) -> Tensor:
        is_sample = mixture._spans == sample._spans and torch.equal(mixture.audio, sample.audio)
        return stems.clone() if is_sample else stems_of(mixture)

    return remembered


def combined(by_models: Tensor, by_guides: Tensor, mixture: Mixture) -> Tensor:
    """The stems that both kinds of evidence agree on: their masks multiply.

    The last of `by_models` stands for all the sources without a model, if there are any. A
    background after the sources of `by_guides` stays as it is.
    """
    stft, sources = Stft.lasting(_WINDOW, mixture.rate), mixture.sources
    spectra = stft(by_guides[:sources])
    modelled = ratio_masks(magnitude(stft(by_models)))
    modelled = modelled[torch.arange(sources).clamp_max(len(modelled) - 1)]
    masks = ratio_masks(ratio_masks(magnitude(spectra)) * (modelled + _DOUBT), _WEIGHT)
    return torch.cat([masked_stems(masks, spectra.sum(0), stft, mixture), by_guides[sources:]])


def above_noise(in_noise: Stems, stems_of: Stems, mixture: Mixture) -> Tensor:
    """The stems of what `in_noise` tells from the noise, and last the background."""
    foreground, background = in_noise(mixture)
    return torch.cat([stems_of(replace(mixture, audio=foreground)), background[None]])

"""Separation with trained priors on the bases, on 80 mel bands."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from nmftorch.errors import InputError
from nmftorch.factorizers.engine.combinations import best_combination
from nmftorch.factorizers.mixtures.gamma import GammaMixture
from nmftorch.factorizers.mixtures.gaussian import GaussianMixture
from nmftorch.factorizers.nonnegative.prior_nmf import PriorNMF
from nmftorch.floors import unit
from nmftorch.separators import settings
from nmftorch.separators.base import Mixture
from nmftorch.separators.dictionary import Dictionary, masked_stems, owners_of
from nmftorch.separators.trained.base import Trained
from nmftorch.signal.masks import ratio_masks
from nmftorch.signal.mel import mel_filters, mel_magnitudes
from nmftorch.signal.stft import Stft

_BANDS = 80
_TOP_RATE = 16_000  # so that models trained at any higher rate have the same bands
_LEAST_ENTRY = 1e-5  # of a spectrum of unit length


@dataclass(frozen=True, kw_only=True)
class MelPrior(Trained):
    """A mixture model of each source's normalised mel spectra; each component is one basis."""

    window: float = settings.window(0.032)
    seconds: float = settings.setting(
        3600.0, "most training sound to use", 1, 1e6, stage="training"
    )
    rank: int = settings.rank(30)
    em_iterations: int = settings.setting(3, "of the mixture model", 1, 10_000, stage="training")

    def transform(self, rate: int) -> Stft:
        return Stft.lasting(self.window, min(rate, _TOP_RATE), 2, "hamming")

    def features(self, spectrum: Tensor, stft: Stft) -> Tensor:
        return mel_magnitudes(spectrum, stft.frequencies(spectrum), _BANDS)

    def separate(self, mixture: Mixture) -> Tensor:
        if len({model.rate for model in mixture.models}) > 1:
            raise InputError(
                "these models were trained at different rates up to 16 kHz, so their bands differ"
            )
        stft, X, bins = self.analyse(mixture)
        own = mixture.models[0].stft
        filters = mel_filters(own.frequencies(X), _BANDS)
        V = self.features(pad(X, (0, 0, 0, own.bins - stft.bins)), own)
        heard = filters[:, bins:].sum(1, keepdim=True) == 0
        masks = ratio_masks(self._strengths(V, heard, mixture))
        spread = (filters * heard)[:, :bins].T
        return masked_stems(ratio_masks(spread @ masks), X, stft, mixture)

    def _strengths(self, V: Tensor, heard: Tensor, mixture: Mixture) -> Tensor:
        """(..., sources, bands, time). Bands that are not `heard` lie above the input's range."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class GaussianPrior(MelPrior):
    """A Gaussian mixture of log spectra."""

    reads: ClassVar[tuple[str, ...]] = "prior-full", "prior-single"
    _diagonal: ClassVar[bool] = False

    floor: float = settings.setting(
        1e-6, "least eigenvalue, over the largest", 1e-12, 1, stage="training"
    )
    pca: int = settings.setting(
        0, "principal axes to train on; 0 is all", 0, _BANDS, stage="training"
    )

    def learn(self, frames: Tensor, real: Tensor, seed: int) -> dict[str, Tensor]:
        model = GaussianMixture(
            self.rank,
            diagonal=self._diagonal,
            floor=self.floor,
            pca=self.pca,
            max_iter=self.em_iterations,
            seed=seed,
            solver=self.solver,
        )
        model.fit(_normalised(frames).log(), mask=real)
        means = model.means - model.means.exp().norm(dim=-1, keepdim=True).log()
        return {"means": means.float(), "whitening": model.whitening.float()}


@dataclass(frozen=True, kw_only=True)
class Adaptive(MelPrior):
    """Maximum a posteriori estimation of the gains and, if `adapt`, of the bases."""

    assumed_if_unsaved: ClassVar[dict[str, Any]] = {"warmup": 0}

    adapt: bool = settings.setting(
        True, "let the bases move under their priors", stage="separation"
    )
    weight: float = settings.setting(10.0, "of the priors", 0, 1e9, stage="separation")
    sparsity: float = settings.setting(
        2.0, "λ, the rate of the gains' prior", 0, 1e6, stage="separation"
    )
    level: float = settings.setting(
        0.05, "mean that the mixture's spectrogram is given", 1e-6, 1e6, stage="separation"
    )
    warmup: int = settings.setting(
        60, "updates of the gains alone, before the iterations", 0, 100_000, stage="separation"
    )
    iterations: int = settings.iterations(60, stage="separation")

    def _estimate(
        self,
        names: tuple[str, str],
        V: Tensor,
        heard: Tensor,
        mixture: Mixture,
        descent: str = "scaled",
    ) -> Tensor:
        """The strengths, under the priors whose parameters the models store by these names."""
        owners = owners_of([len(model.tensors[names[0]]) for model in mixture.models], V)
        priors = {name: torch.cat(self.stored_tensors(mixture, name)) for name in names}
        model = PriorNMF(
            len(owners),
            weight=self.weight / self.level,
            sparsity=self.sparsity,
            adapt=self.adapt,
            warmup=self.warmup,
            descent=descent,
            max_iter=self.iterations,
            seed=mixture.seed,
            solver=self.solver,
        )
        model.fit(V, **priors, mask=None if heard.all() else heard)
        return Dictionary(model.W, owners).strengths(model.H, mixture.sources)


@dataclass(frozen=True, kw_only=True)
class PriorFullSeparator(GaussianPrior, Adaptive):
    """Bases whose logarithms have Gaussian priors with full covariances."""

    descent: str = settings.setting(
        "scaled",
        "the paper's gradient, or one scaled by the curvature",
        among=["plain", "scaled"],
        stage="separation",
    )

    def _strengths(self, V: Tensor, heard: Tensor, mixture: Mixture) -> Tensor:
        return self._estimate(("means", "whitening"), V, heard, mixture, self.descent)


@dataclass(frozen=True, kw_only=True)
class PriorDiagSeparator(PriorFullSeparator):
    """Bases whose logarithms have Gaussian priors with diagonal covariances."""

    reads: ClassVar[tuple[str, ...]] = ("prior-diag",)
    _diagonal: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class PriorGammaSeparator(Adaptive):
    """Bases whose entries have independent gamma priors."""

    reads: ClassVar[tuple[str, ...]] = ("prior-gamma",)

    def learn(self, frames: Tensor, real: Tensor, seed: int) -> dict[str, Tensor]:
        model = GammaMixture(self.rank, max_iter=self.em_iterations, seed=seed, solver=self.solver)
        model.fit(_normalised(frames), mask=real)
        scales = model.scales / (model.shapes * model.scales).norm(dim=-1, keepdim=True)
        return {"shapes": model.shapes.float(), "scales": scales.float()}

    def _strengths(self, V: Tensor, heard: Tensor, mixture: Mixture) -> Tensor:
        return self._estimate(("shapes", "scales"), V, heard, mixture)


@dataclass(frozen=True, kw_only=True)
class PriorSingleSeparator(GaussianPrior):
    """In each frame, the one basis of each source that together fit best."""

    iterations: int = settings.setting(
        10, "for the gains of each combination", 1, 10_000, stage="separation"
    )

    def _strengths(self, V: Tensor, heard: Tensor, mixture: Mixture) -> Tensor:
        bases = [means.exp().T * heard for means in self.stored_tensors(mixture, "means")]
        return best_combination(V * heard, bases, self.iterations)


def _normalised(frames: Tensor) -> Tensor:
    """Frames of unit length, in the double precision that nearly singular covariances need."""
    return unit(frames.double(), -2).clamp_min(_LEAST_ENTRY)

"""Mixture models of the columns of a matrix, fitted by EM from a k-means start."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from nmftorch.arrays import as_float, batched, broadcast, require_axes, require_finite
from nmftorch.errors import require_count
from nmftorch.factorizers.base import Factorizer, State
from nmftorch.factorizers.points import Points, k_means

_LEAST_VARIANCE = 1e-6  # of all the data's, for a component that holds a single point


class MixtureModel(Factorizer[Points]):
    """EM for a family of densities. Its costs are minus the log-likelihood."""

    weights: Tensor

    def __init__(
        self, components: int, *, max_iter: int = 3, tol: float = 0, seed: int = 0
    ) -> None:
        super().__init__(max_iter, tol, seed)
        require_count("components", components)
        self.components = components

    def _points(self, x: Any, mask: Tensor | None) -> tuple[torch.Size, Points]:
        x = as_float("x", x)
        require_axes("x", x, "features", "points")
        require_finite("x", x)
        weights = torch.ones_like(x[..., :1, :])
        if mask is not None:
            weights = broadcast("mask", mask.to(x.device, x.dtype), weights.shape)
        return x.shape[:-2], Points(batched(x, 2), batched(weights, 2))

    def _start(self, points: Points, shares: Tensor) -> State:
        weights = (shares * points.weights).sum(-1) + 1e-12
        return self._maximise(points, shares) | {"weights": weights / weights.sum(-1, keepdim=True)}

    def _step(self, problem: Points, state: State) -> tuple[State, Tensor]:
        joint = self._joint(problem, state)
        return self._start(problem, joint.softmax(1)), _cost_of(joint, problem)

    def _cost(self, problem: Points, state: State) -> Tensor:
        return _cost_of(self._joint(problem, state), problem)

    def _joint(self, points: Points, state: State) -> Tensor:
        return self._log_densities(points.x, state) + state["weights"].log().unsqueeze(-1)

    def _log_densities(self, x: Tensor, state: State) -> Tensor:
        """(batch, components, points)."""
        raise NotImplementedError

    def _maximise(self, points: Points, shares: Tensor) -> State:
        raise NotImplementedError


class GaussianMixture(MixtureModel):
    """Gaussians with full or diagonal covariances, for x of shape (..., features, points).

    Args:
        floor: The least eigenvalue of a covariance, as a share of its largest.
        pca: If not zero, fit on so many principal axes and project back. Along the other axes
            every component gets the variance that the data has there.

    Attributes:
        weights: (..., components). means: (..., components, features).
        whitening: (..., components, features, features): the M with `M Mᵀ = Σ⁻¹`.
    """

    _factors = "weights", "means", "whitening"
    means: Tensor
    whitening: Tensor

    def __init__(
        self,
        components: int,
        *,
        diagonal: bool = False,
        floor: float = 1e-6,
        pca: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(components, **options)
        self.diagonal, self.floor, self.pca = diagonal, floor, pca

    @torch.no_grad()
    def fit(self, x: Tensor, *, mask: Tensor | None = None) -> Self:
        """Learn the mixture. `mask`, (..., 1, points), is false for padding."""
        lead, points = self._points(x, mask)
        reduce = 0 < self.pca < points.x.shape[1]
        if reduce:
            everything = torch.ones_like(points.weights)
            centre = points.means(everything, points.x)
            values, axes = self._eigen(points, everything, centre, diagonal=False)
            rest, kept = (
                (axes * values.rsqrt().unsqueeze(-2))[..., : -self.pca],
                axes[..., -self.pca :],
            )
            points = Points(kept[:, 0].mT @ (points.x - centre.mT), points.weights)
        state = self._start(points, k_means(points, self.components, self.seed))
        state, costs = self._solve(points, state)
        means, whitening = state["means"], state["axes"] * state["values"].rsqrt().unsqueeze(-2)
        if reduce:
            means = centre + means @ kept[:, 0].mT
            whitening = torch.cat([rest.expand(-1, self.components, -1, -1), kept @ whitening], -1)
        self._keep(lead, weights=state["weights"], means=means, whitening=whitening, costs=costs)
        return self

    def _log_densities(self, x: Tensor, state: State) -> Tensor:
        means, values = state["means"], state["values"]
        if self.diagonal:
            offsets = (means * means / values).sum(-1, keepdim=True)
            distances = values.reciprocal() @ x.square() - 2 * (means / values) @ x + offsets
        else:
            whitening = (state["axes"] * values.rsqrt().unsqueeze(-2)).mT
            pairs = zip(whitening.unbind(1), (whitening @ means[..., None]).unbind(1), strict=True)
            distances = torch.stack([(M @ x).sub_(at).square_().sum(1) for M, at in pairs], 1)
        return -(distances + (2 * math.pi * values).log().sum(-1, keepdim=True)) / 2

    def _maximise(self, points: Points, shares: Tensor) -> State:
        means = points.means(shares, points.x)
        values, axes = self._eigen(points, shares, means, self.diagonal)
        return {"means": means, "values": values, "axes": axes}

    def _eigen(
        self, points: Points, shares: Tensor, means: Tensor, diagonal: bool
    ) -> tuple[Tensor, Tensor]:
        """Each component's floored eigenvalues, and its eigenvectors."""
        if diagonal:
            values = points.means(shares, points.x.square()) - means.square()
            axes = torch.ones_like(values).diag_embed()
        else:
            roots, moments = points.normalised(shares).sqrt(), []
            for root, mean in zip(roots.unbind(1), means.unbind(1), strict=True):
                centred = (points.x - mean.unsqueeze(-1)).mul_(root.unsqueeze(1))
                moments.append(centred @ centred.mT)
            values, axes = torch.linalg.eigh(torch.stack(moments, 1))
        least = self.floor * values.amax(-1, keepdim=True)
        return values.maximum(least).maximum(_LEAST_VARIANCE * points.variance()), axes


class GammaMixture(MixtureModel):
    """Components whose features are independent gamma variables, for positive x.

    Attributes:
        weights: (..., components). shapes, scales: (..., components, features).
    """

    _factors = "weights", "shapes", "scales"
    shapes: Tensor
    scales: Tensor

    @torch.no_grad()
    def fit(self, x: Tensor, *, mask: Tensor | None = None) -> Self:
        """Learn the mixture. `mask`, (..., 1, points), is false for padding."""
        lead, points = self._points(x, mask)
        shares = k_means(Points(points.x.log(), points.weights), self.components, self.seed)
        state, costs = self._solve(points, self._start(points, shares))
        self._keep(lead, **state, costs=costs)
        return self

    def _log_densities(self, x: Tensor, state: State) -> Tensor:
        k, scale = state["shapes"], state["scales"]
        volumes = (k.lgamma() + k * scale.log()).sum(-1, keepdim=True)
        return (k - 1) @ x.log() - scale.reciprocal() @ x - volumes

    def _maximise(self, points: Points, shares: Tensor) -> State:
        """The shape solves `log k - ψ(k) = gap`: Minka's approximation, then a Newton step."""
        mean = points.means(shares, points.x)
        gap = (mean.log() - points.means(shares, points.x.log())).clamp_min(1e-4)
        k = (3 - gap + ((gap - 3).square() + 24 * gap).sqrt()) / (12 * gap)
        k = k - (k.log() - k.digamma() - gap) / (1 / k - k.polygamma(1)).clamp_max(-1e-6)
        return {"shapes": k, "scales": mean / k}


def _cost_of(joint: Tensor, points: Points) -> Tensor:
    return -(joint.logsumexp(1, keepdim=True) * points.weights).sum((1, 2))

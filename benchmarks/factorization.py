"""NMF beside scikit-learn and torchnmf."""

import functools
import itertools
import statistics
from collections.abc import Callable
from typing import Any

import torch
from sklearn import decomposition
from torch import Tensor

from benchmarks.harness import Options, compare, isolated, measure
from benchmarks.sounds import spectrogram
from nmftorch import NMF
from nmftorch.kernels.divergence import divergence

SHAPES = (513, 1000, 20), (2049, 1292, 12), (1025, 5000, 64)
NAMES = {0: "IS", 1: "KL", 2: "Euclidean"}
Data = Callable[[Options], Tensor]


def uniform(shape: tuple[int, ...], _: Options) -> Tensor:
    """Data for which only the shape matters."""
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)) + 0.01


def start(V: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """One start for both sides, since luck with local minima would swamp the comparison."""
    generator, size = torch.Generator().manual_seed(1), float(V.mean() / rank) ** 0.5
    shapes = (V.shape[-2], rank), (rank, V.shape[-1])
    W, H = (size * torch.randn(shape, generator=generator).abs() for shape in shapes)
    return W, H


def ours(options: Options, data: Data, rank: int, beta: int, iterations: int) -> Callable[[], Any]:
    """Whole calls of `fit`, with the default solver and the cost of every iteration."""
    V = data(options).to(options.device)
    W, H = (x.to(options.device) for x in start(V, rank))
    return lambda: NMF(rank, beta, max_iter=iterations, tol=0).fit(V, W=W, H=H)


def scikit(
    options: Options, data: Data, rank: int, beta: int, iterations: int, solver: str = "mu"
) -> Callable[[], Any]:
    """A loop over the items, if there are several."""
    V = data(options)
    model = decomposition.NMF(
        rank,
        init="custom",
        solver=solver,
        beta_loss=beta,
        max_iter=iterations,
        tol=0,
        random_state=0,
    )
    items = V.view(-1, *V.shape[-2:]).numpy()
    W, H = (x.numpy() for x in start(V, rank))
    return lambda: [
        (model.fit_transform(x, W=W.copy(), H=H.copy()), model.components_) for x in items
    ]


def torch_peer(
    options: Options, data: Data, rank: int, beta: int, iterations: int
) -> Callable[[], Any]:
    """A loop over the items, if there are several."""
    import torchnmf

    V = data(options).to(options.device)
    items = V.view(-1, *V.shape[-2:])

    def fit(x: Tensor) -> Any:
        return torchnmf.nmf.NMF(x.shape, rank).to(x.device).fit(x, beta, -torch.inf, iterations)

    return lambda: [fit(x) for x in items]


def fits(options: Options) -> None:
    """KL and IS fits at six settings."""
    ratios = []
    for freq, time, rank in SHAPES:
        for beta in 1, 0:
            iterations = 200 if rank < 64 and freq < 1000 else 50
            work = f"{NAMES[beta]} fit, {freq} × {time}, rank {rank}, an iteration"
            ratios.append(
                _race(
                    work, options, functools.partial(uniform, (freq, time)), rank, beta, iterations
                )
            )
    print(f"| Geometric mean of the six | | | | {statistics.geometric_mean(ratios):.1f}× | |")


def batch(options: Options) -> None:
    """Many short clips at once."""
    data = functools.partial(uniform, (64, 513, 189))
    _race("KL, 64 clips of 3 s, rank 20, an iteration", options, data, 20, 1, 100)


def to_cost(options: Options) -> None:
    """The time to the cost that 200 of scikit-learn's multiplicative iterations reach."""
    for beta, (seconds, rank) in itertools.product((1, 0, 2), ((10, 20), (30, 40))):
        ratios = []
        for number in range(3):
            data = functools.partial(spectrogram, number=number, beta=beta, seconds=seconds)
            given = options, data, rank, beta
            needed, needed_by_cd = isolated(_iterations_needed, *given)
            peers = [measure("scikit-learn mu", options, scikit, *given[1:], 200)]
            if needed_by_cd:
                peers.append(
                    measure("scikit-learn cd", options, scikit, *given[1:], needed_by_cd, "cd")
                )
            work = (
                f"{NAMES[beta]} to the cost, sound {number + 1}, {needed or 'over 400'} iterations"
            )
            ratios.append(
                compare(work, measure("", options, ours, *given[1:], needed or 400), *peers)
            )
        title = f"Geometric mean, {NAMES[beta]}, {seconds} s, rank {rank}"
        print(f"| {title} | | | | {statistics.geometric_mean(ratios):.1f}× | |")


def _race(work: str, options: Options, data: Data, rank: int, beta: int, iterations: int) -> float:
    contenders = {"nmftorch": ours, "scikit-learn": scikit, "torchnmf": torch_peer}
    given = data, rank, beta, iterations
    return compare(
        work, *(measure(k, options, x, *given) for k, x in contenders.items()), per=iterations
    )


def _iterations_needed(options: Options, data: Data, rank: int, beta: int) -> tuple[int, int]:
    """Ours, and for the Euclidean cost those of coordinate descent; 0 for none."""
    V = data(options).double()

    def peer_cost(iterations: int, solver: str) -> float:
        ((W, H),) = scikit(options, data, rank, beta, iterations, solver)()
        return float(divergence(V, torch.from_numpy(W @ H).double(), beta).sum())

    target, costs = peer_cost(200, "mu"), ours(options, data, rank, beta, 400)().costs
    by_cd = next((n for n in range(1, 200) if peer_cost(n, "cd") <= target), 0) if beta == 2 else 0
    return (int((costs > target).sum()) + 1 if costs[-1] <= target else 0), by_cd

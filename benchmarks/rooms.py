"""Quality beside pyroomacoustics, in simulated rooms with a microphone for each voice."""

import numpy as np
import torch
from torch import Tensor

import nmftorch
from benchmarks.harness import Options
from nmftorch.datasets import Rooms
from nmftorch.signal.stft import Stft

_ROOMS = 2


def quality(options: Options) -> None:
    """Print a table of mean image SDR."""
    print("\n| Voices | auto | ilrma | fastmnmf | Their ILRMA | Their FastMNMF2 |")
    print("|--:|--:|--:|--:|--:|--:|")
    for sources in 2, 3, 4:
        scores = []
        for entry in Rooms(root=options.speakers, sources=sources, rooms=_ROOMS).entries:
            example = entry.load()
            audio, rate = example.mixture, example.rate
            stems = [
                nmftorch.separate(
                    audio, rate, sources=sources, method=x, device=options.device
                ).stems
                for x in ("auto", "ilrma", "fastmnmf")
            ]
            stems += _peers(audio, rate)
            scored = nmftorch.metrics.bss_eval_images(
                example.images, torch.stack(stems), filter_length=16
            )
            scores.append(scored.sdr.mean(-1))
        print(
            f"| {sources} |",
            " | ".join(f"{x:.1f}" for x in torch.stack(scores).mean(0)),
            "|",
            flush=True,
        )


def _peers(audio: Tensor, rate: int) -> list[Tensor]:
    """The images from 100 iterations of each, with a window of 128 ms."""
    from pyroomacoustics import bss

    stft = Stft.lasting(0.128, rate, 2, "sine")
    X = stft(audio.double()).permute(2, 1, 0).numpy()
    np.random.seed(0)
    _, W = bss.ilrma(X, n_iter=100, proj_back=False, return_filters=True)
    by_ilrma = np.einsum("fcj,fjd,tfd->jcft", np.linalg.inv(W), W, X)
    by_fastmnmf = bss.fastmnmf2(X, n_iter=100, mic_index="all").transpose(3, 0, 2, 1)
    return [
        stft.inverse(torch.from_numpy(x), audio.shape[1]).float() for x in (by_ilrma, by_fastmnmf)
    ]

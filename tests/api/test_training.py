import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import Dataset, IterableDataset

import nmftorch
from nmftorch import InputError, load, train, train_many, write_audio
from nmftorch.datasets import synthesis
from nmftorch.separators import registry
from nmftorch.separators.recording import InMemory
from nmftorch.separators.trained import training
from tests.helpers import RATE, relative_error

QUICK = {"method": "supervised-nmf", "rank": 3, "iterations": 5}
TRAINED = [name for name, method in registry.METHODS.items() if method.kind == "trained"]


def corpus():
    lengths = {"ann": [1, 1.1], "bo": [2], "cy": [0.5, 0.6, 0.9]}
    return {
        name: [synthesis.voice(s, 90 + 40 * n, seed).sound for seed, s in enumerate(seconds)]
        for n, (name, seconds) in enumerate(lengths.items())
    }


@pytest.fixture
def folder(tmp_path):
    for name, clips in corpus().items():
        for number, clip in enumerate(clips):
            write_audio(tmp_path / "corpus" / name / f"{number}.wav", clip, RATE)
    return tmp_path / "corpus"


def assert_same(models, expected):
    assert list(models) == list(expected)
    for name, model in models.items():
        for key, x in model.tensors.items():
            y = expected[name].tensors[key]
            assert (
                relative_error(*((z @ z.mT for z in (x, y)) if key == "whitening" else (x, y)))
                < 1e-3
            )


@pytest.mark.parametrize("method", TRAINED)
def test_one_padded_batch_gives_each_speakers_own_model(method, monkeypatch):
    monkeypatch.setitem(training._MOST_PADDING, "cpu", 1)
    options = {"method": method, "rank": 3, "iterations": 5}
    alone = {name: train(clips, RATE, **options) for name, clips in corpus().items()}
    assert_same(train_many(corpus(), RATE, **options), alone)


class LikeTorchaudio(Dataset):
    def __init__(self):
        self.items = [
            (x[None], RATE, "text", name, 1, 2) for name, clips in corpus().items() for x in clips
        ]

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


class Streamed(IterableDataset):
    def __iter__(self):
        return ((audio, rate, name) for audio, rate, _, name, *_ in LikeTorchaudio().items)


def test_folders_and_data_sets_give_the_same_models(folder):
    expected = train_many(corpus(), RATE, **QUICK)
    for source in folder, LikeTorchaudio(), Streamed():
        assert_same(train_many(source, **QUICK), expected)
    assert train(LikeTorchaudio(), **QUICK).rate == RATE


def test_a_long_corpus_is_sampled_evenly_into_bounded_memory():
    separator = registry.create("trained", "supervised-nmf", {"seconds": 4})
    tones = (
        torch.sin(2 * torch.pi * hertz * torch.arange(RATE) / RATE)
        for hertz in [500] * 20 + [2000] * 20
    )
    frames = training.gather(separator, "", (InMemory(x[None], RATE) for x in tones), 0).values
    assert frames.shape[1] == 250
    assert (frames.argmax(0) == 32).float().mean() == pytest.approx(0.5, abs=0.1)


def test_an_interrupted_run_resumes_but_never_keeps_a_stale_model(folder, tmp_path, monkeypatch):
    output, save = tmp_path / "models", nmftorch.Model.save

    def save_and_stop(model, path):
        save(model, path)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(nmftorch.Model, "save", save_and_stop)
        train_many(folder, output=output, **QUICK)
    (first,) = output.iterdir()
    stamp = first.stat().st_mtime_ns
    assert_same(train_many(folder, output=output, **QUICK), train_many(folder, **QUICK))
    assert first.stat().st_mtime_ns == stamp
    (folder / "cy" / "0.wav").unlink()
    with pytest.raises(InputError, match=r"1 of 3 not trained: .*cy.safetensors exists"):
        train_many(folder, output=output, **QUICK)
    assert_same(
        train_many(folder, output=output, overwrite=True, **QUICK), train_many(folder, **QUICK)
    )


def test_a_silent_speaker_spares_the_rest(tmp_path):
    with pytest.raises(InputError, match="no sound to train mute on"):
        train_many({"mute": torch.zeros(9000), **corpus()}, RATE, output=tmp_path, **QUICK)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["ann", "bo", "cy"]


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_ranks_under_torchrun_match_one_process(folder, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    run = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    run += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    run += ["-m", "nmftorch", "train", folder, "--per-folder", "-o", tmp_path / "models"]
    run += ["--method", "supervised-nmf", "--set", "rank=3", "--set", "iterations=5"]
    subprocess.run(run, check=True, env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, timeout=180)
    models = {path.stem: load(path) for path in sorted(Path(tmp_path / "models").iterdir())}
    assert_same(models, train_many(folder, **QUICK))

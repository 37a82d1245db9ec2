"""`separate` on a folder fits its short clips together, and each file still stands alone."""

import itertools
import json
from pathlib import Path

import pytest

from nmftorch import read_audio, write_audio
from nmftorch.cli import progress
from nmftorch.datasets.mixing import pan
from nmftorch.factorizers import FullRankNMF
from nmftorch.separators.trained.sparse import SparseNMFSeparator
from tests.helpers import RATE, models, relative_error, voices

MODELS = "--model", "low.safetensors", "--model", "high.safetensors"
LENGTHS = {"a": 8000, "c": 7001, "e": 7500}


@pytest.fixture
def fits(command, monkeypatch):
    """Writes clips and models, and gives the leading axes of each sound that is then fitted."""
    Path("in").mkdir()
    for n, (name, length) in enumerate(LENGTHS.items(), 1):
        write_audio(f"in/{name}.wav", voices().sum(0)[9000 * n :][:length], RATE)
    for model in models("auto", iterations=4, rank=4):
        model.save(f"{model.name}.safetensors")
    shapes, apply = [], SparseNMFSeparator.apply

    def watched(separator, mixture, scene):
        shapes.append(tuple(mixture.audio.shape[:-2]))
        return apply(separator, mixture, scene)

    monkeypatch.setattr(SparseNMFSeparator, "apply", watched)
    return shapes


def test_clips_of_unequal_length_are_fitted_at_once_and_as_if_alone(command, fits):
    assert command("separate", "in", *MODELS, "-o", "together")[0] == 0
    assert fits == [(3,)]
    for name in LENGTHS:
        assert command("separate", f"in/{name}.wav", *MODELS, "-o", "alone")[0] == 0
        stems = [read_audio(f"{run}/{name}/low.wav")[0] for run in ("together", "alone")]
        assert relative_error(*stems) < 1e-4


def test_bad_files_are_named_once_and_spare_the_others(command, fits):
    Path("in/b.wav").write_bytes(Path("in/a.wav").read_bytes()[:9000])
    Path("in/d.wav").write_text("no sound")
    write_audio("in/silent.wav", 0 * voices()[0, :8000], RATE)
    write_audio("in/slow.wav", voices().sum(0)[:16_000:2], RATE // 2)
    status, _, errors = command("separate", "in", *MODELS, "-o", "out")
    assert status == 1
    assert [errors.count(x) for x in ("b.wav", "d.wav", "is silent")] == [1, 1, 1]
    assert sorted(x.name for x in Path("out").iterdir()) == [*LENGTHS, "silent", "slow"]
    assert fits == [(3,), ()]


def test_a_clip_whose_stems_exist_is_not_fitted_again(command, fits):
    command("separate", "in/c.wav", *MODELS, "-o", "out")
    assert "--overwrite" in command("separate", "in", *MODELS, "-o", "out")[2]
    assert fits == [(), (2,)]


@pytest.mark.slow
def test_a_folder_says_and_records_of_each_clip_what_it_would_alone(command):
    Path("in").mkdir()
    sounds = voices()[:, 4000:]
    clips = {
        "a": pan(sounds[:, :8000], [20, 70]).sum(0),
        "b": sounds[:, :8000].sum(0).expand(2, -1),
        "c": pan(sounds[:, 8000:16_000], [30, 60]).sum(0),
        "d": 0 * sounds[:, :8000],
    }
    for name, audio in clips.items():
        write_audio(f"in/{name}.wav", audio, RATE)
    options = "--sources", "2", "--set", "iterations=3", "--overwrite", "-o", "out"

    def run(*paths):
        said = [command("separate", path, *options)[1:] for path in paths]
        records = [json.loads(Path(f"out/{name}/separation.json").read_text()) for name in clips]
        lines = [
            [x for x in "".join(text).splitlines() if "--join" not in x]
            for text in zip(*said, strict=True)
        ]
        return lines, [(x["notes"], x["doubts"], x["confidence"]) for x in records]

    together, alone = run("in"), run(*(f"in/{name}.wav" for name in clips))
    assert together == alone
    assert [bool(doubts) for _, doubts, _ in together[1]][:3] == [False, True, False]


def test_the_bar_follows_the_work_on_clips_that_are_fitted_together(command, monkeypatch):
    Path("in").mkdir()
    for n in range(4):
        write_audio(f"in/{n}.wav", pan(voices()[:, 4000 * n :][:, :8000], [20, 70]).sum(0), RATE)
    shown, fit, at_fits = [0.0], FullRankNMF.fit, []
    monkeypatch.setattr(progress.tqdm, "update", lambda _, done: shown.append(done))
    monkeypatch.setattr(
        FullRankNMF, "fit", lambda *x, **y: at_fits.append(shown[-1]) or fit(*x, **y)
    )
    assert command("separate", "in", "--sources", "2", "--set", "iterations=2")[0] == 0
    assert len(at_fits) == 6
    assert all(0.05 < later - earlier < 0.3 for earlier, later in itertools.pairwise(at_fits))
    assert shown == sorted(shown)
    assert shown[-1] == 1

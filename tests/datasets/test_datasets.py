import shutil
from pathlib import Path

import pytest
import torch
from torch.utils.data import Dataset

from nmftorch import InputError, SeparationWarning, datasets, write_audio
from nmftorch.datasets import talkers
from nmftorch.guides.guide import Guide
from tests.helpers import RATE, voices

WITH_FILES = [datasets.Sisec, datasets.Grid, datasets.Talkers, datasets.Eep, datasets.Speakers]


def on_disk(kind, tmp_path):
    stand_in = kind()
    return Path(shutil.copytree(stand_in._scratch.name, tmp_path / "data"))


@pytest.mark.parametrize("kind", [*WITH_FILES, datasets.Rooms, datasets.Synthetic])
def test_without_a_root_the_data_is_synthetic_and_says_so(kind):
    data = kind(limit=2)
    assert isinstance(data, Dataset)
    assert len(list(data)) == 2
    assert data.title.startswith("synthetic")
    example = data[1]
    torch.testing.assert_close(example.mixture, example.images.sum(0))
    assert len(example.names) == len(example.images)
    assert torch.equal(example.mixture, kind(limit=2)[1].mixture)


@pytest.mark.parametrize("kind", WITH_FILES)
def test_a_missing_data_set_says_what_was_expected(kind, tmp_path):
    for root in tmp_path, tmp_path / "absent":
        with pytest.raises(InputError, match="Expected"):
            kind(root=str(root))


def test_partial_data_sets_say_what_was_skipped(tmp_path):
    root = on_disk(datasets.Sisec, tmp_path)
    (root / "dev1_female3_inst_sim_3.wav").unlink()
    with pytest.warns(SeparationWarning, match=r"lacks dev1_female3_inst_sim_3.wav.*dev1.zip"):
        assert [x.group for x in datasets.Sisec(root=str(root)).entries] == ["room speech"]
    with pytest.warns(SeparationWarning, match="P3 vln1"):
        data = datasets.Eep(root=str(on_disk(datasets.Eep, tmp_path / "eep")))
    assert (len(data), data.title) == (2 + 6 + 3, "eep")
    assert "simulated" in data.notes[-1]


def test_grid_never_trains_on_a_test_sentence_or_a_gender_model_on_its_speaker(tmp_path):
    with pytest.warns(SeparationWarning, match="s3, s5"):
        data = datasets.Grid(root=str(on_disk(datasets.Grid, tmp_path)), mixtures=12, sentences=2)
    spoken = {path for entry in data.entries for paths in entry.load.args[2] for path in paths}
    for example in data:
        assert not spoken & {path for clips in example.training["speaker"] for path in clips}
        heard = [{path.parent.name for path in clips} for clips in example.training["gender"]]
        assert heard == [{"s4", "s7"} - {example.names[0]}, {"s1", "s2"} - {example.names[1]}]
        torch.testing.assert_close(*example.images.square().mean((1, 2)))


def test_speakers_mix_the_longest_file_and_train_on_the_rest():
    data = datasets.Speakers(first=["voice205"])
    assert len(data) == 3
    assert [[path.name for path in clips] for clips in data[0].training["speaker"]] == [
        ["1.wav"]
    ] * 2


def test_the_lips_papers_delays():
    images = datasets.Talkers(systems=["delays"])[0].images
    for (left, right), delay in zip(images, (30, 50), strict=True):
        torch.testing.assert_close(right[delay:], left[:-delay], rtol=0, atol=1e-6)


def test_grid_videos_are_joined_into_tracks(tmp_path, monkeypatch):
    for name in "s1/a", "s1/b", "s2/c", "s2/d":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.mpg").touch()
    monkeypatch.setattr(talkers, "read_at", lambda *_: torch.randn(RATE + 300))
    monkeypatch.setattr(talkers, "read_guide", lambda _: Guide(torch.arange(26.0), 25))
    example = datasets.Talkers(root=str(tmp_path), systems=["one channel"])[0]
    assert example.mixture.shape == (1, 2 * RATE)
    assert example.guides[1].values[0].round().tolist() == [*range(25)] * 2


def test_any_folder_of_stems(tmp_path):
    for name, audio in zip(("bass", "voice", "Mixture"), voices(3), strict=True):
        write_audio(tmp_path / "song" / f"{name}.wav", audio, RATE)
    (example,) = datasets.Folder(root=str(tmp_path))
    assert example.names == ["bass", "voice"]
    assert torch.equal(example.mixture[0], voices(3)[2])

import pickle

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from nmftorch import InputError, load
from tests.helpers import models


def small_model():
    return models("supervised-nmf", rank=1, window=0.004, iterations=2)[0]


def test_a_model_comes_back_whole_and_named_after_its_file(tmp_path):
    model = small_model()
    model.save(tmp_path / "new" / "ann.safetensors")
    loaded = load(tmp_path / "new" / "ann.safetensors")
    assert (loaded.name, loaded.method, loaded.rate) == ("ann", "supervised-nmf", 16000)
    assert (loaded.stft, loaded.settings) == (model.stft, model.settings)
    torch.testing.assert_close(loaded.tensors, model.tensors, rtol=0, atol=0)


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(InputError, match=r"cannot write .*m: No space left"):
        small_model().save(tmp_path / "m")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_other_files_are_refused_and_never_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    newer = {"format": "nmftorch", "format_version": "99"}
    for content, cause in [
        (pickle.dumps(Touch()), "not a model file"),
        (safetensors.torch.save({"x": torch.ones(1)}), "not an nmftorch model"),
        (safetensors.torch.save({"x": torch.ones(1)}, newer), "version 99.*upgrade"),
    ]:
        (tmp_path / "m").write_bytes(content)
        with pytest.raises(InputError, match=cause):
            load(tmp_path / "m")
    assert not (tmp_path / "ran").exists()


@given(st.floats(0, 0.999), st.integers(1, 255), st.booleans())
def test_any_damage_is_noticed_or_harmless(tmp_path_factory, where, flip, cut):
    path = tmp_path_factory.mktemp("model") / "m"
    small_model().save(path)
    data = bytearray(path.read_bytes())
    data[int(where * len(data))] ^= flip
    path.write_bytes(data[: int(where * len(data))] if cut else data)
    try:
        loaded = load(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        torch.testing.assert_close(loaded.tensors, small_model().tensors, rtol=0, atol=0)

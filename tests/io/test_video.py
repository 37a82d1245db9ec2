import math
from pathlib import Path

import av
import numpy as np
import pytest

from nmftorch import InputError, read_audio, read_guide
from nmftorch.io import lips
from nmftorch.io.video import pictures

TONE = (0.5 * np.sin(np.arange(32000) * [[0.05], [0.08]])).astype("float32")


def write_media(path, sound=True, video=True):
    with av.open(str(path), "w") as container:
        track = container.add_stream("aac", rate=16000) if sound else None
        if video:
            film = container.add_stream("mpeg4", rate=25, width=64, height=48)
            for _ in range(10):
                picture = av.VideoFrame.from_ndarray(np.zeros((48, 64, 3), "uint8"))
                container.mux(film.encode(picture))
            container.mux(film.encode())
        if sound:
            frame = av.AudioFrame.from_ndarray(TONE, "fltp", "stereo")
            frame.sample_rate, frame.pts = 16000, 0
            container.mux(track.encode(frame) + track.encode())
    return path


@pytest.mark.parametrize(("name", "video"), [("a#1.m4a", False), ("b.mp4", True)])
def test_a_sound_track_is_read_in_step(tmp_path, name, video):
    audio, rate = read_audio(write_media(tmp_path / name, video=video))
    assert rate == 16000
    assert np.abs(audio[:, :32000].numpy() - TONE).mean() < 0.02


def test_pictures_have_times_and_faults_are_named(tmp_path):
    silent = write_media(tmp_path / "x.mp4", sound=False)
    assert [time for time, _ in pictures(silent)] == pytest.approx(np.arange(10) / 25)
    with pytest.raises(InputError, match="has no sound track"):
        read_audio(silent)
    silent.write_bytes(silent.read_bytes()[:200])
    with pytest.raises(InputError, match="truncated, damaged"):
        read_audio(silent)


def test_faces_are_followed_chosen_or_missed(command, monkeypatch):
    Path("talk.mp4").write_text("stands in for a video; the face finder is replaced")
    left, right = (100, 50, 25), (300, 50, 250)

    def film(*frames):
        monkeypatch.setattr(lips, "_faces", lambda _: [(n / 25, x) for n, x in enumerate(frames)])

    film([], [], [])
    assert "no face was found in talk.mp4" in command("lips", "talk.mp4")[2]
    film([left, right], [right], [left], [left, right])
    assert "shows 2 faces" in command("lips", "talk.mp4")[2]
    assert command("lips", "talk.mp4", "--face", 2)[0] == 0
    assert read_guide("talk_lips.csv").values[0].tolist() == pytest.approx(
        [0.1, 0.1, math.nan, 0.1], nan_ok=True
    )


def test_the_real_tracker_finds_no_face_in_the_dark(tmp_path):
    pytest.importorskip("mediapipe", reason="needs the lips extra")
    with pytest.raises(InputError, match="no face was found"):
        read_guide(write_media(tmp_path / "dark.mp4"))

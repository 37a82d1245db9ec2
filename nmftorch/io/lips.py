"""The opening of the lips in a video, from the face mesh that the `lips` extra installs."""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from nmftorch.errors import InputError, import_extra, require_count
from nmftorch.guides.guide import Guide
from nmftorch.guides.sampling import evenly_sampled
from nmftorch.io.video import pictures

#: The mesh's points around the inside of the lips, and at the outer corners of the eyes.
_INNER_LIPS = [
    78,
    191,
    80,
    81,
    82,
    13,
    312,
    311,
    310,
    415,
    308,
    324,
    318,
    402,
    317,
    14,
    87,
    178,
    88,
    95,
]
_EYES = [33, 263]
_MOST_FACES = 6
_FALSE_ALARMS = 0.1  # the share of frames in which a further face may seem to appear

#: Where a face is across the picture, in pixels, its width between the eyes, and its lip area.
Face = tuple[float, float, float]


def track_lips(video: Path, face: int | None = None) -> Guide:
    """The area between the lips over the squared distance of the eyes, NaN where the face is lost.

    `face` chooses among several, counting from 1 at the left.
    """
    if face is not None:
        require_count("face", face, 1, _MOST_FACES)
    frames = list(_faces(video))
    counts = Counter(len(faces) for _, faces in frames if faces)
    if not counts or len(frames) < 2:
        raise InputError(
            f"no face was found in {video}; it must be lit, near and seen from the front"
        )
    usual = max(n for n, seen in counts.items() if seen >= _FALSE_ALARMS * counts.total())
    if face is None and usual > 1:
        raise InputError(
            f"{video} shows {usual} faces; choose one with nmftorch lips --face N, from the left"
        )
    if (face or 1) > usual:
        raise InputError(f"{video} shows {usual} face(s), so there is no face {face}")
    place = next(faces[(face or 1) - 1][0] for _, faces in frames if len(faces) == usual)
    areas = []
    for _, faces in frames:
        if len(faces) == usual:
            chosen = faces[(face or 1) - 1]
        else:  # someone is missing or has appeared, so go by where the speaker last was
            near = [x for x in faces if abs(x[0] - place) < x[1]]
            chosen = min(near, key=lambda x: abs(x[0] - place), default=(place, 1, np.nan))
        place = chosen[0]
        areas.append(chosen[2] / chosen[1] ** 2)
    times = np.array([time for time, _ in frames])
    values, rate = evenly_sampled(times, np.array([areas]))
    return Guide(values, rate, kind="lips", offset=float(times[0]), name=video.stem)


def _faces(video: Path) -> Iterator[tuple[float, list[Face]]]:
    """Each frame's time, and its faces from left to right."""
    with _quiet():
        mesh = import_extra(
            "mediapipe.python.solutions.face_mesh", "lips", f"tracking lips in {video}"
        )
        with mesh.FaceMesh(max_num_faces=_MOST_FACES, refine_landmarks=True) as tracker:
            for time, picture in pictures(video):
                found = tracker.process(picture).multi_face_landmarks or []
                size = picture.shape[1::-1]
                points = (np.array([(p.x, p.y) for p in x.landmark]) * size for x in found)
                yield time, sorted(map(_measure, points))


def _measure(points: np.ndarray) -> Face:
    x, y = points[_INNER_LIPS].T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    return x.mean(), max(float(np.linalg.norm(np.subtract(*points[_EYES]))), 1), area


@contextmanager
def _quiet() -> Iterator[None]:
    """MediaPipe logs its start-up straight to the process's standard error."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("w") as nowhere, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)

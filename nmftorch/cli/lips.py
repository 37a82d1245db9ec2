"""`nmftorch lips`."""

from argparse import Namespace
from pathlib import Path

from nmftorch.cli import console
from nmftorch.io.files import require_file, require_writable
from nmftorch.io.guides import write_lips
from nmftorch.io.lips import track_lips


def run(arguments: Namespace) -> None:
    """Track the lips and write the table."""
    video = require_file(arguments.video)
    output = arguments.output or Path(f"{video.stem}_lips.csv")
    require_writable(output, arguments.overwrite)
    guide = track_lips(video, arguments.face)
    write_lips(output, guide)
    frames, lost = guide.values.shape[1], int(guide.values.isnan().sum())
    console.say(
        f"wrote {output}: {frames} frames at {guide.rate:.4g} a second, {lost} with no face"
    )

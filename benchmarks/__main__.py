"""Prints one table in Markdown. Run it while nothing else does.

Contenders take turns, warm. A ratio is their time over ours: the median round's, and the range.
"""

import argparse
import os
from pathlib import Path

from benchmarks import bleed, factorization, multichannel, rooms, scaling, speech
from benchmarks.harness import HEADER, Options
from nmftorch.arrays import as_device
from nmftorch.errors import InputError, require_choice, require_count

PARTS = {
    "fits": factorization.fits,
    "to-cost": factorization.to_cost,
    "batch": factorization.batch,
    "meetings": speech.meetings,
    "meetings-48k": speech.meetings_at_48_khz,
    "wpe": speech.wpe,
    "debleed": speech.debleed,
    "denoise": speech.denoise,
    "models": multichannel.models,
    "scoring": multichannel.scoring,
    "growth": scaling.growth,
    "training": scaling.training,
    "clips": scaling.clips,
    "efficiency": scaling.efficiency,
    "start-up": scaling.start_up,
    "rooms": rooms.quality,
    "bleed": bleed.quality,
}


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    add("--device", default="cpu", help="for nmftorch and the peers that can use it")
    add("--audio", nargs="+", type=Path, default=[], help="recordings (default: synthetic voices)")
    add("--speakers", metavar="DIR", help="voices for rooms and meetings, a folder for each")
    add("--stems", metavar="DIR", help="sources for the bleed part, a folder for each piece")
    add("--rounds", type=int, default=Options.rounds, help="how often each contender has a turn")
    add("--seconds", type=float, default=Options.seconds, help="for how long a turn is repeated")
    arguments = parser.parse_args()
    try:
        as_device(arguments.device)
        require_count("--rounds", arguments.rounds)
        for part in arguments.parts:
            require_choice("part", part, PARTS)
    except InputError as error:
        parser.error(str(error))
    os.environ.pop("OPENBLAS_CORETYPE", None)  # so that the peers get their best kernels
    chosen = vars(arguments)
    parts, options = chosen.pop("parts") or list(PARTS), Options(**chosen)
    if set(parts) - {"rooms", "bleed"}:  # which print tables of their own
        print(HEADER, flush=True)
    for part in parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()

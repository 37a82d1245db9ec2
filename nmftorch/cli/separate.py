"""`nmftorch separate`."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nmftorch import __version__
from nmftorch.api.separation import stem_names
from nmftorch.cli import clips, console, progress
from nmftorch.cli.evidence import Evidence
from nmftorch.cli.inputs import about
from nmftorch.errors import InputError
from nmftorch.io.audio import AudioFile, find_audio, find_videos
from nmftorch.io.encoding import FORMATS
from nmftorch.io.files import distinct_names
from nmftorch.io.media import media_file, name_of, stem_of
from nmftorch.io.stems import RECORD, StemFolder, stem_folder
from nmftorch.io.tracks import Track, count_tracks, look_like_tracks, open_tracks
from nmftorch.io.turns import write_rttm
from nmftorch.monitor import Log
from nmftorch.separators.activity import ActivityMeter
from nmftorch.separators.auto.evidence.known import Known
from nmftorch.separators.clocks.joined import join
from nmftorch.separators.job import Job
from nmftorch.separators.positions import PositionMeter
from nmftorch.separators.recording import Recording


def run(arguments: Namespace) -> int:
    """Separate each mixture. One that fails spares the rest."""
    mixes = [mix for path in arguments.mixes for mix in _mixes_in(path, arguments.faces)]
    evidence = Evidence(arguments, mixes)
    if not arguments.join and look_like_tracks(mixes):
        console.say(
            "note: each file is split alone; if they are microphones of one event, --join them"
        )
    status, groups = 0, [mixes] if arguments.join else [[mix] for mix in mixes]
    names = distinct_names(stem_of(files[0]) for files in groups)
    targets = [arguments.output / name for name in names]
    ahead = clips.separated_ahead(evidence.common, groups, targets, arguments.overwrite)
    with progress.shared_bar(), contextlib.closing(ahead):
        for ready, files, target in zip(ahead, groups, targets, strict=True):
            try:
                _separate(evidence, files, target, ready, arguments)
            except (InputError, MemoryError, RuntimeError) as error:
                problem = console.explain(error)
                console.complain(problem if len(files) > 1 else about(files[0], problem))
                status = 1
    return status


def findings(names: list[str], log: Log) -> dict[str, Any]:
    """What `separation.json` records of the method's decisions and of its trust in the stems."""
    confidence = {name: round(x, 3) for name, x in zip(names, log.confidence, strict=True)}
    return {"notes": log.decisions, "confidence": confidence, "doubts": log.doubts}


def _mixes_in(path: Path, videos: bool) -> list[Path]:
    """The file, or a folder's recordings apart from stems that an earlier run left in it."""
    if not path.is_dir():
        return [path]
    if videos:
        return find_videos(path)
    return [x for x in find_audio(path) if x.parent == path or not (x.parent / RECORD).exists()]


@contextlib.contextmanager
def _opened(files: list[Path], join: bool) -> Iterator[list[Track]]:
    """All the tracks if they are to be joined, and else the one file's first."""
    if join:
        with open_tracks(files) as tracks:
            yield tracks
        return
    with media_file(mix := files[0]) as media, AudioFile(media, track=0) as recording:
        name = name_of(mix)
        if (count := count_tracks(media)) > 1:
            console.say(f"{name}: took the first of {count} sound tracks; --join takes all")
        yield [Track(recording, media, name, stem_of(mix))]


def _separate(
    evidence: Evidence,
    files: list[Path],
    target: Path,
    ready: clips.Ready | None,
    arguments: Namespace,
) -> None:
    mix = files[0]
    with (
        _opened(files, arguments.join) as tracks,
        stem_folder(target, arguments.overwrite) as folder,
        progress.showing(name_of(mix)) as log,
    ):
        recording: Recording = tracks[0].recording
        if len(tracks) > 1:
            recording = join([track.recording for track in tracks], [x.name for x in tracks])
        FORMATS[arguments.format].require_fit(recording.rate, recording.channels)
        job = evidence.job_for(tracks[0].media, recording.samples / recording.rate)
        names, blocks = ready() if ready else job.run(recording)
        shape = recording.channels, recording.samples
        names, meter = stem_names(names, job.background), ActivityMeter(recording.rate)
        placing = PositionMeter(recording.rate)
        blocks = placing.following(blocks)
        folder.write(
            names, meter.following(blocks) if job.is_blind else blocks, recording.rate, shape
        )
        if job.is_blind:
            turns = meter.turns(names[: len(names) - job.background])
            write_rttm(folder.draft / "turns.rttm", stem_of(mix), turns)
        if arguments.report:
            _report(job, mix, recording, folder, log)
        gain = folder.convert(arguments.format)
        how = {"method": job.method.name, "settings": job.method.settings, "seed": job.seed}
        how |= findings(names, log)
        if positions := placing.positions(names[: len(names) - job.background]):
            how["positions"] = {name: vars(x) for name, x in positions.items()}
        if len(tracks) > 1:
            how["joined"] = [track.name for track in tracks]
        folder.publish({"nmftorch": __version__, "input": name_of(mix), **how, "gain": gain})
    trust = console.confidence(log.confidence, bool(log.doubts))
    stems = ", ".join(path.name for path in folder.files)
    caveat = (
        ""
        if job.method.separator.adds_up or job.background
        else " (they need not add up to the input)"
    )
    console.say(f"{name_of(mix)}: {job.method.name} wrote {stems} to {target}{caveat}; {trust}")


def _report(job: Job, mix: Path, recording: Recording, folder: StemFolder, log: Log) -> None:
    from nmftorch.reports import mixer, page

    names = [path.stem for path in folder.files]
    guide_of = dict(zip(Known.of(job.models, job.guides).guided, job.guides, strict=True))
    guides = [guide_of.get(source) for source in range(len(names))]
    shown = mixer.build(
        recording,
        folder.read,
        names,
        background=job.background,
        guides=guides,
        confidence=log.confidence,
        doubts=log.doubts,
    )
    section = page.Section(
        f"Method: {job.method.name}", page.sentences(log.decisions), mixers=[shown]
    )
    page.write(folder.draft / "report.html", mix.name, [section])

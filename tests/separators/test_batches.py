"""Clips that are fitted together get the stems that they would get alone, for fewer launches."""

import functools

import numpy as np
import pytest
import torch

import nmftorch
from nmftorch import monitor
from nmftorch.datasets.mixing import convolve, echoes, pan
from nmftorch.separators import batches, lockstep
from nmftorch.separators.blind.mel_nmf import MelNMFSeparator
from nmftorch.separators.job import Job
from nmftorch.separators.recording import InMemory
from nmftorch.separators.registry import METHODS
from tests.emulated_cuda import emulated_cuda
from tests.helpers import RATE, models, relative_error, small_request, voices

SAMPLES = 6000
SPATIAL = [name for name in METHODS if METHODS[name].least_channels > 1]
pytestmark = pytest.mark.filterwarnings("ignore::nmftorch.SeparationWarning")


def clips(count, samples=SAMPLES, delay=0):
    """Stereo mixtures of different phrases, at different places and levels."""
    mixtures = []
    for n in range(count):
        images = pan(voices()[:, 5000 * n + 4000 :][:, :samples], [20 + 3 * n, 70 - 2 * n])
        images[0, 1], images[1, 0] = images[0, 1].roll(delay), images[1, 0].roll(delay)
        mixtures.append(images.sum(0) * 5.0**-n)
    return torch.stack(mixtures)


def in_a_room(count, samples=2 * RATE):
    """Stereo mixtures of different phrases, with echoes."""
    audio = convolve(voices(2, 6.0), echoes(2, 2, RATE)).sum(0)
    return torch.stack([audio[:, 5000 * n + 4000 :][:, :samples] * 5.0**-n for n in range(count)])


def mono(count, samples=SAMPLES):
    return clips(count, samples).sum(1, keepdim=True)


def request(name, iterations=4):
    return small_request(name, SAMPLES / RATE, iterations)


class LargestBatch(monitor.Monitor):
    size = 0

    def fitted(self, work, costs):
        self.size = max(self.size, len(costs))


def assert_batch_equals_loop(audio, **keywords):
    with monitor.watching(LargestBatch()) as largest:
        together = nmftorch.separate(audio, RATE, **keywords).stems
    assert largest.size >= len(audio) or keywords.get("method") == "prior-single"  # it has no fit
    for clip, stems in zip(audio, together, strict=True):
        assert relative_error(stems, nmftorch.separate(clip, RATE, **keywords).stems) < 1e-6


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.slow) if x in SPATIAL else x for x in METHODS]
)
def test_a_batch_equals_a_loop(name):
    audio = mono(2) if name == "sparse-nmf" else clips(2)  # or auto's spatial stage would follow
    assert_batch_equals_loop(audio.double(), **request(name))


@pytest.mark.parametrize("name", ["tensor-em", "full-rank", "fastmnmf"])
def test_a_batch_of_delayed_sources_equals_a_loop(name):
    assert_batch_equals_loop(clips(2, delay=5).double(), **request(name))


def test_rounding_does_not_renumber_the_stems_of_a_room():
    first, second, third = voices(3)[:, 4000:28_000]
    audio = torch.stack([first + second + third, first.roll(5) + second.roll(-4) + third.roll(1)])
    gains = torch.tensor([1, 1.1, 1.3, 1.7])[:, None, None]
    stems = nmftorch.separate(audio * gains, RATE, method="binary-mask", sources=3).stems
    for scaled, gain in zip(stems, gains, strict=True):
        assert relative_error(scaled / gain, stems[0]) < 0.5  # swapped stems differ by more than 1


@pytest.mark.parametrize(("count", "sources"), [(2, 2), (2, 3), (1, 2)])
def test_a_batch_equals_a_loop_with_models_and_auto(count, sources):
    known = models("auto", iterations=4, rank=4)[:count]
    assert_batch_equals_loop(mono(3).double(), models=known, sources=sources, iterations=30)


def test_a_batch_of_one_channel_equals_a_loop_with_blind_auto():
    assert_batch_equals_loop(mono(2).double(), sources=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords", [{"sources": 2}, {"sources": 3}, {"sources": 2, "background": True}, {}]
)
@pytest.mark.parametrize("scene", [clips, in_a_room])
def test_a_batch_of_two_channels_equals_a_loop_with_auto(scene, keywords):
    keywords = keywords | {"iterations": 3} if keywords else {"models": models("auto", rank=4)}
    assert_batch_equals_loop(scene(2).double(), **keywords)


@pytest.mark.slow
def test_each_clip_of_a_batch_takes_its_own_decisions():
    panned, room = clips(2, 2 * RATE).double(), in_a_room(2).double()
    copied = panned[0, :1].expand(2, -1)
    audio = torch.stack([panned[0], room[0], copied, 0 * copied, room[1], panned[1]])
    separate = functools.partial(nmftorch.separate, rate=RATE, sources=2, iterations=3)
    together = separate(audio)
    for number, alone in enumerate(map(separate, audio)):
        torch.testing.assert_close(together.stems[number], alone.stems)
        torch.testing.assert_close(together.confidence[number], alone.confidence)
        assert all(f"audio[{number}]: {note}" in together.notes for note in alone.notes)
    assert len({note.split(": ")[1] for note in together.notes}) == 3


def test_a_batch_with_a_background_equals_a_loop():
    known = models("auto", iterations=4, rank=4)[:1]
    assert_batch_equals_loop(mono(2).double(), models=known, sources=2, background=True)


def run_each(audio, method, sources=2, models=(), **settings):
    """The stems of clips of any lengths, or for each that fails its error."""
    job = Job.check(
        method,
        settings,
        sources=sources,
        models=models,
        guides=[],
        background=False,
        dry=False,
        seed=0,
        device=torch.device("cpu"),
    )

    def stems(clip):
        try:
            return torch.cat(list(job.run(InMemory(clip, RATE))[1]), -1)
        except RuntimeError as error:
            return error

    return lockstep.run([functools.partial(stems, clip) for clip in audio])


@pytest.mark.parametrize(
    ("name", "sources"),
    [("mel-nmf", 2), ("supervised-nmf", 2), ("sparse-nmf", 2), ("sparse-nmf", 3), ("ntf", 2)],
)
def test_padding_changes_nothing(name, sources):
    keywords = request(name, iterations=30) | {"sources": sources}
    audio = [x[:, :n] for x, n in zip(mono(3).double(), (5301, 6000, 4864), strict=True)]
    with monitor.watching(LargestBatch()) as largest:
        together = run_each(audio, **keywords)
    assert largest.size == 3
    for clip, stems in zip(audio, together, strict=True):
        assert relative_error(stems, nmftorch.separate(clip, RATE, **keywords).stems) < 1e-6


@pytest.mark.slow
def test_unlike_clips_are_sorted_into_batches_and_come_back_in_order():
    panned, delayed = clips(2).double(), clips(2, delay=5).double()
    copied = panned[0, :1].expand(2, -1)
    audio = [panned[0], delayed[0], 0 * copied, copied, delayed[1], panned[1], panned[1, :, :5000]]
    keywords = request("binary-mask")
    for clip, stems in zip(audio, run_each(audio, **keywords), strict=True):
        torch.testing.assert_close(stems, nmftorch.separate(clip, RATE, **keywords).stems)


def test_a_clip_that_breaks_its_batch_fails_alone():
    class Fussy(MelNMFSeparator):
        def survey(self, mixture):
            if (mixture.audio[..., 0] == 0).any():
                raise RuntimeError("out of memory")
            return super().survey(mixture)

    audio, method = mono(3) + 1e-4, Fussy(iterations=4)
    audio[1, :, 0] = 0
    first, second, third = run_each(audio, method)
    assert str(second) == "out of memory"
    for clip, stems in (audio[0], first), (audio[2], third):
        alone = nmftorch.separate(clip, RATE, sources=2, method=method).stems
        assert torch.equal(stems, alone)


def test_a_separator_may_itself_separate_each_clip_in_its_own_way():
    class ByPolarity(nmftorch.Separator):
        def separate(self, mixture):
            known = both if mixture.audio[0, 0] > 0 else both[::-1]
            return nmftorch.separate(mixture.audio, RATE, models=known).stems

    both, clip = models("auto", iterations=4, rank=4), mono(1)[0].double()
    audio = torch.stack([clip, -clip, clip])
    stems = nmftorch.separate(audio, RATE, sources=2, method=ByPolarity()).stems
    torch.testing.assert_close(stems[1], -stems[0].flip(0))
    torch.testing.assert_close(stems[2], stems[0])


def test_a_batch_takes_only_its_share_of_the_memory(monkeypatch):
    for_one = SAMPLES * MelNMFSeparator()._bytes_per_sample(1, 2)
    monkeypatch.setattr(batches, "free_memory", lambda device: 10 * for_one)
    with monitor.watching(LargestBatch()) as largest:
        stems = nmftorch.separate(mono(5), RATE, **request("mel-nmf")).stems
    assert (largest.size, len(stems)) == (2, 5)


def test_leading_axes_index_the_stems_the_turns_and_the_notes():
    audio = mono(4).view(2, 2, 1, -1).clone()
    audio[1, 0] = 0
    separate = functools.partial(nmftorch.separate, rate=RATE, sources=2)
    result, alone = separate(audio), separate(audio[1, 1])
    assert relative_error(result.stems[1, 1], alone.stems) < 1e-3
    assert result.turns["source_2"][1] == [[], alone.turns["source_2"]]
    assert f"audio[1, 1]: {alone.notes[0]}" in result.notes
    assert separate(audio[0]).notes == alone.notes


def launches(audio, **keywords):
    with emulated_cuda() as gpu:
        nmftorch.separate(audio, RATE, device="cuda", **keywords)
    return gpu.launches.total()


def test_eight_clips_take_at_most_twice_the_launches_of_one_with_models_and_auto():
    known = models("auto", rank=4)
    assert launches(mono(8), models=known) <= 2 * launches(mono(1), models=known)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "count"), [(clips, 2), (in_a_room, 2), (mono, 1), (in_a_room, 0)]
)
def test_eight_clips_take_at_most_twice_the_launches_of_one_in_every_stage_of_auto(scene, count):
    audio, keywords = scene(8), {"models": models("auto", rank=4)[:count], "sources": 2}
    assert launches(audio, **keywords) <= 2 * launches(audio[:1], **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_eight_clips_take_at_most_twice_the_launches_of_one(name):
    """More iterations, as by default, only spread each clip's own launches further."""
    keywords = request(name, iterations=20 if name in SPATIAL else 50)
    clip = (clips if name in SPATIAL else mono)(1)
    eight = clip * torch.linspace(1, 2, 8)[:, None, None]
    assert launches(eight, **keywords) <= 2 * launches(clip, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binary-mask", "fastmnmf"])
def test_eight_clips_with_delays_take_at_most_twice_the_launches_of_one(name):
    audio = clips(1, delay=5) * torch.linspace(1, 2, 8)[:, None, None]
    keywords = request(name) | {"sources": 3}
    assert launches(audio, **keywords) <= 2 * launches(audio[:1], **keywords)


@pytest.mark.parametrize(
    ("audio", "rate", "remedy"),
    [
        (RATE, np.zeros(100), "swap the two arguments"),
        ([np.zeros(100), np.zeros(90)], RATE, "from 90 to 100; cut them"),
        ([torch.zeros(100), torch.zeros(90)], RATE, "from 90 to 100; cut them"),
        (np.zeros(100), np.zeros(100), "one number"),
        ("mix.wav", RATE, "read_audio"),
    ],
)
def test_misplaced_arguments_get_the_remedy(audio, rate, remedy):
    with pytest.raises(nmftorch.InputError, match=remedy):
        nmftorch.separate(audio, rate, sources=2)

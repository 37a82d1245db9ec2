"""Lips in `auto`: what they gain, what they must not lose, and when they are doubted."""

import functools
import warnings
from dataclasses import replace

import pytest
import torch

import nmftorch
from nmftorch import Guide, SeparationWarning, metrics, monitor
from nmftorch.datasets import synthesis
from nmftorch.datasets.mixing import convolve, echoes
from nmftorch.guides.forecast import Forecast
from nmftorch.separators.auto.evidence.known import Known
from nmftorch.signal.smoothing import blur
from tests.helpers import RATE, models, relative_error

SECONDS = 6


@functools.cache
def talkers():
    """Two simulated voices that mostly speak at once, and their lips."""
    both = {"low": synthesis.voice(SECONDS, 110, 3), "high": synthesis.voice(SECONDS, 205, 4)}
    lips = [Guide(x.motion, 100, kind="lips", name=name) for name, x in both.items()]
    return torch.stack([x.sound for x in both.values()]), lips


def separated(mixture, guides, **options):
    """The first channel's stems, and the warnings of guides that do not follow the sound."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SeparationWarning)
        stems = nmftorch.separate(mixture, RATE, guides=guides, **options).stems[:, 0]
    return stems, [str(x.message) for x in caught if "does not follow" in str(x.message)]


def snr(guides, **options):
    truth, _ = talkers()
    return metrics.snr(truth, separated(truth.sum(0), guides, **options)[0]).mean()


def test_right_lips_separate_at_any_gain_and_in_any_unit_without_a_warning():
    truth, lips = talkers()
    stems, doubts = separated(truth.sum(0), lips)
    assert metrics.snr(truth, stems).min() > 8 and not doubts
    rescaled = [replace(x, values=1e-3 * x.values + 5) for x in lips]
    assert relative_error(1e6 * separated(1e-6 * truth.double().sum(0), rescaled)[0], stems) < 0.05


def test_one_clean_talker_is_left_whole_even_while_their_face_is_lost():
    truth, lips = talkers()
    values = lips[0].values.clone()
    values[:, 200:350] = torch.nan
    for guide in lips[0], replace(lips[0], values=values):
        stems, doubts = separated(truth[0], [guide])
        assert metrics.snr(truth[0], stems[0]) > 15 and not doubts


def test_one_face_leaves_the_other_talker_a_stem():
    assert snr(talkers()[1][:1]) > 6


def test_a_lost_face_is_unknown_and_a_still_one_is_silent():
    values = talkers()[1][0].values.clone()
    values[:, 100:250], values[:, 350:550] = torch.nan, 1
    forecast = Forecast.of(Guide(values, 100, kind="lips"), SECONDS)
    lost, still = forecast.chance[forecast.frames(torch.tensor([1.75, 4.6]))]
    assert lost.isnan() and still < 0.01


@pytest.mark.parametrize("make", [torch.rand, torch.ones])
def test_lips_that_say_nothing_leave_about_half_the_mixture(make):
    truth = torch.stack([synthesis.voice(16, pitch, pitch).sound for pitch in (110, 205)])
    guides = [Guide(make(400), 25, kind="lips") for _ in range(2)]
    assert (metrics.snr(truth, separated(truth.sum(0), guides)[0]) - 3).abs().max() < 0.3


def test_a_table_of_beats_taken_for_lips_is_named_in_a_warning():
    truth, lips = talkers()
    beats = Guide(1 + torch.arange(8) / 4, 1.3, name="beats")
    with monitor.watching(monitor.Log()) as log:
        _, doubts = separated(truth.sum(0), [lips[0], beats])
    assert doubts[0] in log.doubts and not log.is_distrusted
    assert len(doubts) == 1 and "the guide 'beats', taken as lips" in doubts[0]


def test_the_lips_of_someone_who_is_not_heard_are_named_in_a_warning():
    heard, other = synthesis.voice(16, 110, 3), synthesis.voice(16, 205, 5)
    guides = [Guide(x.motion, 100, kind="lips") for x in (heard, other)]
    stems, doubts = separated(heard.sound, guides)
    assert len(doubts) == 1 and doubts[0].startswith("guide 2,")
    assert metrics.snr(heard.sound, stems[0]) > 12


@pytest.mark.slow
def test_lips_improve_on_voice_models():
    lips, voices = talkers()[1], models("auto")
    assert snr(lips, models=voices) > max(snr(lips) - 1, snr([], models=voices) + 1)


@pytest.mark.slow
def test_models_that_cannot_tell_the_voices_apart_cost_the_lips_nothing():
    lips, low = talkers()[1], models("auto")[0]
    assert snr(lips, models=[low, replace(low, name="high")]) > snr(lips) - 0.3


def test_only_lips_and_turns_of_one_name_are_one_source():
    low, high = talkers()[1]
    turns = Guide.from_intervals([(0, 4)], name="Low")
    assert Known.of([], [low, high, turns]) == Known(["low", "high"], [0, 1, 0])
    assert Known.of([], [turns, low, low, turns]).guided == [0, 0, 1, 1]
    assert Known.of([], [replace(x, name="") for x in (low, turns)]).guided == [0, 1]


@pytest.mark.parametrize("with_turns", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_turns_silence_lips_that_move_without_a_voice(with_turns):
    truth, lips = talkers()
    truth = torch.stack([truth[0] * (torch.arange(SECONDS * RATE) < 3 * RATE), truth[1]])
    turns = [Guide.from_intervals([(0, end)], name=x) for x, end in (("low", 3), ("high", 6))]
    stems, _ = separated(truth.sum(0), lips + turns[:with_turns])
    assert len(stems) == 2 and metrics.snr(truth, stems).min() > 7
    assert stems[0, 4 * RATE :].norm() < 0.1 * truth[1, 4 * RATE :].norm()


@pytest.mark.parametrize(("rate", "samples"), [(8000, 300), (44100, 9000), (1000, 2000)])
def test_short_sounds_and_other_rates_add_up(rate, samples):
    mixture = torch.randn(samples)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SeparationWarning)
        stems = nmftorch.separate(mixture, rate, guides=[torch.rand(50) + 1]).stems
    torch.testing.assert_close(stems.sum(0)[0], mixture)


def test_a_forecast_has_a_frame_for_each_frame_of_the_sound():
    forecast = Forecast.of(replace(talkers()[1][0], offset=-0.3), SECONDS)
    assert (forecast.frames(torch.arange(300).double() / 62.5).diff() == 1).all()


@pytest.mark.slow
def test_auto_leads_motion_nmcf_with_a_noisy_bow():
    players = [synthesis.strings(8, lowest, seed) for seed, lowest in enumerate((196, 131))]
    truth, noise = torch.stack([x.sound for x in players]), blur(torch.randn(2, 2, 801), 2)
    motion = torch.stack([x.motion for x in players])
    bows = [Guide(x, 100) for x in motion + 0.4 * motion.std(2, keepdim=True) * noise / noise.std()]
    auto, nmcf = (separated(truth.sum(0), bows, method=x)[0] for x in ("auto", "motion-nmcf"))
    assert metrics.snr(truth, auto).mean() > metrics.snr(truth, nmcf).mean()


@pytest.mark.slow
def test_with_two_microphones_lips_name_the_blind_stems():
    truth, lips = talkers()
    images = convolve(truth, echoes(2, 2, RATE))
    blind = separated(images.sum(0), [], sources=2)[0]
    best = max(metrics.snr(images[:, 0], x).mean() for x in (blind, blind.flip(0)))
    for order in [0, 1], [1, 0]:
        stems, _ = separated(images.sum(0), [lips[n] for n in order])
        assert metrics.snr(images[order, 0], stems).mean() > best - 0.1

"""What every registered method promises, whatever it is given."""

import dataclasses

import pytest
import torch

import nmftorch
from nmftorch.datasets import synthesis
from nmftorch.datasets.mixing import pan
from nmftorch.separators.registry import AUTO, METHODS
from tests.helpers import PITCHES, RATE, models, relative_error, voices

ALL = [*METHODS.items(), *(("auto", method) for method in AUTO.values())]
every_method = pytest.mark.parametrize(
    ("name", "method"), ALL, ids=[f"{name}-{method.kind}" for name, method in ALL]
)
pytestmark = pytest.mark.filterwarnings("ignore::nmftorch.SeparationWarning")


def separate(name, method, audio, rate=RATE, **options):
    fields = {field.name for field in dataclasses.fields(method)}
    quick = {key: value for key, value in {"iterations": 4, "rank": 4}.items() if key in fields}
    given = {"sources": 2}
    if method.kind == "trained":
        given = {"models": models(name, **quick)}
    if method.kind == "guided":
        given = {"guides": [synthesis.voice(1.5, p, p).motion for p in PITCHES[:2]]}
    return nmftorch.separate(audio, rate, method=name, **given, **quick, **options).stems


def mixture():
    return pan(voices(2, 1.5), [25, 65]).sum(0)


def assert_sound(stems, audio, method):
    assert (stems.shape, stems.dtype) == ((2, *audio.shape), audio.dtype)
    assert stems.isfinite().all()
    if method.adds_up:
        torch.testing.assert_close(stems.sum(0), audio, rtol=0, atol=1e-5 * audio.abs().max())


@every_method
def test_stems_fit_the_input_and_follow_its_gain(name, method):
    audio, generator = mixture(), torch.get_rng_state()
    stems = separate(name, method, audio)
    assert torch.equal(audio, mixture())
    assert_sound(stems, audio, method)
    assert relative_error(stems[0], stems[1]) > 0.01
    for gain in 1e-20, 3e9:
        assert relative_error(separate(name, method, audio * gain) / gain, stems) < 0.02
    assert torch.equal(generator, torch.get_rng_state())
    assert_sound(separate(name, method, audio.double()), audio.double(), method)


def awkward_inputs():
    x, left = mixture(), mixture()[0]
    spectrum = torch.fft.rfft(x)
    spectrum[:, 2000:] = 0
    yield from (torch.stack([left, gain * left]) for gain in (1, -1, 0))
    yield torch.fft.irfft(spectrum)
    yield x * (torch.arange(x.shape[1]) > 20_000)
    yield torch.cat([x, 0 * x[:1], x[:1]])
    yield from (x + 0.5, 0 * x, 0 * x + 1, x[:, 9000:9001], x[:, 9000:9100])
    yield torch.sin(0.3 * torch.arange(8000)) * torch.tensor([[1.0], [0.5]])


@every_method
def test_awkward_input_gives_finite_stems(name, method):
    for audio in awkward_inputs():
        assert_sound(separate(name, method, audio), audio, method)


@every_method
@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (44100, 3)])
def test_other_rates_and_channel_counts(name, method, rate, channels):
    audio = torch.randn(channels, rate // 2)
    if channels < method.least_channels:
        with pytest.raises(nmftorch.InputError, match="needs at least 2 channels"):
            separate(name, method, audio, rate)
    else:
        assert_sound(separate(name, method, audio, rate), audio, method)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@every_method
def test_on_a_real_gpu(name, method):
    assert_sound(separate(name, method, mixture().cuda()), mixture().cuda(), method)

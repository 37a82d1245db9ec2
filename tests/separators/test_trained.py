import pytest
import torch
from scipy.signal import resample_poly

import nmftorch
from nmftorch import InputError, metrics
from nmftorch.datasets import synthesis
from tests.helpers import RATE, models, voices


def snr(method, **settings):
    result = nmftorch.separate(voices().sum(0), RATE, models=models(method), **settings)
    assert result.names == ["low", "high"]
    return metrics.snr(voices(), result.stems[:, 0]).mean()


@pytest.mark.parametrize(("method", "least"), [("supervised-nmf", 9), ("auto", 9)])
def test_known_voices_come_apart(method, least):
    assert snr(method) > least


@pytest.mark.parametrize("method", ["supervised-nmf", "auto"])
def test_a_source_without_a_model_is_learned_from_the_mixture(method):
    truth = torch.stack([voices()[0], 0.05 * torch.randn(4 * RATE)])
    result = nmftorch.separate(
        truth.sum(0), RATE, models=models(method)[:1], sources=2, free_rank=1
    )
    assert result.names == ["low", "source_2"]
    assert metrics.snr(truth, result.stems[:, 0])[0] > 8
    assert (
        len(nmftorch.separate(truth.sum(0), RATE, models=models(method)[0], sources=3).stems) == 3
    )


@pytest.mark.parametrize("method", ["supervised-nmf", "auto"])
@pytest.mark.parametrize("rate", [8000, 44100])
def test_a_model_works_at_another_rate(method, rate):
    truth = torch.from_numpy(resample_poly(voices(), rate, RATE, axis=-1))
    result = nmftorch.separate(truth.sum(0), rate, models=models(method))
    assert metrics.snr(truth, result.stems[:, 0]).mean() > snr(method) - 1


def test_models_that_do_not_belong_together_are_refused():
    low, high = models("supervised-nmf")[0], models("supervised-nmf", window=0.032, iterations=2)[1]
    with pytest.raises(InputError, match="'high' and the model 'low' were trained with different"):
        nmftorch.separate(voices().sum(0), RATE, models=[low, high])
    with pytest.raises(InputError, match="mel-nmf is a blind method"):
        nmftorch.separate(voices().sum(0), RATE, models=[low], method="mel-nmf")


def test_mel_nmf_tells_timbres_apart():
    truth = torch.stack([synthesis.strings(6, 440, 0).sound, synthesis.drums(6, 0).sound])
    stems = nmftorch.separate(truth.sum(0), RATE, sources=2, method="mel-nmf").stems
    assert metrics.bss_eval_sources(truth, stems[:, 0]).sdr.mean() > 3

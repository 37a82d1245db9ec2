import mir_eval
import numpy as np
import pytest
import torch

from nmftorch import InputError, metrics
from nmftorch.datasets.mixing import pan
from tests.helpers import voices

pytestmark = pytest.mark.filterwarnings("ignore:mir_eval")


def spoiled(references):
    noise = 0.01 * torch.randn(references.shape)
    return (references + 0.3 * references.roll(1, 0) + 0.2 * references.roll(5, -1) + noise).flip(0)


def test_sources_agree_with_mir_eval():
    references = voices(3, 1.5)
    estimates = spoiled(references)
    oracle = mir_eval.separation.bss_eval_sources(
        *(x.double().numpy() for x in (references, estimates))
    )
    np.testing.assert_allclose(metrics.bss_eval_sources(references, estimates), oracle, atol=1e-4)


@pytest.mark.parametrize("panned", [False, True])
def test_images_agree_with_mir_eval(panned):
    references = (pan(voices(2, 1.5), [20, 60]) * 2**15).round() / 2**15
    if not panned:
        references[:, 1] = references[:, 1].roll(700, -1)
    estimates = spoiled(references)
    oracle = mir_eval.separation.bss_eval_images(
        *(x.mT.double().numpy() for x in (references, estimates))
    )
    np.testing.assert_allclose(metrics.bss_eval_images(references, estimates), oracle, atol=1e-3)


def test_a_long_batch_equals_a_loop_at_any_gain():
    references = torch.randn(2, 2, 30_000)
    estimates = references + torch.randn(2, 2, 30_000)
    batch = metrics.bss_eval_sources(references, estimates, filter_length=8)
    alone = metrics.bss_eval_sources(1e-20 * references[1], 1e9 * estimates[1], filter_length=8)
    torch.testing.assert_close([x[1] for x in batch], list(alone), rtol=0, atol=1e-5)
    images = metrics.bss_eval_images(references[:, :, None], estimates[:, :, None], filter_length=8)
    torch.testing.assert_close(
        images.sdr.float(), metrics.snr(references, estimates), rtol=0, atol=1e-4
    )


def test_a_silent_reference_is_undefined_and_spares_the_others():
    references = torch.cat([pan(voices(2, 1), [0, 60]), torch.zeros(1, 2, 16000)])
    estimates = references + 0.01 * torch.randn(references.shape)
    scores = metrics.bss_eval_images(references, estimates[[2, 0, 1]], filter_length=64)
    without = metrics.bss_eval_images(references[:2], estimates[:2], filter_length=64)
    assert scores.permutation.tolist() == [1, 2, 0]
    for ours, theirs in zip(scores[:4], without[:4], strict=True):
        assert ours[2].isnan()
        torch.testing.assert_close(ours[:2], theirs, rtol=0, atol=1e-3)
    for ratio in metrics.snr, metrics.si_sdr:
        assert ratio(references[:, 0], estimates[:, 0]).isnan().tolist() == [False, False, True]


def test_perfect_and_silent_estimates():
    references = voices(2, 1)
    assert (metrics.bss_eval_sources(references, references).sdr > 90).all()
    assert (metrics.bss_eval_sources(references, 0 * references).sdr == -torch.inf).all()
    assert (metrics.snr(references, 0 * references) == 0).all()


def test_ratios_of_known_errors():
    time = torch.arange(1000) * (2 * torch.pi / 100)
    assert metrics.snr(time.sin(), time.sin() + 0.1 * time.cos()) == pytest.approx(20, abs=1e-3)
    assert metrics.si_sdr(time.sin(), 5 * time.sin() + 0.5 * time.cos()) == pytest.approx(
        20, abs=1e-3
    )
    X = torch.randn(4, 5, dtype=torch.cfloat)
    assert metrics.spectrogram_snr(X, 0.9j * X) == pytest.approx(20, abs=1e-3)


def test_mismatches_are_named():
    with pytest.raises(InputError, match=r"\(2, 100\) but estimates are \(2, 99\)"):
        metrics.bss_eval_sources(torch.ones(2, 100), torch.ones(2, 99))
    with pytest.raises(InputError, match="put samples last"):
        metrics.bss_eval_images(torch.ones(2, 16000, 2), torch.ones(2, 16000, 2))

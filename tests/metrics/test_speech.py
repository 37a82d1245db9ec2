import sys

import pystoi
import pytest
import torch

from nmftorch import InputError, metrics
from tests.helpers import RATE, voices


def test_tir_loss_is_the_error_of_level_over_3_db():
    x = voices()[0]
    estimates = x * 10 ** (torch.tensor([[0], [1.5], [-1.5], [9]]) / 20)
    assert metrics.tir_loss(x, estimates, RATE).tolist() == pytest.approx(
        [0, 0.5, 0.5, 1], abs=1e-3
    )
    assert metrics.tir_lesc(x, estimates, RATE).max() < 1e-3  # the spectra keep their shape


def test_scores_worsen_with_interference_and_silence_is_undefined():
    x, other = voices()
    estimates = x + torch.tensor([[0.03], [1]]) * other
    for measure, sign in (metrics.tir_loss, 1), (metrics.tir_lesc, 1), (metrics.stoi, -1):
        assert sign * measure(x, estimates, RATE).diff() > 0.02
        assert measure(0 * x, x, RATE).isnan()
    assert metrics.stoi(x, estimates[1], RATE) == pytest.approx(
        pystoi.stoi(x.numpy(), estimates[1].numpy(), RATE), abs=1e-4
    )
    assert metrics.stoi(x[:99], x[:99], RATE).isnan()


def test_pesq_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pesq", None)
    with pytest.raises(InputError, match="'pesq' extra"):
        metrics.pesq(voices(), voices(), RATE)


def test_pesq_falls_with_interference():
    pytest.importorskip("pesq")
    x, other = voices()
    clean, mixed = metrics.pesq(x, x + torch.tensor([[0], [1]]) * other, RATE)
    assert clean > 4.5 > 2.5 > mixed

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nmftorch.signal.masks import apply_masks, ratio_masks, share_remainder
from nmftorch.signal.mel import mel_filters
from nmftorch.signal.smoothing import smooth
from nmftorch.signal.stft import WINDOWS, Stft


@given(
    st.integers(1, 3000), st.integers(1, 300), st.sampled_from([2, 4, 8]), st.sampled_from(WINDOWS)
)
def test_the_inverse_is_exact_for_any_length(samples, hop, hops, window):
    stft, x = Stft(16000, hop, hops, window), torch.randn(2, 3, samples, dtype=torch.float64)
    torch.testing.assert_close(stft.inverse(stft(x), samples), x, rtol=0, atol=1e-12)


def test_it_is_torchs_transform():
    x = torch.randn(4096)
    window = torch.hann_window(1024)
    expected = torch.stft(x, 1024, 256, window=window, pad_mode="constant", return_complex=True)
    torch.testing.assert_close(Stft.lasting(0.064, 16000)(x), expected)


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 44100, 48000, 192000])
def test_windows_last_the_same_at_any_rate(rate):
    assert Stft.lasting(0.064, rate).size / rate == pytest.approx(0.064, rel=0.05)
    assert Stft.lasting(0.064, 16000).at(rate).size / rate == pytest.approx(0.064, rel=0.003)


def test_mel_filters_are_evenly_spaced_triangles_and_none_is_empty():
    hertz = torch.linspace(0, 8000, 8001, dtype=torch.float64)
    filters = mel_filters(hertz, 20)
    mels = 2595 * torch.log10(1 + hertz[filters.argmax(1)] / 700)
    torch.testing.assert_close(mels, torch.arange(1.0, 21).double() * 2840 / 21, rtol=0, atol=1)
    torch.testing.assert_close(filters.sum(0)[100:7000], torch.ones(6900).double())
    assert mel_filters(torch.linspace(0, 8000, 65), 80).sum(1).min() > 0


def test_masks_keep_the_sum_in_silence_and_above_their_top():
    X, strengths = torch.randn(2, 9, 5, dtype=torch.cfloat), torch.rand(3, 6, 5)
    strengths[..., 0] = 0
    images = apply_masks(ratio_masks(strengths, 2), X)
    torch.testing.assert_close(images.sum(0), X)
    torch.testing.assert_close(share_remainder(0.5 * images, X).sum(0), X)


def test_smoothing_averages_the_neighbours_that_exist():
    assert smooth(torch.tensor([3.0, 0, 0, 6]), 1).tolist() == [1.5, 1, 2, 3]

"""Scores for separated sound. References come first; leading axes are independent problems."""

from nmftorch.metrics.bss_eval import ImageScores, SourceScores, bss_eval_images, bss_eval_sources
from nmftorch.metrics.ratios import si_sdr, snr, spectrogram_snr
from nmftorch.metrics.speech import pesq, stoi, tir_lesc, tir_loss

__all__ = [
    "ImageScores",
    "SourceScores",
    "bss_eval_images",
    "bss_eval_sources",
    "pesq",
    "si_sdr",
    "snr",
    "spectrogram_snr",
    "stoi",
    "tir_lesc",
    "tir_loss",
]

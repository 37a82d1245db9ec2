"""Scores for separated sound. References come first; leading axes are independent problems."""

from nmftorch.metrics.bss_eval import ImageScores, SourceScores, bss_eval_images, bss_eval_sources
from nmftorch.metrics.ratios import si_sdr, snr, spectrogram_snr

__all__ = [
    "ImageScores",
    "SourceScores",
    "bss_eval_images",
    "bss_eval_sources",
    "si_sdr",
    "snr",
    "spectrogram_snr",
]

"""Models of complex spectra with several channels, (..., channels, freq, time)."""

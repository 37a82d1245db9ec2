names: [spectrogram_snr, snr]

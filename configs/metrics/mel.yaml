names: [mel_snr, snr]

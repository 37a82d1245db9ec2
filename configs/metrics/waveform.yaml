names: [snr, si_sdr, sdr]

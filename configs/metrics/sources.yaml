names: [sdr, sir, sar]

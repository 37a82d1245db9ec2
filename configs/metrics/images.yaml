names: [sdr, isr, sir, sar]

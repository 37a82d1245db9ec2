names: [sdr, snr, tir_loss, tir_lesc, stoi]

"""Waveform in, stems out. `registry` lists them for the command line, Hydra and the docs."""

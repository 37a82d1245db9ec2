"""Data sets of mixtures with their sources."""

"""Methods that are given a signal which moves with each source."""

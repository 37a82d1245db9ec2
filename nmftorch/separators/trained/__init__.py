"""Methods that are given a model of each source, learned from that source alone."""

"""Signals that move with a source, and the activations that they predict."""

"""Tracks given all the frames of a span: expectation propagation, and moves that raise the odds."""

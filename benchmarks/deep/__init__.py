"""Targets that no single frame shows, beside the methods that are best for each kind."""

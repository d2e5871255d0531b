"""Radar on its own grids: simulated targets, and real recordings beside CFAR."""

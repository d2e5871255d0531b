"""Four targets in Rice noise, one of which crosses the wrap. The frames are drawn in NumPy."""

import numpy as np

import tiemb_jax as tj

FRAMES = 50
GRIDS = {
    "range-doppler": {"spacing": (10.0, 0.5), "first_centre": (500.0, -8.0), "cells": (96, 32)},
    "polar": {"spacing": (4.0, 10.0), "first_centre": (0.0, 100.0), "cells": (90, 48)},
    "range-doppler-azimuth": {
        "spacing": (10.0, 1.0, 10.0),
        "first_centre": (100.0, -8.0, 0.0),
        "cells": (48, 16, 36),
    },
}
_INTENSITY = 0.01


def _states(kind: str, random: np.random.Generator) -> np.ndarray:
    """[frames, targets, axes, position and velocity]"""
    if kind == "range-doppler":
        middle, speed = random.uniform(850, 1100, (4, 1)), random.uniform(-6, 6, (4, 1))
        pushes = random.normal(0, _INTENSITY**0.5, (FRAMES, 4, 1))
        # The first speeds up through the fold, or slows down through it.
        speed[0], pushes[:, 0] = 7.75, random.choice([-0.06, 0.06])
    else:
        angle, heading = random.uniform(0, 2 * np.pi, (2, 4, 1))
        angle[0], heading[0] = 0, random.choice([-1.5, 1.5])
        middle = random.uniform(280, 420, (4, 1)) * np.c_[np.sin(angle), np.cos(angle)]
        speed = random.uniform(2, 5, (4, 1)) * np.c_[np.sin(heading), np.cos(heading)]
        pushes = random.normal(0, _INTENSITY**0.5, (FRAMES, 4, 2))
    speeds = pushes.cumsum(axis=0)
    speeds += speed - speeds[FRAMES // 2]
    places = speeds.cumsum(axis=0) - speeds / 2
    return np.stack([places + middle - places[FRAMES // 2], speeds], axis=3)


def scene(
    kind: str, seed: int, amplitude: float = 3.5, swerling: int = 0
) -> tuple[np.ndarray, tj.Tracks]:
    """Complex frames with spots one cell wide, and their truth."""
    random, grid = np.random.default_rng(seed), GRIDS[kind]
    states = _states(kind, random)
    places, speeds = states[..., 0], states[..., 1]
    distance = np.linalg.norm(places, axis=2)
    rate, azimuth = (
        (places * speeds).sum(axis=2) / distance,
        np.degrees(np.arctan2(places[..., 0], places[..., -1])),
    )
    seen = (
        [(azimuth, True), (distance, False)]
        if kind == "polar"
        else [(distance, False), (rate, True), (azimuth, True)]
    )
    peaks = np.full((FRAMES, 4), amplitude)
    if swerling:
        peaks *= np.sqrt(random.chisquare(swerling + 1, peaks.shape) / (swerling + 1))
    for (own, wraps), step, first, count in zip(seen, *grid.values(), strict=False):
        away = (own[..., None] - first) / step - np.arange(count)
        away -= wraps * count * np.round(away / count)
        peaks = np.einsum("tn...,tnk->tnk...", peaks, np.exp(-(away**2) / 2))
    frames = peaks.sum(axis=1) + random.normal(size=(FRAMES, *peaks.shape[2:], 2)) @ [1, 1j]
    frame, track = np.indices((FRAMES, 4)).reshape(2, -1)
    columns = dict(zip(("x", "vx", "y", "vy"), states.reshape(4 * FRAMES, -1).T, strict=False))
    return frames.astype(np.complex64), tj.Tracks({"track": track, "frame": frame} | columns)


def true_model(kind: str, amplitude: float = 3.5, swerling: int = 0) -> tj.Model:
    grid = tj.RadarGrid(kind=kind, **GRIDS[kind])
    return tj.Model(
        geometry=grid,
        signal=tj.GaussianSpot(amplitude=amplitude, width=grid.spacing, swerling=swerling),
        noise=tj.RiceNoise(sigma=1.0),
        motion=tj.ConstantVelocity(intensity=_INTENSITY, dimensions=grid.dimensions),
        birth=tj.DataBirth(rate=0.02, initial=4, speed=5.0),
    )


def error(truth: tj.Tracks, tracks: tj.Tracks) -> float:
    """T-GOSPA with a cutoff of 30, which is 3 cells of range, over that of reporting nothing."""
    return tj.score(truth, tracks, cutoff=30, switch_penalty=40).total / (450 * len(truth)) ** 0.5

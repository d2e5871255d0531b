"""The kind and size of the motion, and how often targets come and go."""

import math
from typing import NamedTuple

import numpy as np

from tiemb_jax._calibration.paths import Path
from tiemb_jax._calibration.spots import Spots


class Movement(NamedTuple):
    """In cells and frames, for each axis."""

    steady: bool
    """Whether targets keep their velocity."""
    step: float
    """The deviation of a Brownian step."""
    speed: float
    acceleration: float
    """The intensity of a constant-velocity model."""


def movement_of(spots: Spots) -> Movement:
    """Compare first and second differences of the positions over a few frames.

    The second have twice the variance of the first in a random walk, and none on a straight line.
    """
    # The least error of one frame's position.
    rank, width = len(spots.width), spots.width.prod() ** (1 / len(spots.width))
    energy = (
        max(float(np.median(spots.amplitudes)), 0.1) ** 2 * (math.sqrt(math.pi) * width) ** rank
    )
    error = 2 * width**2 / energy
    steady, speed, bounds, needs = False, spots.step, [], []
    step = spots.step
    for lag in (1, 2, 4, 6):
        first = spots.places[:, lag:] - spots.places[:, :-lag]
        second = first[:, lag:] - first[:, :-lag]
        if np.isfinite(second).sum() < 12:
            break
        moved, turned = _variance(first), _variance(second)
        steady = turned < 0.6 * moved and (lag > 2 or error < 0.1 * moved)
        speed = math.sqrt(moved) / lag
        if lag > 2:
            # Blur and compression hide part of a single step, but not of several.
            step = max(spots.step, math.sqrt(max(moved - error, 0) / lag))
        bounds.append(1.5 * turned / lag**3)
        needs.append(1.5 * (turned - 9 * error) / lag**3)
    acceleration = max(min(bounds, default=spots.step**2), *needs, 1e-5)
    return Movement(steady, step, max(speed, 0.03), acceleration)


def _variance(differences: np.ndarray) -> float:
    """The mean square, but for the few that come from a path's changing target."""
    squares = np.mean(differences**2, axis=-1)
    squares = squares[~np.isnan(squares)]
    return float(np.minimum(squares, 3 * np.quantile(squares, 0.8)).mean())


def population_of(paths: list[Path], frames: int) -> tuple[float, float]:
    """The mean number of targets in a frame, and the share of them that end in one."""
    points = sum(len(path.places) for path in paths)
    ends = sum(int(path.frames[-1] < frames - 1) for path in paths)
    # Paths also break where a target is dim or crosses another, so the count is too high.
    return points / frames, float(np.clip((ends + 1) / (points + 50), 0.005, 0.03))

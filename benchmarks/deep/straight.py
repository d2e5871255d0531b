"""Straight movers, beside exhaustive shift-and-stack."""

import itertools

import numpy as np
from scipy import ndimage

import tiemb_jax as tj
from benchmarks.hard.targets import drawn

SIDE, FRAMES, COUNT, WIDTH, SPEED = 128, 64, 12, 1.5, 0.5
TIME = np.arange(FRAMES) - (FRAMES - 1) / 2


def lines(middles: np.ndarray, velocities: np.ndarray) -> tj.Tracks:
    """The rows, inside the frame, of lines with places (x, y) at the middle time."""
    places = middles + TIME[:, None, None] * velocities
    frame, track = np.nonzero((np.abs(places - (SIDE - 1) / 2) < SIDE / 2).all(axis=2))
    x, y = places[frame, track].T
    return tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})


def movie(seed: int, peak: float) -> tuple[np.ndarray, tj.Tracks]:
    """Unit noise, and movers that stay in view."""
    random = np.random.default_rng(seed)
    middles, velocities = (
        random.uniform(20, SIDE - 21, (COUNT, 2)),
        random.uniform(-SPEED, SPEED, (COUNT, 2)),
    )
    places, ones = middles + TIME[:, None, None] * velocities, np.ones((FRAMES, COUNT))
    frames = drawn(places, peak * ones, WIDTH * ones, SIDE) + random.normal(
        size=(FRAMES, SIDE, SIDE)
    )
    return frames.astype(np.float32), lines(middles, velocities)


def true_model(peak: float) -> tj.Model:
    return tj.Model(
        signal=tj.GaussianSpot(amplitude=peak, width=WIDTH),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.ConstantVelocity(intensity=1e-7, survival=0.9999),
        birth=tj.DataBirth(rate=0.001, initial=COUNT, speed=SPEED / 3**0.5),
    )


def stacked(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best peaks, best first: their scores in deviations, places and velocities.

    Every velocity is tried whose ends differ by a cell from the next one's.
    """
    scores = ndimage.gaussian_filter(frames, (0, WIDTH, WIDTH), mode="constant") * (
        2 * WIDTH * np.pi**0.5 / FRAMES**0.5
    )
    margin, speeds = round(SPEED * FRAMES / 2), np.linspace(-SPEED, SPEED, FRAMES + 1)
    wide = np.pad(scores, [(0, 0), (margin, margin), (margin, margin)]).astype(np.float32)
    best, velocity = np.zeros((SIDE, SIDE), np.float32), np.zeros((SIDE, SIDE, 2))
    for vx, vy in itertools.product(speeds, speeds):
        total = np.zeros_like(best)
        for frame, x, y in zip(
            wide, *(margin + np.rint(v * TIME).astype(int) for v in (vx, vy)), strict=True
        ):
            total += frame[y : y + SIDE, x : x + SIDE]
        velocity[total > best], best = (vx, vy), np.maximum(best, total)
    y, x = np.nonzero((best == ndimage.maximum_filter(best, 7)) & (best > 4))
    order = np.argsort(-best[y, x])
    return best[y, x][order], np.c_[x, y][order], velocity[y, x][order]


def without_echoes(scores: np.ndarray, middles: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """Each peak's score, less what it has from the lines of better ones."""
    places, left = middles + TIME[:, None, None] * velocities, scores.copy()
    for index in range(len(scores)):
        squares = np.square(places[:, index + 1 :] - places[:, index, None]).sum(axis=2)
        if left[index] > 5:
            left[index + 1 :] -= left[index] * np.exp(-squares / (4 * WIDTH**2)).mean(axis=0)
    return left

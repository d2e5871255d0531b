"""Brownian spots, beside the exact smoother of one target that is known to be there."""

import numpy as np
from scipy import ndimage

import tiemb_jax as tj
from benchmarks.hard.targets import drawn

SIDE, FRAMES, WIDTH, STEP = 48, 64, 1.5, 0.5
_FINE = 3


def movie(seed: int, peak: float) -> tuple[np.ndarray, tj.Tracks]:
    """One spot in unit noise."""
    random, ones = np.random.default_rng(seed), np.ones((FRAMES, 1))
    places = random.uniform(16, SIDE - 17, 2) + random.normal(0, STEP, (FRAMES, 1, 2)).cumsum(
        axis=0
    )
    frames = drawn(places, peak * ones, WIDTH * ones, SIDE) + random.normal(
        size=(FRAMES, SIDE, SIDE)
    )
    return frames.astype(np.float32), path(places[:, 0])


def path(places: np.ndarray) -> tj.Tracks:
    return tj.Tracks(
        {
            "track": np.zeros(FRAMES, int),
            "frame": np.arange(FRAMES),
            "x": places[:, 0],
            "y": places[:, 1],
        }
    )


def true_model(peak: float) -> tj.Model:
    return tj.Model(
        signal=tj.GaussianSpot(amplitude=peak, width=WIDTH),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=STEP**2, survival=0.999),
        birth=tj.DataBirth(rate=0.001, initial=1),
    )


def smoothed(frames: np.ndarray, peak: float) -> tj.Tracks:
    """The posterior mean, by the forward and backward passes on thirds of a cell."""
    points = np.arange(_FINE * SIDE) / _FINE
    profiles = np.exp(-((points[:, None] - np.arange(SIDE)) ** 2) / (2 * WIDTH**2))
    energy = np.square(profiles).sum(axis=1)
    ratios = np.exp(peak * profiles @ frames @ profiles.T - peak**2 * np.outer(energy, energy) / 2)

    def predictions(ratios: np.ndarray) -> np.ndarray:
        beliefs = [np.ones(ratios.shape[1:])]
        for ratio in ratios[:-1]:
            moved = ndimage.gaussian_filter(beliefs[-1] * ratio, _FINE * STEP, truncate=6)
            beliefs.append(moved / moved.sum())
        return np.array(beliefs)

    posterior = predictions(ratios) * ratios * predictions(ratios[::-1])[::-1]
    posterior /= posterior.sum(axis=(1, 2), keepdims=True)
    return path(np.c_[posterior.sum(axis=1) @ points, posterior.sum(axis=2) @ points])

"""Simulated movies of moving spots, made without the package's own simulator."""

import numpy as np

import tiemb_jax as tj


def spot_movie(
    seed: int = 0,
    *,
    shape: tuple[int, ...] = (60, 128, 128),
    count: int = 24,
    width: float | tuple[float, ...] = 1.5,
    peak: float = 1.5,
    spread: float = 0.0,
    step: float = 0.7,
    speed: float = 0.0,
) -> tuple[np.ndarray, tj.Tracks]:
    """Frames with no noise, and their truth. Some spots come late, and some go early.

    Each walks by `step` per axis, on top of a steady velocity of deviation `speed`. Amplitudes
    are log-normal around `peak`. Widths list x first. The frames may have one to three axes.
    """
    random, length, size = np.random.default_rng(seed), shape[0], np.array(shape[:0:-1])
    frames, table = np.zeros(shape), [np.zeros((0, 2 + len(size)))]
    widths = np.broadcast_to(width, len(size))
    for track in range(count):
        first = random.integers(length // 2 + 1) * (random.random() < 0.5)
        last = length - random.integers(length // 3 + 1) * (random.random() < 0.5)
        moves = random.normal(random.normal(0, speed, len(size)), step, (last - first, len(size)))
        places = random.uniform(0.1, 0.9, len(size)) * size + np.cumsum(moves, axis=0)
        inside = ((places >= 0) & (places <= size - 1)).all(axis=1)
        places = places[np.logical_and.accumulate(inside)]
        spots = np.full(len(places), peak * random.lognormal(0, spread))
        for axis in reversed(range(len(size))):
            profile = np.exp(
                -((np.arange(size[axis]) - places[:, [axis]]) ** 2) / (2 * widths[axis] ** 2)
            )
            spots = np.einsum("t...,tc->t...c", spots, profile)
        times = first + np.arange(len(places))
        frames[times] += spots
        table.append(np.column_stack([np.full(len(times), track), times, places]))
    return frames, tj.Tracks(
        dict(zip(("track", "frame", *"xyz"), np.vstack(table).T, strict=False))
    )


def noisy(signal: np.ndarray, seed: int = 0, *, slope: float = 0, drift: float = 0) -> np.ndarray:
    """Unit Gaussian noise on a level of 10 that rises by `slope` across and `drift` over time."""
    time, y, x = np.ix_(*(np.linspace(0, 1, size) for size in signal.shape))
    background = 10 + slope * (0.7 * x + 0.3 * y**2) + drift * time * (1 + 0.3 * y)
    noise = np.random.default_rng([seed, 1]).standard_normal(signal.shape)
    return (signal + background + noise).astype(np.float32)

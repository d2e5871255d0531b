"""Writes sky.npy: 30 exposures of a drifting star field, which two faint objects cross."""

import numpy as np

random = np.random.default_rng(0)
y, x = np.indices((96, 96))


def spots(places: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    squares = (x[..., None] - places[:, 0]) ** 2 + (y[..., None] - places[:, 1]) ** 2
    return np.exp(-squares / (2 * 1.4**2)) @ peaks


stars, peaks = random.uniform(-4, 100, (70, 2)), 15 * random.pareto(1.2, 70).clip(0, 60) + 10
starts, velocities = np.array([[15, 20], [75, 80]]), np.array([[1.6, 0.7], [-0.6, -1.3]])
frames = []
for number in range(30):
    drift = number * np.array([0.08, -0.05]) + random.normal(0, 0.2, 2)
    movers = spots(starts + number * velocities + drift, np.array([20.0, 16.0]))
    frames.append(random.poisson(100 + spots(stars + drift, peaks) + movers))
np.save("sky.npy", np.array(frames, "uint16"))

"""The example of Salmond and Birch (2001), beside a Bernoulli particle filter."""

import numpy as np

import tiemb_jax as tj

SIDE, FRAMES, WIDTH, PEAK = 20, 30, 0.7, 2**0.5
PRESENT, INTENSITY, BIRTH, SURVIVAL, SPEED = range(7, 22), 0.001, 0.05, 0.95, 3**-0.5
PARTICLES = 15_000
_STEP = (
    np.array([[1, 1], [0, 1]]),
    np.linalg.cholesky(INTENSITY * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])),
)


def _moved(states: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """States are [..., axes, position and velocity]."""
    return states @ _STEP[0].T + random.normal(size=states.shape) @ _STEP[1].T


def _profiles(places: np.ndarray) -> np.ndarray:
    return np.exp(-((places[..., None] - np.arange(SIDE)) ** 2) / (2 * WIDTH**2))


def movie(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Frames with unit noise, and the target's place in each, or NaN."""
    random, places = np.random.default_rng(seed), np.full((FRAMES, 2), np.nan)
    frames, state = random.normal(size=(FRAMES, SIDE, SIDE)), np.array([[4.2, 0.45], [7.2, 0.25]])
    for frame in PRESENT:
        frames[frame] += PEAK * np.outer(*_profiles(state[::-1, 0]))
        places[frame], state = state[:, 0], _moved(state, random)
    return frames.astype(np.float32), places


def true_model() -> tj.Model:
    return tj.Model(
        signal=tj.GaussianSpot(amplitude=PEAK, width=WIDTH),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.ConstantVelocity(intensity=INTENSITY, survival=SURVIVAL),
        birth=tj.DataBirth(rate=BIRTH, initial=BIRTH, speed=SPEED),
    )


def particle_filter(frames: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The probability of a target after each frame, and the median of its place."""
    random, existence, rows = np.random.default_rng([seed, 1]), 0.0, []
    states = np.zeros((PARTICLES, 2, 2))
    for frame in frames:
        born = np.stack(
            [
                random.uniform(-0.5, SIDE - 0.5, (PARTICLES, 2)),
                random.normal(0, SPEED, (PARTICLES, 2)),
            ],
            axis=2,
        )
        states = np.concatenate([_moved(states, random), born])
        weights = np.repeat([SURVIVAL * existence, BIRTH * (1 - existence)], PARTICLES) / PARTICLES
        weights *= (np.abs(states[:, :, 0] - (SIDE - 1) / 2) < SIDE / 2 + WIDTH).all(axis=1)
        absent, (x, y) = 1 - weights.sum(), _profiles(states[:, :, 0].T)
        energy = np.square(x).sum(axis=1) * np.square(y).sum(axis=1)
        weights *= np.exp(PEAK * ((y @ frame) * x).sum(axis=1) - PEAK**2 * energy / 2)
        existence = weights.sum() / (weights.sum() + absent)
        marks = (np.arange(PARTICLES) + random.random()) / PARTICLES * weights.sum()
        states = states[np.searchsorted(np.cumsum(weights)[:-1], marks)]
        rows.append([existence, *np.median(states[:, :, 0], axis=0)])
    return np.array(rows)[:, 0], np.array(rows)[:, 1:]


def tally(truth: np.ndarray, frames: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The share of the true states that have an estimate within 2 cells, and the others."""
    found = len(np.unique(frames[np.linalg.norm(places - truth[frames], axis=1) < 2]))
    return np.array([found / len(PRESENT), len(frames) - found])

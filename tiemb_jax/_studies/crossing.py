"""The paper's radar scenario: four targets that meet in the middle of 12 × 12 cells."""

import numpy as np

from tiemb_jax._files.tracks import Tracks, joined
from tiemb_jax._models.birth import BirthComponent, FixedBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._models.motion import ConstantVelocity
from tiemb_jax._models.noise import RiceNoise
from tiemb_jax._models.settings import Filter
from tiemb_jax._models.signal import GaussianSpot

FRAMES = 80
_MEETING = 39
_INTENSITY = 0.25
# First frame, last frame and place of birth, from the paper's figure and its informative birth.
_TARGETS = ((2, 73, (-35, -5)), (15, 63, (-20, 45)), (16, 56, (-25, -50)), (19, 63, (-20, 45)))


def crossing_model() -> Model:
    """The paper's model with its broad birth, for all trajectories."""
    birth = BirthComponent(
        probability=1e-6, mean=np.zeros(4), variance=np.array([200.0, 10.0, 200.0, 10.0])
    )
    return Model(
        geometry=Grid(cells=(12, 12), spacing=np.full(2, 10.0), first_centre=np.full(2, -55.0)),
        signal=GaussianSpot(amplitude=10.0, width=10.0),
        noise=RiceNoise(sigma=2.0),
        motion=ConstantVelocity(intensity=_INTENSITY, survival=0.99),
        birth=FixedBirth(components=(birth,)),
        filter=Filter(),
    )


def crossing_truth(seed: int = 0) -> Tracks:
    """Trajectories drawn to the paper's description; its own are not published.

    Each follows the motion model, given that it starts near its place of birth, is within a metre
    or so of the middle and nearly still at the meeting, and stays over the cells.
    """
    random, parts = np.random.default_rng(seed), []
    for number, (first, last, place) in enumerate(_TARGETS):
        while True:
            x, y = (_one_axis(random, last - first + 1, _MEETING - first, p) for p in place)
            if np.abs([x[:, 0], y[:, 0]]).max() < 57:
                break
        frame = np.arange(first, last + 1)
        states = {"x": x[:, 0], "y": y[:, 0], "vx": x[:, 1], "vy": y[:, 1]}
        parts.append(Tracks({"track": np.full_like(frame, number), "frame": frame} | states))
    return joined(parts)


def _one_axis(random: np.random.Generator, length: int, meeting: int, place: float) -> np.ndarray:
    """Positions and velocities [length, 2], as a linear map of conditioned standard normals."""
    transition = np.array([[1.0, 1.0], [0.0, 1.0]])
    root = np.linalg.cholesky(_INTENSITY * np.array([[1 / 3, 1 / 2], [1 / 2, 1]]))
    effect = np.zeros((length, 2, 2 * length))
    effect[0, :, :2] = np.diag([2.0, 10**0.5])
    for k in range(1, length):
        effect[k] = transition @ effect[k - 1]
        effect[k, :, 2 * k : 2 * k + 2] = root
    mean, draws = np.array([place, 0.0]), random.standard_normal(2 * length)
    wanted = random.normal(0, [1.0, 0.3]) - mean
    draws += np.linalg.pinv(effect[meeting]) @ (wanted - effect[meeting] @ draws)
    return mean + effect @ draws

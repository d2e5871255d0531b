"""The demo's movie: spots that the eye cannot find in any one frame."""

import numpy as np

from tiemb_jax._files.tracks import Tracks, joined
from tiemb_jax._models.background import Background
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model
from tiemb_jax._models.motion import ConstantVelocity
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._models.settings import Metric
from tiemb_jax._models.signal import GaussianSpot

# First frame, last frame, x, y, heading in degrees, speed, and turn in degrees for each frame.
_TARGETS = (
    (0, 79, 8, 14, 20, 0.85, 0.6),
    (0, 69, 70, 8, 110, 0.8, 0.5),
    (0, 79, 20, 70, -20, 0.75, -0.7),
    (12, 79, 10, 56, -80, 0.7, 1.2),
    (20, 79, 72, 72, 190, 0.7, -0.4),
    (0, 54, 50, 6, 170, 0.6, 0.1),
)


def dim_model() -> Model:
    """The camera and the targets that the movie is drawn from."""
    return Model(
        geometry=Grid(cells=(80, 80)),
        signal=GaussianSpot(amplitude=13.0, width=1.5),
        noise=GaussianNoise(sigma=10.0),
        motion=ConstantVelocity(intensity=0.002),
        birth=DataBirth(rate=0.03, initial=4.0, speed=0.6),
        background=Background(method="constant", level=100.0),
        score=Metric(cutoff=3.0),
    )


def dim_truth() -> Tracks:
    """Arcs, some of which cross. Some begin late and some end early."""
    parts = []
    for number, (first, last, x, y, heading, speed, turn) in enumerate(_TARGETS):
        frame = np.arange(first, last + 1)
        velocity = speed * np.exp(1j * np.radians(heading + turn * (frame - first)))
        place = x + 1j * y + np.cumsum(velocity)
        states = {"x": place.real, "y": place.imag, "vx": velocity.real, "vy": velocity.imag}
        parts.append(Tracks({"track": np.full_like(frame, number), "frame": frame} | states))
    return joined(parts)

"""What targets are like, in cells, periods and the frames' own values."""

import math
from typing import NamedTuple

import numpy as np

BRIGHTNESS, SIZE, FLATNESS = range(3)
"""The first of a spot's traits. Its stretches follow. All are logarithms.

Brightness is that of the root of the spot's energy, which noise does not confuse with its size.
"""
LASTING = 2
"""So many traits belong to a target. The rest are new in each frame."""

STILL, DIFFUSING, CARRIED, TURNING = range(4)

STRANGERS = 0.01
"""The share of targets, and of changes, that the population does not describe."""

# A stranger's lasting traits are uniform over ranges of these lengths.
_RANGES = np.array([7.0, 2.0])


class _Least(NamedTuple):
    """No targets are more alike, or steadier, than this. See `Population`."""

    spread: tuple[float, float] = 0.12**2, 0.06**2
    drift: tuple[float, float] = 0.02**2, 0.007**2
    flicker: tuple[float, ...] = 0.05**2, 0.03**2, 0.02**2, *(0.03**2,) * 5
    mismatch: float = 0.03
    intensity: float = 1e-4
    flashes: float = 1e-30
    blinking: tuple[float, float] = 0.002, 0.4


LEAST = _Least()


class Movement(NamedTuple):
    """Modes of motion. Each array has a value for each."""

    shares: np.ndarray
    intensity: np.ndarray
    """The variance of a random step along each axis."""
    acceleration: np.ndarray
    """The variance that the velocity gains in a period, or NaN in a mode that has none."""
    speed: float
    """The deviation of the velocity along each axis."""
    switching: float
    """The chance that the mode is drawn again in a period."""

    def only(self, modes: np.ndarray | list[int]) -> "Movement":
        """Some of the modes."""
        shares = self.shares[modes] / self.shares[modes].sum()
        return Movement(shares, self.intensity[modes], self.acceleration[modes], *self[3:])


class Population(NamedTuple):
    """Arrays have a value for each trait, and hold variances."""

    signs: tuple[int, ...]
    mean: np.ndarray
    spread: np.ndarray
    """Between targets, of the lasting traits."""
    drift: np.ndarray
    """What the lasting traits gain in a period."""
    flicker: np.ndarray
    """What is new in each frame."""
    halo: np.ndarray
    shot: float
    mismatch: float
    movement: Movement
    blinking: tuple[float, float]
    """The chance of going dark in a frame, and that of coming back."""
    ending: float
    density: float
    """Targets in a cell."""
    flashes: float
    """Those in a cell that last for one frame."""

    @property
    def width(self) -> float:
        return math.exp(self.mean[SIZE])

    @property
    def variance(self) -> np.ndarray:
        """Of each trait of a spot of which nothing is known."""
        return self.flicker + np.pad(self.spread, (0, len(self.flicker) - LASTING))

    def density_of(self, traits: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Of each lasting trait [..., 2], measured with some variance."""
        usual = normal(traits - self.mean[:LASTING], variance + self.spread)
        return usual + STRANGERS / np.sqrt(_RANGES**2 + 2 * np.pi * variance)

    def log_density(self, traits: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The logarithm of `density_of`."""
        return np.log(self.density_of(traits, variance))

    def log_gap(self, frames: np.ndarray) -> np.ndarray:
        """The chance that a lit target is next lit so many frames later."""
        off, on = self.blinking
        dark = math.log(off * on) + (frames - 2) * math.log1p(-on)
        return np.where(frames > 1, dark, math.log1p(-off)) + frames * math.log1p(-self.ending)


def normal(offset: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A Gaussian density. It stops short of subnormal numbers, which are slow."""
    return np.exp(-np.minimum(offset**2 / variance, 200) / 2) / np.sqrt(2 * np.pi * variance)


def log_normal(offset: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The logarithm of a Gaussian density."""
    return -(offset**2 / variance + np.log(2 * np.pi * variance)) / 2

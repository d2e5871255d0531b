"""The parts of a spot's shape, for NumPy and for JAX alike."""

from typing import Any

import numpy as np

HALO_RADII = (3.5, 5.25, 7.0)
"""In widths of the spot. Each ring is a Gaussian in the radius, one width wide."""


def shells(squares: Any, xp: Any) -> list[Any]:
    """Each ring at some squared radii."""
    radii = xp.sqrt(squares)
    return [xp.exp(-xp.minimum((radii - radius) ** 2 / 2, 20)) for radius in HALO_RADII]


def correlations(skew: Any, xp: Any) -> Any:
    """The matrix with ones on its diagonal and `skew` beside it: xy, and then xz and yz."""
    order = np.array([[0, 1], [1, 0]] if len(skew) == 1 else [[0, 1, 2], [1, 0, 3], [2, 3, 0]])
    return xp.concatenate([xp.ones(1, skew.dtype), skew])[order]

"""The light of the spots that were marked, so that the scene can be measured under them."""

import itertools

import numpy as np
from scipy import ndimage

from tiemb_jax._background.images import blurred, cells_where, local_mean, space_of, zeroed
from tiemb_jax._maths.threads import framewise


@framewise
def spot_light(left: np.ndarray, marks: np.ndarray, scores: np.ndarray, width: float) -> np.ndarray:
    """Frames with a Gaussian spot at each marked peak of the `scores`, less any pedestal."""
    rank, left = left.ndim - 1, zeroed(left)
    band = blurred(left, width, "reflect")
    band -= blurred(band, 1.5 * width, "reflect")
    band /= 2 ** (-rank / 2) - 4.25 ** (-rank / 2)
    height = np.sign(scores) * band
    summits = marks & (height > 0)
    summits[..., 1:] &= height[..., 1:] >= height[..., :-1]
    summits[..., :-1] &= height[..., :-1] >= height[..., 1:]
    places = cells_where(summits)
    last = np.array(left.shape) - 1

    def beside(move: np.ndarray) -> np.ndarray:
        return height[*np.clip(places + move, 0, last).T]

    for move in itertools.product([0], *[(-1, 0, 1)] * rank):
        places = places[height[*places.T] >= beside(np.array(move))]
    top, offsets = height[*places.T], []
    for axis in np.eye(left.ndim, dtype=int)[1:]:
        low, high = beside(-axis), beside(axis)
        offsets.append((high - low) / np.maximum(4 * top - 2 * low - 2 * high, 1e-30))
    corners, shares = np.divmod(places + np.column_stack([0 * top, *offsets]), 1)
    points = np.zeros_like(left)
    for move in itertools.product([0], *[(0, 1)] * rank):
        share = np.where(move, shares, 1 - shares).prod(axis=1)
        cells = np.clip(corners.astype(int) + move, 0, last)
        np.add.at(points, tuple(cells.T), share * band[*places.T])
    return blurred(points, (width**2 - 1 / 6) ** 0.5) * np.float32(
        (2 * np.pi * width**2) ** (rank / 2)
    )


def without_imprint(scene: np.ndarray, light: np.ndarray, width: float) -> np.ndarray:
    """The scene less that multiple of the spots' mean `light` which leaves it smoothest.

    Where a spot hardly moves, the frames cannot tell its light from the scene's.
    """
    fine = blurred(np.stack([scene, light]), 0.8 * width, "reflect")
    for _ in range(2):
        bends = (ndimage.correlate1d(fine, [1, -2, 1], axis) for axis in space_of(fine))
        fine = np.sum(list(bends), axis=0)
    products = np.stack([fine[0] * fine[1], fine[1] ** 2, fine[0] ** 2])
    both, own, rough = local_mean(products, np.ones(()), 2 * width)
    return scene - light * np.clip(both / (own + 0.1 * rough + 1e-30), -1, 2)

"""The light of the spots that were marked, so that the scene can be measured under them."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.filters import blurred, clipped, known, laplacian
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.stacks import Stack, cellwise


@cellwise
def _summits(band: Near, marks: Array, scores: Array) -> Array:
    sign, moves = jnp.sign(scores), itertools.product((-1, 0, 1), repeat=len(band.shape))
    around = functools.reduce(jnp.maximum, (sign * band.beside(move, 0) for move in moves))
    return jnp.where((marks > 0) & (sign * band.here >= jnp.maximum(around, 0)), band.here, 0)


@cellwise
def _offsets(band: Near, summits: Array, *, axis: int) -> Array:
    low, high = (band.along(axis, move, summits) for move in (-1, 1))
    bend = 4 * summits - 2 * low - 2 * high
    return jnp.where(bend * summits > 0, jnp.clip((high - low) / bend, -0.5, 0.5), 0)


@cellwise
def _points(summits: Near, offsets: list[Near]) -> Array:
    """Each summit, shared with the cells beside it as quadratic interpolation would."""
    result = summits.here
    for axis, own in enumerate(offsets):
        result -= summits.here * own.here**2
        for move in (-1, 1):
            offset = own.along(axis, move, 0)
            result += summits.along(axis, move, 0) * offset * (offset - move) / 2
    return result


def spot_light(left: Stack, marks: Stack, scores: Stack, width: float) -> Stack:
    """Frames with a Gaussian spot at each marked peak of the `scores`, less any pedestal."""
    rank, band = left.rank, blurred(known(left, 0), width, closed=True)
    band = band - blurred(band, 1.5 * width, closed=True)
    summits = _summits(band, marks, scores)
    points = _points(summits, [_offsets(band, summits, axis=axis) for axis in range(rank)])
    height = (2 * np.pi * width**2) ** (rank / 2) / (2 ** (-rank / 2) - 4.25 ** (-rank / 2))
    return blurred(points, width) * height


def without_imprint(scene: Stack, light: Stack, width: float) -> Stack:
    """The scene less that multiple of the spots' mean `light` which leaves it smoothest.

    Where a spot hardly moves, the frames cannot tell its light from the scene's.
    """
    rough, own = (
        laplacian(laplacian(blurred(a, 0.8 * width, closed=True))) for a in (scene, light)
    )
    both, power = (
        blurred(a, 2 * width, closed=True) for a in (rough * own, own * own + 0.1 * rough * rough)
    )
    return scene - light * clipped(both / (power + 1e-30), -1, 2)

"""Cubic spline interpolation, differentiable in both the places and the samples."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

# Zeros around the samples, over which the spline dies away.
_MARGIN = 1


def interpolate(samples: Array, places: Sequence[Array]) -> Array:
    """The spline through `samples`, at fractional indices: one array an axis, which broadcast.

    The axes are summed out one after another, so places that vary along one axis each cost little.
    """
    coefficients = jnp.asarray(samples)
    for size in samples.shape:
        solver = _coefficients(size).astype(samples.dtype)
        coefficients = jnp.tensordot(coefficients, solver, (0, 1), precision="highest")
    first, *others = map(_weights, places, coefficients.shape)
    values = jnp.tensordot(first, coefficients, 1, precision="highest")
    for left, weights in zip(range(len(others) - 1, -1, -1), others, strict=True):
        rest = "ab"[:left]
        values = jnp.einsum(f"...k{rest},...k->...{rest}", values, weights, precision="highest")
    return values


@functools.cache
def _coefficients(size: int) -> np.ndarray:
    """The matrix that turns samples into the weights of B-splines."""
    n = size + 2 * _MARGIN
    return np.linalg.inv((4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)) / 6)[
        :, _MARGIN : _MARGIN + size
    ]


def _weights(place: Array, size: int) -> Array:
    """Each of the B-splines [..., size] at the places."""
    knots = np.arange(-_MARGIN, size - _MARGIN, dtype=place.dtype).reshape(
        (1,) * place.ndim + (-1,)
    )
    distance = jnp.abs(place[..., None] - knots)
    return (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6

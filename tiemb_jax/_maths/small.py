"""Linear algebra on matrices the size of a state.

A library call on a 4 × 4 matrix costs more than its arithmetic and cannot fuse with its
neighbours, so these are spelled out element by element. That also keeps full precision on a GPU.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

# Above this size, unrolling costs more in compilation than it saves.
_UNROLLED = 6


def total(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays, as elementwise additions that fuse, unlike a reduction."""
    return functools.reduce(operator.add, terms)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, highest power first."""
    return functools.reduce(
        lambda p, c: p * x + c, coefficients[1:], jnp.full_like(x, coefficients[0])
    )


def precise_matmul(a: Array, b: Array) -> Array:
    """A large matrix product, without the reduced precision that a GPU defaults to."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def matmul(a: Array, b: Array) -> Array:
    """[..., i, k] times [..., k, j], with the same number of leading axes."""
    if a.shape[-1] > _UNROLLED:
        return precise_matmul(a, b)
    return total(a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))


def matvec(a: Array, v: Array) -> Array:
    """[..., i, k] times [..., k]."""
    return matmul(a, v[..., None])[..., 0]


def log_diagonal(root: Array) -> Array:
    """The log determinant of a triangular matrix [n, n]."""
    return total(jnp.log(root[i, i]) for i in range(len(root)))


def cholesky(a: Array) -> Array:
    """The lower factor of [n, n]. It holds NaN if `a` is not positive definite."""
    n = len(a)
    if n > _UNROLLED:
        return jnp.linalg.cholesky(a)
    columns = []
    for j in range(n):
        column = jnp.where(jnp.arange(n) >= j, a[:, j] * jax.lax.rsqrt(a[j, j]), 0)
        a = a - column[:, None] * column[None, :]
        columns.append(column)
    return jnp.stack(columns, axis=1)


def solve_lower(root: Array, b: Array) -> Array:
    """root⁻¹ b for lower triangular `root` [n, n] and `b` [n] or [n, k]."""
    if len(root) > _UNROLLED:
        return jax.scipy.linalg.solve_triangular(root, b, lower=True)
    rows: list[Array] = []
    for i in range(len(root)):
        rows.append(total([b[i], *(-root[i, j] * rows[j] for j in range(i))]) / root[i, i])
    return jnp.stack(rows)


def invert_lower(root: Array) -> Array:
    """The inverse of a lower triangular matrix [n, n]."""
    return solve_lower(root, jnp.eye(len(root), dtype=root.dtype))


def safe_sqrt(value: Array) -> Array:
    """A square root whose value and gradient are 0 at and below 0."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def separable_term(array: Array) -> tuple[list[Array], Array]:
    """A vector for each axis whose outer product is nearest to an array, and that product."""
    axes = range(array.ndim)

    def along(axis: int, vector: Array) -> Array:
        return jnp.expand_dims(vector, [other for other in axes if other != axis])

    def refit(_: Array, vectors: list[Array]) -> list[Array]:
        for axis in axes:
            others = [along(a, v) for a, v in enumerate(vectors) if a != axis]
            weights = functools.reduce(operator.mul, others, jnp.ones_like(array))
            rest = [other for other in axes if other != axis]
            vectors[axis] = (array * weights).sum(rest) / (weights**2).sum(rest)
        return vectors

    peak = jnp.unravel_index(jnp.abs(array).argmax().astype(jnp.int32), array.shape)
    lines = [
        array[tuple(slice(None) if a == axis else peak[a] for a in axes)] / array[peak]
        for axis in axes
    ]
    vectors = jax.lax.fori_loop(0, 2, refit, lines)
    return vectors, functools.reduce(operator.mul, map(along, axes, vectors))

"""Linear algebra on matrices the size of a state.

A library call on a 4 × 4 matrix costs more than its arithmetic and cannot fuse with its
neighbours, so these are spelled out element by element. That also keeps full precision on a GPU.

Their derivatives are given for the matrices as wholes. Element by element, a gradient would need a
kernel for every slice, and take far longer to compile.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

# Above this size, unrolling costs more in compilation than it saves.
_UNROLLED = 6

Product = Callable[[Array, Array], Array]


def total(terms: Iterable[Array]) -> Array:
    """The sum of a few arrays, as elementwise additions that fuse, unlike a reduction."""
    return functools.reduce(operator.add, terms)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Horner's rule, highest power first."""
    return functools.reduce(
        lambda p, c: p * x + c, coefficients[1:], jnp.full_like(x, coefficients[0])
    )


@polynomial.defjvp
def _polynomial_change(coefficients: Any, primals: Any, changes: Any) -> tuple[Array, Array]:
    """The slope is a polynomial too. Reversing Horner's rule would repeat it for every term."""
    slope = tuple(np.polyder(np.array(coefficients)).tolist()) or (0.0,)
    return polynomial(coefficients, *primals), polynomial(slope, *primals) * changes[0]


def precise_matmul(a: Array, b: Array) -> Array:
    """A large matrix product, without the reduced precision that a GPU defaults to."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def with_derivative_of(whole: Product, product: Product) -> Product:
    """A product that is spelled out, with the derivative of the same one as a `whole`."""

    def change(factors: tuple[Array, Array], changes: Any) -> tuple[Array, Array]:
        pairs = (changes[0], factors[1]), (factors[0], changes[1])
        real = (pair for pair in pairs if not any(isinstance(a, SymbolicZero) for a in pair))
        return derived(*factors), total(whole(*pair) for pair in real)

    derived: Any = jax.custom_jvp(product)
    derived.defjvp(change, symbolic_zeros=True)
    return jax.jit(derived)


def _summed(a: Array, b: Array) -> Array:
    return (a[..., None] * b[..., None, :, :]).sum(axis=-2)


@functools.partial(with_derivative_of, _summed)
def _unrolled(a: Array, b: Array) -> Array:
    return total(a[..., :, k, None] * b[..., None, k, :] for k in range(a.shape[-1]))


def matmul(a: Array, b: Array) -> Array:
    """[..., i, k] times [..., k, j], with the same number of leading axes."""
    return (precise_matmul if a.shape[-1] > _UNROLLED else _unrolled)(a, b)


def matvec(a: Array, v: Array) -> Array:
    """[..., i, k] times [..., k]."""
    return matmul(a, v[..., None])[..., 0]


def log_diagonal(root: Array) -> Array:
    """The log determinant of a triangular matrix [n, n]."""
    return total(jnp.log(root[i, i]) for i in range(len(root)))


def cholesky(a: Array) -> Array:
    """The lower factor of [n, n]. It holds NaN if `a` is not positive definite."""
    return jnp.linalg.cholesky(a) if len(a) > _UNROLLED else _cholesky(a)


@jax.custom_jvp
def _cholesky(a: Array) -> Array:
    n = len(a)
    columns = []
    for j in range(n):
        column = jnp.where(jnp.arange(n) >= j, a[:, j] * jax.lax.rsqrt(a[j, j]), 0)
        a = a - column[:, None] * column[None, :]
        columns.append(column)
    return jnp.stack(columns, axis=1)


@_cholesky.defjvp
def _cholesky_change(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal."""
    root, (change,) = cholesky(*primals), changes
    inverse, lower = invert_lower(root), np.tri(len(root), dtype=root.dtype)
    change = jnp.where(lower > 0, change, change.T)
    inner = _summed(_summed(inverse, change), inverse.T)
    return root, _summed(root, inner * (lower - np.eye(len(root), dtype=root.dtype) / 2))


def solve_lower(root: Array, b: Array) -> Array:
    """root⁻¹ b for lower triangular `root` [n, n] and `b` [n] or [n, k]."""
    if len(root) > _UNROLLED:
        return jax.scipy.linalg.solve_triangular(root, b, lower=True)
    return _solution(root, b)


@jax.custom_jvp
def _solution(root: Array, b: Array) -> Array:
    rows: list[Array] = []
    for i in range(len(root)):
        rows.append(total([b[i], *(-root[i, j] * rows[j] for j in range(i))]) / root[i, i])
    return jnp.stack(rows)


@_solution.defjvp
def _solution_change(primals: Any, changes: Any) -> tuple[Array, Array]:
    """dx = L⁻¹ (db - dL x)."""
    solution = solve_lower(*primals)
    columns, change = (a.reshape(len(a), -1) for a in (solution, changes[1]))
    change -= _summed(jnp.tril(changes[0]), columns)
    return solution, _summed(invert_lower(primals[0]), change).reshape(solution.shape)


def invert_lower(root: Array) -> Array:
    """The inverse of a lower triangular matrix [n, n]."""
    return solve_lower(root, jnp.eye(len(root), dtype=root.dtype))


def eliminated(matrix: Array, count: int) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of the first `count` columns of [[A, B], [C, D]], with no pivoting.

    Returns the rest of the columns, [A⁻¹ B; D - C A⁻¹ B], and det A. Lanes may follow the two axes.
    """
    numbers = np.arange(len(matrix), dtype=np.int32).reshape(-1, *[1] * (matrix.ndim - 1))

    def one(j: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, determinant = carry
        row, column = (jax.lax.dynamic_index_in_dim(matrix, j, axis) for axis in (0, 1))
        pivot = jax.lax.dynamic_index_in_dim(row, j, 1)
        row, column = jax.lax.optimization_barrier((row / pivot, column))
        return jnp.where(numbers == j, row, matrix - column * row), determinant * pivot[0, 0]

    carry = matrix, jnp.ones_like(matrix[0, 0])
    if count > 2:
        carry = jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), one, carry)
    for j in range(count if count <= 2 else 0):
        carry = one(j, carry)
    return carry[0][:, count:], carry[1]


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

"""A linear Gaussian transition, taken a number of times that need not be whole."""

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._maths.small import precise_matmul

Transition = tuple[Array, Array]
"""F and Q."""

_BITS = 24
# After this many square roots a matrix is near enough to I for so many terms of a series.
_ROOTS, _TERMS = 3, 16


def repeated(step: Transition, times: Array) -> Transition:
    """The transition of the continuous process that gives `step` in unit time.

    For a fraction of a step, F must have no eigenvalue at or below 0.
    """
    whole = jnp.floor(jax.lax.stop_gradient(times))
    fraction, unit = times - whole, jnp.eye(len(step[0]), dtype=step[0].dtype)
    part = _fraction((jnp.where(fraction > 0, step[0], unit), step[1]), fraction)

    def square(carry: tuple[Transition, Transition], bit: Array) -> tuple[tuple, None]:
        result, power = carry
        left = whole.astype(jnp.int32) >> bit
        result = _either(left & 1 == 1, _then(result, power), result)
        return (result, _either(left > 1, _then(power, power), power)), None

    return jax.lax.scan(square, (part, step), jnp.arange(_BITS, dtype=jnp.int32))[0][0]


def _either(condition: Array, one: Transition, other: Transition) -> Transition:
    return jnp.where(condition, one[0], other[0]), jnp.where(condition, one[1], other[1])


def _then(first: Transition, second: Transition) -> Transition:
    carried = precise_matmul(precise_matmul(second[0], first[1]), second[0].T)
    return precise_matmul(second[0], first[0]), carried + second[1]


def _fraction(step: Transition, fraction: Array) -> Transition:
    """By Van Loan's block matrix, whose powers hold both F and Q."""
    (transition, noise), n = step, len(step[0])
    back = jnp.linalg.inv(transition).T
    block = jnp.block([[transition, precise_matmul(noise, back)], [0 * back, back]])
    power = _power(block, fraction)
    partial = precise_matmul(power[:n, n:], power[:n, :n].T)
    partial = (partial + partial.T) / 2
    # Noise that enters in one kick has no continuous form. It is then shared out in proportion.
    values = jnp.linalg.eigvalsh(jax.lax.stop_gradient(partial))
    return power[:n, :n], jnp.where(values[0] >= -1e-6 * values[-1], partial, fraction * noise)


def _power(matrix: Array, exponent: Array) -> Array:
    unit = jnp.eye(len(matrix), dtype=matrix.dtype)
    excess = jax.lax.fori_loop(0, _ROOTS, lambda _, m: _square_root(m), matrix) - unit

    def add(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        term = precise_matmul(carry[1], excess) * ((exponent - k) / (k + 1))
        return (carry[0] + term, term), None

    root = jax.lax.scan(add, (unit, unit), jnp.arange(_TERMS, dtype=matrix.dtype))[0][0]
    return jax.lax.fori_loop(0, _ROOTS, lambda _, m: precise_matmul(m, m), root)


def _square_root(matrix: Array) -> Array:
    """The iteration of Denman and Beavers."""
    start = jnp.stack([matrix, jnp.eye(len(matrix), dtype=matrix.dtype)])
    return jax.lax.fori_loop(0, 14, lambda _, m: (m + jnp.linalg.inv(m)[::-1]) / 2, start)[0]

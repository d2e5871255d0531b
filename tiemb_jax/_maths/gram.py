"""Gram matrices of a few long rows, and the end of their Cholesky factors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.small import precise_matmul

# A CPU's product takes its columns so many at a time.
_COLUMNS = 8


@jax.custom_jvp
def gram_of(rows: Array) -> Array:
    """rows rowsᵀ. The upper triangle may be left as zeros."""
    size, spare = len(rows), len(rows) % _COLUMNS
    if size < _COLUMNS or not 0 < spare <= 2:
        return precise_matmul(rows, rows.T)
    corner = (rows[-spare:, None] * rows[None, -spare:]).sum(axis=2)
    main = precise_matmul(rows, rows[:-spare].T)
    return jnp.pad(main, ((0, 0), (0, spare))) + jnp.pad(corner, (size - spare, 0))


@gram_of.defjvp
def _gram_change(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """Both triangles, since the derivative of a Cholesky factor reads the upper one too."""
    half = precise_matmul(changes[0], primals[0].T)
    return gram_of(*primals), half + half.T


def last_of_factor(gram: Array, count: int) -> tuple[Array, Array]:
    """The last `count` rows and columns of the factor, from the lower triangle.

    Also returns the log determinant of the matrix without its last row and column.
    """
    root = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
    diagonal = jnp.where(np.eye(len(gram), dtype=bool), root, 0).sum(axis=0)
    return root[-count:, -count:], 2 * jnp.log(diagonal[:-1]).sum()

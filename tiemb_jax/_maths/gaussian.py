"""Gaussian densities, held as a mean and a triangular factor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tiemb_jax._maths.small import invert_lower, log_diagonal, matmul, matvec, solve_lower


class Gaussian(NamedTuple):
    """A mean [d] and the lower Cholesky factor [d, d] of a covariance."""

    mean: Array
    root: Array

    def restore(self, whitened: "Gaussian") -> "Gaussian":
        """A density that is given in the coordinates where this one is standard normal."""
        mean, root = whitened
        return Gaussian(self.mean + matvec(self.root, mean), matmul(self.root, root))

    def inverse(self) -> "Gaussian":
        """The standard normal, in the coordinates where this density is standard normal."""
        root = invert_lower(self.root)
        return Gaussian(-matvec(root, self.mean), root)


def standard_normal(size: int, dtype: Any) -> Gaussian:
    """N(0, I)."""
    return Gaussian(jnp.zeros(size, dtype), jnp.eye(size, dtype=dtype))


def divergence(first: Gaussian, second: Gaussian) -> Array:
    """The Kullback-Leibler divergence KLD(first ‖ second)."""
    root = solve_lower(second.root, first.root)
    offset = solve_lower(second.root, first.mean - second.mean)
    return ((root**2).sum() + (offset**2).sum() - len(offset)) / 2 - log_diagonal(root)

"""Correlations and peaks of arrays with any number of axes, some of which may wrap."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.loops import repeat
from tiemb_jax._maths.small import separable_term, total

# A kernel is taken as a sum of separable terms, until this share of its energy is left.
_LEFT_OVER, _MOST_TERMS = 0.005, 8


class Images(NamedTuple):
    """Filters that work along one axis after another."""

    periodic: Sequence[bool]
    stage: Callable[[Callable[[], Array]], Array]
    """Runs one pass. It can keep the compiler from fusing that pass with the next."""
    reversible: bool

    def correlate(self, image: Array, kernel: Array) -> Array:
        """The correlation with one separable term after another. A Gaussian has one."""
        radii = [size // 2 for size in kernel.shape]

        def add_term(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, result, left = carry
            factors, term = separable_term(left)

            def weigh(axis: int, shifts: list[Array]) -> Array:
                return total(tap * shift for tap, shift in zip(factors[axis], shifts, strict=True))

            return count + 1, result + self._sweep(image, radii, 0, weigh), left - term

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            count, _, left = carry
            return (count < _MOST_TERMS) & ~((left**2).sum() <= _LEFT_OVER * (kernel**2).sum())

        start = jnp.int32(0), jnp.zeros_like(image), kernel
        return repeat(unfinished, add_term, start, _MOST_TERMS, self.reversible)[1]

    def best_peaks(
        self, scores: Array, radii: list[int], most: int, reach: Sequence[Any] | None = None
    ) -> tuple[Array, Array]:
        """The scores of all local maxima, and the cells [most, axes] of the best, best first.

        A maximum is the highest within the `radii`, or within a traced `reach` that is up to a
        third less.
        """

        def largest(axis: int, shifts: list[Array]) -> Array:
            near = (
                shift
                + jnp.where(abs(move) <= (reach or radii)[axis], 0, -jnp.inf).astype(shift.dtype)
                for move, shift in enumerate(shifts, -radii[axis])
            )
            return functools.reduce(jnp.maximum, near)

        highest = self._sweep(scores, radii, -jnp.inf, largest)
        # A tile this small holds at most one peak, so only the tiles need sorting.
        sides, axes = (
            [r + 1 - (reach is not None) * ((r + 1) // 3) for r in radii],
            range(scores.ndim),
        )
        padding = [(0, -size % side) for size, side in zip(scores.shape, sides, strict=True)]
        peaks = jnp.where(scores == highest, scores, -jnp.inf)
        peaks = jnp.pad(peaks, padding, constant_values=-jnp.inf)
        tiles = peaks.reshape([n for a in axes for n in (peaks.shape[a] // sides[a], sides[a])])
        values = tiles.max(axis=[2 * a + 1 for a in axes])
        _, order = jax.lax.top_k(values.ravel(), min(most, values.size))
        corners = jnp.stack(jnp.unravel_index(order, values.shape), axis=1)
        corners *= np.array([sides], np.int32)
        within = jax.vmap(lambda at: jax.lax.dynamic_slice(peaks, at, sides).argmax())(corners)
        offsets = jnp.unravel_index(within.astype(jnp.int32), sides)
        return values, corners + jnp.stack(offsets, axis=1)

    def _sweep(
        self, image: Array, radii: list[int], fill: float, fold: Callable[[int, list[Array]], Array]
    ) -> Array:
        """Along each axis in turn, fold the image as it is moved by -radius to radius cells."""
        wraps, borders = np.array(self.periodic)[:, None], np.c_[radii, radii]

        def padded(image: Array) -> Array:
            if wraps.any():
                image = jnp.pad(image, borders * wraps, "wrap")
            return jnp.pad(image, borders * ~wraps, constant_values=fill)

        def along(image: Array, axis: int) -> Array:
            size = image.shape[axis] - 2 * radii[axis]
            starts = range(2 * radii[axis] + 1)
            return fold(axis, [jax.lax.slice_in_dim(image, s, s + size, axis=axis) for s in starts])

        image = self.stage(functools.partial(padded, image))
        for axis in range(image.ndim):
            image = self.stage(functools.partial(along, image, axis))
        return image

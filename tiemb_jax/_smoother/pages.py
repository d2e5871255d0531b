"""Passes over cells, compiled once for frames of every shape.

A page is a flat array of a fixed length that holds whole frames, with room at both ends. The
frames' shape is then a number like any other, and so is how much of the page is in use.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.programs import FOR_CELLS, program
from tiemb_jax._maths.small import total

# The values in the shortest page, of which 1024 × 1024 is a round share, and in a core's cache.
_PAGE, _RUN = 5 << 18, 1 << 14
# In cells: the furthest that a blur looks along an axis in one pass.
_FURTHEST = 32


class Layout(NamedTuple):
    """Where frames of some shape lie in a page."""

    shape: tuple[int, ...]
    length: int
    start: int
    frames: int
    """The most in a page."""

    @staticmethod
    def of(shape: tuple[int, ...]) -> "Layout":
        cells = math.prod(shape)
        start, length = min(_FURTHEST, shape[0]) * cells // shape[0], _PAGE
        while length < cells + 2 * start + _RUN:
            length *= 4
        return Layout(shape, length, start, (length - 2 * start - _RUN) // cells)

    @property
    def strides(self) -> np.ndarray:
        return np.cumprod([1, *self.shape[:0:-1]], dtype=np.int32)[::-1]

    def page_of(self, frames: np.ndarray, dtype: Any) -> Array:
        """Some frames as a page."""
        page = np.zeros(self.length, dtype)
        self.frames_of(page, len(frames))[:] = frames
        return jax.device_put(page)

    def frames_of(self, page: Any, count: int) -> np.ndarray:
        """The first frames of a page."""
        return np.asarray(page)[self.start :][: count * math.prod(self.shape)].reshape(
            count, *self.shape
        )

    def used(self, count: int) -> np.ndarray:
        """The first value of so many frames, and how many runs of values cover them."""
        return np.array([self.start, -(-count * math.prod(self.shape) // _RUN)], np.int32)


def by_runs(function: Callable[[Callable[..., Any]], Array], result: Array, used: Array) -> Array:
    """Fill the `used` part of a page. `function(cut)` gets a run of any pages by `cut(pages)`."""

    def one(index: Array, result: Array) -> Array:
        start = used[0] + index * _RUN

        def cut(pages: Any, shift: Any = 0) -> Any:
            return jax.tree.map(
                lambda page: jax.lax.dynamic_slice(
                    page, [start + shift], [_RUN], allow_negative_indices=False
                ),
                pages,
            )

        return jax.lax.dynamic_update_slice(
            result, function(cut), [start], allow_negative_indices=False
        )

    return jax.lax.fori_loop(jnp.int32(0), used[1], one, result)


@program(donated="result", options=FOR_CELLS)
def _blurred(result: Array, page: Array, places: Array, taps: Array, sizes: Array) -> Array:
    """Five taps along one axis. `sizes` are its cells, its stride, the taps' spacing and `used`."""
    length, stride, spacing = sizes[:3]

    def run(cut: Callable[..., Any]) -> Array:
        def tap(k: int) -> Array:
            place = cut(places) + k * spacing
            values = cut(page, jnp.clip(k * spacing, -length, length) * stride)
            return taps[abs(k)] * jnp.where((place >= 0) & (place < length), values, 0)

        return total(map(tap, range(-2, 3)))

    return by_runs(run, result, sizes[3:])


def _passes(known: float, width: float) -> Iterator[tuple[int, np.ndarray]]:
    """The spacing and the taps of each pass that widens a Gaussian from a `known` width."""
    while (lacking := width**2 - known**2) > 1e-6:
        # What is already smooth over some cells loses nothing to taps that far apart.
        spacing = int(np.clip(min(2 * known + 1e-6, math.ceil(lacking**0.5)), 1, _FURTHEST // 2))
        variance = min(lacking / spacing**2, 1)
        taps = np.array([variance, 4 - 2 * variance, variance]) / 4
        yield spacing, np.convolve(taps, taps)[2:]
        known = math.sqrt(known**2 + variance * spacing**2)


@functools.lru_cache(2)
def _places(layout: Layout) -> list[Array]:
    """Each value's index along each axis of its frame."""
    indices = np.indices((layout.frames, *layout.shape), np.int32, sparse=True)[1:]
    whole = layout.frames, *layout.shape
    return [layout.page_of(np.broadcast_to(own, whole), np.int32) for own in indices]


def matched(
    layout: Layout, page: Array, count: int, widths: list[np.ndarray], results: list[np.ndarray]
) -> None:
    """Put a page's matched filters for Gaussians of rising widths into `results`. It is used up.

    They are scaled so that white noise keeps its deviation.
    """
    spare, known = jax.device_put(np.zeros(page.shape, page.dtype)), np.zeros(len(layout.shape))
    kernels = [np.ones(1)] * len(layout.shape)
    for own, result in zip(widths, results, strict=True):
        for axis, places in enumerate(_places(layout)):
            for spacing, taps in _passes(known[axis], own[axis]):
                sizes = np.r_[layout.shape[axis], layout.strides[axis], spacing, layout.used(count)]
                arguments = places, taps.astype(page.dtype), sizes.astype(np.int32)
                page, spare = _blurred(spare, page, *arguments), page
                spaced = np.kron(np.r_[taps[:0:-1], taps], np.eye(spacing)[0])
                kernels[axis] = np.convolve(kernels[axis], spaced)
        gain, known = math.prod(float(np.linalg.norm(kernel)) for kernel in kernels), own
        np.multiply(layout.frames_of(page, count), 1 / gain, out=result)

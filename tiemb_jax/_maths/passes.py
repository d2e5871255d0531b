"""The compiled loops over the runs of a page, which all work on stacks comes down to."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.pages import (
    ROWS,
    RUN,
    over_runs,
    row_of,
    run_of,
    with_run,
)
from tiemb_jax._maths.programs import FOR_PAGES, program, stored
from tiemb_jax._maths.small import precise_matmul, total

TERMS = 4
"""The frames that one pass adds up."""


@program(donated="page")
def with_piece(page: Array, piece: Array, start: Array) -> Array:
    """The page with some values from the host."""
    return with_run(page, piece, start)


@program(donated="result", options=FOR_PAGES)
def added(result: Array, source: Array, starts: Array, table: Array, sizes: Array) -> Array:
    """Sums of frames. A row has the result's start and whether it is kept, and then each term's."""

    def step(row: Array, offset: Array, result: Array) -> Array:
        (here, *there), (kept, *weights) = row_of(starts, row) + offset, row_of(table, row)
        pairs, old = zip(weights, there, strict=True), stored(run_of(result, here))
        new = total(jnp.where(weight != 0, weight * run_of(source, at), 0) for weight, at in pairs)
        new += jnp.where(kept > 0, old, 0)
        return with_run(result, jnp.where(jnp.arange(RUN) < sizes[2] - offset, new, old), here)

    return over_runs(step, result, sizes)


@program(options=FOR_PAGES)
def gram(pages: list[Array], sizes: Array) -> Array:
    """For each frame, the sums of the products of the pages."""

    def step(row: Array, offset: Array, sums: Array) -> Array:
        start, real = sizes[3] + row * sizes[2] + offset, jnp.arange(RUN) < sizes[2] - offset
        runs = [run_of(page, start) for page in pages]
        terms = jnp.stack([jnp.where(real & ~jnp.isnan(own), own, 0) for own in runs])
        new = row_of(sums, row) + precise_matmul(terms, terms.T)
        return jax.lax.dynamic_update_index_in_dim(sums, new, row, 0)

    return over_runs(step, jnp.zeros((ROWS, len(pages), len(pages)), pages[0].dtype), sizes)


class Near(NamedTuple):
    """A frame as a function of cells sees it from a run of cells, whose indices are `places`."""

    page: Array
    first: Array
    offset: Array
    shape: Sequence[Array]
    places: Sequence[Array]

    @property
    def here(self) -> Array:
        return run_of(self.page, self.first + self.offset)

    def _flat(self, cells: Sequence[Any]) -> Array:
        pairs = zip(cells[1:], self.shape[1:], strict=True)
        return functools.reduce(lambda index, pair: index * pair[1] + pair[0], pairs, cells[0])

    def moved(self, move: Sequence[Any]) -> Array:
        """The values up to `FURTHEST` cells away. Beyond the frame they are anything."""
        move = [jnp.clip(jnp.int32(m), -n, n) for m, n in zip(move, self.shape, strict=True)]
        return run_of(self.page, self.first + self.offset + self._flat(move))

    def beside(self, move: Sequence[Any], beyond: Any = np.nan) -> Array:
        """The same, with some value beyond the frame and in place of NaN."""
        values = self.moved(move)
        known = ~jnp.isnan(values)
        for own, places, size in zip(move, self.places, self.shape, strict=True):
            if not isinstance(own, int) or own < 0:
                known &= places >= -own
            if not isinstance(own, int) or own > 0:
                known &= places < size - own
        return jnp.where(known, values, beyond)

    def along(self, axis: int, move: Any, beyond: Any = np.nan) -> Array:
        """`beside`, for a move along one axis."""
        return self.beside([move if a == axis else 0 for a in range(len(self.shape))], beyond)

    def at(self, cells: Sequence[Array]) -> Array:
        """The values at any whole indices. Beyond the frame they are those of its border."""
        pairs = zip(cells, self.shape, strict=True)
        index = self.first + self._flat([jnp.clip(c.astype(np.int32), 0, n - 1) for c, n in pairs])
        cell = self.page.at[stored(index)]
        return stored(cell.get(mode="promise_in_bounds", wrap_negative_indices=False))


class Form(NamedTuple):
    """What is compiled in, of the arguments of a function of cells."""

    structure: Any
    shapes: tuple[tuple[int, ...] | None, ...]
    """Of each leaf's numbers in one frame, or None for a stack."""
    near: tuple[bool, ...]
    """Which arguments may read other cells."""
    options: tuple[tuple[str, Any], ...]


def mapped(
    function: Callable[..., Any],
    results: Any,
    pages: Any,
    places: Any,
    table: Array,
    sizes: Array,
    form: Form,
) -> Any:
    """Write a function of the cells of some `pages` and of a `table`'s row for each frame.

    The first row of `sizes` is for the loop. Then come the start, the step from frame to frame and
    the shape of the results, and of each page.
    """

    def step(row: Array, offset: Array, results: Any) -> Any:
        firsts, numbers = sizes[1:, 0] + row * sizes[1:, 1], row_of(table, row)
        indices = [run_of(page, sizes[1, 0] + offset) for page in places]
        frames = (
            Near(page, firsts[k], offset, list(sizes[k + 1, 2:]), indices)
            for k, page in enumerate(pages, 1)
        )
        leaves, at = list[Any](), 0
        for shape in form.shapes:
            if shape is None:
                leaves.append(next(frames))
            else:
                leaves.append(numbers[at : (at := at + math.prod(shape))].reshape(shape))
        arguments = [
            own if near else jax.tree.map(_plain, own, is_leaf=lambda a: isinstance(a, Near))
            for own, near in zip(
                jax.tree.unflatten(form.structure, leaves), form.near, strict=False
            )
        ]
        found = jax.tree.leaves(function(*arguments, **dict(form.options)))
        return [
            with_run(page, jnp.broadcast_to(own, RUN).astype(page.dtype), firsts[0] + offset)
            for page, own in zip(results, found, strict=True)
        ]

    return over_runs(step, results, sizes[0])


def _plain(value: Any) -> Any:
    return value.here if isinstance(value, Near) else value

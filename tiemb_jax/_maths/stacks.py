"""Stacks of frames on the device, and functions of their cells."""

import dataclasses
import functools
import inspect
import math
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.pages import (
    PIECE,
    ROWS,
    RUN,
    Layout,
    Page,
    Work,
    over_runs,
    precision_for,
    row_of,
    run_of,
    with_run,
)
from tiemb_jax._maths.programs import FOR_PAGES, Program, program, stored
from tiemb_jax._maths.small import precise_matmul, total
from tiemb_jax._maths.threads import in_parallel

# The frames that one pass adds up.
_TERMS = 4


@dataclasses.dataclass(eq=False)
class Stack:
    """Frames, of which each page has `per_page`. Arithmetic takes stacks and numbers.

    A stack of one frame, an image, serves for every frame of another. An array has a number for
    each frame. Marks are 1 or 0.
    """

    shape: tuple[int, ...]
    count: int
    dtype: Any
    per_page: int
    pages: list[Page]

    __array_ufunc__ = None

    @staticmethod
    def unset(shape: tuple[int, ...], count: int, dtype: Any, per_page: int = ROWS) -> "Stack":
        """Frames that have yet to be written."""
        layout = Layout.of(shape)
        per_page = min(per_page, layout.frames)
        pages = [Page(layout.length, np.dtype(dtype)) for _ in range(0, count, per_page)]
        return Stack(shape, count, np.dtype(dtype), per_page, pages)

    @staticmethod
    def of(frames: np.ndarray, dtype: Any = np.float32) -> "Stack":
        """From an array [frames, ...]."""
        stack = Stack.unset(frames.shape[1:], len(frames), dtype)

        def write(part: tuple[slice, Stack]) -> None:
            values, page = np.ravel(frames[part[0]]), part[1].pages[0]
            with precision_for(dtype):
                for at in range(0, len(values), PIECE):
                    piece = np.empty(PIECE, dtype)
                    piece[: len(values) - at] = values[at : at + PIECE]
                    arguments = page.values, piece, np.int32(stack.layout.start + at)
                    page.values = _written.compiled(*arguments)(*arguments)

        in_parallel(write, stack.parts())
        return stack

    @property
    def layout(self) -> Layout:
        return Layout.of(self.shape)

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self.count * self.layout.cells

    def __len__(self) -> int:
        return self.count

    def parts(self) -> Iterator[tuple[slice, "Stack"]]:
        """The frames of each page: their numbers, and themselves."""
        for first, page in zip(range(0, self.count, self.per_page), self.pages, strict=True):
            count = min(self.per_page, self.count - first)
            yield slice(first, first + count), dataclasses.replace(self, count=count, pages=[page])

    @staticmethod
    def joined(parts: Sequence["Stack"]) -> "Stack":
        """From the `parts` of a stack, or the results of a pass over each."""
        if len(parts) == 1:
            return parts[0]
        count, pages = sum(map(len, parts)), [page for part in parts for page in part.pages]
        return dataclasses.replace(parts[0], count=count, per_page=len(parts[0]), pages=pages)

    def read(self, pick: Callable[[slice, np.ndarray], np.ndarray]) -> np.ndarray:
        """On the host: what a function picks from each page's numbers and [frames, cells]."""
        start, cells = self.layout.start, self.layout.cells
        _finish(self.pages)
        views = (
            (rows, np.asarray(part.pages[0].values)[start : start + len(part) * cells])
            for rows, part in self.parts()
        )
        return np.concatenate([pick(rows, view.reshape(-1, cells)) for rows, view in views])

    def host(self) -> np.ndarray:
        """As an array [frames, ...]."""
        return self.read(lambda _, values: values).reshape(self.count, *self.shape)

    def mixed(self, matrix: np.ndarray, per_page: int | None = None) -> "Stack":
        """Sums of the frames with some weights [results, frames]. A weight of 0 skips its frame."""
        result = Stack.unset(self.shape, len(matrix), self.dtype, per_page or self.per_page)
        return result.put(np.arange(len(matrix)), self, matrix)

    def put(self, numbers: np.ndarray, source: "Stack", matrix: np.ndarray) -> "Stack":
        """Overwrite some frames with sums of another's, as in `mixed`."""
        layout, used = self.layout, matrix != 0
        used[:, 0] |= ~used.any(axis=1)
        rows, columns = np.nonzero(used)
        pages, places = np.divmod([numbers[rows], columns], [[self.per_page], [source.per_page]])
        # A line of the table adds a few frames of one page to one result.
        order, new = (
            np.arange(len(rows)),
            np.diff(rows * len(source.pages) + pages[1], prepend=-1) != 0,
        )
        term = (order - np.maximum.accumulate(order * new)) % _TERMS
        line, first = np.cumsum(term == 0) - 1, np.flatnonzero(term == 0)
        starts, table = (
            places[[0] + [1] * _TERMS][:, first].T,
            np.zeros((len(first), 1 + _TERMS), self.dtype),
        )
        starts[line, 1 + term], table[line, 1 + term] = places[1], matrix[rows, columns]
        table[:, 0], pages = np.diff(rows[first], prepend=-1) == 0, pages[:, first]
        starts = (layout.start + starts * layout.cells).astype(np.int32)

        def write(number: int) -> None:
            page = self.pages[number]
            for other in np.unique(pages[1, pages[0] == number]):
                own = np.flatnonzero((pages[0] == number) & (pages[1] == other))
                for at in range(0, len(own), ROWS):
                    index = own.take(np.arange(at, at + ROWS), mode="clip")
                    known = starts[index], table[index], layout.sizes(min(len(own) - at, ROWS))
                    arguments = page.values, source.pages[other].values, *known
                    with precision_for(self.dtype):
                        page.values = _added.compiled(*arguments)(*arguments)

        _finish([source.pages[number] for number in np.unique(pages[1])])
        in_parallel(write, np.unique(pages[0]))
        return self

    def __getitem__(self, numbers: Any) -> "Stack":
        """Some of the frames."""
        every = np.arange(self.count)
        return self.mixed(np.atleast_1d(every[numbers])[:, None] == every)

    def sum(self) -> "Stack":
        """The image that is the sum of the frames."""
        return self.mixed(np.ones((1, self.count)))

    def paged(self, per_page: int) -> "Stack":
        """The same frames, with so many in a page."""
        if per_page == self.per_page or self.count <= min(per_page, self.per_page):
            return self
        return self.mixed(np.eye(self.count), per_page)

    def __add__(self, other: Any) -> "Stack":
        return _sum(self, other, 1) if isinstance(other, Stack) else _line(self, 1, other)

    def __sub__(self, other: Any) -> "Stack":
        return _sum(self, other, -1) if isinstance(other, Stack) else _line(self, 1, -other)

    def __rsub__(self, other: Any) -> "Stack":
        return _line(self, -1, other)

    def __mul__(self, other: Any) -> "Stack":
        return _product(self, other) if isinstance(other, Stack) else _line(self, other, 0)

    def __truediv__(self, other: Any) -> "Stack":
        return _quotient(self, other) if isinstance(other, Stack) else _line(self, 1 / other, 0)

    def __gt__(self, other: Any) -> "Stack":
        return _above(self, 1, other)

    def __lt__(self, other: Any) -> "Stack":
        return _above(self, -1, -other)

    __radd__, __rmul__ = __add__, __mul__


def _finish(pages: list[Page]) -> None:
    in_parallel(lambda page: page.values, (page for page in pages if page.work is not None))


@program(donated="page")
def _written(page: Array, piece: Array, start: Array) -> Array:
    return with_run(page, piece, start)


@program(donated="result", options=FOR_PAGES)
def _added(result: Array, source: Array, starts: Array, table: Array, sizes: Array) -> Array:
    def step(row: Array, offset: Array, result: Array) -> Array:
        (here, *there), (kept, *weights) = row_of(starts, row) + offset, row_of(table, row)
        pairs, old = zip(weights, there, strict=True), run_of(result, here)
        new = total(jnp.where(weight != 0, weight * run_of(source, at), 0) for weight, at in pairs)
        new += jnp.where(kept > 0, old, 0)
        return with_run(result, jnp.where(jnp.arange(RUN) < sizes[2] - offset, new, old), here)

    return over_runs(step, result, sizes)


@program(options=FOR_PAGES)
def _gram(pages: list[Array], sizes: Array) -> Array:
    def step(row: Array, offset: Array, sums: Array) -> Array:
        start, real = sizes[3] + row * sizes[2] + offset, jnp.arange(RUN) < sizes[2] - offset
        runs = [run_of(page, start) for page in pages]
        terms = jnp.stack([jnp.where(real & ~jnp.isnan(own), own, 0) for own in runs])
        new = row_of(sums, row) + precise_matmul(terms, terms.T)
        return jax.lax.dynamic_update_index_in_dim(sums, new, row, 0)

    return over_runs(step, jnp.zeros((ROWS, len(pages), len(pages)), pages[0].dtype), sizes)


def products(*stacks: Stack) -> np.ndarray:
    """[frames, stacks, stacks]: the sums over cells of their products. NaN counts as 0."""
    per_page, layout = min(stack.per_page for stack in stacks), stacks[0].layout

    def one(parts: tuple[tuple[slice, Stack], ...]) -> np.ndarray:
        sizes = layout.sizes(len(parts[0][1]))
        arguments = [part.pages[0].values for _, part in parts], sizes
        with precision_for(stacks[0].dtype):
            return np.array(_gram.compiled(*arguments)(*arguments), float)[: sizes[0]]

    pages = zip(*(stack.paged(per_page).parts() for stack in stacks), strict=True)
    return np.concatenate(in_parallel(one, pages))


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


@functools.lru_cache(12)
def places_of(shape: tuple[int, ...], dtype: Any = np.float32) -> list[Stack]:
    """Images of each cell's index along each axis."""
    return [Stack.of(own[None], dtype) for own in np.indices(shape, np.int32)]


class Cellwise:
    """A function of the values in a cell, as a pass over stacks. See `cellwise`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        hints, parameters = function.__annotations__, inspect.signature(function).parameters
        self.function, self.results = function, len(typing.get_args(hints["return"]))
        self.near = [hints[name] in (Near, list[Near]) for name in parameters]
        self.program = Program(self._kernel, ("form",), "results", FOR_PAGES)
        self.program.name = f"{function.__module__}.{function.__name__}"
        self.compiled: dict[Any, Callable[..., Any]] = {}

    def _kernel(
        self, results: Any, pages: Any, places: Any, table: Array, sizes: Array, form: Any
    ) -> Any:
        """Row 0 of `sizes` is for the loop. Each other has a page's start, step and shape."""
        structure, kinds, options = form

        def step(row: Array, offset: Array, results: Any) -> Any:
            firsts, numbers = sizes[1:, 0] + row * sizes[1:, 1], row_of(table, row)
            indices = [run_of(page, sizes[1, 0] + offset) for page in places]
            frames = (
                Near(page, firsts[k], offset, list(sizes[k + 1, 2:]), indices)
                for k, page in enumerate(pages, 1)
            )
            leaves, at = list[Any](), 0
            for kind in kinds:
                if kind is None:
                    leaves.append(next(frames))
                else:
                    leaves.append(numbers[at : (at := at + math.prod(kind))].reshape(kind))
            arguments = [
                own if near else jax.tree.map(_plain, own, is_leaf=lambda a: isinstance(a, Near))
                for own, near in zip(jax.tree.unflatten(structure, leaves), self.near, strict=False)
            ]
            found = jax.tree.leaves(self.function(*arguments, **dict(options)))
            return [
                with_run(page, jnp.broadcast_to(own, RUN).astype(page.dtype), firsts[0] + offset)
                for page, own in zip(results, found, strict=True)
            ]

        return over_runs(step, results, sizes[0])

    def __call__(self, *arguments: Any, shape: Any = None, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        stacks = [leaf for leaf in leaves if isinstance(leaf, Stack)]
        layout, dtype = Layout.of(shape or stacks[0].shape), stacks[0].dtype
        numbers = [np.array(a, dtype, ndmin=1) for a in leaves if not isinstance(a, Stack)]
        count = max(map(len, stacks + numbers))
        per_page = min([layout.frames, *(own.per_page for own in stacks if own.count > 1)])
        stacks = [stack.paged(per_page) for stack in stacks]
        results = [
            Stack.unset(layout.shape, count, dtype, per_page) for _ in range(self.results or 1)
        ]
        table, at = np.zeros((count + ROWS, sum(own[0].size for own in numbers)), dtype), 0
        for own in numbers:
            table[:count, at : (at := at + own[0].size)] = own.reshape(len(own), -1)
        kinds = tuple(None if isinstance(leaf, Stack) else np.shape(leaf)[1:] for leaf in leaves)
        layouts = [(layout, count), *((own.layout, own.count) for own in stacks)]
        sizes = [(own.start, own.cells * (frames > 1), *own.shape) for own, frames in layouts]
        places = places_of(layout.shape, dtype) if any(self.near) else []
        key = (
            (structure, kinds, tuple(options.items())),
            dtype,
            len(layout.shape),
            *(own.length for own, _ in layouts),
        )
        for number, first in enumerate(range(0, count, per_page)):
            loop = min(per_page, count - first), layout.runs, *layout.shape
            pages = (
                [own.pages[number * (own.count > 1)] for own in stacks],
                [own.pages[0] for own in places],
            )
            known = table[first : first + ROWS], np.array([loop, *sizes], np.int32)
            write, written = (
                functools.partial(self._write, key, pages, known),
                [own.pages[number] for own in results],
            )
            Work(write, written) if count > per_page else write(written)
        return tuple(results) if self.results else results[0]

    def _write(self, key: Any, pages: Any, known: Any, results: list[Page]) -> None:
        inputs = [[page.values for page in own] for own in pages]
        arguments = [page.blank() for page in results], *inputs, *known
        with precision_for(results[0].dtype):
            if key not in self.compiled:
                self.compiled[key] = self.program.compiled(*arguments, key[0])
            for page, values in zip(results, self.compiled[key](*arguments), strict=True):
                page.values = values


def _plain(value: Any) -> Any:
    return value.here if isinstance(value, Near) else value


def cellwise(function: Callable[..., Any]) -> Cellwise:
    """Make a function of arrays take stacks and numbers, and give a stack or a tuple of them.

    An array of numbers has frames first. A parameter whose type is `Near` can read other cells,
    even of frames that have another `shape=` than the result's. Keywords are compiled in.
    """
    return Cellwise(function)


@cellwise
def _line(values: Array, factor: Array, offset: Array) -> Array:
    return factor * values + offset


@cellwise
def _sum(first: Array, second: Array, factor: Array) -> Array:
    return first + factor * second


@cellwise
def _product(first: Array, second: Array) -> Array:
    return first * second


@cellwise
def _quotient(first: Array, second: Array) -> Array:
    return first / second


@cellwise
def _above(values: Array, sign: Array, limit: Array) -> Array:
    return sign * values > limit

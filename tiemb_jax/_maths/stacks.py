"""Stacks of frames on the device, and functions of their cells."""

import dataclasses
import functools
import inspect
import math
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from tiemb_jax._maths.pages import (
    PIECE,
    ROWS,
    Layout,
    LentPage,
    Page,
    Work,
    precision_for,
)
from tiemb_jax._maths.passes import TERMS, Form, Near, added, gram, mapped, with_piece
from tiemb_jax._maths.programs import FOR_PAGES, Program
from tiemb_jax._maths.threads import in_parallel

# In bytes: where an array must begin for XLA to use it in place.
_ALIGNMENT = 64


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
                    page.values = with_piece.compiled(*arguments)(*arguments)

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

    def put(
        self, numbers: np.ndarray, source: "Stack", matrix: np.ndarray, moves: Any = None
    ) -> "Stack":
        """Overwrite some frames with sums of another's, as in `mixed`.

        Each of those may be read some `moves` [frames, axes] further on. Beyond it lies anything.
        """
        layout, used = self.layout, matrix != 0
        used[:, 0] |= ~used.any(axis=1)
        rows, columns = np.nonzero(used)
        pages, places = np.divmod([numbers[rows], columns], [[self.per_page], [source.per_page]])
        # A line of the table adds a few frames of one page to one result.
        order, new = (
            np.arange(len(rows)),
            np.diff(rows * len(source.pages) + pages[1], prepend=-1) != 0,
        )
        term = (order - np.maximum.accumulate(order * new)) % TERMS
        line, first = np.cumsum(term == 0) - 1, np.flatnonzero(term == 0)
        starts, table = (
            places[[0] + [1] * TERMS][:, first].T,
            np.zeros((len(first), 1 + TERMS), self.dtype),
        )
        starts[line, 1 + term], table[line, 1 + term] = places[1], matrix[rows, columns]
        table[:, 0], pages = np.diff(rows[first], prepend=-1) == 0, pages[:, first]
        starts = (layout.start + starts * layout.cells).astype(np.int32)
        if moves is not None:
            starts[line, 1 + term] += moves[columns] @ layout.strides

        def write(number: int) -> None:
            page = self.pages[number]
            for other in np.unique(pages[1, pages[0] == number]):
                own = np.flatnonzero((pages[0] == number) & (pages[1] == other))
                for at in range(0, len(own), ROWS):
                    index = own.take(np.arange(at, at + ROWS), mode="clip")
                    known = starts[index], table[index], layout.sizes(min(len(own) - at, ROWS))
                    arguments = page.values, source.pages[other].values, *known
                    with precision_for(self.dtype):
                        page.values = added.compiled(*arguments)(*arguments)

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


class Held:
    """An `array` of frames with room around it, so that on a CPU its pages need no copy."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self._layout, size = Layout.of(shape[1:]), math.prod(shape)
        flat = np.empty(size + self._layout.length + _ALIGNMENT, dtype)
        self._flat = flat[-flat.ctypes.data % _ALIGNMENT // flat.itemsize :]
        self.array = self._flat[self._layout.start :][:size].reshape(shape)

    @staticmethod
    def of(frames: "Held | np.ndarray", like: "Held | np.ndarray") -> "Held":
        """Frames that are held already, or an array that broadcasts to some others."""
        if isinstance(frames, Held):
            return frames
        like = like.array if isinstance(like, Held) else like
        (held := Held(like.shape, like.dtype)).array[...] = frames
        return held

    def stack(self, frames: range) -> Stack:
        """So few frames that one page holds them. The array must not change any more."""
        layout, dtype = self._layout, self.array.dtype
        page, values = LentPage(layout.length, dtype), self._flat[frames.start * layout.cells :]
        with precision_for(dtype):
            page.values = jax.device_put(values[: layout.length], may_alias=True)
        return Stack(layout.shape, len(frames), dtype, layout.frames, [page])


def _finish(pages: list[Page]) -> None:
    in_parallel(lambda page: page.values, (page for page in pages if page.work is not None))


def products(*stacks: Stack) -> np.ndarray:
    """[frames, stacks, stacks]: the sums over cells of their products. NaN counts as 0."""
    per_page, layout = min(stack.per_page for stack in stacks), stacks[0].layout

    def one(parts: tuple[tuple[slice, Stack], ...]) -> np.ndarray:
        sizes = layout.sizes(len(parts[0][1]))
        arguments = [part.pages[0].values for _, part in parts], sizes
        with precision_for(stacks[0].dtype):
            return np.array(gram.compiled(*arguments)(*arguments), float)[: sizes[0]]

    pages = zip(*(stack.paged(per_page).parts() for stack in stacks), strict=True)
    return np.concatenate(in_parallel(one, pages))


@functools.lru_cache(12)
def places_of(shape: tuple[int, ...], dtype: Any = np.float32) -> list[Stack]:
    """Images of each cell's index along each axis."""
    return [Stack.of(own[None], dtype) for own in np.indices(shape, np.int32)]


class Cellwise:
    """A function of the values in a cell, as a pass over stacks. See `cellwise`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        hints, parameters = function.__annotations__, inspect.signature(function).parameters
        self.function, self.results = function, len(typing.get_args(hints["return"]))
        self.near = tuple(hints[name] in (Near, list[Near]) for name in parameters)
        kernel: Any = functools.partial(mapped, function)
        kernel.__module__, kernel.__qualname__ = function.__module__, function.__qualname__
        self.program = Program(kernel, ("form",), "results", FOR_PAGES)
        self.compiled: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any, shape: Any = None, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        stacks = [leaf for leaf in leaves if isinstance(leaf, Stack)]
        layout, dtype = Layout.of(shape or stacks[0].shape), stacks[0].dtype
        numbers = [np.array(a, dtype, ndmin=1) for a in leaves if not isinstance(a, Stack)]
        (count,) = {*map(len, stacks + numbers)} - {1} or {1}
        per_page = min([layout.frames, *(own.per_page for own in stacks if own.count > 1)])
        stacks = [stack.paged(per_page) for stack in stacks]
        results = [
            Stack.unset(layout.shape, count, dtype, per_page) for _ in range(self.results or 1)
        ]
        table, at = np.zeros((count + ROWS, sum(own[0].size for own in numbers)), dtype), 0
        for own in numbers:
            table[:count, at : (at := at + own[0].size)] = own.reshape(len(own), -1)
        shapes = tuple(None if isinstance(leaf, Stack) else np.shape(leaf)[1:] for leaf in leaves)
        form = Form(structure, shapes, self.near, tuple(options.items()))
        layouts = [(layout, count), *((own.layout, own.count) for own in stacks)]
        sizes = [(own.start, own.cells * (frames > 1), *own.shape) for own, frames in layouts]
        key = form, dtype, len(layout.shape), *(own.length for own, _ in layouts)
        places = [own.pages[0] for own in places_of(layout.shape, dtype)] if any(self.near) else []
        for number, first in enumerate(range(0, count, per_page)):
            loop = min(per_page, count - first), layout.runs, *layout.shape
            pages = [own.pages[number * (own.count > 1)] for own in stacks]
            known = table[first : first + ROWS], np.array([loop, *sizes], np.int32)
            write = functools.partial(self._write, key, (pages, places), known)
            written = [own.pages[number] for own in results]
            # One page has no other to wait for, and its inputs may yet be written over.
            if count > per_page:
                Work(write, written)
            else:
                write(written)
        return tuple(results) if self.results else results[0]

    def _write(self, key: Any, pages: Any, known: Any, results: list[Page]) -> None:
        inputs = [[page.values for page in own] for own in pages]
        arguments = [page.blank() for page in results], *inputs, *known
        with precision_for(results[0].dtype):
            if key not in self.compiled:
                self.compiled[key] = self.program.compiled(*arguments, key[0])
            for page, values in zip(results, self.compiled[key](*arguments), strict=True):
                page.values = values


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

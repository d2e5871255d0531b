"""Flat arrays of one length that hold frames of any shape, so that a pass compiles once for all.

A page holds whole frames, with room at both ends. Their shape is then a number like any other, and
so is how much of the page is in use. The rest of a page holds anything, even NaN.
"""

import collections
import contextlib
import ctypes
import functools
import math
import platform
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.programs import setting

# The values in the shortest page, of which 1024 × 1024 is a round share.
_PAGE = 5 << 18
RUN, PIECE = 1 << 12, 1 << 16
"""The values that are worked on at once, in a core's first cache, and that the host sends."""
FURTHEST = 32
"""In cells: the furthest that one pass looks along an axis."""
ROWS = 128
"""The most frames in a page."""
# Up to so many values of unused pages are kept between jobs: enough for a small recording.
_SPARE = 1 << 25

# Unused pages. Fresh memory costs ten times as much as a pass over it.
_spare: dict[Any, list[Array]] = collections.defaultdict(list)


class Layout(NamedTuple):
    """Where frames of some shape lie in a page."""

    shape: tuple[int, ...]
    cells: int
    length: int
    start: int
    frames: int
    """The most in a page."""

    @staticmethod
    @functools.lru_cache(256)
    def of(shape: tuple[int, ...]) -> "Layout":
        cells = math.prod(shape)
        start, length = (min(FURTHEST, shape[0]) + 2) * cells // shape[0], _PAGE
        while (room := length - 2 * start - PIECE) < cells:
            length *= 4
        return Layout(shape, cells, length, start, min(room // cells, ROWS))

    @property
    def long(self) -> bool:
        """Whether a frame is too large for the shortest page."""
        return self.length > _PAGE

    @property
    def strides(self) -> np.ndarray:
        return np.cumprod([1, *self.shape[:0:-1]], dtype=np.int32)[::-1]

    @property
    def runs(self) -> int:
        """Those that cover a frame."""
        return -(-self.cells // RUN)

    def sizes(self, count: int) -> np.ndarray:
        """What a loop over so many frames needs."""
        return np.array([count, self.runs, self.cells, self.start], np.int32)


class Page:
    """Values that are worked out when they are first wanted, and written over once they are not.

    So a chain of passes takes one page at a time, which stays in the cache.
    """

    def __init__(self, length: int, dtype: Any) -> None:
        self.length, self.dtype = length, dtype
        self._spare = _spare[length, dtype]
        self._values: Array | None = None
        self.work: Work | None = None

    @property
    def values(self) -> Array:
        if (work := self.work) is not None:
            work.finish()
        return self.blank() if self._values is None else self._values

    @values.setter
    def values(self, values: Array) -> None:
        self._values, self.work = values, None

    def blank(self) -> Array:
        """Memory for its values."""
        try:
            self._values = self._spare.pop()
        except IndexError:
            with jax.core.eval_context(), precision_for(self.dtype):
                self._values = jnp.zeros(self.length, self.dtype)
        return self._values

    def __del__(self) -> None:
        if self._values is not None and not self._values.is_deleted():
            self._spare.append(self._values)


class LentPage(Page):
    """A page on the host's memory, which no pass may write over."""

    def __del__(self) -> None:
        pass


class Work:
    """A pass that has yet to write some pages."""

    def __init__(self, write: Callable[[list[Page]], None], pages: list[Page]) -> None:
        self._write, self._lock = write, threading.Lock()
        self._kinds = [(weakref.ref(page), page.length, page.dtype) for page in pages]
        for page in pages:
            page.work = self

    def finish(self) -> None:
        with self._lock:
            if self._kinds:
                self._write([own() or Page(length, dtype) for own, length, dtype in self._kinds])
                self._kinds = []


def free_spare_pages() -> None:
    """Give back the memory that a large job has used."""
    if sum(length * len(pages) for (length, _), pages in list(_spare.items())) <= _SPARE:
        return
    for pages in list(_spare.values()):
        pages.clear()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)  # It would keep all that lies below a block in use.


def precision_for(dtype: Any) -> Any:
    """A block in which JAX works in some precision."""
    wide = bool(np.dtype(dtype) == np.float64)
    return contextlib.nullcontext() if setting("jax_enable_x64") == wide else jax.enable_x64(wide)


def run_of(page: Array, start: Array) -> Array:
    """One run of a page."""
    return jax.lax.dynamic_slice(page, [start], [RUN], allow_negative_indices=False)


def with_run(page: Array, values: Array, start: Array) -> Array:
    """The page with other values in one run."""
    return jax.lax.dynamic_update_slice(page, values, [start], allow_negative_indices=False)


def over_runs(step: Callable[[Array, Array, Any], Any], carry: Any, sizes: Array) -> Any:
    """`step(row, offset, carry)` for `sizes[1]` runs in each of `sizes[0]` rows, in order."""

    def one(index: Array, carry: Any) -> Any:
        row = jax.lax.div(index, sizes[1])
        return step(row, (index - row * sizes[1]) * RUN, carry)

    return jax.lax.fori_loop(jnp.int32(0), sizes[0] * sizes[1], one, carry)


def by_runs(
    function: Callable[[Callable[[Any], Any]], Array], result: Array, sizes: Array
) -> Array:
    """Fill a page from others of its layout, of which `function(cut)` gets a run by `cut(pages)`.

    `sizes` are the frames in use, and the `runs`, `cells` and `start` of the layout.
    """

    def step(row: Array, offset: Array, result: Array) -> Array:
        start = sizes[3] + row * sizes[2] + offset
        own = function(lambda pages: jax.tree.map(lambda page: run_of(page, start), pages))
        return with_run(result, own, start)

    return over_runs(step, result, sizes)


def row_of(table: Array, row: Array) -> Array:
    """One row of a table."""
    return jax.lax.dynamic_index_in_dim(table, row, 0, False, allow_negative_indices=False)

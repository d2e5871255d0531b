"""Work on every core. It is cut up in the same way on any machine, so results do not vary."""

import collections
import functools
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import loky
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

# So many values of each array stay in a core's cache while they are worked on.
_VALUES = 1 << 17
_NAME = "tiemb-worker"


@functools.cache
def _workers(process: int) -> ThreadPoolExecutor | None:
    """A forked `process` has none of its parent's threads."""
    return ThreadPoolExecutor(cores, _NAME) if (cores := loky.cpu_count()) > 1 else None


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """A function of each item, in order."""
    items, errors = list(items), np.geterr()
    busy = threading.current_thread().name.startswith(_NAME)
    if len(items) < 2 or busy or (workers := _workers(os.getpid())) is None:
        return [function(item) for item in items]

    def one(item: Item) -> Result:
        with np.errstate(**errors):
            return function(item)

    return list(workers.map(one, items))


def ahead(items: Iterator[Item], most: int) -> Generator[Item, None, None]:
    """The items, which another thread works out up to so many ahead."""
    if loky.cpu_count() == 1:
        yield from items
        return
    end: Any = object()
    worker = ThreadPoolExecutor(1)
    try:
        waiting = collections.deque(worker.submit(next, items, end) for _ in range(most))
        while (item := waiting.popleft().result()) is not end:
            waiting.append(worker.submit(next, items, end))
            yield item
    finally:
        worker.shutdown(cancel_futures=True)


def by_frames(function: Callable[..., Any], *stacks: Any) -> Any:
    """A function that treats each frame alone, and gives a stack or a tuple of stacks.

    Arguments with as many axes and frames as the first are cut up, and the rest are passed whole.
    """
    first = stacks[0]
    size = max(_VALUES * len(first) // max(first.size, 1), 1)
    if len(first) < 2 * size:
        return function(*stacks)
    cut = [np.ndim(a) == first.ndim and len(a) == len(first) for a in stacks]
    results, lock = list[np.ndarray](), threading.Lock()

    def one(start: int) -> bool:
        rows = slice(start, start + size)
        found = function(*(a[rows] if own else a for a, own in zip(stacks, cut, strict=True)))
        parts = found if isinstance(found, tuple) else (found,)
        with lock:
            if not results:
                results.extend(np.empty((len(first), *a.shape[1:]), a.dtype) for a in parts)
        for result, part in zip(results, parts, strict=True):
            result[rows] = part
        return isinstance(found, tuple)

    several = in_parallel(one, range(0, len(first), size))[0]
    return tuple(results) if several else results[0]


def framewise(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, run through `by_frames`."""
    return functools.wraps(function)(functools.partial(by_frames, function))

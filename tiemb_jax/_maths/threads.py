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

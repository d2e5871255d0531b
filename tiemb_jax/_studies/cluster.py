"""Sending work to a Dask cluster."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from tiemb_jax._errors import InputError, TrackingWarning, log

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_TO_CONNECT = 20
# Catching warnings changes the whole process, so a worker's threads take turns.
_CATCHING = threading.Lock()


def on_cluster(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    address: str,
    killed: Callable[[Item], Result] | None = None,
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, as they finish. The scheduler repeats those of a lost worker.

    `killed` gives the result of an item whose workers keep dying. Without it, that is an error.
    """
    try:
        import distributed
    except ImportError:
        raise InputError(
            'A cluster needs Dask. In the project\'s folder, run: pip install ".[cluster]"'
        ) from None
    with _connected(distributed.Client, address) as client:
        threads = client.nthreads().values()
        if not threads:
            log.info("The cluster has no workers yet. Waiting for some.")
        elif max(threads) > 1:
            log.info("A worker does one job at a time. Start one for each core: --nthreads 1.")
        futures = {client.submit(_warned, work, item, pure=False): item for item in items}
        for future in distributed.as_completed(futures, loop=client.loop):
            item = futures.pop(future)
            try:
                result, troubles = future.result()
            except distributed.KilledWorker as error:
                if killed is None:
                    raise InputError(
                        f"Workers keep dying; give them more memory. {error}"
                    ) from None
                result, troubles = killed(item), []
            except CancelledError:
                raise InputError(f"Lost the scheduler at {address}. Start it again.") from None
            for message in troubles:
                warnings.warn(message, TrackingWarning, stacklevel=3)
            yield item, result


def _connected(connect: Any, address: str) -> Any:
    if not address:
        raise InputError("The cluster's address is empty. Give it as tcp://HOST:PORT.")
    try:
        return connect(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check that it is running."
        ) from None


def _warned(work: Callable[[Item], Result], item: Item) -> tuple[Result, list[str]]:
    """The result, and the warnings that would otherwise stay in a worker's log."""
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrackingWarning)
        result = work(item)
    return result, [str(w.message) for w in caught if w.category is TrackingWarning]

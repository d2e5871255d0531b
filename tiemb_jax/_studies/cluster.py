"""Sending blocks of runs to a Dask cluster."""

import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from tiemb_jax._errors import InputError, TrackingWarning, log
from tiemb_jax._studies.study import Study

_SECONDS_TO_CONNECT = 20
# Catching warnings changes the whole process, so a worker's threads take turns.
_CATCHING = threading.Lock()


def on_cluster(
    study: Study, blocks: list[range], address: str
) -> Iterator[tuple[range, np.ndarray]]:
    """Each block with its costs, as they finish. The scheduler repeats those of a lost worker."""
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
            log.info("A worker runs one block at a time. Start one for each core: --nthreads 1.")
        futures = {client.submit(_work, study, block, pure=False): block for block in blocks}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                costs, troubles = future.result()
            except distributed.KilledWorker as error:
                raise InputError(f"Workers keep dying; give them more memory. {error}") from None
            except CancelledError:
                raise InputError(f"Lost the scheduler at {address}. Start it again.") from None
            for message in troubles:
                warnings.warn(message, TrackingWarning, stacklevel=3)
            yield futures.pop(future), costs


def _connected(connect: Any, address: str) -> Any:
    if not address:
        raise InputError("The cluster's address is empty. Give it as tcp://HOST:PORT.")
    try:
        return connect(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check that it is running."
        ) from None


def _work(study: Study, runs: range) -> tuple[np.ndarray, list[str]]:
    """The costs [runs, steps, 4], and the warnings that would otherwise stay in a worker's log."""
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TrackingWarning)
        costs = np.stack(list(study.costs(runs)))
    return costs, [str(w.message) for w in caught if w.category is TrackingWarning]

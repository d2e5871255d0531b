"""The `tiemb` command: where messages go, and how it ends."""

import contextlib
import ctypes
import gc
import importlib
import logging
import os
import platform
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from tiemb_jax._cli.arguments import parse
from tiemb_jax._errors import InputError, log

# M_TRIM_THRESHOLD; M_MMAP_THRESHOLD, at which a long page goes back to the system; M_ARENA_MAX.
_MALLOC = {-1: 1 << 27, -3: 20 << 20, -8: 1}


def main(words: list[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    arguments = parse(words)
    _tune_process()
    from tqdm import tqdm

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            tqdm.write(record.getMessage(), sys.stderr)

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        tqdm.write(f"Warning: {message}", sys.stderr)

    notes = Notes()
    log.addHandler(notes)
    log.setLevel(logging.WARNING if arguments.quiet else logging.INFO)
    log.propagate = False
    # Importing and tracing make many lasting objects, which the collector would keep visiting.
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        with warnings.catch_warnings(), _unwound_if_ended():
            warnings.showwarning = show_warning
            importlib.import_module(f"tiemb_jax._cli.{arguments.command}").run(arguments)
            sys.stdout.flush()
    except InputError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("Out of memory. Use fewer or smaller frames.")
    except BrokenPipeError:
        # Without this, Python complains again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}".strip(), file=sys.stderr)
        return 130
    finally:
        gc.set_threshold(*thresholds)
        log.removeHandler(notes)
        log.propagate = True
    return 0


@contextlib.contextmanager
def _unwound_if_ended() -> Iterator[None]:
    """Let a command that is terminated remove its temporary files."""
    names = [name for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    main = threading.current_thread() is threading.main_thread()
    usual = [
        n
        for name in names
        if main and signal.getsignal(n := getattr(signal, name)) is signal.SIG_DFL
    ]
    caught = []

    def unwind(number: int, _: Any) -> None:
        caught.append(number)
        raise SystemExit(128 + number)

    for number in usual:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in usual:
            signal.signal(number, signal.SIG_DFL)
        if caught:  # An ordinary exit would wait for the compiler.
            signal.raise_signal(caught[0])


def _tune_process() -> None:
    """Suit the libraries under NumPy to many small pieces of work on threads of our own."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if platform.libc_ver()[0] == "glibc":
        # By default it hands freed arrays back to the system, and every new one faults in again.
        for setting, size in _MALLOC.items():
            ctypes.CDLL(None).mallopt(setting, size)


def _fail(message: str) -> int:
    print(f"tiemb: error: {message}", file=sys.stderr)
    return 1

"""Tracking into files that appear whole, with what it takes to survive being stopped."""

import contextlib
import functools
import secrets
import signal
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.text import PathLike, is_stream, replacing
from tiemb_jax._files.tracks import Parts, Tracks, writing
from tiemb_jax._pipeline.checkpoint import Checkpoint, as_saved
from tiemb_jax._pipeline.closing import closed, filter_tables, whole_table
from tiemb_jax._pipeline.job import Tracking
from tiemb_jax._pipeline.timeline import Timeline

# The seconds between saves, unless saving would then take over this share of the time.
_INTERVAL, _SHARE = 1.0, 0.03


def track_to_files(
    timeline: Timeline,
    paths: Mapping[str, Path],
    checkpoint: Checkpoint | None,
    progress: bool,
    kept: list[Tracks] | None = None,
) -> int:
    """Write each table of `paths`, and return the number of tracks. They are also `kept`.

    After Ctrl-C the tables so far go to other names, since they are not what was asked for.
    """
    output = paths["tracks"]
    piped = is_stream(output)
    scratch = Path(tempfile.gettempdir()) if piped else output.parent
    store = checkpoint or Checkpoint(
        scratch / f".{secrets.token_hex(4)}.partial",
        {},
        filter_tables(timeline, paths),
        timeline.revised,
    )
    try:
        job = Tracking(timeline, store.writers)
        store.restore(job)
        if job.done:
            log.info(f"Resuming after {_extent(job)}.")
        stopped = _run(job, checkpoint, progress)
        job.finish()
        if stopped and not piped:
            paths = {
                name: path.with_suffix(f".partial{path.suffix}") for name, path in paths.items()
            }
        precision = timeline.model.filter.precision
        written: dict[str, Parts] = {
            name: functools.partial(store.parts, name, precision) for name in store.writers
        }
        tables, count = closed(job, written), store.writers["tracks"].count
        with contextlib.ExitStack() as files:
            for name, path in paths.items():
                if tables[name] is written.get(name):
                    store.copy(name, files.enter_context(replacing(path)))
                    continue
                write, numbers = files.enter_context(writing(path)), set()
                for part in tables[name]():
                    write(part)
                    numbers.update(part["track"] + 1j * part.to_dict().get("run", 0))
                count = len(numbers) if name == "tracks" else count
        if kept is not None:
            kept += tables["tracks"]()
        if stopped:
            advice = "Repeat the command to resume." if checkpoint else "See also --checkpoint."
            raise KeyboardInterrupt(
                f"The tracks of {_extent(job)} are in {paths['tracks']}. {advice}"
            )
        store.remove()
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror or error}.") from None
    finally:
        store.close() if checkpoint else store.remove()
    return count


def resumable(timeline: Timeline, table: str, folder: PathLike, progress: bool) -> Tracks:
    """One table of a job that is kept in a checkpoint until it is whole."""
    as_saved(timeline, folder)
    checkpoint = Checkpoint(
        folder, timeline.identity(), filter_tables(timeline, [table]), timeline.revised
    )
    try:
        job = Tracking(timeline, checkpoint.writers)
        checkpoint.restore(job)
        if job.done:
            log.info(f"Resuming after {_extent(job)}.")
        if _run(job, checkpoint, progress):
            raise KeyboardInterrupt(f"Stopped after {_extent(job)}. Repeat the call to resume.")
        job.finish()
        precision = timeline.model.filter.precision
        written = {name: list(checkpoint.parts(name, precision)) for name in checkpoint.writers}
        tracks = whole_table(job, table, written)
        checkpoint.remove()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror or error}.") from None
    finally:
        checkpoint.close()
    return tracks


def _extent(job: Tracking) -> str:
    return f"{job.done:,} {'frames' if job.recording.runs is None else 'runs'}"


def _run(job: Tracking, checkpoint: Checkpoint | None, progress: bool) -> bool:
    """Run the job, saving it now and then. Returns whether it was cut short."""
    due, total = 0.0, job.recording.runs or job.timeline.frames
    with _interrupts() as interrupted, contextlib.closing(job.run(progress)) as pauses:
        for _ in pauses:
            stopping = interrupted.is_set() and job.done != total
            if checkpoint is not None and (stopping or time.monotonic() > due):
                began = time.monotonic()
                checkpoint.save(job)
                due = began + max(_INTERVAL, (time.monotonic() - began) / _SHARE)
            if stopping:
                return True
    return False


@contextlib.contextmanager
def _interrupts() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that the chunk in hand is finished."""
    flag = threading.Event()
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield flag
        return

    def note(*_: object) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield flag
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

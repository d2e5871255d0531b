"""The recordings of one command: where their results go, and which are done."""

import argparse
import collections
import json
import logging
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tiemb_jax._cli.channels import FURTHER_TABLES, track_channels
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.fingerprint import content_digest, fingerprint
from tiemb_jax._files.formats.folder import frame_files
from tiemb_jax._files.text import replacing

SUMMARY, SHARED_MODEL = "summary.csv", "shared.model.toml"
_FILES = ("config", "times", "mask")
# These change how the work is done, and not its results.
_INCIDENTAL = ("quiet", "jobs", "cluster", "checkpoint", "shared_model", "output", "input")


class Outcome(NamedTuple):
    """What became of a recording. Its `notes` each have a level of the log."""

    frames: int | None = None
    tracks: int | None = None
    seconds: float | None = None
    error: str = ""
    notes: Sequence[tuple[int, str]] = ()


class Job(NamedTuple):
    """One recording, as the user named it, and the arguments that track it alone."""

    name: str
    arguments: argparse.Namespace

    @property
    def _receipt(self) -> Path:
        output = Path(self.arguments.output)
        return output.parent / "finished" / output.with_suffix(".json").name

    def _identity(self) -> str:
        options = {k: v for k, v in vars(self.arguments).items() if k not in _INCIDENTAL}
        options |= {name: options[name] is not None for name in FURTHER_TABLES}
        # Left out unless it is asked for, so that the receipts of earlier releases still match.
        options["filtered"] = options["filtered"] or None
        options |= {k: content_digest(v) for k in _FILES if (v := options[k])}
        source = Path(self.arguments.input)
        files = sorted(frame_files(source) or source.rglob("*")) if source.is_dir() else [source]
        stamps = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
        return fingerprint(({k: v for k, v in options.items() if v is not None}, stamps))

    def earlier(self) -> Outcome | None:
        """The outcome of the same work, if its tables are still there."""
        tables = (getattr(self.arguments, name) for name in ("output", *FURTHER_TABLES))
        try:
            identity, fields = json.loads(self._receipt.read_text("utf-8"))
            whole = all(Path(table).is_file() for table in tables if table)
            return Outcome(*fields) if whole and identity == self._identity() else None
        except (OSError, ValueError, TypeError):
            return None

    def run(self) -> Outcome:
        """Track it. Whatever goes wrong is the outcome, so that the others go on."""
        notes, began = _Notes(), time.perf_counter()
        before = log.handlers, log.level, log.propagate
        log.handlers, log.propagate = [notes], False
        log.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: log.warning(str(message))
                self._receipt.unlink(missing_ok=True)
                counts = track_channels(self.arguments)
            outcome = Outcome(*counts, round(time.perf_counter() - began, 1), "", notes.lines)
            with replacing(self._receipt) as path:
                path.write_text(json.dumps([self._identity(), outcome]), "utf-8")
            return outcome
        except Exception as error:
            known = isinstance(error, InputError)
            return Outcome(error=str(error) if known else repr(error), notes=notes.lines)
        finally:
            log.handlers, level, log.propagate = before
            log.setLevel(level)


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.levelno, record.getMessage()))


def jobs_of(arguments: argparse.Namespace) -> Iterator[Job]:
    """A job for each input. Its paths are absolute, since a worker may start elsewhere."""
    folder = Path(arguments.output).resolve()
    inputs = {Path(name).absolute(): name for name in arguments.input}
    for (source, name), stem in zip(inputs.items(), _stems(list(inputs)), strict=True):
        own: dict[str, Any] = {"input": source, "output": folder / f"{stem}.csv"}
        own |= {n: folder / f"{stem}.{n}.csv" for n in FURTHER_TABLES if getattr(arguments, n)}
        own |= {n: Path(v).resolve() for n in _FILES if (v := getattr(arguments, n))}
        if arguments.checkpoint:
            own["checkpoint"] = Path(arguments.checkpoint).resolve() / stem
        paths = {key: str(path) for key, path in own.items()}
        yield Job(name, argparse.Namespace(**vars(arguments) | paths | {"quiet": True}))


def _stems(paths: list[Path]) -> list[str]:
    """A name for each that no other has, in any case: its stem, or as much more as that takes."""

    def names(path: Path) -> Iterator[str]:
        yield path.stem
        yield from ("_".join([*path.parts[-1 - n : -1], path.stem]) for n in (1, 2))
        yield from ("_".join(path.parts[start:]) for start in range(len(path.parts) - 1, 0, -1))
        yield f"{path.stem}_{fingerprint(str(path))}"

    choices = [list(names(path)) for path in paths]
    taken = collections.Counter(name for own in choices for name in {n.lower() for n in own})
    taken.update([Path(SUMMARY).stem, SHARED_MODEL.partition(".")[0]])
    return [next(name for name in own if taken[name.lower()] == 1) for own in choices]

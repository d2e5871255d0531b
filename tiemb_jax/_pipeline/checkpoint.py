"""Saving a tracking job, so that it continues to the same tracks however it was stopped.

The folder holds each table's rows so far, and `state.npz`, which says how many of their bytes
count. That file is replaced in one step, after the rows have reached the disk. A job that
learns its model keeps that there too: see `kept_model.py`.
"""

import contextlib
import csv
import dataclasses
import itertools
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.text import PathLike, replacing
from tiemb_jax._files.tracks import INDEX_COLUMNS, TableWriter, Tracks, joined
from tiemb_jax._filter.state import Existence
from tiemb_jax._maths.pytrees import dotted
from tiemb_jax._models.model import Model
from tiemb_jax._pipeline.drivers import with_capacity
from tiemb_jax._pipeline.job import Tracking
from tiemb_jax._pipeline.migration import (
    batch_from_format_2,
    from_format_1,
    from_format_2,
    settled_in_format_2,
)
from tiemb_jax._pipeline.records import Records, together
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._smoother.tables import LINK

FORMAT = 3
STATE, LEARNT = "state.npz", "learnt-*.toml"
# The rows that are read back at once, which bounds the memory.
_ROWS_AT_ONCE = 1 << 16
# The file's own name for each array of a state, and where the state now keeps it.
_ARRAYS = {
    "frame": "frame",
    "next_track": "next_track",
    "valid": "components.valid",
    "track": "components.track",
    "start": "components.start",
    "log_alive": "components.existence.alive",
    "log_ended": "components.existence.ended",
    "log_absent": "components.existence.absent",
    "log_best_end": "components.existence.best_end",
    "best_end_frame": "components.existence.best_end_frame",
    "mean": "components.trajectory.mean",
    "covariance": "components.trajectory.covariance",
    "cross_covariance": "components.trajectory.cross",
    "lit": "components.lit",
    "modes": "components.modes",
    "undetected": "undetected.mass",
    "undetected_owed": "undetected.owed",
    **{f"undetected_origins_{axis}": f"undetected.origins.{axis}" for axis in range(3)},
    "label_valid": "labels.valid",
    "label_track": "labels.track",
    "label_start": "labels.start",
    "label_existence": "labels.existence",
    "particles": "labels.particles",
    "weights": "labels.weights",
    "past_particles": "labels.past",
    **{f"label_{name}": f"labels.ends.{name}" for name in Existence._fields},
    "random_key": "key_data",
}


class Checkpoint:
    """`identity` gives a digest of each thing that must not change, such as the model."""

    def __init__(
        self, folder: PathLike, identity: dict[str, str], tables: Iterable[str], revised: bool
    ) -> None:
        self.revised = revised
        """Whether the job's tracks are settled."""
        self.folder, self.writers = Path(folder), dict[str, TableWriter]()
        self.identity = identity | {"set of tables": " ".join(tables)}
        self.path = self.folder / STATE
        self.header, self.arrays = self._read() if self.path.exists() else ({}, {})
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            for name in tables:
                self.writers[name] = self._reopen(name, self.header.get("bytes", {}).get(name, 0))
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {folder}: {error.strerror}. Name a folder."
            ) from None

    def _unusable(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self.folder} {reason}. To start again, delete it or name another."
        )

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(str(arrays.pop("header")))
            version = header["format"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            raise self._unusable("is damaged") from None
        if version == 1:
            arrays = from_format_1(arrays)
        elif version not in (2, FORMAT):
            raise self._unusable(f"has format {version}, not {FORMAT}: upgrade tiemb-jax")
        tables, saved = self.identity["set of tables"], header["identity"].get("set of tables")
        # A job that revised its tracks wrote their ends only when it had finished.
        late = " ".join(dict.fromkeys(tables.replace("ends", "tracks").split()))
        endless = version < FORMAT and saved == late != tables
        if endless and (self.revised or header.get("bank")):
            header["identity"] |= {"set of tables": tables}
        for name, digest in self.identity.items():
            if header["identity"].get(name) != digest:
                raise self._unusable(f"was made with a different {name}")
        words = f"The earlier release that began {self.folder} kept no ends."
        if endless and self.revised:
            log.info(f"{words} The smoother finds them again.")
        elif endless:
            log.warning(f"{words} Starting again.")
            self.path.unlink()
            self._rows("tracks").unlink(missing_ok=True)
            return {}, {}
        return header, arrays

    def _rows(self, name: str) -> Path:
        return self.folder / f"{name}.rows"

    def _reopen(self, name: str, size: int) -> TableWriter:
        file = self._rows(name).open("a", encoding="utf-8", newline="")
        if file.tell() < size:
            file.close()
            raise self._unusable(f"has lost rows of {self._rows(name).name}")
        file.truncate(size)
        with self._rows(name).open(encoding="utf-8", newline="") as rows:
            # A job that an earlier release began keeps the columns that it began with.
            headings = next(csv.reader(rows), None)
        return TableWriter(file, headings, self.header.get("tracks", {}).get(name, 0))

    def restore(self, job: Tracking) -> None:
        """Put a new job where the saved one was."""
        if not self.header:
            return
        arrays, tables, job.done = self.arrays, job.tables, self.header["done"]
        job.timeline.lacking = self.header.get("lacking", [LINK])
        seeds = self._taken_back(job) if self.header["format"] < FORMAT and self.revised else None
        if job.recording.runs is not None:
            if seeds is not None:
                batch_from_format_2(job, seeds)
            return
        saved = self.header["capacity"]
        state = with_capacity(job.engine.model, job.state, max(saved, job.state.capacity))

        def filled(path: Any, empty: np.ndarray) -> np.ndarray:
            # The saved job may have had fewer slots, and more lags.
            values, whole = arrays[_name(path)], np.array(empty)
            common = tuple(map(slice, np.minimum(values.shape, whole.shape).astype(int)))
            whole[common] = values[common]
            return whole

        job.state = jax.tree.map_with_path(filled, state)
        tables.frames = job.done
        if tables.window is not None:
            tables.window.passed = self.header["passed"]
        for name, parts in tables.held().items():
            if f"{name}.at" in arrays:
                arrays.setdefault(f"{name}.chances", arrays[f"{name}.alive"][:, None][:, :0])
                parts.append(Records._make(arrays[f"{name}.{field}"] for field in Records._fields))
        if tables.spans is not None:
            seams = tables.spans.seams
            seams.count = self.header.get("numbered", 0)
            tables.spans.faults = self.header.get("faults", {})
            for name, rows in (("held", seams.held), ("last", seams.last)):
                own = {
                    k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(f"{name}.")
                }
                rows += [Tracks(own)] if own else []
            if seeds is not None:
                from_format_2(job, tables.spans, seeds)

    def _taken_back(self, job: Tracking) -> list[Tracks]:
        """The filter's tracks, which an earlier format held in place of the smoother's."""
        writer = self.writers["tracks"]
        rows = list(self.parts("tracks", job.model.filter.precision)) if writer.count else []
        self.path.unlink()  # It counts those rows.
        writer.file.truncate(0)
        writer.headings, writer.count = None, 0
        return rows

    def save(self, job: Tracking) -> None:
        """Record the job as it is at a pause."""
        sizes = {}
        for name, writer in self.writers.items():
            writer.file.flush()
            os.fsync(writer.file.fileno())
            sizes[name] = os.fstat(writer.file.fileno()).st_size
        window, spans = job.tables.window, job.tables.spans
        header = {"format": FORMAT, "identity": self.identity, "done": job.done, "bytes": sizes}
        header |= {"tracks": {name: writer.count for name, writer in self.writers.items()}}
        header["bank"] = job.timeline.bank is not None
        header |= {"capacity": job.state.capacity, "passed": window.passed if window else 0}
        header |= {"settled": job.timeline.whole.filter.settle, "lacking": job.timeline.lacking}
        arrays = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(job.state)}
        for name, parts in job.tables.held().items():
            if parts:
                arrays |= {f"{name}.{k}": v for k, v in together(parts)._asdict().items()}
        if spans is not None:
            header |= {"numbered": spans.seams.count, "faults": spans.faults}
            for name, tables in (("held", spans.seams.held), ("last", spans.seams.last)):
                if tables:
                    arrays |= {f"{name}.{k}": v for k, v in joined(tables).to_dict().items()}
        with replacing(self.path) as temporary, temporary.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())

    def copy(self, name: str, path: Path) -> None:
        """Copy a table's rows so far to a file."""
        self.writers[name].file.flush()
        shutil.copyfile(self._rows(name), path)

    def parts(self, name: str, precision: str) -> Iterator[Tracks]:
        """A table's rows so far, in pieces, with its estimates in the given precision."""
        writer, exact = self.writers[name], (*INDEX_COLUMNS, "time", "probability")
        writer.file.flush()
        kinds = [(n, float if n in exact else precision) for n in writer.headings or ()]
        with self._rows(name).open(encoding="utf-8") as file:
            next(file)
            count = _ROWS_AT_ONCE
            while count == _ROWS_AT_ONCE:
                lines = list(itertools.islice(file, _ROWS_AT_ONCE))
                rows = (
                    np.loadtxt(lines, kinds, delimiter=",", ndmin=1)
                    if lines
                    else np.zeros(0, kinds)
                )
                count = len(lines)
                yield Tracks({column: rows[column] for column, _ in kinds})

    def close(self) -> None:
        """Close the tables. Rows since the last save do not count, so they may be lost."""
        for writer in self.writers.values():
            with contextlib.suppress(OSError):
                writer.file.close()

    def remove(self) -> None:
        """Delete what it wrote, and the folder if that leaves it empty."""
        self.close()
        for path in (
            self.path,
            *map(self._rows, self.writers),
            *self.folder.glob(LEARNT),
            *self.folder.glob(".*.partial.npz"),
        ):
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()


def header_of(folder: PathLike | None) -> dict[str, Any]:
    """That of a saved job, or nothing if there is none that can be read."""
    unreadable = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error
    with contextlib.suppress(*unreadable):
        if folder is not None:
            with (Path(folder) / STATE).open("rb") as file, np.load(file) as archive:
                return dict(json.loads(str(archive["header"])))
    return {}


def as_begun(model: Model, folder: PathLike | None) -> Model:
    """A checked model without `filter.settle`, if an earlier release began its job without."""
    if not (header := header_of(folder)) or header.get("settled") or settled_in_format_2(model):
        return model
    return dataclasses.replace(model, filter=dataclasses.replace(model.filter, settle=False))


def as_saved(timeline: Timeline, folder: PathLike) -> None:
    """Take the bank from a timeline whose saved job an earlier release began without one."""
    if (header := header_of(folder)) and not header.get("bank"):
        timeline.without_bank()


def _name(path: Any) -> str:
    return next(f"state.{name}" for name, kept in _ARRAYS.items() if kept == dotted(path))

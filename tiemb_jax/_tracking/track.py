"""Frames to tracks."""

import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any

import numpy as np
from tqdm import tqdm

from tiemb_jax._calibration.estimate import NothingFound, estimate_model
from tiemb_jax._errors import InputError, log
from tiemb_jax._files.background import regrouped
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.tracks import Tracks, in_order, joined, of_run
from tiemb_jax._jobs.engine import Chunk, Engine
from tiemb_jax._jobs.frames import chunks_of, gaps_of, levelled, recording_for
from tiemb_jax._models.fields import check_choice
from tiemb_jax._models.model import Model
from tiemb_jax._models.validate import checked
from tiemb_jax._tracking.tables import TABLES, Sinks, Tables

# How many frames, or else values, of an iterator are held back to estimate a model from.
_HELD_FRAMES, _HELD_VALUES = 256, 1 << 26


def track(
    frames: Any,
    model: Model | None = None,
    *,
    axes: str | None = None,
    table: str = "tracks",
    progress: bool = False,
) -> Tracks:
    """Find the targets in an array, an iterator of frames, a file or a folder.

    Without a model, `estimate_model` supplies one. `axes` names the input's axes, as in "TYX"; with
    an R, all runs are tracked as one batch. The `table` is "tracks", the estimate after the last
    frame; "online", the whole estimate after each frame, whose number is in the column `at`; or
    "ends", the `probability` that each track's last frame is `frame`.
    """
    check_choice("table", table, TABLES)
    recording = recording_for(None if model is None else checked(model), frames, axes=axes)
    if model is None:
        model, recording = model_for(recording, {})
        if model is None:
            return no_rows(table, recording)
    parts: list[Tracks] = []
    job = Tracking(checked(model), recording, {table: parts.append})
    for _ in job.run(progress):
        pass
    job.finish()
    return in_order(joined(parts))


def model_for(recording: Recording, changes: Mapping[str, Any]) -> tuple[Model | None, Recording]:
    """A model estimated from a recording, or None if it is empty, and the recording to track."""
    sample = recording
    if not recording.repeatable:
        rest = itertools.chain.from_iterable(recording.chunks(0, 0, 1))
        count = min(_HELD_FRAMES, max(_HELD_VALUES // int(np.prod(recording.frame_shape)), 8))
        held = list(itertools.islice(rest, count))
        sample = dataclasses.replace(
            recording,
            chunks=lambda _, start, size: regrouped(held[start:], size),
            frames=len(held),
            repeatable=True,
        )
        recording = dataclasses.replace(
            recording, chunks=lambda _, __, size: regrouped(itertools.chain(held, rest), size)
        )
    try:
        return estimate_model(sample, changes), recording
    except NothingFound as error:
        log.warning(str(error))
        return None, recording


def no_rows(table: str, recording: Recording) -> Tracks:
    """A table of a recording in which there is nothing."""
    names = ["track", "frame", "x", "y", "sigma_x", "sigma_y", "existence"]
    names = {"online": ["at", *names], "ends": [*names[:2], "probability"]}.get(table, names)
    return Tracks(dict.fromkeys(["run"] * (recording.runs is not None) + names, np.zeros(0)))


class Tracking:
    """Tracks a recording with a checked model, and passes on rows as soon as they are known."""

    def __init__(self, model: Model, recording: Recording, sinks: Sinks) -> None:
        if "ends" in sinks and not model.filter.keeps_ended:
            raise InputError('End times need filter.trajectories = "all", and "t-iemb" or "t-imb".')
        self.model, self.sinks, self.engine = model, sinks, Engine(model, recording.frame_shape)
        self.gaps, self.recording = gaps_of(model, recording), levelled(model, recording)
        self.tables = Tables(model, self.engine.plan, self.gaps, sinks)
        self.state = self.engine.start()
        self.done = 0
        """Frames or, of a batch, runs."""

    def run(self, progress: bool) -> Generator[None, None, None]:
        """Work to the end, pausing wherever the job could be saved or cut short."""
        recording, batch = self.recording, self.recording.runs is not None
        total, unit = (recording.runs, "run") if batch else (recording.frames, "frame")
        with tqdm(
            None, "Tracking", total, unit=unit, initial=self.done, disable=not progress
        ) as bar:
            for done in self._many_runs() if batch else self._one_run():
                bar.update(done - self.done)
                self.done = done
                yield

    def finish(self) -> None:
        """Write the tracks that have not ended."""
        if not self.done:
            raise InputError(f"{self.recording.name} holds no frames.")
        if self.recording.runs is None:
            self.tables.finish()

    def _chunks(self, runs: Any, start: int = 0) -> Iterator[Chunk]:
        return chunks_of(self.model, self.recording, self.gaps, runs, start, self.engine.chunk_size)

    def _one_run(self) -> Iterator[int]:
        extender, size = self.tables.extender, self.engine.chunk_size
        start = self.done if extender is None else extender.oldest // size * size
        chunks = self._chunks([0], start)
        # A resumed job reads again the frames that it may still have to go back over.
        for first, chunk in zip(range(start, self.done, size), chunks, strict=False):
            assert extender is not None
            extender.remember(chunk.frames[0, : chunk.real], first)
        for state, records, chunk in self.engine.one_run(self.state, chunks):
            self.state = state
            self.tables.add(records, chunk.frames[0, : chunk.real])
            yield self.tables.frames

    def _many_runs(self) -> Iterator[int]:
        runs, frames = self.recording.runs, self.recording.frames
        assert runs is not None and frames is not None
        for run, records in self.engine.many_runs(range(self.done, runs), self._chunks):
            sinks = {name: _of_run(run, sink) for name, sink in self.sinks.items()}
            tables = Tables(self.model, self.engine.plan, self.gaps, sinks)
            if tables.extender is None:
                tables.whole_run(records, frames)
            else:
                for chunk in self._chunks([run]):
                    span = np.searchsorted(records.at, [tables.frames, tables.frames + chunk.real])
                    tables.add(records.rows(slice(*span)), chunk.frames[0, : chunk.real])
                tables.finish()
            yield run + 1


def _of_run(run: int, sink: Callable[[Tracks], None]) -> Callable[[Tracks], None]:
    return lambda tracks: sink(of_run(run, tracks))

"""One job of tracking: read, background, filter, smooth and write, side by side."""

import dataclasses
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks, of_run
from tiemb_jax._maths.threads import ahead
from tiemb_jax._models.model import resolved
from tiemb_jax._pipeline.engine import Engine
from tiemb_jax._pipeline.records import Records, no_records
from tiemb_jax._pipeline.tables import CAUSAL, Sinks, Tables
from tiemb_jax._pipeline.timeline import Timeline

Item = TypeVar("Item")

# The values that a stage may be ahead of the next, which is about one span.
_VALUES_AHEAD = 1 << 23


class Tracking:
    """Tracks a timeline, and passes on rows as soon as they are known."""

    def __init__(self, timeline: Timeline, sinks: Sinks) -> None:
        model = timeline.model
        if "ends" in sinks and not model.filter.keeps_ended:
            raise InputError('End times need filter.trajectories = "all", and a T-IEMB or T-IMB.')
        self.model, self.sinks = model, sinks
        if resolved(model).smooth and "online" not in sinks:
            # The smoother finds the past states again.
            model = dataclasses.replace(model, filter=dataclasses.replace(model.filter, lscan=1))
        self.on_whole_frames = not timeline.tiling or any(name in sinks for name in CAUSAL)
        """Whether the filter runs here. Otherwise it runs only on the tiles of each span."""
        plan = timeline.whole_plan(model) if self.on_whole_frames else timeline.plan
        self.engine = Engine(model, plan, single=timeline.single)
        self.timeline, self.recording = timeline, timeline.recording
        self.tables = Tables(timeline, sinks)
        self.state = self.engine.start()
        self.progress = False
        self.done = 0
        """Frames or, of a batch, runs."""

    def run(self, progress: bool) -> Generator[None, None, None]:
        """Work to the end, pausing wherever the job could be saved or cut short."""
        recording, batch = self.recording, self.recording.runs is not None
        total, unit = (recording.runs, "run") if batch else (self.timeline.frames, "frame")
        self.progress, spans = progress, self.tables.spans
        with tqdm(None, "Tracking", total, unit=unit, disable=not progress) as bar:
            for done in self._many_runs() if batch else self._one_run():
                self.done = done
                # A frame is half done when it is filtered, if it has yet to be smoothed.
                bar.update(
                    (self.done + (self.done if batch or not spans else spans.passed)) // 2 - bar.n
                )
                yield
            if spans and not batch:
                self.tables.release(self.done, final=True)
                bar.update(self.done - bar.n)

    def finish(self) -> None:
        """Write the tracks that have not ended."""
        if not self.done:
            raise InputError(f"{self.recording.name} holds no frames.")
        if self.recording.runs is None:
            self.tables.finish()

    def _one_run(self) -> Iterator[int]:
        timeline, tables = self.timeline, self.tables
        self._prepare()
        chunks = self._ahead(timeline.chunks([0], self.done))  # Read, and remove the background.
        filtered: Any = ((self.state, no_records(self.model), chunk) for chunk in chunks)
        if self.on_whole_frames:
            filtered = self._ahead(self.engine.one_run(self.state, chunks))
        for state, records, chunk in filtered:
            self.state = state
            tables.add(records, chunk)  # Smooth, and write.
            yield tables.frames

    def _ahead(self, stage: Iterator[Item]) -> Iterator[Item]:
        """A stage in a thread of its own, where there is enough work to share."""
        timeline = self.timeline
        if not (timeline.source.repeatable and (timeline.plan.wide or timeline.revised)):
            return stage
        size = timeline.chunk_size * math.prod(timeline.plan.frame_shape)
        return ahead(stage, max(_VALUES_AHEAD // size, 1))

    def _prepare(self) -> None:
        """Start to compile, and read again the frames that a resumed job still has to look at."""
        timeline, window = self.timeline, self.tables.window
        if not timeline.plan.footprint.shared:
            blank = timeline.blank_chunk()
            if self.on_whole_frames:
                self.engine.prepare(self.state, blank)
            if window is not None:
                window.prepare(blank)
        if window is not None and window.oldest < self.done:
            for chunk in timeline.chunks([0], window.oldest):
                window.remember(chunk)
                self.tables.release(stop := min(chunk.start + chunk.real, self.done))
                if stop == self.done:
                    break

    def _many_runs(self) -> Iterator[int]:
        runs = self.recording.runs
        assert runs is not None
        found: Any = ((run, no_records(self.model)) for run in range(self.done, runs))
        if self.on_whole_frames:
            found = self.engine.many_runs(range(self.done, runs), self.timeline.chunks)
        for run, records in found:
            self.write_run(run, self.tables_of(run, self.sinks), records)
            yield run + 1

    def tables_of(self, run: int, names: Iterable[str]) -> Tables:
        """Some tables of one run of a batch."""
        return Tables(self.timeline, {name: _of_run(run, self.sinks[name]) for name in names})

    def write_run(self, run: int, tables: Tables, records: Records) -> None:
        """Smooth and write one run of a batch, from all its records."""
        if tables.window is None:
            tables.whole_run(records, self.timeline.frames or 0)
            return
        for chunk in self.timeline.chunks([run]):
            span = np.searchsorted(records.at, [tables.frames, tables.frames + chunk.real])
            tables.add(records.rows(slice(*span)), chunk)
        tables.finish()


def _of_run(run: int, sink: Callable[[Tracks], None]) -> Callable[[Tracks], None]:
    return lambda tracks: sink(of_run(run, tracks))

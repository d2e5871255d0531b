"""One job of tracking: a recording through the engine and into tables."""

import dataclasses
import math
from collections.abc import Callable, Generator, Iterator

import numpy as np
from tqdm import tqdm

from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks, of_run
from tiemb_jax._maths.threads import ahead
from tiemb_jax._models.model import resolved
from tiemb_jax._pipeline.engine import Engine
from tiemb_jax._pipeline.tables import Sinks, Tables
from tiemb_jax._pipeline.timeline import Timeline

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
        self.engine = Engine(model, timeline.plan, single=timeline.single)
        self.timeline, self.recording = timeline, timeline.recording
        self.tables = Tables(timeline, sinks)
        self.state = self.engine.start()
        self.done = 0
        """Frames or, of a batch, runs."""

    def run(self, progress: bool) -> Generator[None, None, None]:
        """Work to the end, pausing wherever the job could be saved or cut short."""
        recording, batch = self.recording, self.recording.runs is not None
        total, unit = (recording.runs, "run") if batch else (self.timeline.frames, "frame")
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

    def _one_run(self) -> Iterator[int]:
        timeline, extender = self.timeline, self.tables.extender
        if not timeline.plan.footprint.shared:
            blank = timeline.blank_chunk()
            self.engine.prepare(self.state, blank)
            if extender is not None:
                extender.prepare(blank)
        if extender is not None and extender.oldest < self.done:
            # A resumed job reads again the frames that it may still have to go back over.
            for chunk in timeline.chunks([0], extender.oldest):
                extender.remember(chunk)
                if chunk.start + chunk.real >= self.done:
                    break
        results = self.engine.one_run(self.state, timeline.chunks([0], self.done))
        if timeline.plan.wide and timeline.source.repeatable:
            # One core filters, while this one follows tracks back, smooths and writes.
            size = timeline.chunk_size * math.prod(timeline.plan.frame_shape)
            results = ahead(results, max(_VALUES_AHEAD // size, 1))
        for state, records, chunk in results:
            self.state = state
            self.tables.add(records, chunk)
            yield self.tables.frames

    def _many_runs(self) -> Iterator[int]:
        runs, frames = self.recording.runs, self.recording.frames
        assert runs is not None and frames is not None
        for run, records in self.engine.many_runs(range(self.done, runs), self.timeline.chunks):
            sinks = {name: _of_run(run, sink) for name, sink in self.sinks.items()}
            tables = Tables(self.timeline, sinks)
            if tables.extender is None:
                tables.whole_run(records, frames)
            else:
                for chunk in self.timeline.chunks([run]):
                    span = np.searchsorted(records.at, [tables.frames, tables.frames + chunk.real])
                    tables.add(records.rows(slice(*span)), chunk)
                tables.finish()
            yield run + 1


def _of_run(run: int, sink: Callable[[Tracks], None]) -> Callable[[Tracks], None]:
    return lambda tracks: sink(of_run(run, tracks))

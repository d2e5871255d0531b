"""One job of tracking: a recording through the engine and into tables."""

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from tiemb_jax._errors import InputError
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.tracks import Tracks, of_run
from tiemb_jax._models.model import Model
from tiemb_jax._scene.level import levelled
from tiemb_jax._tracking.engine import Chunk, Engine
from tiemb_jax._tracking.frames import chunks_of, gaps_of
from tiemb_jax._tracking.tables import Sinks, Tables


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

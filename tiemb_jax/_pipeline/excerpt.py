"""A stretch of a recording, tracked by itself."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import for_frames, with_values
from tiemb_jax._pipeline.engine import Chunk, Engine, padded_to
from tiemb_jax._pipeline.records import no_records, together
from tiemb_jax._pipeline.spans import Spans
from tiemb_jax._pipeline.stretches import Stretch
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._smoother.chains import Smoothed


class Excerpt(Timeline):
    """A stretch with the model and the plan of its recording, so that nothing is compiled again.

    If that has a `tiling`, the stretch may be a block of the frame, as if it lay in its corner.
    """

    def __init__(self, real: Timeline, stretch: Stretch) -> None:
        vars(self).update(vars(real))
        numbers = stretch.first + np.arange(len(stretch.frames))
        self.real, self.copied, self.frames = real, stretch, len(numbers)
        self.inspected = False
        self.model = for_frames(real.model, numbers)
        self.gaps = None if real.gaps is None else real.gaps[numbers]
        if (shape := stretch.frames.shape[1:]) != real.plan.frame_shape:
            footprint = dataclasses.replace(real.plan.footprint, shape=shape)
            self.plan = dataclasses.replace(real.plan, frame_shape=shape, footprint=footprint)
            self.whole = _for_share(real.whole, math.prod(shape) / math.prod(real.plan.frame_shape))
        self.recording = dataclasses.replace(real.recording, frames=len(numbers), runs=None)

    def chunks(self, runs: Sequence[int], start: int = 0) -> Iterator[Chunk]:
        size, (_, frames, series) = self.chunk_size, self.copied
        for first in range(start, len(frames), size):
            part = slice(first, first + size)
            gaps = None if self.gaps is None else padded_to(size, self.gaps[part], 1)
            changes = {key: padded_to(size, values[part], 1) for key, values in series.items()}
            yield Chunk(
                padded_to(size, frames[part])[None], len(frames[part]), first, gaps, None, changes
            )

    def labelled(self, table: Tracks) -> Tracks:
        return self.real.labelled(
            Tracks(table.to_dict() | {"frame": table["frame"] + self.copied.first})
        )


def _for_share(model: Model, share: float) -> Model:
    """The model with the births of a share of the view."""
    counts = {key: getattr(model.birth, key) for key in ("rate", "initial", "flashes")}
    return with_values(model, {f"birth.{k}": share * n for k, n in counts.items() if n is not None})


def smoothed_tracks(timeline: Timeline, stretch: Stretch) -> Smoothed:
    """Filter and smooth a stretch as one span, whose frames count from 0."""
    spans = Spans(excerpt := Excerpt(timeline, stretch))
    for chunk in excerpt.chunks([0]):
        spans.remember(chunk)
    parts = [no_records(excerpt.model)]
    if not excerpt.tiling:
        engine = Engine(excerpt.model, excerpt.plan, quiet=True)
        parts = [own.newest() for _, own, _ in engine.one_run(engine.start(), excerpt.chunks([0]))]
    return spans.smoothed(range(count := len(stretch.frames)), together(parts), count)

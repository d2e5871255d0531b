"""From the records of one run, as they come, to the rows of its tables."""

from collections.abc import Callable, Mapping

from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.model import resolved
from tiemb_jax._pipeline.assemble import (
    filtered_states,
    final_estimate,
    online_estimates,
    with_evidence,
)
from tiemb_jax._pipeline.ends import end_times
from tiemb_jax._pipeline.engine import Chunk
from tiemb_jax._pipeline.extend import Extender
from tiemb_jax._pipeline.records import Backlog, Records, together
from tiemb_jax._pipeline.seams import finished
from tiemb_jax._pipeline.smooth import smoothed_estimate
from tiemb_jax._pipeline.spans import Spans
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._pipeline.timeline import Timeline

TABLES = ("tracks", "online", "ends", "filtered")
CAUSAL = ("online", "filtered")
"""The tables that no later frame changes."""
Sinks = Mapping[str, Callable[[Tracks], None]]
"""For each table that is wanted, where its rows go."""


class Tables:
    """Writes each track soon after it ends, so that memory does not grow with time."""

    def __init__(self, timeline: Timeline, sinks: Sinks) -> None:
        model, gaps = timeline.model, timeline.gaps
        self.model, self.sinks, self.frames, self.labelled = model, sinks, 0, timeline.labelled
        self.final = "tracks" in sinks or "ends" in sinks
        self.spans = Spans(timeline) if self.final and timeline.revised else None
        smooth = self.final and resolved(model).smooth and self.spans is None
        self.steps, self.extender = Steps(model, gaps) if smooth else None, None
        if self.steps is not None and model.birth.poisson() is not None:
            self.extender = Extender(timeline, self.steps)
        self.window = self.spans or self.extender
        """What holds recent frames, if any is looked at again."""
        self.backlog = Backlog()
        self.history: list[Records] = []

    def add(self, records: Records, chunk: Chunk) -> None:
        """Take the next frames and their records."""
        self.frames += chunk.real
        self._write_filtered(records)
        if "online" in self.sinks:
            self.history.append(records)
        if self.steps is not None or self.spans is not None:
            records = records.newest()
        if self.window is not None:
            self.window.remember(chunk)
            self.window.recent.append(records)
            self.release(self.frames)
        elif self.final:
            self._write(self.backlog.release(records, self.frames))

    def finish(self) -> None:
        """Write all that is left."""
        self.release(self.frames, final=True)
        if self.final and self.spans is None:
            self._write(together(self.backlog.parts))
        if "online" in self.sinks:
            self._write_online(together(self.history))

    def whole_run(self, records: Records, frames: int) -> None:
        """A shorter way, in place of `add` and `finish`, for a run that is not extended."""
        self.frames = frames
        self._write_filtered(records)
        if self.final:
            self._write(records)
        if "online" in self.sinks:
            self._write_online(records)

    def release(self, frames: int, *, final: bool = False) -> None:
        """Write the tracks that so many frames make final, or all of them."""
        if self.spans is not None:
            for whole in self.spans.release(frames, final=final):
                for name, table in zip(
                    ("tracks", "ends"), finished(self.model, whole), strict=True
                ):
                    if name in self.sinks:
                        self.sinks[name](self.labelled(table))
        if self.extender is not None:
            blocks = self.extender.release(frames, final=final)
            if ended := [self.backlog.release(*block) for block in blocks]:
                self._write(together(ended))

    def _write(self, records: Records) -> None:
        if self.steps is None:
            tracks = final_estimate(self.model, records, self.frames)
        else:
            tracks = smoothed_estimate(self.model, records, self.frames, self.steps)
        if self.model.filter.false_share is not None:
            tracks = with_evidence(tracks, records)
        if "tracks" in self.sinks:
            self.sinks["tracks"](self.labelled(tracks))
        if "ends" in self.sinks:
            self.sinks["ends"](self.labelled(end_times(records, tracks["track"])))

    def _write_filtered(self, records: Records) -> None:
        if "filtered" in self.sinks:
            columns = self.labelled(filtered_states(self.model, records)).to_dict()
            del columns["at"]
            self.sinks["filtered"](Tracks(columns))

    def _write_online(self, records: Records) -> None:
        for _, table in online_estimates(self.model, records, self.frames):
            self.sinks["online"](self.labelled(table))

    def held(self) -> dict[str, list[Records]]:
        """The lists of records that are not yet written. A checkpoint saves and refills them."""
        held = {"backlog": self.backlog.parts, "history": self.history}
        return held if self.window is None else held | {"recent": self.window.recent}

"""Checkpoints of earlier formats, as the present one would hold them."""

import numpy as np

from tiemb_jax._files.tracks import Tracks, joined
from tiemb_jax._models.manoeuvres import Switching
from tiemb_jax._models.model import Model, position_entries, position_names
from tiemb_jax._models.motion import Brownian, ConstantVelocity
from tiemb_jax._pipeline.job import Tracking
from tiemb_jax._pipeline.records import Records, chance_names, together
from tiemb_jax._pipeline.spans import Spans
from tiemb_jax._smoother.spot import has_general_form

# Format 1 named a state's arrays after the private fields that held them.
_FORMAT_1 = {
    "components.valid": "valid",
    "components.track": "track",
    "components.start": "start",
    "components.existence.alive": "log_alive",
    "components.existence.ended": "log_ended",
    "components.existence.absent": "log_absent",
    "components.existence.best_end": "log_best_end",
    "components.existence.best_end_frame": "best_end_frame",
    "components.trajectory.mean": "mean",
    "components.trajectory.covariance": "covariance",
    "components.trajectory.cross": "cross_covariance",
    "labels.valid": "label_valid",
    "labels.track": "label_track",
    "labels.start": "label_start",
    "labels.existence": "label_existence",
    "labels.particles": "particles",
    "labels.weights": "weights",
    "key_data": "random_key",
}


def from_format_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of format 2. Format 1 did not record missing cells, so all count as observed."""
    renamed = {f"state.{old}": f"state.{new}" for old, new in _FORMAT_1.items()}
    arrays = {renamed.get(name, name): values for name, values in arrays.items()}
    held = [name.removesuffix(".evidence") for name in arrays if name.endswith(".evidence")]
    return arrays | {f"{name}.observed": np.ones_like(arrays[f"{name}.evidence"]) for name in held}


def settled_in_format_2(model: Model) -> bool:
    """Whether `filter.settle` had an effect on a checked model, when format 2 was written."""
    motions = Brownian, ConstantVelocity, Switching
    return type(model.motion) in motions and has_general_form(model)


def from_format_2(job: Tracking, spans: Spans, ended: list[Tracks]) -> None:
    """Start the spans of a job that had only filtered, from all that the filter had found.

    Format 2 kept the tracks that had `ended` as rows, and the rest as records in two lists.
    """
    recent, backlog = together(spans.recent), job.tables.backlog.parts
    parts = [recent.rows(recent.at >= spans.passed), *backlog]
    parts += [_records(job, joined(ended), 0, job.done)] if ended else []
    records = together(parts)
    spans.recent, spans.passed = [records.rows(np.argsort(records.at, kind="stable"))], 0
    backlog.clear()


def batch_from_format_2(job: Tracking, ended: list[Tracks]) -> None:
    """Smooth the runs that a batch had filtered."""
    for run in range(job.done):
        own = joined([part[part["run"] == run] for part in ended]) if ended else None
        tables = job.tables_of(run, [name for name in job.sinks if name in ("tracks", "ends")])
        job.write_run(run, tables, _records(job, own, run, job.timeline.frames or 0))


def _records(job: Tracking, table: Tracks | None, run: int, frames: int) -> Records:
    """Records that seed the smoother with the rows of a table."""
    model, follower = job.model, job.timeline.follower
    columns = {} if table is None else table.to_dict()

    def stacked(names: list[str] | tuple[str, ...]) -> np.ndarray:
        values = [columns.get(name, np.zeros(len(table or ()))) for name in names]
        return np.reshape(values, (len(names), len(table or ()))).T.astype(model.filter.precision)

    track, at = (columns.get(name, np.zeros(0)).astype(np.int32) for name in ("track", "frame"))
    mean, places = stacked(model.state_names), list(position_entries(model))
    if follower is not None and model.background.carried:
        next(follower.spans(run, frames - 1))
        mean[:, places] -= model.geometry.pitch * follower.poses[at, -2::-1]
    covariance = np.tile(np.eye(mean.shape[1], dtype=mean.dtype), (len(at), 1, 1))
    covariance[:, places, places] = stacked([f"sigma_{n}" for n in position_names(model)]) ** 2
    sure = np.ones(len(at), mean.dtype)
    records = Records(
        component=-1 - track.astype(np.int64),
        track=track,
        reported=sure > 0,
        mean=mean[:, None],
        spread=np.zeros((len(at), 0, 4), mean.dtype),
        covariance=covariance,
        chances=stacked(chance_names(model)),
        **dict.fromkeys(("at", "start", "end"), at),
        **dict.fromkeys(("existence", "alive", "evidence", "survival", "observed"), sure),
    )
    return records.rows(np.argsort(at, kind="stable"))

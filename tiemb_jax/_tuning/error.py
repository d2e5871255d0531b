"""The T-GOSPA of the tracks that the filter gives for a clip, which its stand-in only follows."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from tiemb_jax._errors import TrackingWarning
from tiemb_jax._filter.state import State
from tiemb_jax._metrics.rows import Rows
from tiemb_jax._metrics.score import rows_of
from tiemb_jax._metrics.tgospa import tgospa
from tiemb_jax._models.model import Model, position_names, resolved
from tiemb_jax._models.per_frame import at_frame
from tiemb_jax._pipeline.assemble import final_estimate, folded_table
from tiemb_jax._pipeline.engine import Chunk, Engine
from tiemb_jax._pipeline.smooth import smoothed_estimate
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._tuning.sweep import Run


def tracking_error(model: Model, state: State, run: Run) -> tuple[float, int]:
    """The weighted sum of its p-th power in units of cᵖ, and the most slots that were in use."""
    model = dataclasses.replace(model, filter=dataclasses.replace(model.filter, trajectories="all"))
    length, gaps = int(run.length), run.gaps
    chunks = iter([Chunk(run.frames[None], length, 0, gaps)])
    with warnings.catch_warnings(action="ignore", category=TrackingWarning):
        ((_, records, _),) = Engine(model, state.plan).one_run(state, chunks)
    if resolved(model).smooth:
        tracks = smoothed_estimate(model, records.newest(), length, Steps(model, gaps))
    else:
        tracks = final_estimate(model, records, length)
    tracks = folded_table(at_frame(model, 0), state.plan.footprint, tracks)
    metric: dict[str, Any] = {name: float(value) for name, value in vars(model.score).items()}
    sets = _rows(run.truth[:length]), rows_of(tracks, position_names(model))
    costs = np.sum(tgospa(*sets, frames=length, time_weights=None, **metric), axis=0)
    slots = int(np.bincount(records.at).max(initial=0))
    return float(costs @ run.weights[:length]) / metric["cutoff"] ** metric["order"], slots


def _rows(truth: np.ndarray) -> Rows:
    """Each unbroken stretch of a column of the truth is a trajectory."""
    column, frame = np.nonzero(np.isfinite(truth).all(axis=2).T)
    begins = (np.diff(frame, prepend=-2) != 1) | (np.diff(column, prepend=-1) != 0)
    return Rows(np.cumsum(begins), frame, truth[frame, column])

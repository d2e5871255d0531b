"""Tracks, counts and scores in the form that the page reads."""

import math
from typing import Any

import numpy as np

from tiemb_jax._files.selection import edges_of
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.score import PARTS, Score, score
from tiemb_jax._models.settings import Metric
from tiemb_jax._views.report.pictures import packed
from tiemb_jax._views.report.subject import Subject

_OPTIONAL = ("sigma_x", "sigma_y", "correlation", "existence", "false_probability")
_MOST_POINTS = 2000


def bytes_per_row(states: Tracks) -> int:
    """The most that a row adds to the page, even if each is a track of its own."""
    columns = 3 + sum(name in states.columns for name in _OPTIONAL)
    return math.ceil((4 * columns + 12 * states.count / max(len(states), 1)) * 1.34)


def packed_table(states: Tracks, origin: tuple[float, float]) -> dict[str, str]:
    """Ordered states as packed columns. Positions are from `origin`, so float32 holds them."""
    edges, columns = edges_of(states), states.to_dict()
    floats = {name: columns[name] for name in _OPTIONAL if name in columns}
    for axis, offset in zip("xy", origin, strict=True):
        floats[axis] = columns.get(axis, np.zeros(len(states))).astype(np.float64) - offset
    with np.errstate(over="ignore"):
        arrays = {name: values.astype(np.float32) for name, values in floats.items()}
    arrays["names"] = states["track"][edges[:-1]].astype(np.float64)
    arrays |= {"frame": states["frame"].astype(np.int32), "edges": edges.astype(np.int32)}
    return {name: packed(values) for name, values in arrays.items()}


def frames_per_point(frames: int) -> int:
    """How many frames a point of a chart is the mean of."""
    return math.ceil(frames / _MOST_POINTS)


def counts_of(states: Tracks, span: range, weights: str | None = None) -> list[float]:
    """The number of states in each frame, or their sum of a column."""
    values = None if weights is None else np.nan_to_num(states[weights])
    return _points(np.bincount(states["frame"] - span.start, values, len(span)))


def scored(subject: Subject, metric: dict[str, float], span: range) -> dict[str, Any]:
    """T-GOSPA per frame over the span, and the cost of each part in each of its frames."""
    assert subject.truth is not None
    online = "at" in subject.tracks.columns
    kind = subject.model.filter.trajectories if online and subject.model else "all"
    # An online estimate is scored with its past, which may begin before the span.
    first = 0 if online else span.start

    def within(table: Tracks) -> Tracks:
        columns = table.to_dict()
        kept = (table["frame"] >= first) & (columns.get("at", table["frame"]) < span.stop)
        kept &= np.isfinite([columns[axis] for axis in "xyz" if axis in columns]).all(axis=0)
        return table[kept]

    settings: dict[str, Any] = metric | {"steps": span.stop, "trajectories": kind}
    costs = score(within(subject.truth), within(subject.tracks), **settings).costs[:, span.start :]
    summary = Score(costs.mean(axis=1, keepdims=True), metric["order"]).summary()
    parts = {name: _points(costs[0, :, i]) for i, name in enumerate(PARTS)}
    return metric | {"online": kind if online else None, "summary": summary, "costs": parts}


def metric_of(subject: Subject, cutoff: float | None) -> dict[str, float]:
    """The settings of T-GOSPA."""
    settings = vars(Metric() if subject.model is None else subject.model.score)
    chosen = {} if cutoff is None else {"cutoff": cutoff}
    return {name: float(value) for name, value in (settings | chosen).items()}


def _points(values: np.ndarray) -> list[float]:
    first = np.arange(0, len(values), frames_per_point(len(values)))
    means = np.add.reduceat(values, first) / np.diff(first, append=len(values))
    return [float(f"{mean:.6g}") for mean in means]

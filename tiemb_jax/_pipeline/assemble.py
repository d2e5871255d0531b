"""Trajectories from the filter's records: the paper's estimator, and sequential track building."""

import itertools
from collections.abc import Iterator

import numpy as np

from tiemb_jax._files.tracks import Tracks, moved_to
from tiemb_jax._models.footprint import Footprint, folded
from tiemb_jax._models.model import Model, position_entries, position_names
from tiemb_jax._models.protocols import AXES
from tiemb_jax._pipeline.records import Records, chance_names

# The rows of the online table that are built at once, which bounds the memory.
_ROWS_PER_TABLE = 1 << 20


def final_estimate(model: Model, records: Records, frames: int) -> Tracks:
    """The estimate after `frames` frames, from all the records of some components."""
    records = records.by_component()
    chosen, until = _in_estimate(model, records, frames)
    chosen = chosen[until == frames - 1]
    # Tracks are written as they end, and that order should not depend on the size of a chunk.
    ending = _last_rows(records)[chosen]
    chosen = chosen[np.lexsort((records.track[chosen], records.at[ending]))]
    return _trajectories(model, records, chosen, None)


def online_estimates(model: Model, records: Records, frames: int) -> Iterator[tuple[range, Tracks]]:
    """The whole estimate after each frame, as one or more ranges of frames and their tables."""
    records = records.by_component()
    chosen, until = _in_estimate(model, records, frames)
    since, length = records.at[chosen], records.at[chosen] - records.start[chosen] + 1
    change = np.bincount(since, length, frames + 1) - np.bincount(until + 1, length, frames + 1)
    table = np.cumsum(np.cumsum(change)[:frames]) // _ROWS_PER_TABLE
    edges = [0, *(np.flatnonzero(np.diff(table)) + 1), frames]
    for first, stop in itertools.pairwise(edges):
        low = np.maximum(since, first)
        which, offset = ragged(np.maximum(np.minimum(until + 1, stop) - low, 0))
        at = low[which] + offset
        order = np.lexsort((records.track[chosen[which]], at))
        yield range(first, stop), _trajectories(model, records, chosen[which][order], at[order])


def filtered_states(model: Model, records: Records) -> Tracks:
    """The rows of the online estimate that are of its newest frame, in order of time."""
    own = records.rows(records.reported)
    own = own.rows(np.lexsort((own.track, own.at)))
    existence = np.where(own.supported, own.existence, own.alive)
    return Tracks(
        {"at": own.at, "track": own.track, "frame": own.at}
        | estimate_columns(model, own.mean[:, 0], own.spread[:, 0], existence, own.observed)
        | dict(zip(chance_names(model), own.chances.T, strict=True))
    )


def ragged(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of the given lengths laid end to end, each item's group and its place in it."""
    group = np.repeat(np.arange(len(lengths)), lengths)
    return group, np.arange(len(group)) - (np.cumsum(lengths) - lengths)[group]


def _last_rows(records: Records) -> np.ndarray:
    """For each row, the last row of its component."""
    return np.searchsorted(records.component, records.component, side="right") - 1


def _in_estimate(model: Model, records: Records, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that put a trajectory in the estimate, and the last frame for which each does."""
    settings = model.filter
    if settings.trajectories == "alive":
        chosen = np.flatnonzero(records.reported)
        return chosen, records.at[chosen]
    if settings.sequential:
        chosen = np.flatnonzero(records.reported)
        followed = np.diff(records.component[chosen], append=-1) == 0
        return chosen, np.where(followed, np.roll(records.at[chosen], -1), frames) - 1
    chosen = np.flatnonzero((records.existence > settings.report_threshold) & (records.track >= 0))
    return chosen, np.where(records.alive[chosen] > 0, records.at[chosen], frames - 1)


def _trajectories(
    model: Model, records: Records, chosen: np.ndarray, at: np.ndarray | None
) -> Tracks:
    """The trajectories that the chosen rows stand for.

    A state last changes L - 1 frames later, or at the trajectory's end if that comes first.
    """
    sequential = model.filter.sequential
    start, end = records.start[chosen], (records.at if sequential else records.end)[chosen]
    which, offset = ragged(end - start + 1)
    frame, origin = start[which] + offset, chosen[which]
    changed = np.minimum(frame + records.mean.shape[1] - 1, end[which])
    row, lag = origin - (records.at[origin] - changed), changed - frame
    columns = {} if at is None else {"at": at[which]}
    columns |= {"track": records.track[origin], "frame": frame}
    own, supported = row - lag, records.supported
    existence, kept = records.existence[row if sequential else origin], np.ones(len(row), bool)
    if not supported.all():
        # Since it was last seen, a target may have gone, however sure its trajectory is.
        last_seen = np.maximum.accumulate(np.where(supported, np.arange(len(supported)), -1))
        coasting = own > last_seen[origin]
        existence = np.where(coasting, records.alive[own], existence)
        kept = ~coasting | (at is not None)
    spread, observed = records.spread[row, lag], records.observed[own]
    tracks = Tracks(
        columns
        | estimate_columns(model, records.mean[row, lag], spread, existence, observed)
        | dict(zip(chance_names(model), records.chances[own].T, strict=True))
    )
    kept &= records.reported[row] if sequential else True
    return tracks if kept.all() else tracks[kept]


def with_evidence(table: Tracks, records: Records) -> Tracks:
    """The table with each track's log likelihood ratio, summed over its frames."""
    records = records.by_component()
    names, rows = np.unique(table["track"], return_inverse=True)
    own, stride = records.track[_last_rows(records)], records.at.max(initial=0) + 1
    used = np.isin(
        own.astype(np.int64) * stride + records.at, table["track"] * stride + table["frame"]
    )
    sums = np.bincount(np.searchsorted(names, own[used]), records.evidence[used], len(names))
    return Tracks(table.to_dict() | {"evidence": sums[rows].astype(records.evidence.dtype)})


def folded_table(model: Model, footprint: Footprint, table: Tracks) -> Tracks:
    """The table with its positions brought into the frame, along axes that wrap."""
    names = position_names(model)
    if not any(model.geometry.periodic) or names[0] not in table.columns:
        return table
    position = folded(model, footprint, np.stack([table[name] for name in names], axis=1))
    return moved_to(table, dict(zip(names, position.T, strict=True)))


def state_columns(
    model: Model, mean: np.ndarray, middle: dict[str, np.ndarray] | None
) -> dict[str, np.ndarray]:
    """Columns of states [rows, n]: positions, velocities, any `middle` columns, and the rest."""
    names = model.state_names
    known = [name for name in (*AXES, *(f"v{axis}" for axis in AXES)) if name in names]
    columns = {name: mean[:, names.index(name)] for name in known} | (middle or {})
    return columns | {name: mean[:, i] for i, name in enumerate(names) if name not in known}


def estimate_columns(
    model: Model, mean: np.ndarray, spread: np.ndarray, existence: np.ndarray, observed: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of a track table, after its track and frame."""
    axes, sigma = AXES[: len(position_entries(model))], np.sqrt(np.maximum(spread[:, :3], 0))
    middle = {f"sigma_{axis}": sigma[:, i] for i, axis in enumerate(axes)}
    columns = state_columns(model, mean, middle | {"existence": existence})
    if len(axes) > 1:
        scale = np.maximum(sigma[:, 0] * sigma[:, 1], np.finfo(sigma.dtype).tiny)
        columns["correlation"] = np.clip(spread[:, 3] / scale, -1, 1)
    return columns | {"observed": observed}


def measured_columns(model: Model, places: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
    """The columns for positions that single frames measure, and for their deviations."""
    return {
        prefix + axis: column.astype(model.filter.precision)
        for prefix, values in (("measured_", places), ("measured_sigma_", np.sqrt(errors)))
        for axis, column in zip(position_names(model), values.T, strict=True)
    }

"""The summary of each track, and the mean squared displacement of them all."""

import numpy as np
from numpy.typing import ArrayLike

from tiemb_jax._errors import InputError
from tiemb_jax._files.selection import axes_of, edges_of, states_of
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.checks import check_one_row_per_frame
from tiemb_jax._metrics.score import rows_of
from tiemb_jax._models.model import Model
from tiemb_jax._models.motion import Brownian
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._models.validate import checked
from tiemb_jax._summary.diffusion import diffusion_of, noise_of
from tiemb_jax._summary.walks import Walks, track_of, unwrapped, walks_of

Columns = dict[str, np.ndarray]

_MOST_LAG = 100
_UNITS = {"speed": "um_s", "displacement": "um", "diffusion": "um2_s", "diffusion_error": "um2_s"}


def summarise(
    tracks: Tracks, model: Model | None = None, *, times: ArrayLike | None = None
) -> Columns:
    """Columns with a row for each track: its frames, `brightness`, `speed` and `diffusion`.

    Give the `model` that the tracks were made with, and the `times` of the frames if they are
    uneven. Time is in the units of `motion.period`, which is the median interval. A table with
    `x_um` and `time_s` also gets `speed_um_s`, `displacement_um` and `diffusion_um2_s`.
    """
    states, time, model = _timed(tracks, model, times)
    summary = _summary(states, time, model)
    if (physical := _in_micrometres(states, model)) is not None:
        own = _summary(*physical)
        summary |= {
            f"{name}_{unit}": own[name]
            for name, unit in _UNITS.items()
            if "time_s" in states.columns or unit == "um"
        }
    return summary


def _summary(states: Tracks, time: np.ndarray, model: Model | None) -> Columns:
    edges, track, columns = edges_of(states), track_of(states), states.to_dict()
    first, last, count = edges[:-1], edges[1:] - 1, len(edges) - 1
    lit = columns.get("dark", np.zeros(len(states))) < 0.5

    def mean(values: np.ndarray | float) -> np.ndarray:
        return _ratio(*(np.bincount(track, np.where(lit, v, 0), count) for v in (values, 1)))

    summary: Columns = {n: columns[n][first] for n in ("run", "track") if n in columns}
    summary |= {"first": states["frame"][first], "last": states["frame"][last]}
    summary["frames"] = np.bincount(track[lit], minlength=count)
    usual = np.mean(getattr(model and model.signal, "amplitude", np.nan))
    summary["brightness"] = mean(columns["amplitude"] if "amplitude" in columns else float(usual))
    summary |= {n: mean(v) for n, v in columns.items() if n == "width" or n.startswith("p_")}
    places = unwrapped(np.stack([columns[axis] for axis in axes_of(states)], 1) * 1.0, model)
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1) * (np.diff(track) == 0)
    summary["speed"] = _ratio(np.bincount(track[1:], steps, count), time[last] - time[first])
    summary["displacement"] = np.linalg.norm(places[last] - places[first], axis=1)
    walks = walks_of(states, time, model)
    both = np.full((2, count), np.nan)
    if walks.linked.any():
        both[:] = diffusion_of(walks, count)
    return summary | {"diffusion": both[0], "diffusion_error": both[1]}


def mean_squared_displacement(
    tracks: Tracks, model: Model | None = None, *, times: ArrayLike | None = None
) -> Columns:
    """Columns with a row for each `lag` in frames, up to 100: `time`, `msd`, `msd_error`, `pairs`.

    The arguments are as for `summarise`. The errors of the positions are taken out, and so is any
    drift that the tracks share.
    """
    states, time, model = _timed(tracks, model, times)
    columns = _displacements(walks_of(states, time, model))
    if (physical := _in_micrometres(states, model)) is not None:
        own = _displacements(walks_of(*physical))
        columns |= {"time_s": own["time"]} if "time_s" in states.columns else {}
        columns |= {"msd_um2": own["msd"], "msd_error_um2": own["msd_error"]}
    return columns


def _displacements(walks: Walks) -> Columns:
    rows = []
    if walks.linked.any():
        noise = noise_of(walks)
        keys = walks.track * (np.ptp(walks.frame) + _MOST_LAG + 1) + walks.frame
        for lag in range(1, _MOST_LAG + 1):
            later = np.minimum(np.searchsorted(keys, keys + lag), len(keys) - 1)
            if len(earlier := np.flatnonzero(keys[later] == keys + lag)):
                rows.append((lag, *_displacement(walks, noise, earlier, later[earlier])))
    names = "lag", "time", "msd", "msd_error", "pairs"
    return {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}


def _displacement(
    walks: Walks, noise: np.ndarray, earlier: np.ndarray, later: np.ndarray
) -> tuple[float, float, float, int]:
    """Over some pairs of rows: the time, the mean square and its standard error, and how many."""
    squares = np.square(walks.places[later] - walks.places[earlier]).sum(axis=1)
    noise = noise[earlier] + noise[later]
    weights = (1 + np.maximum(noise, 0) / (2 * np.median(squares) + 1e-30)) ** -2
    weights /= weights.sum()
    mean = weights @ (squares - noise)
    # Pairs of one track are not independent, but tracks are.
    own = np.unique(walks.track[earlier], return_inverse=True)[1]
    offsets = np.bincount(own, weights * (squares - noise - mean))
    error = np.sqrt(offsets @ offsets * (1 + 1 / own.max())) if own.any() else np.nan
    return weights @ (walks.time[later] - walks.time[earlier]), mean, error, len(own)


def _in_micrometres(
    states: Tracks, model: Model | None
) -> tuple[Tracks, np.ndarray, Model | None] | None:
    """What `_timed` gives, in micrometres and seconds, if the table has those for every axis."""
    columns, axes = states.to_dict(), axes_of(states)
    if not all(f"{axis}_um" in columns and len(np.unique(columns[axis])) > 1 for axis in axes):
        return None
    scales = np.array(
        [np.ptp(columns[f"{axis}_um"]) / np.ptp(columns[axis]) for axis in axes], float
    )
    for axis, scale in zip(axes, scales, strict=True):
        names = (prefix + axis for prefix in ("", "sigma_", "measured_", "measured_sigma_"))
        columns |= {name: scale * columns[name] for name in names if name in columns}
    time = columns.get("time_s", states["frame"]).astype(float)
    if model is not None and type(model.motion) is Brownian and np.ptp(states["frame"]):
        period = np.ptp(time) / np.ptp(states["frame"])
        intensity = model.motion.intensity * scales**2 * model.motion.period / period
        model = with_values(model, {"motion.intensity": intensity})
    return None if model and any(model.geometry.periodic) else (Tracks(columns), time, model)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def _timed(
    tracks: Tracks, model: Model | None, times: ArrayLike | None
) -> tuple[Tracks, np.ndarray, Model | None]:
    """The ordered states, the time of each, and the checked model."""
    states, model = states_of(tracks), None if model is None else checked(model)
    check_one_row_per_frame(rows_of(states, ("x",)), track_of(states), "table")
    period, frames = 1.0 if model is None else float(model.motion.period), states["frame"]
    if times is None:
        # The sky's times are in seconds, and not in the units of the period.
        timed = "time" in states.columns and "mjd" not in states.columns
        return states, (states["time"] if timed else period * frames).astype(float), model
    times = np.asarray(times, float)
    if times.ndim != 1 or len(times) <= frames.max(initial=0) or not np.all(np.diff(times) > 0):
        raise InputError("The times must be one rising number for each frame, from frame 0.")
    usual = np.median(np.diff(times)) if len(times) > 1 else 1
    return states, (times[frames] - times[0]) * period / usual, model

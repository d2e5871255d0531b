"""The posterior Cramér-Rao bound: the least mean error that any filter can have.

With linear motion its recursion is a Kalman filter's for the covariance of all targets together,
in which each frame adds its Fisher information at the true states.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks, in_order, joined, of_run
from tiemb_jax._filter.plan import round_capacity
from tiemb_jax._models.model import Model, position_entries, position_names
from tiemb_jax._models.newborn import listed_births, newborn_moments
from tiemb_jax._models.per_frame import at_frame, check_frame_count
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.drawing import drawing_plan
from tiemb_jax._pipeline.engine import padded_to
from tiemb_jax._pipeline.guards import precision_of, sensors_of
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._studies.information import information

_MOST_SLOPES = 1 << 27


def cramer_rao_bound(
    model: Model, truth: Tracks, *, smoothed: bool = False, average: bool = False
) -> Tracks:
    """The least standard deviation of each true state, as `sigma_x`, `sigma_vx` and so on.

    It holds for a filter that uses the frames up to each state or, if `smoothed`, all of them. Such
    a filter is told when each target begins and ends, and never takes one for another. The table
    has the truth's rows and positions; give it to `consistency` to compare a filter with it.

    The information is taken along the trajectories of `truth`, for each `run` apart. With
    `average`, it is the mean over the runs, which must have the same tracks in the same frames. If
    those are drawn from the model's motion, that is the bound over all its trajectories.
    """
    model = checked(model)
    if model.motion.mode_names or model.signal.blinking is not None:
        raise InputError("The bound needs one mode of motion, and targets that do not blink.")
    if not isinstance(truth, Tracks) or not len(truth):
        raise InputError("The bound needs a truth with some rows. See `load_tracks`.")
    if "amplitude" in set(truth.columns) - set(model.state_names):
        raise InputError(
            "The truth gives each state an amplitude, but the model has one for all. Set "
            "signal.amplitude_spread, or leave that column out."
        )
    check_frame_count(model, int(truth["frame"].max()) + 1, "the truth")
    truth = in_order(truth)
    if "run" not in truth.columns:
        return _bound(model, [truth], smoothed)
    runs = {int(run): truth[truth["run"] == run] for run in np.unique(truth["run"])}
    if not average:
        return joined([of_run(run, _bound(model, [own], smoothed)) for run, own in runs.items()])
    if len({own["track"].tobytes() + own["frame"].tobytes() for own in runs.values()}) > 1:
        raise InputError("To average over runs, each needs the same tracks in the same frames.")
    return _bound(model, list(runs.values()), smoothed)


class _Frame(NamedTuple):
    """The rows of the truth in one frame, and joint covariances over their states."""

    rows: np.ndarray
    transition: np.ndarray
    """From the states of the frame before."""
    predicted: np.ndarray
    updated: np.ndarray


def _bound(model: Model, runs: list[Tracks], smoothed: bool) -> Tracks:
    truth, names = runs[0], model.state_names
    with precision_of(model):
        frames = _filtered(model, truth, np.stack([_states(model, own) for own in runs]))
    variances, covariance = np.zeros((len(truth), len(names))), np.zeros((0, 0))
    for frame, later in zip(frames[::-1], [None, *frames[:0:-1]], strict=True):
        change = 0.0
        if smoothed and later is not None:
            inverse = np.linalg.pinv(later.predicted, hermitian=True)
            gain = frame.updated @ later.transition.T @ inverse
            change = gain @ (covariance - later.predicted) @ gain.T
        covariance = frame.updated + change
        variances[frame.rows] = np.diag(covariance).reshape(-1, len(names))
    places = {name: np.mean([own[name] for own in runs], axis=0) for name in position_names(model)}
    sigmas = {f"sigma_{name}": np.sqrt(own) for name, own in zip(names, variances.T, strict=True)}
    return Tracks({"track": truth["track"], "frame": truth["frame"]} | places | sigmas)


def _states(model: Model, truth: Tracks) -> np.ndarray:
    """[rows, n]. Entries that nothing depends on need no column, and nor does an amplitude."""
    shape, names = sensors_of(model), model.state_names
    usual = np.asarray(newborn_moments(at_frame(model, 0), shape)[0], float)
    read = drawing_plan(model, shape).footprint.entries
    read = read if model.motion.linear else tuple(range(len(names)))
    for name in (names[entry] for entry in read if entry < len(model.motion.state_names)):
        if name not in truth.columns or not np.isfinite(truth[name]).all():
            raise InputError(f"The truth needs a column '{name}' with a number in every row.")
    columns = dict(zip(names, np.outer(usual, np.ones(len(truth))), strict=True)) | truth.to_dict()
    return np.stack([columns[name] for name in names], axis=1)


def _filtered(model: Model, truth: Tracks, states: np.ndarray) -> list[_Frame]:
    """The recursion, for the states [runs, rows, n] of a table that is in order of track."""
    n, motion, frames = states.shape[2], Steps(model, None), list[_Frame]()
    follows = np.r_[False, (np.diff(truth["track"]) == 0) & (np.diff(truth["frame"]) == 1)]
    footprint = drawing_plan(model, sensors_of(model)).footprint
    most = np.unique(truth["frame"], return_counts=True)[1].max()
    slots, entries = round_capacity(most), np.array(footprint.entries)
    if slots * len(entries) * math.prod(footprint.shape) > _MOST_SLOPES:
        raise InputError(f"The bound cannot hold {most} targets in frames this large. Crop them.")
    lit = ~(truth.to_dict().get("dark", np.zeros(len(truth))) >= 0.5)
    before, covariance = np.zeros(0, int), np.zeros((0, 0))
    for number in np.unique(truth["frame"]):
        rows, own = np.flatnonzero(truth["frame"] == number), at_frame(model, number)
        blocks, added = np.zeros((len(rows), n, len(before), n)), []
        for place, row in enumerate(rows):
            if not follows[row]:
                added.append(_birth_covariance(own, states[:, row].mean(axis=0)))
                continue
            tiny = np.tile(1e-10 * np.eye(n), (len(states), 1, 1))
            numbers = np.full(len(states), number)
            _, slopes, noise = motion.forward(numbers, states[:, row - 1], tiny)
            blocks[place, :, np.searchsorted(before, row - 1)] = slopes.mean(axis=0)
            added.append(noise.mean(axis=0))
        transition = blocks.reshape(len(rows) * n, len(before) * n)
        predicted = transition @ covariance @ transition.T + block_diag(*added)
        seen, gained = (n * np.arange(len(rows))[:, None] + entries).ravel(), 0 * predicted
        for run in states[:, rows][..., entries].astype(model.filter.precision):
            padded, present = padded_to(slots, run, run[0, 0]), padded_to(slots, lit[rows])
            matrix = np.asarray(information(own, padded, present, np.int32(number), footprint))
            gained[np.ix_(seen, seen)] += matrix[: len(seen), : len(seen)] / len(states)
        covariance = np.linalg.solve(np.eye(len(predicted)) + predicted @ gained, predicted)
        frames.append(_Frame(before := rows, transition, predicted, covariance))
    return frames


def _birth_covariance(model: Model, state: np.ndarray) -> np.ndarray:
    """That of the Poisson birth, or else of the listed one that is likeliest at a state."""
    if model.birth.poisson() is not None:
        return np.diag(np.asarray(newborn_moments(model, sensors_of(model))[1], float))
    entries = list(position_entries(model))
    births = zip(*(np.asarray(part, float) for part in listed_births(model)), strict=True)
    return max(
        births,
        key=lambda birth: (
            math.log(birth[0])
            + multivariate_normal.logpdf(
                state[entries], birth[1][entries], birth[2][entries][:, entries]
            )
        ),
    )[2]

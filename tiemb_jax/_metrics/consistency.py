"""Whether estimates are as accurate as they claim to be, and as they could be."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._metrics.checks import check_settings
from tiemb_jax._metrics.pairs import near_pairs
from tiemb_jax._metrics.score import lit_rows, rows_of, shared_axes, split_runs

_LEAST_CUTOFF = 4


def consistency(
    truth: Tracks,
    tracks: Tracks,
    *,
    cutoff: float,
    bound: Tracks | None = None,
    by_frame: bool = False,
) -> dict[str, Any]:
    """How the position errors compare with the table's `sigma_x`, `sigma_y` and `correlation`.

    In each frame, estimates are paired with true states within the `cutoff`, as in GOSPA. The
    result has the share of true states that were `matched`, the `rmse` of those, their `nees` (the
    normalised estimation error squared, over the number of axes), and the share `inside` their 95%
    ellipses. A filter that knows its error has a `nees` of 1, and one that is too sure has more.

    With the table of `cramer_rao_bound`, it also has the RMS `bound` of the matched states, and
    `over_bound`, which is the `rmse` over that.

    With `by_frame`, each figure is an array over frames, NaN where nothing matched. The runs are
    then independent samples, and `nees_low` and `nees_high` hold an honest filter's `nees` with a
    probability of 95%. Of an online table, only the filtered states count.
    """
    check_settings(cutoff, 2, 0)
    tracks = tracks[tracks["at"] == tracks["frame"]] if "at" in tracks.columns else tracks
    axes = shared_axes(truth, tracks)
    if bound is not None:
        truth = Tracks(truth.to_dict() | {"least": _least_errors(truth, bound, axes)})
    sigmas = rows_of(tracks, tuple(f"sigma_{axis}" for axis in axes)).position
    if len(sigmas) and np.median(sigmas.max(axis=1)) * _LEAST_CUTOFF > cutoff:
        log.warning(
            f"The cutoff is under {_LEAST_CUTOFF} times the usual sigma, so it hides the larger "
            "errors, and the NEES comes out too low. Raise it."
        )
    runs = split_runs(lit_rows(truth, False), lit_rows(tracks, False), None)
    frame, squares, nees, least = np.concatenate([_errors(*run, axes, cutoff) for run in runs], 1)
    true_frames = np.concatenate([own["frame"] for own, _ in runs]) * by_frame
    group, size = frame.astype(int) * by_frame, int(true_frames.max(initial=0)) + 1
    count = np.bincount(group, minlength=size)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, size) / count

    with np.errstate(divide="ignore", invalid="ignore"):
        figures = {"matched": count / np.bincount(true_frames, minlength=size)}
        figures |= {"rmse": np.sqrt(mean(squares)), "nees": mean(nees) / len(axes)}
        figures["inside"] = mean(nees <= chdtri(len(axes), 0.05))
        if bound is not None:
            figures["bound"] = np.sqrt(mean(least))
            figures["over_bound"] = figures["rmse"] / figures["bound"]
        freedom = len(axes) * count
        limits = {"nees_low": 0.975, "nees_high": 0.025}
        limits = {name: chdtri(freedom, tail) / freedom for name, tail in limits.items()}
    return figures | limits if by_frame else {name: float(own[0]) for name, own in figures.items()}


def _least_errors(truth: Tracks, bound: Tracks, axes: tuple[str, ...]) -> np.ndarray:
    """The bound on the squared error of each row of the truth."""
    names = [n for n in ("run", "track", "frame") if n in bound.columns and n in truth.columns]
    least = (rows_of(bound, tuple(f"sigma_{axis}" for axis in axes)).position ** 2).sum(axis=1)
    known = dict(zip(zip(*(bound[name] for name in names), strict=True), least, strict=True))
    try:
        return np.array([known[key] for key in zip(*(truth[name] for name in names), strict=True)])
    except KeyError:
        raise InputError("The bound lacks some rows of the truth. Compute it from this.") from None


def _errors(truth: Tracks, tracks: Tracks, axes: tuple[str, ...], cutoff: float) -> np.ndarray:
    """[4, pairs]: the frame, the squared error, its NEES, and its bound."""
    true, found = rows_of(truth, axes), rows_of(tracks, axes)
    sigma = rows_of(tracks, tuple(f"sigma_{axis}" for axis in axes)).position
    i, j, distance = near_pairs(true, found, cutoff)
    order, chosen = np.argsort(true.frame[i], kind="stable"), [np.zeros(0, int)]
    for pairs in np.split(order, np.flatnonzero(np.diff(true.frame[i][order])) + 1):
        rows, columns = (np.unique(own[pairs], return_inverse=True)[1] for own in (i, j))
        gains = np.zeros((rows.max(initial=0) + 1, columns.max(initial=0) + 1))
        which = np.full(gains.shape, -1)
        gains[rows, columns], which[rows, columns] = cutoff**2 - distance[pairs] ** 2, pairs
        chosen.append((best := which[linear_sum_assignment(gains, maximize=True)])[best >= 0])
    i, j, distance = (own[np.concatenate(chosen)] for own in (i, j, distance))
    with np.errstate(divide="ignore", invalid="ignore"):
        white = (found.position[j] - true.position[i]) / sigma[j]
        if len(axes) > 1 and "correlation" in tracks.columns:
            rho = tracks["correlation"][j]
            white[:, 1] = (white[:, 1] - rho * white[:, 0]) / np.sqrt(1 - rho**2)
    least = truth["least"][i] if "least" in truth.columns else 0 * distance
    return np.stack([true.frame[i], distance**2, (white**2).sum(axis=1), least])

"""Refusal of input for which the metric is not defined."""

import math

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.stored import MOST_FRAMES
from tiemb_jax._metrics.rows import Rows


def check_settings(cutoff: float, order: float, switch_penalty: float) -> None:
    """Refuse settings outside the metric's domain, NaN included."""
    if not 0 < cutoff < math.inf:
        raise InputError(f"The cutoff must be positive and finite, not {cutoff}.")
    if not 1 <= order < math.inf:
        raise InputError(f"The order must be finite and at least 1, not {order}.")
    if not 0 <= switch_penalty < math.inf:
        raise InputError(f"The switch penalty must be finite and 0 or more, not {switch_penalty}.")
    if order * max(abs(math.log10(cutoff)), math.log10(max(switch_penalty, 1))) > 250:
        raise InputError(
            f"The order {order} takes the cutoff or the switch penalty out of floating-point "
            "range. Lower the order or change the unit of length."
        )


def checked_integers(values: np.ndarray, name: str, length: int) -> np.ndarray:
    """One int64 for each of `length` rows."""
    values = np.asarray(values)
    if values.shape != (length,):
        raise InputError(f"{name} must have shape ({length},), one per row, not {values.shape}.")
    if length and values.dtype.kind not in "iu":
        raise InputError(f"{name} must be integers, not {values.dtype}.")
    return values.astype(np.int64, copy=False)


def checked_rows(rows: Rows, name: str) -> Rows:
    """The rows as int64 and float64 arrays."""
    position = np.asarray(rows.position, np.float64)
    if position.ndim != 2 or (len(position) and not position.shape[1]):
        raise InputError(
            f"The positions of the {name} must have shape (rows, dimensions), not {position.shape}."
        )
    track = checked_integers(rows.track, f"The track numbers of the {name}", len(position))
    frame = checked_integers(rows.frame, f"The frames of the {name}", len(position))
    if frame.min(initial=0) < 0:
        raise InputError(f"The {name} has a negative frame, {frame.min()}. Frames count from 0.")
    if not np.isfinite(position).all():
        row = np.argmin(np.isfinite(position).all(axis=1))
        raise InputError(
            f"Track {track[row]} of the {name} has a position that is not finite in frame "
            f"{frame[row]}. Leave out the rows where a track is absent."
        )
    return Rows(track, frame, position)


def check_dimensions(truth: Rows, estimate: Rows) -> None:
    """Refuse positions of different dimensions. An empty set fits any."""
    ours, theirs = truth.position.shape[1], estimate.position.shape[1]
    if ours != theirs and len(truth.track) and len(estimate.track):
        raise InputError(f"The truth has {ours} dimensions but the estimate has {theirs}.")


def check_one_row_per_frame(rows: Rows, index: np.ndarray, name: str) -> None:
    """Refuse a track with two states at once. `index` numbers each row's trajectory from 0."""
    key = index * (rows.frame.max(initial=0) + 1) + rows.frame
    ranking = np.argsort(key, kind="stable")
    repeats = ranking[1:][np.diff(key[ranking]) == 0]
    if len(repeats):
        track, frame = rows.track[repeats[0]], rows.frame[repeats[0]]
        raise InputError(f"Track {track} of the {name} has two rows in frame {frame}.")


def check_frames(frames: int, needed: int) -> None:
    """Refuse a number of frames that would leave rows unscored."""
    if not isinstance(frames, int | np.integer) or frames < needed:
        raise InputError(
            f"The number of frames must be an integer of at least {needed}, not {frames}."
        )


def check_frame_limit(frames: int) -> None:
    """Refuse frame numbers that are probably times."""
    if frames > MOST_FRAMES:
        raise InputError(
            f"The column 'frame' reaches {frames - 1:,}, over the limit of {MOST_FRAMES:,}. "
            "Frames count from 0, so number them if these are times."
        )


def checked_weights(time_weights: np.ndarray | None, frames: int) -> np.ndarray:
    """One weight for each frame, 1 unless given."""
    if time_weights is None:
        return np.ones(frames)
    weights = np.asarray(time_weights, np.float64)
    if weights.shape != (frames,):
        raise InputError(
            f"The time weights must have shape ({frames},), one per frame, not {weights.shape}."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("The time weights must be finite and 0 or more.")
    return weights

"""True trajectories as an array, which `jit` and `vmap` can take."""

import heapq

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks, in_order
from tiemb_jax._models.model import Model, position_names


def check_truth(model: Model, truth: Tracks) -> None:
    """Raise unless the table can be the truth for this model."""
    if not isinstance(truth, Tracks):
        raise InputError(
            f"The truth must be Tracks, not {type(truth).__name__}. See `load_tracks`."
        )
    for name in position_names(model):
        if name not in truth.columns or not np.isfinite(truth[name]).all():
            raise InputError(f"The truth needs a column '{name}' with a number in every row.")
    if truth["frame"].min(initial=0) < 0:
        raise InputError("The truth has a negative frame. Frames count from 0.")
    keys = np.stack([truth[name] for name in ("run", "track", "frame") if name in truth.columns])
    if np.unique(keys, axis=1).shape[1] < len(truth):
        raise InputError("A track of the truth has two rows in one frame. Keep one.")


def truth_array(model: Model, truth: Tracks, first: int, count: int) -> np.ndarray:
    """Positions [count, columns, axes] of one run from frame `first` on, with NaN where absent.

    A later trajectory takes over a column after a gap, so there are few more than live at once.
    """
    truth = in_order(truth[(truth["frame"] >= first) & (truth["frame"] < first + count)])
    frame = truth["frame"] - first
    _, begins, owner, sizes = np.unique(
        truth["track"], return_index=True, return_inverse=True, return_counts=True
    )
    column = np.zeros(len(begins), int)
    ends: list[tuple[int, int]] = []
    for track in np.argsort(frame[begins], kind="stable"):
        vacant = bool(ends) and ends[0][0] + 1 < frame[begins[track]]
        column[track] = heapq.heappop(ends)[1] if vacant else len(ends)
        heapq.heappush(ends, (frame[begins[track] + sizes[track] - 1], column[track]))
    names = position_names(model)
    positions = np.full((count, max(len(ends), 1), len(names)), np.nan, model.filter.precision)
    positions[frame, column[owner]] = np.stack([truth[name] for name in names], axis=1)
    return positions

"""T-GOSPA between two sets of trajectories."""

import numpy as np

from tiemb_jax._metrics import checks
from tiemb_jax._metrics.assign import assign
from tiemb_jax._metrics.pairs import near_pairs
from tiemb_jax._metrics.rows import Costs, Rows


def tgospa(
    truth: Rows,
    estimate: Rows,
    *,
    cutoff: float,
    order: float,
    switch_penalty: float,
    frames: int | None = None,
    time_weights: np.ndarray | None = None,
) -> Costs:
    """The linear-programming T-GOSPA of García-Fernández, Rahmathullah and Svensson (2020).

    `cutoff`, `order` and `switch_penalty` are c, p and γ, and α = 2. The metric is the p-th root
    of the sum of all the costs. A switch between frames k - 1 and k is booked at k, and takes
    the weight of k. `frames` defaults to the last frame of either set plus 1.
    """
    checks.check_settings(cutoff, order, switch_penalty)
    truth, estimate = checks.checked_rows(truth, "truth"), checks.checked_rows(estimate, "estimate")
    checks.check_dimensions(truth, estimate)
    true_track = np.unique(truth.track, return_inverse=True)[1]
    estimated_track = np.unique(estimate.track, return_inverse=True)[1]
    checks.check_one_row_per_frame(truth, true_track, "truth")
    checks.check_one_row_per_frame(estimate, estimated_track, "estimate")
    needed = int(max(truth.frame.max(initial=-1), estimate.frame.max(initial=-1))) + 1
    frames = needed if frames is None else frames
    checks.check_frames(frames, needed)
    weights = checks.checked_weights(time_weights, frames)

    i, j, distance = near_pairs(truth, estimate, cutoff)
    frame, error, ceiling = truth.frame[i], distance**order, float(cutoff) ** order
    best = assign(
        true_track[i],
        estimated_track[j],
        frame,
        weights[frame] * (ceiling - error),
        weights * float(switch_penalty) ** order / 2,
    )
    assigned = np.bincount(frame, best.share, frames)
    return Costs(
        weights * np.bincount(frame, best.share * error, frames),
        weights * unassigned_cost(np.bincount(truth.frame, minlength=frames), assigned, ceiling),
        weights * unassigned_cost(np.bincount(estimate.frame, minlength=frames), assigned, ceiling),
        np.bincount(best.switch_frame, best.switch, frames).astype(np.float64),
    )


def unassigned_cost(states: np.ndarray, assigned: np.ndarray, ceiling: float) -> np.ndarray:
    """Half of `ceiling`, which is cᵖ, for each state without a partner."""
    # Fractional shares can round to a little over the count, and callers take roots.
    return ceiling / 2 * np.maximum(states - assigned, 0)

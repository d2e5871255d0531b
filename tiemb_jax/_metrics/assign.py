"""The optimal assignments of T-GOSPA: shrink the linear programme exactly, then solve it."""

from typing import NamedTuple

import numpy as np

from tiemb_jax._metrics.encounters import decided
from tiemb_jax._metrics.programme import solve_open
from tiemb_jax._metrics.settle import blocked, clear_winners
from tiemb_jax._metrics.spans import Spans, fill_frames, fill_gaps, merge_uncontested


class Assignment(NamedTuple):
    """The share of each near pair, and the cost, frame and estimated track of each switch."""

    share: np.ndarray
    switch: np.ndarray
    switch_frame: np.ndarray
    switch_estimate: np.ndarray


def assign(
    truth: np.ndarray,
    estimate: np.ndarray,
    frame: np.ndarray,
    gain: np.ndarray,
    switch_cost: np.ndarray,
) -> Assignment:
    """Maximise the gains of the assigned pairs less the costs of changing assignments.

    Each near pair has two tracks numbered from 0, a frame and a gain. `switch_cost[k]` is the
    price of a unit change in one pair's assignment between frames k - 1 and k.
    """
    if not len(gain):
        return Assignment(gain, gain, frame, estimate)
    frames = len(switch_cost)
    ranking = np.argsort((truth * (estimate.max() + 1) + estimate) * frames + frame)
    near = Spans(truth, estimate, frame, frame + 1, gain).take(ranking)
    true_state = _number(near.truth * frames + near.start)
    estimated_state = _number(near.estimate * frames + near.start)

    # Where switches cost the same in every frame, nothing is won by timing them within a span.
    steady = bool((switch_cost == switch_cost[0]).all())
    merged = np.arange(len(gain))
    if steady and switch_cost[0] > 0:
        rivals = np.bincount(true_state)[true_state] * np.bincount(estimated_state)[estimated_state]
        near, merged = merge_uncontested(near, rivals > 1)
        first = np.flatnonzero(np.diff(merged, prepend=-1))
        true_state, estimated_state = true_state[first], estimated_state[first]

    boundary_cost = np.concatenate([[0], switch_cost[1:], [0]])
    margin = boundary_cost[near.start] + boundary_cost[near.stop]
    pairs = true_state, estimated_state, near.gain, margin
    wins, loses, rest = decided(*pairs)
    if rest.any():
        wins[rest] = clear_winners(*(own[rest] for own in pairs))

    spans, place = (fill_gaps if steady else fill_frames)(near, frames)
    entry_cost = boundary_cost[spans.start]
    share = np.zeros(len(spans.gain))
    share[place[wins]] = 1
    is_open = ~blocked(spans, near.take(np.flatnonzero(wins)), frames)
    is_open[place[loses]] = False
    if steady:
        is_open &= ~_idle(spans, ~is_open & (share == 0), entry_cost)
    if is_open.any():
        share[is_open] = solve_open(spans, entry_cost, share, is_open, frames)

    near_share = np.empty(len(gain))
    near_share[ranking] = share[place[merged]]
    switch = entry_cost * np.abs(np.diff(share, prepend=0))
    return Assignment(near_share, switch, spans.start, spans.estimate)


def _number(keys: np.ndarray) -> np.ndarray:
    if keys.max() > 64 * len(keys):
        return np.unique(keys, return_inverse=True)[1]
    used, numbers = np.zeros(keys.max() + 1, bool), np.empty(keys.max() + 1, np.int64)
    used[keys] = True
    numbers[used] = np.arange(used.sum())
    return numbers[keys]


def _idle(spans: Spans, unassigned: np.ndarray, entry_cost: np.ndarray) -> np.ndarray:
    """The gaps in which holding an assignment cannot save a switch."""
    enters, leaves = entry_cost > 0, np.roll(entry_cost, -1) > 0
    beside_zero = (enters & np.roll(unassigned, 1)) | (leaves & np.roll(unassigned, -1))
    return (spans.gain == 0) & (beside_zero | ~(enters | leaves))

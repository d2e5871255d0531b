"""Moving all targets at once, as a stage does that jumps over a scene with nothing to register."""

import copy
import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._smoother.chains import Smoothed
from tiemb_jax._smoother.link import relinked

# In log odds against a jump in a frame: it must join two tracks or more, which gain about 15 each.
_RARE = 20.0
# The brightest spots of a frame, which vote for the jump.
_VOTERS = 32
# The share of the tracks that a jump cuts at least. In a crowd, chance links the others.
_CUT = 1 / 8
# In deviations of a step: the offsets that vote for the same jump.
_AGREEING = 2.5


def seen_from(tracks: Smoothed, origins: np.ndarray) -> Smoothed:
    """The same tracks in the same cells, with their positions measured from other origins."""
    span, prior, states = copy.copy(tracks.span), tracks.prior, tracks.states
    moves, span.origins = (origins - span.origins)[states.frame], origins
    return tracks._replace(span=span, states=states.shifted(prior, moves))


def across_jumps(tracks: Smoothed) -> Smoothed:
    """The tracks, on a span whose origins take up each jump that would pay once it is linked."""
    if tracks.prior.grid.measured:
        return tracks
    frames = np.arange(len(tracks.span.times))[:, None]
    cost = _RARE + math.log(math.prod(tracks.prior.shape)) - tracks.prior.log_cells
    for before, after, offset in _votes(tracks):
        states, origins = tracks.states, tracks.span.origins - offset * (frames >= after)
        met = tracks.rows(states.track_sums(np.isin(states.frame, [before, after])) > 0)
        trial = relinked(*seen_from(met, origins)[:3])
        if trial.total_odds() - met.total_odds() > cost:
            tracks = seen_from(tracks, origins)
    return tracks


def _votes(tracks: Smoothed) -> Iterator[tuple[int, int, np.ndarray]]:
    """Two frames between which tracks are cut, and an offset that many of the spots share."""
    span, prior, states = tracks[:3]
    frames, rows, counts = np.unique(states.frame, return_inverse=True, return_counts=True)
    least = np.maximum(_CUT * counts, 2)
    ends, starts = (np.bincount(rows, own) >= least for own in (states.last, states.first))
    unit = _AGREEING * np.sqrt(sum(prior.strays) + prior.lengths**2 / 8)
    for index in np.flatnonzero(ends[:-1] & starts[1:] & (span.after[frames[:-1]] > 0)):
        these, those = (
            states.values[own[np.argsort(-states.ratio[own])[:_VOTERS]]][:, prior.positions]
            for own in (np.flatnonzero(rows == index + step) for step in (0, 1))
        )
        offsets = (those[:, None] - these).reshape(-1, len(unit))
        tree = KDTree(points := offsets / unit)
        best = points[tree.query_ball_point(points, 1, return_length=True).argmax()]
        voters = tree.query_ball_point(best, 1)
        if len(voters) >= max(min(len(these), len(those)) / 3, 2) and best @ best > 1:
            yield frames[index], frames[index + 1], np.median(offsets[voters], axis=0)

"""A last look at the residual, for what anyone would see is wrong."""

from typing import Any

import numpy as np

from tiemb_jax._smoother.chains import Smoothed
from tiemb_jax._smoother.propose import peaks
from tiemb_jax._smoother.residuals import residual_at
from tiemb_jax._smoother.states import States

PLAIN = 10.0
"""In deviations of the matched filter: a spot that nobody would overlook."""
# In the same deviations: a dip that noise gives under one state in three million.
_DIP = 5.0

UNTRACKED, EMPTY = "A plain spot has no track", "A track sits on nothing"
"""The two faults, as the user is told them."""


def is_spot(score: Any, cell: Any) -> Any:
    """Whether a peak of the matched filter is plain, and more than its one `cell`."""
    return score > np.maximum(cell, PLAIN)


def is_hole(left: Any, whole: Any) -> Any:
    """Whether over half of a state's light is missing, by the filter with it taken out and not."""
    return -left > np.maximum(whole, _DIP)


def faults(tracks: Smoothed) -> dict[str, np.ndarray]:
    """The frames that have each fault. A peak on the border may be of a target that is outside."""
    span, prior, states = tracks[:3]
    spots = peaks(span, prior, states, PLAIN)
    spots = spots.rows(span.shows(span.cells(prior, spots), -1))

    def at(places: States, known: States, scale: float) -> np.ndarray:
        if not len(places.frame):
            return np.zeros(0)
        cells = span.cells(prior, places)
        return places.sign * residual_at(span, prior, known, scale, places.frame, cells)

    spots = spots.rows(is_spot(at(spots, states, 1), at(spots, states, 0)))
    dips = states.rows(deep := is_hole(left := at(states, states, 1), 0))
    holes = dips.rows(is_hole(left[deep], at(dips, states.rows(np.zeros(0, int)), 1)))
    return {UNTRACKED: np.unique(spots.frame), EMPTY: np.unique(holes.frame)}

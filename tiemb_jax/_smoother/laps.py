"""Axes that wrap. A track's positions run on from lap to lap, and its cells do not."""

import numpy as np
from jax import Array

from tiemb_jax._maths.filters import matched, resampled, scaling
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.stacks import Stack, cellwise
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.states import States


def whole_laps(differences: np.ndarray, laps: np.ndarray) -> np.ndarray:
    """The multiple of each axis's lap that is nearest to some differences. A lap of 0 is none."""
    return laps * np.rint(differences / (laps + (laps == 0)))


def shortest(prior: Prior, differences: np.ndarray) -> np.ndarray:
    """Differences of cells [..., axes], taken the short way round."""
    laps = prior.lap_cells
    return differences - whole_laps(differences, laps) if laps.any() else differences


def folded(prior: Prior, cells: np.ndarray) -> np.ndarray:
    """Fractional indices [..., axes], brought into the frame along the axes that wrap."""
    middle = np.subtract(prior.shape, 1) / 2
    return middle + shortest(prior, cells - middle) if any(prior.grid.periodic) else cells


def on_rings(points: np.ndarray, laps: np.ndarray) -> np.ndarray:
    """Points with each axis that wraps bent into a circle, which makes no distance longer."""
    radii = laps[laps != 0] / (2 * np.pi)
    angles = points[:, laps != 0] / radii
    return np.column_stack([points[:, laps == 0], radii * np.cos(angles), radii * np.sin(angles)])


@cellwise
def _widened(frame: Near, room: Array) -> Array:
    triples = zip(frame.places, room, frame.shape, strict=True)
    return frame.at([(places - own) % size for places, own, size in triples])


def matched_round(prior: Prior, frames: Stack, scale: float) -> Stack:
    """The matched filter for so many usual widths, which sees across the seams."""
    room = np.ceil(3 * scale * prior.widths).astype(int) * prior.grid.periodic
    if not room.any():
        return matched(frames, scale * prior.widths)
    wide = _widened(frames, room[None], shape=tuple((frames.shape + 2 * room).tolist()))
    scores = matched(wide, scale * prior.widths)
    return resampled(scores, scaling(1, room, prior.rank), frames.shape)


def unwrapped(prior: Prior, states: States) -> States:
    """States that are in order, each moved into the lap of the one before it."""
    if not prior.laps.any():
        return states
    steps = np.diff(states.values[:, prior.positions], axis=0, prepend=0) * ~states.first[:, None]
    moves = np.column_stack([states.running_sums(own) for own in whole_laps(steps, prior.laps).T])
    return states.shifted(prior, -moves)

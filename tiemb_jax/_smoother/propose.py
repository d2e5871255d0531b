"""Where more states may be: at peaks of what is left, and where tracks have gaps or ends."""

import itertools
import math

import numpy as np

from tiemb_jax._smoother.chains import smoothed
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import BRIGHTNESS, SIZE, brightness_of
from tiemb_jax._smoother.states import States

# The least matched filter, in deviations, at which a state is tried. Noise gives one in 4,000.
_HOPEFUL = 3.5
# A spot of this many times the usual width is looked for too, at this cost in log probability.
_WIDER, _UNUSUAL = 2.0, 6.0
# How many frames a track is tried in, beyond an end or into a gap.
_BEYOND = 8


def peaks(span: Span, prior: Prior, states: States, least: float = _HOPEFUL) -> States:
    """New states, each a track of its own, where the frames less the known ones have a peak."""
    scales, costs = np.ones(1), np.zeros(1)
    if prior.spot is not None:
        cost = math.log(_WIDER) ** 2 / (prior.traits.spread[SIZE] + 0.02)
        scales, costs = np.array([1, _WIDER]), np.array([0, min(cost, 2 * _UNUSUAL)])
    images, sign = span.residuals(prior, states, tuple(scales)), sum(prior.signs)
    found = []
    for image, limit in zip(images, np.sqrt(least**2 + costs).tolist(), strict=True):
        found += [
            np.flatnonzero(image > limit if own > 0 else image < -limit) for own in prior.signs
        ]
    cells = np.column_stack(np.unravel_index(np.unique(np.concatenate(found)), images[0].shape))

    def merits(cells: np.ndarray) -> np.ndarray:
        scores = np.stack([image[*cells.T] for image in images])
        return (np.maximum(sign * scores, 0) if sign else scores) ** 2 - costs[:, None]

    last, best = np.array(images[0].shape) - 1, merits(cells).max(axis=0)
    for distance in sorted({1, math.ceil(prior.width)}):
        for move in itertools.product([0], *[(-distance, 0, distance)] * prior.rank):
            higher = best >= merits(np.clip(cells + move, 0, last)).max(axis=0)
            cells, best = cells[higher], best[higher]
    scale, frame = merits(cells).argmax(axis=0), cells[:, 0]
    score = np.choose(scale, [image[*cells.T] for image in images]).astype(float)
    traits = np.tile(prior.traits.mean, (len(cells), 1))
    if prior.spot is not None:
        traits[:, BRIGHTNESS] = brightness_of(np.abs(score), span.deviation[*cells.T], prior.rank)
        traits[:, SIZE] += np.log(scales[scale])
    tracks = states.track.max(initial=-1) + 1 + np.arange(len(cells))
    motion = span.at_cells(prior, frame, cells[:, 1:])
    return States.guessed(prior, frame, tracks, np.where(score < 0, -1, 1), motion, traits)


def beside(prior: Prior, states: States, rows: np.ndarray, frame: np.ndarray) -> States:
    """States with flat sites in some frames, on the tracks of some rows."""
    own = states.track[rows], states.sign[rows], states.motion[rows], states.traits[rows]
    return States.guessed(prior, frame, *own)


def continuations(span: Span, prior: Prior, states: States) -> States:
    """New states in the frames next to those where tracks stop, as their tracks predict them."""
    rows, frames, before = [], [], states.gaps
    for direction, gap in ((1, np.roll(before, -1)), (-1, before)):
        # The two sides of a gap share it.
        room = np.where(gap == 0, _BEYOND, (gap - (direction < 0)) // 2)
        own, steps = np.nonzero(np.arange(_BEYOND) < room[:, None])
        frame = states.frame[own] + direction * (steps + 1)
        inside = (frame >= 0) & (frame < len(span.times))
        rows.append(own[inside])
        frames.append(frame[inside])
    new = beside(prior, states, np.concatenate(rows), np.concatenate(frames))
    both = smoothed(span, prior, states.rows(np.isin(states.track, new.track)).plus(new)).states
    new = both.rows(np.isinf(both.energy) & ~np.isin(_keys(span, both), _keys(span, states)))
    new = new._replace(values=new.cavity_mean.copy())
    # Where a step outruns the spot, only a peak can say where to start.
    lengths = prior.scales(new.traits)[0][:, None] * prior.widths[::-1] * prior.grid.spacing
    near = (new.cavity_variance[:, prior.positions] < 2 * lengths**2).all(axis=1)
    return new.rows(near & span.shows(span.cells(prior, new)))


def _keys(span: Span, states: States) -> np.ndarray:
    return states.track * len(span.times) + states.frame

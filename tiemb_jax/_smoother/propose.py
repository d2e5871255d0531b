"""Where more states may be: at peaks of what is left, and where tracks have gaps or ends."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import nonzero, values_at
from tiemb_jax._maths.stacks import Stack, cellwise
from tiemb_jax._smoother.chains import smoothed
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.residuals import on_residuals, residual_at
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import BRIGHTNESS, SIZE, brightness_of
from tiemb_jax._smoother.states import States

HOPEFUL = 3.5
"""The least matched filter, in deviations, at which a state is tried. Noise gives one in 4,000."""
# A spot of this many times the usual width is looked for too, at this cost in log probability.
_WIDER, _UNUSUAL = 2.0, 6.0
# How many frames a track is tried in, beyond an end or into a gap.
BEYOND = 8
# In squared widths: the variance of a guess from which an update still finds its spot.
_FOUND = 2.0
# A vaguer guess is searched out to so many deviations, at points that are so many apart. In a gap,
# it may be up to as many widths vague, beyond which the points would pass a spot by.
_SEARCHED, _PITCH = 3.0, 0.6


@cellwise
def _merits(narrow: Array, wide: Array, cost: Array, sign: Array) -> Array:
    narrow, wide = (jnp.where(sign * own < 0, 0, own**2) for own in (narrow, wide))
    return jnp.maximum(narrow, wide - cost)


@cellwise
def _summits(merits: Near, least: Array, reach: Array) -> Array:
    """Of cells that tie, as those of a drawing do, only the first is one."""
    ways = list(itertools.product((-1, 0, 1), repeat=len(merits.shape)))
    before, after = (
        functools.reduce(
            jnp.maximum,
            (merits.beside([w and w * far for w in way], 0) for way in half for far in (1, reach)),
        )
        for half in (ways[: len(ways) // 2], ways[len(ways) // 2 + 1 :])
    )
    return (merits.here > before) & (merits.here >= jnp.maximum(after, least))


def peaks(span: Span, prior: Prior, states: States, least: float = HOPEFUL) -> States:
    """New states, each a track of its own, where the frames less the known ones have a peak."""
    scales, cost = np.ones(1), 0.0
    if prior.spot is not None:
        cost = min(math.log(_WIDER) ** 2 / (prior.traits.spread[SIZE] + 0.02), 2 * _UNUSUAL)
        scales = np.array([1, _WIDER])
    sign = sum(prior.signs)

    def on_page(frames: range, *images: Stack) -> tuple[np.ndarray, np.ndarray]:
        merits = _merits(images[0], images[-1], cost, sign)
        cells = nonzero(_summits(merits, least**2, math.ceil(prior.width)))[0]
        scores = np.array([values_at(image, cells[:, 0], cells[:, 1:]) for image in images])
        cells[:, 0] += frames.start
        return cells, scores.T

    found = on_residuals(span, on_page, prior, states, tuple(scales))
    cells, scores = map(np.concatenate, zip(*found, strict=True))
    frame, scores = cells[:, 0], scores.T
    scale = np.argmax(np.where(sign * scores < 0, 0, scores**2) - cost * (scales > 1)[:, None], 0)
    score = np.choose(scale, scores)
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


def continuations(span: Span, prior: Prior, states: States, known: States) -> States:
    """New states in the frames next to those where tracks stop, as their tracks predict them.

    Where a step outruns the spot, they start on what all `known` states leave of their frames.
    """
    rows, frames, before = [], [], states.gaps
    for direction, gap, left in ((1, np.roll(before, -1), span.after), (-1, before, span.before)):
        # The two sides of a gap share it.
        room = np.where(gap == 0, left[states.frame], (gap - (direction < 0)) // 2)
        own, steps = np.nonzero(np.arange(BEYOND) < room[:, None])
        rows.append(own)
        frames.append(states.frame[own] + direction * (steps + 1))
    new = beside(prior, states, np.concatenate(rows), np.concatenate(frames))
    both = smoothed(span, prior, states.rows(np.isin(states.track, new.track)).plus(new)).states
    new = both.rows(np.isinf(both.energy) & ~np.isin(keys_of(span, both), keys_of(span, states)))
    new = new._replace(values=new.cavity_mean.copy())
    doubt = span.doubt(prior, new.frame, new.values, new.cavity_variance)
    doubt /= prior.scales(new.traits)[0] ** 2
    keys, old, track = keys_of(span, new), keys_of(span, states), np.r_[states.track, -1]
    in_gap = track[after := np.searchsorted(old, keys)] == track[after - 1]
    held = np.isin(keys - 1, old) | np.isin(keys + 1, old) | in_gap & (doubt < _SEARCHED**2)
    if (vague := held & (doubt > _FOUND / 2)).any():
        new.values[vague] = _likeliest(span, prior, known, new.rows(vague))
    return new.rows((held | (doubt < _FOUND)) & span.shows(span.cells(prior, new)))


def _likeliest(span: Span, prior: Prior, known: States, new: States) -> np.ndarray:
    """The values of new states, moved to where their cavities and their frames agree best."""
    places, side = prior.positions, 2 * round(_SEARCHED / _PITCH) + 1
    moves = _PITCH * np.indices((side,) * len(places)).reshape(len(places), -1).T - _SEARCHED
    moves = moves[np.linalg.norm(moves, axis=1) < _SEARCHED + _PITCH / 2]
    deviations = np.sqrt(new.cavity_variance[:, places])
    cells = np.array([span.cells(prior, new.shifted(prior, own * deviations)) for own in moves])
    scores = new.sign * residual_at(span, prior, known, 1, new.frame, cells)
    gains = scores.clip(0) ** 2 - np.square(moves).sum(axis=1)[:, None]
    return new.shifted(prior, moves[gains.argmax(axis=0)] * deviations).values


def keys_of(span: Span, states: States) -> np.ndarray:
    """A number for each pair of a track and a frame."""
    return states.track * len(span.times) + states.frame

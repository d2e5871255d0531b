"""Learning targets that only many frames together show, from sums along straight lines."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tiemb_jax._background.statistics import overall_deviation
from tiemb_jax._learning.chance import among_counts, memory, skewness_of
from tiemb_jax._learning.known import Known
from tiemb_jax._learning.learn import Learnt, states_on, wide_open
from tiemb_jax._learning.lines import Lines, along, best_lines, fastest, polished
from tiemb_jax._learning.motion import DIFFUSING, TURNING, any_motion, life
from tiemb_jax._learning.paths import Paths
from tiemb_jax._learning.search import Guess
from tiemb_jax._maths.filters import blurred, clipped, matched, root
from tiemb_jax._maths.readout import sampled, values_at
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._smoother.chains import smoothed
from tiemb_jax._smoother.prior import NO_FLASHES, RARE_BLINKING
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import LEAST_DRIFT, LEAST_FLICKER, LEAST_SPREAD

DEPTH = 64
"""The frames that are summed, unless the user says."""

# In cells: the spots that are tried. A filter between two of them loses 3% of a spot.
_WIDTHS = (1.0, 1.6, 2.6)
# The additions of one search at that depth, and how far noise must fall short, in log odds.
_WORK, _MARGIN = 2.5e8, 3.5
# A line must have so many times the best score of the other sign.
_BEYOND = 1.25
# No frame counts for more deviations than this, so that a flash makes no line.
_LOUDEST = 4.0
# Random walks are tried with these steps in cells, and these multiples of the lines' strength.
_STEPS, _GAINS = (0.15, 0.3, 0.5, 0.8), (1.0, 1.4, 2.0)


class _Found(NamedTuple):
    merit: float
    """The log odds of the lines."""
    lines: Lines
    times: np.ndarray
    width: float
    sign: int


def dim_targets(
    frames: Stack,
    film: Callable[[], Span],
    gaps: np.ndarray | None,
    known: Known,
    known_width: float | None,
) -> tuple[Learnt, float] | None:
    """What frames of unit noise show, and its log odds."""
    signs, depth = known.signs, known.depth or DEPTH
    clock = np.arange(len(frames), dtype=float) if gaps is None else np.cumsum(gaps)
    widths = (
        [w for w in _WIDTHS if 8 * w < min(frames.shape)] if known_width is None else [known_width]
    )
    # Fast targets leave the view sooner, so they are sought in fewer frames.
    for count in dict.fromkeys(min(own, len(frames)) for own in (depth, depth // 4)):
        if count < 4 or not widths:
            return None
        times = clock[:count] - clock[:count].mean()
        widths = widths if count == min(depth, len(frames)) else widths[len(widths) // 2 :][:1]
        trials = [own for w in widths for own in _searched(frames[:count], times, w, signs, depth)]
        # The best of several searches pays for having been chosen.
        if any(own.merit > _MARGIN + math.log(len(widths) * len(signs)) for own in trials):
            break
    else:
        return None
    found = max(trials, key=lambda own: own.merit)
    frames = found.sign * frames[: len(found.times)]
    if known_width is None:
        found = _with_width(found, frames)
    return _learnt(found, _scores(frames, found.width), film(), known), found.merit


def _scores(frames: Stack, width: float) -> Stack:
    scores = matched(frames, width)
    scores, some = scores / max(overall_deviation(scores), 1), sampled(scores)
    # Noise may be greater in places, such as edges, and may last from frame to frame.
    powers = blurred(clipped(scores * scores, 0, 25).sum() / len(scores), width, closed=True)
    lasting = math.sin(np.mean(np.sign(some[1:] * some[:-1])) * np.pi / 2)
    powers = clipped(powers - 3 / len(scores) ** 0.5, 1, np.inf) * memory(lasting)
    return clipped(scores / root(powers), -_LOUDEST, _LOUDEST)


def _searched(
    frames: Stack, times: np.ndarray, width: float, signs: Sequence[int], depth: int
) -> list[_Found]:
    shape, scores = frames.shape, _scores(frames, width)
    speed = fastest(shape, times, width, _WORK * max(depth / DEPTH, 0.25) ** len(shape))
    trials = math.prod(shape) * (max(speed * np.ptp(times) / width, 1) / (1.5 * width)) ** len(
        shape
    )
    both = {
        s: polished(own, s * scores, times, width)
        for s, own in best_lines(scores, times, width, speed).items()
        if len(own.scores)
    }
    found, skewness = [], skewness_of(frames, width) / math.sqrt(len(times))
    for sign in set(signs) & set(both):
        # Clutter and fixed patterns give about as much with the other sign.
        rival = _BEYOND * both[-sign].scores.max() if -sign in both else 0
        odds = among_counts(both[sign].scores ** 2 / 2, sign * skewness) - math.log(trials)
        if (kept := (odds > _MARGIN) & (both[sign].scores > rival)).any():
            found.append(_Found(float(odds[kept].sum()), both[sign].rows(kept), times, width, sign))
    return found


def _with_width(found: _Found, frames: Stack) -> _Found:
    """The width of the Gaussian that best fits the mean spot along the lines."""
    reach = math.ceil(5 * found.width) // (frames.rank // 3 + 1)
    offsets = np.indices((2 * reach + 1,) * frames.rank).reshape(frames.rank, -1).T - reach
    places = found.lines.at(found.times) + offsets[:, None, None]
    spot = np.nansum(values_at(frames, np.arange(len(frames)), places), axis=(1, 2))
    # Interpolation adds a sixth of a cell to its variance.
    widths = found.width * 1.2 ** np.linspace(-3, 3, 60)
    shapes = np.exp(-np.square(offsets).sum(axis=1) / (2 * widths[:, None] ** 2 + 1 / 3))
    return found._replace(
        width=float(widths[np.argmax(shapes @ spot / np.linalg.norm(shapes, axis=1))])
    )


def _wandering(found: _Found, scores: Stack, strength: float) -> tuple[float, float, float]:
    """The best log likelihood of random walks near the lines, and its step and strength."""
    rank, reach = scores.rank, math.ceil(5 * found.width) // (scores.rank // 3 + 1)
    offsets = np.moveaxis(np.indices((2 * reach + 1,) * rank) - reach, 0, -1)
    places = np.rint(found.lines.at(found.times))
    tubes, axes = (
        along(scores, places.reshape(*places.shape[:2], *(1,) * rank, rank) + offsets),
        tuple(range(1, rank + 1)),
    )
    moves, waits, trials = (
        np.diff(places, axis=1, prepend=places[:, :1]).astype(int),
        np.diff(found.times, prepend=found.times[0]),
        [],
    )
    for step, own in ((step, gain * strength) for step in _STEPS for gain in _GAINS):
        beliefs, total = np.ones_like(tubes[:, 0], float) / scores.layout.cells, 0.0
        for tube, move, wait in zip(tubes.swapaxes(0, 1), moves.swapaxes(0, 1), waits, strict=True):
            beliefs = np.stack(
                [np.roll(b, -m, range(rank)) for b, m in zip(beliefs, move, strict=True)]
            )
            side = min(step**2 * wait / 2, 1 / 3)
            for axis in axes:
                beliefs = ndimage.correlate1d(beliefs, [side, 1 - 2 * side, side], axis)
            beliefs *= np.exp(own * (tube - own / 2))
            sums = beliefs.sum(axes, keepdims=True)
            beliefs, total = beliefs / sums, total + np.log(sums).sum()
        trials.append((total, step, own))
    return max(trials)


def _learnt(found: _Found, scores: Stack, span: Span, known: Known) -> Learnt:
    _, lines, times, width, sign = found
    lines = polished(lines, scores, times, width)
    places, shape, rank = lines.at(times), scores.shape, scores.rank
    inside = ((places > -0.5) & (places < np.array(shape) - 0.5)).all(axis=2)
    # Each line was fitted to its own noise.
    squares = np.maximum(
        lines.scores**2 * len(times) / np.maximum(inside.sum(axis=1), 1) - 2 * rank, 1
    )
    strength = math.sqrt(np.median(squares / np.maximum(inside.sum(axis=1), 1))) * (
        1 + rank / (24 * width**2)
    )
    speed = max(1.15 * float(np.sqrt(np.mean(lines.velocities**2))), width / np.ptp(times))
    doubt = 2 * width**2 / squares
    straight = np.sum(
        squares / 2 + rank / 2 * np.log(2 * np.pi * doubt**2 / (times.std() * speed) ** 2)
    ) - len(squares) * math.log(scores.layout.cells)
    wandering, step, own = _wandering(found._replace(lines=lines), scores, strength)
    kind, kinds = "constant-velocity", known.motions
    if "brownian" in kinds and (wandering > straight + 3 * len(squares) or kind not in kinds):
        kind, strength = "brownian", own
    prior = wide_open(span, Guess(0, width, sign, strength, Paths.none(rank)), known)
    motion = any_motion(prior, *((step, [DIFFUSING]) if kind == "brownian" else (speed, [TURNING])))
    extra, steady = (0, len(prior.traits.mean) - 2), np.full(2, 0.1 * width**2 / np.ptp(times) ** 3)
    plain = {
        "signal.spread": np.pad(LEAST_SPREAD, extra),
        "signal.drift": np.pad(LEAST_DRIFT, extra),
        "signal.flicker": LEAST_FLICKER[: len(prior.traits.mean)],
        "noise.mismatch": 0.0,
        "motion": dataclasses.replace(motion, acceleration=steady),
    }
    density = len(squares) / scores.layout.cells
    prior = life(prior.changed(plain), RARE_BLINKING, 0.1 / len(times), density, NO_FLASHES)
    shifts = -(span.origins / prior.grid.spacing)[: len(times), ::-1]
    path, frame = np.nonzero(inside)
    paths = Paths(path, frame, (places + shifts)[inside], np.full(inside.sum(), strength))
    tracks = smoothed(span, prior, states_on(span, prior, paths, sign, 0))
    return Learnt(tracks, kind, bool(span.origins.any()), deep=True)

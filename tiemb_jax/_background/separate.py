"""Separating a span of frames into the scene, the noise, and what may be targets.

A frame is the scene, moved, blurred and scaled in its own way, plus the sensor's pattern, stripes,
haze, noise and targets. Each is estimated in turn, less the spots that the last turn marked.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._background.blank import on_blank
from tiemb_jax._background.defects import without_lone_cells
from tiemb_jax._background.filling import filled
from tiemb_jax._background.fitting import (
    fitted,
    haze_and_gain,
    sensor_pattern,
    telling_places,
    without_stripes,
)
from tiemb_jax._background.noise import cell_variance, clutter_factor, with_misfit
from tiemb_jax._background.poses import Poses
from tiemb_jax._background.spots import spot_light, without_imprint
from tiemb_jax._background.statistics import median, quiet_deviation
from tiemb_jax._background.still import lasting_share, still_spots, texture_only, without_slow
from tiemb_jax._background.whitening import whitened, whitening_for
from tiemb_jax._maths.filters import (
    blurred,
    clipped,
    constant,
    greater,
    highest,
    known,
    lingering,
    matched,
    mean_over_time,
    only,
    present,
    quantile_over_time,
    ratio,
    root,
    slope_at,
)
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.small import total
from tiemb_jax._maths.stacks import Stack, cellwise

# The frames that the first scene is the median of.
_MEDIAN_OF = 21
# In deviations: a matched filter that marks a target, one that marks a spot of the other sign too,
# and a cell that is a spike.
_MARKED, _PLAIN, SPIKE = 3.7, 6.0, 6.0
# The frames over which a dim, slow target is looked for as well.
_LINGERING = 5
# A subtracted spot leaves an error of this many times its own smoothed light, in effect.
_DOUBT = 3.0
# At a frame's border, the scene is unsure by the root of about a quarter of this, in cells.
_BORDER = 3.0
# Where bright spots leave less than this share of the information, the scene is bridged.
_HIDDEN = 0.01
# A span is cut into so many periods, to see what changes between them.
_PERIODS = 10
# Slow targets come out of the scene a little more in each of so many turns. With one fewer,
# it serves a first guess, or targets that must move.
_TURNS = 3


class Aim(NamedTuple):
    """What is looked for."""

    width: float
    """Of a spot, in cells."""
    sign: int
    """1 for bright spots, -1 for dark ones, and 0 for either."""
    moving_only: bool
    least: float
    """The least deviation that noise is taken to have."""


class Separated(NamedTuple):
    """A span of frames, taken apart."""

    frames: np.ndarray
    """The targets and the noise."""
    sigma: np.ndarray
    """For each value, the deviation of white noise that would mislead a search as much."""
    scene: np.ndarray
    """As a frame with no shift shows it."""
    whitening: np.ndarray | None


class _Marked(NamedTuple):
    quiet: Stack
    """Marks of the cells that no spot reaches."""
    trust: Stack
    """What a cell is worth once its spots are subtracted, from 0 to 1."""
    spots: Stack
    misfit: Stack
    """The share of the spots' light that may be the scene's."""


def centred(frames: np.ndarray) -> Stack:
    """Frames in float32, less a constant that would otherwise take most of its digits."""
    middle = median(sampled(frames, 512))
    return Stack.of(frames) - middle if frames.dtype == np.float32 else Stack.of(frames - middle)


@dataclasses.dataclass
class Separation:
    """The estimates so far. `stated` is the variance that the file gives for each value."""

    frames: Stack
    poses: Poses
    aim: Aim
    stated: np.ndarray | None = None

    def __post_init__(self) -> None:
        # In units near the noise, float32 holds every product of weights.
        self.unit = float(self.aim.least or np.std(np.nan_to_num(sampled(self.frames))) or 1)
        self.frames = self.frames.paged(self.poses.per_page) / self.unit
        self.law = None if self.stated is None else Stack.of(self.stated) / self.unit**2
        seen, ones = present(self.frames), constant(self.frames, 1)
        self.cover, self.pattern = self._summed(seen), ones * 0.0
        self.marked = _Marked(seen, seen, self.pattern, self.pattern)
        self.variance, self.factor = ones, ones
        self.suspect = self.cover * 0.0
        """Where the first guess at the scene made room for slow targets."""
        self.whitening: np.ndarray | None = None

    def run(self, whitening: np.ndarray | None, learn: bool = False) -> Separated:
        """Take the frames apart, with a whitening that is given or that it should `learn`."""
        self.whitening, (_, sign, moving_only, least) = whitening, self.aim
        plain = self.poses.still and not moving_only and whitening is None and self.stated is None
        if plain and (blank := on_blank(self.frames, 1 if least else 1e-3)):
            return self._result(blank[0], root(blank[1]), self.suspect)
        scene = self._first_scene()
        for turn in range(turns := _TURNS - (moving_only or not sign)):
            unlevelled, left = self._levelled(scene, patches=bool(turn and sign))
            self.marked = self._marked(left, *self._scored(left, turn, learn and not turn))
            del left
            scene = self._next_scene(unlevelled)
            del unlevelled
        values = self._scored(self._levelled(scene, patches=bool(sign))[1], turns, learn)[0]
        del self.marked
        return self._result(
            values * (sigma := root(self.variance)), sigma * root(self.factor), scene
        )

    def _scored(self, left: Stack, turn: int, learn: bool) -> tuple[Stack, Stack]:
        """Whitened values, and their matched filter. It measures the clutter."""
        values = left / root(self.variance)
        if learn:
            self._learn_whitening(values)
        if self.whitening is not None:
            # The filter would spread a spike into a spot.
            values = whitened(without_lone_cells(values, SPIKE), self.whitening)
        scores = matched(values, self.aim.width)
        self.factor = self._clutter(scores, misfit=bool(turn and self.aim.moving_only))
        return values, scores

    def _result(self, frames: Stack, sigma: Stack, scene: Stack) -> Separated:
        scene = self.poses.at_rest(scene)
        values, deviations, (image,) = ((own * self.unit).host() for own in (frames, sigma, scene))
        return Separated(values, deviations, image, self.whitening)

    def _summed(self, frames: Stack) -> Stack:
        return self.poses.to_canvas(frames).sum()

    def _mean(self) -> Stack:
        whole = known(self.frames, 0) + (1 - present(self.frames)) * known(
            mean_over_time(self.frames), 0
        )
        return filled(ratio(self._summed(whole), self._summed(present(whole))), self.cover < 0.5)

    def _periods(self) -> np.ndarray:
        """Marks [periods, frames] of runs of frames that have about the same light."""
        light = np.cumsum(self.gains**2)
        ends = np.searchsorted(light, light[-1] * np.arange(1, _PERIODS) / _PERIODS) + 1
        numbers = np.searchsorted(ends, np.arange(len(light)), "right")
        return numbers == np.unique(numbers)[:, None]

    def _fitted(self, scene: Stack) -> tuple[Stack, Stack]:
        """The frames less the sensor's pattern, and the scene as each of them shows it."""
        self.scene, self.views = scene, self.poses.to_frames(scene, 3)
        frames, places = self.frames - self.pattern, telling_places(scene)
        cells = None if places is None else self.poses.cells_at(places)
        rest, weights = _for_fit(frames, *self.marked[1:], self.variance)
        level, self.gains = fitted(rest, self.views, weights, cells, self.aim.width)
        return frames, level.paged(frames.per_page)

    def _levelled(self, scene: Stack, *, patches: bool, first: bool = False) -> tuple[Stack, Stack]:
        """What a scene and the stripes leave, before and after the haze. It measures the noise."""
        width, (_, trust, spots, misfit), (left, level) = (
            self.aim.width,
            self.marked,
            self._fitted(scene),
        )
        left = left - level
        if first:
            self._measure_noise(left, level)
            if self.aim.moving_only:
                return left, left
        usual = np.median(sampled(self.factor, 2048), axis=1)
        weights = _weights(trust, self.variance, self.factor, usual)
        unlevelled = without_stripes(left, spots, weights)
        relief = self.views - blurred(self.views, 4 * width, closed=True)
        haze, part = haze_and_gain(
            unlevelled - spots, misfit * spots, relief, weights, usual, width, patches=patches
        )
        left, level = _moved_over(unlevelled, level, haze, part)
        del weights, haze, part
        self._measure_noise(left, level)
        return unlevelled, left

    def _measure_noise(self, left: Stack, level: Stack) -> None:
        quiet = self.marked.quiet
        if self.law is None:
            self.variance = cell_variance(left, level, quiet, 1 if self.aim.least else 1e-3)
        else:
            self.variance = self.law * cell_variance(left / root(self.law), level * 0.0, quiet, 0.5)

    def _noise_of_scene(self) -> Stack:
        """The deviation that one frame would give each cell of the scene."""
        information = self.poses.to_canvas(_information(self.frames, self.variance)).mixed(
            self.gains[None] ** 2
        )
        information = ratio(information, self.cover)
        usual = median(sampled(only(information, self.cover))) or 1
        return root(ratio(present(information), clipped(information, 0.01 * usual, np.inf)))

    def _first_scene(self) -> Stack:
        """A median, which bright movers have no part in, less all that may be slow targets."""
        unlevelled, left = self._levelled(self._mean(), patches=False, first=True)
        (width, sign, moving_only, _), gains, poses = self.aim, self.gains, self.poses
        lit = np.flatnonzero(gains >= 0.5 * np.quantile(gains, 0.9))
        lit = lit if len(lit) and gains[lit].min() > 0 else np.argsort(gains)[-1:]
        lit = lit[np.unique(np.linspace(0, len(lit) - 1, _MEDIAN_OF).astype(int))]
        seen = poses.to_canvas(present(changes := unlevelled[lit] / gains[lit]), 0, lit)
        changes = poses.to_canvas(known(changes, 0), 3, lit)
        change = known(quantile_over_time(only(changes, seen) / 10), 0) * 10
        scene = filled(self.scene + change, self.cover < 0.5)
        if moving_only:
            return scene
        noise, weights, periods = (
            self._noise_of_scene(),
            _information(left, self.variance),
            self._periods(),
        )
        information = poses.to_canvas(weights).mixed(periods * gains**2)
        totals = poses.to_canvas(weights * known(left, 0)).mixed(periods * gains)
        scene, gate = without_slow(scene, totals - information * change, information, width, sign)
        still = still_spots(self.scene, noise / root(clipped(self.cover, 1, np.inf)), width, sign)
        self.suspect = greater(gate, still)
        return texture_only(filled(scene, still), noise, seen.sum() / 1.57, 1, width, sign)

    def _next_scene(self, unlevelled: Stack) -> Stack:
        """The mean of the frames less their spots. The sensor's pattern is what that leaves."""
        (width, sign, moving_only, _), gains, poses = self.aim, self.gains, self.poses
        spots, weights = self.marked.spots, self.marked.trust / self.variance
        periods = self._periods()
        third = max(len(periods) // 3, 1)
        parts = np.array([own.any(axis=0) for own in (periods, periods[:third], periods[-third:])])
        information = poses.to_canvas(weights).mixed(parts * gains**2)
        # A resting scene would take up the errors of the last pattern, and so hide them.
        rest = _without_spots(unlevelled, spots, self.pattern * float(poses.still))
        changes = ratio(poses.to_canvas(weights * rest, 3).mixed(parts * gains), information)
        rest = _less_multiple(rest, poses.to_frames(changes[0], 3), gains)
        pattern = sensor_pattern(rest, weights / self.factor, gains if poses.still else None)
        if poses.still:
            changes = changes - ratio(weights.mixed(parts * gains), information) * pattern
        self.pattern, scenes = self.pattern * float(not poses.still) + pattern, changes + self.scene
        scene = filled(scenes[0], self.cover < 0.5)
        if moving_only:
            return scene
        information, noise = information[0], self._noise_of_scene()
        light = ratio(poses.to_canvas(weights * spots).mixed(gains[None]), information)
        looks = information * noise * noise
        hidden = highest(looks - _HIDDEN * self.cover < 0, width)
        scene = filled(without_imprint(scene, light, width), hidden)
        lasting = lasting_share(scenes[1], scenes[2], width)
        return texture_only(scene, noise, looks, lasting, width, sign)

    def _learn_whitening(self, values: Stack) -> None:
        quiet = self.marked.quiet
        if len(values) > 1 and not self.aim.moving_only:
            # A crowd of slow targets would pass for clutter, but hardly changes between frames.
            values, quiet = (values[1:] - values[:-1]) / 2**0.5, quiet[1:] * quiet[:-1]
        self.whitening = whitening_for(values, quiet, self.aim.width, twice=self.aim.moving_only)

    def _clutter(self, scores: Stack, *, misfit: bool) -> Stack:
        (width, sign, moving_only, _), poses, free = self.aim, self.poses, self.marked.quiet
        self.steepness = blurred(_steepness(self.views), width)
        edges = self._edges()
        free = free if self.whitening is None else 1 - highest(1 - free, width)
        free = free * poses.to_frames(self.suspect < 0.5)
        factor = clutter_factor(scores, free, edges, poses, width, sign)
        # What blurs or moves in across the border is not known.
        border = 1 - blurred(constant(scores, 1), 1.5 * width)
        factor = factor + edges * (_BORDER * border * border)
        if misfit:
            factor = with_misfit(factor, scores, edges * present(self.frames), width)
        return factor * poses.to_frames(_unseen_noise(self.cover)) if moving_only else factor

    def _edges(self) -> Stack:
        """The squared slope of the scene in each frame, in deviations a cell."""
        return _scaled_ratio(self.steepness, self.variance, self.gains**2)

    def _marked(self, left: Stack, values: Stack, scores: Stack) -> _Marked:
        """Find and fit the spots, from whitened values and their matched filter."""
        width, sign, moving_only, _ = self.aim
        lasting = lingering(scores, _LINGERING)
        some = sampled(lasting, 4096) / np.sqrt(sampled(self.factor, 4096))
        deviation = max(quiet_deviation(some.reshape(1, -1))[0], _LINGERING**-0.5)
        marks = _marks(
            scores, lasting, self.factor, deviation, sign, np.inf if moving_only else _PLAIN
        )
        spots = spot_light(left, marks, scores, width)
        near, light = highest(marks, 1.5 * width), blurred(_size(spots), width)
        quiet, trust, misfit = _trust(
            values, near, light, self._edges(), self.variance, self.factor
        )
        return _Marked(quiet, trust, spots, misfit)


@cellwise
def _weights(trust: Array, variance: Array, factor: Array, usual: Array) -> Array:
    return trust / (variance * jnp.maximum(factor / usual, 1))


@cellwise
def _moved_over(left: Array, level: Array, haze: Array, part: Array) -> tuple[Array, Array]:
    return left - haze - part, level + part


@cellwise
def _information(values: Array, variance: Array) -> Array:
    return jnp.where(jnp.isnan(values), 0, 1 / variance)


@cellwise
def _without_spots(left: Array, spots: Array, pattern: Array) -> Array:
    return jnp.where(jnp.isnan(left), 0, left) - spots + pattern


@cellwise
def _less_multiple(values: Array, other: Array, factor: Array) -> Array:
    return values - factor * other


@cellwise
def _scaled_ratio(values: Array, other: Array, factor: Array) -> Array:
    return factor * values / other


@cellwise
def _for_fit(
    frames: Array, trust: Array, spots: Array, misfit: Array, variance: Array
) -> tuple[Array, Array]:
    """On the scene's own edges, a marked spot is likely an error of the fit."""
    return frames - (1 - misfit) * spots, jnp.maximum(trust, misfit) / variance


@cellwise
def _steepness(views: Near) -> Array:
    return total(slope_at(views, axis) ** 2 for axis in range(len(views.shape)))


@cellwise
def _unseen_noise(cover: Array) -> Array:
    """A scene of few frames is mostly their own noise, which then seems to be absent."""
    return (jnp.maximum(cover, 1.1) / jnp.maximum(cover - 1, 0.1)) ** 2


@cellwise
def _size(values: Array) -> Array:
    return jnp.abs(values)


@cellwise
def _marks(
    scores: Array, lasting: Array, factor: Array, deviation: Array, sign: Array, plain: Array
) -> Array:
    both = [own / jnp.sqrt(factor) for own in (scores, lasting / deviation)]
    now, lately = (jnp.where(sign == 0, jnp.abs(own), sign * own) > _MARKED for own in both)
    return now | lately | (jnp.abs(both[0]) > plain)


@cellwise
def _trust(
    values: Array, near: Array, light: Array, edges: Array, variance: Array, factor: Array
) -> tuple[Array, Array, Array]:
    """Those fields of `_Marked`."""
    seen, spike, light = ~jnp.isnan(values), values**2 > SPIKE**2 * factor, light**2 / variance
    quiet = seen & (near == 0) & ~spike
    trust = seen / (1 + _DOUBT**2 * light / factor) * jnp.where(spike, 1e-3, 1)
    return quiet, jnp.maximum(trust, quiet), seen * edges / (edges + 1 + 4 * light)

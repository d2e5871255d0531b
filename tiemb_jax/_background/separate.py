"""Separating a span of frames into the scene, the noise, and what may be targets.

A frame is the scene, moved, blurred and scaled in its own way, plus the sensor's pattern, stripes,
haze, noise and targets. Each is estimated in turn, less the spots that the last turn marked.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._background.background import mean_image, median_image
from tiemb_jax._background.blank import on_blank
from tiemb_jax._background.defects import without_lone_cells
from tiemb_jax._background.fitting import fitted, haze, local_part, sensor_pattern, stripes
from tiemb_jax._background.images import (
    blurred,
    each,
    grown,
    lingering,
    matched,
    quiet_deviation,
    sampled,
    zeroed,
)
from tiemb_jax._background.noise import cell_variance, clutter_factor, misfit_factor
from tiemb_jax._background.registration import Poses
from tiemb_jax._background.spots import spot_light, without_imprint
from tiemb_jax._background.still import (
    filled,
    lasting_share,
    still_spots,
    texture_only,
    without_slow,
)
from tiemb_jax._background.whitening import whitened, whitening_for
from tiemb_jax._maths.threads import by_frames

_MEDIAN_OF = 21
# In deviations: a matched filter that marks a target, and a cell that is a spike.
_MARKED, _SPIKE = 3.7, 6.0
# A spot of the other sign is kept out of the scene too, from so many deviations.
_PLAIN = 6.0
# Frames over which a dim, slow target is looked for as well.
_LINGERING = 5
# A subtracted spot leaves an error of this many times its own smoothed light, in effect.
_DOUBT = 3.0
# In widths of a spot: the parts of a scene that have their own gain, and the least patch of haze.
_PART, _PATCH = 5.0, 2.5
# At a frame's border, the scene is unsure by the root of about a quarter of this, in cells.
_BORDER = 3.0
# Where bright spots leave less than this share of the information, the scene is bridged.
_HIDDEN = 0.01
# A span is cut into so many periods, to see what changes between them.
_PERIODS = 10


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
    """On the canvas of the poses."""
    whitening: np.ndarray | None


@dataclasses.dataclass
class Separation:
    """The estimates so far. `stated` is the variance that the file gives for each value."""

    frames: np.ndarray
    poses: Poses
    aim: Aim
    stated: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.seen = self.quiet = ~np.isnan(self.frames)
        # In units near the noise, float32 holds every product of weights.
        self.unit = np.float32(self.aim.least or np.std(np.nan_to_num(self.frames)) or 1)
        self.frames = self.frames / self.unit
        self.stated = None if self.stated is None else self.stated / self.unit**2
        self.trust = self.seen.astype(np.float32)
        self.cover = self._summed(self.trust)
        known = np.where(self.seen, self.frames, np.nan_to_num(mean_image(self.frames)))
        mean = self._summed(known) / np.maximum(self._summed(np.ones_like(known)), 1)
        self.scene = filled(mean, self.cover < 0.5)
        self.variance = np.ones_like(self.frames)
        self.spots = self.pattern = self.misfit = np.zeros((), np.float32)
        self.factor: np.ndarray | None = None
        self.suspect = np.zeros(self.scene.shape, np.float32)
        """Where the first guess at the scene made room for slow targets."""
        self.whitening: np.ndarray | None = None

    def run(self, whitening: np.ndarray | None, learn: bool = False) -> Separated:
        """Take the frames apart, with a whitening that is given or that it should `learn`."""
        self.whitening, (_, _, moving_only, least) = whitening, self.aim
        plain = self.poses.still and not moving_only and whitening is None and self.stated is None
        if plain and (blank := on_blank(self.frames, 1 if least else 1e-3)):
            frames, sigma = blank[0] * self.unit, np.sqrt(blank[1]) * self.unit
            return Separated(frames, sigma, np.zeros_like(self.scene), None)
        self._fit(self.scene)
        self._measure_noise()
        if not self.aim.moving_only:
            self._level()
            self._measure_noise()
        # Slow targets come out of the scene a little more in each turn.
        scene, turns = self._first_scene(), 3 if self.aim.moving_only or not self.aim.sign else 4
        for turn in range(turns):
            self._fit(scene)
            self._level()
            self._measure_noise()
            sigma = np.sqrt(self.variance)
            values = self.left / sigma
            if learn and turn in (0, turns - 1):
                self._learn_whitening(values)
            values = self._whitened(values)
            scores = matched(values, self.aim.width)
            self.factor = self._clutter(scores)
            clutter = np.sqrt(self.factor)
            if turn < turns - 1:
                self._mark(values / clutter, scores / clutter, sigma * clutter)
                scene = self._next_scene()
        sigma *= self.unit
        return Separated(values * sigma, sigma * clutter, scene * self.unit, self.whitening)

    def _summed(self, frames: np.ndarray) -> np.ndarray:
        return self.poses.to_canvas(frames, 0).sum(axis=0)

    def _by_period(self, frames: np.ndarray, order: int = 0) -> np.ndarray:
        """Sums on the canvas over periods that have about the same light."""
        light = np.cumsum(self.gains**2)
        ends = np.unique(np.searchsorted(light, light[-1] * np.arange(1, _PERIODS) / _PERIODS) + 1)
        parts = np.split(self.poses.to_canvas(frames, order), ends[ends < len(frames)])
        return np.array([part.sum(axis=0) for part in parts])

    def _fit(self, scene: np.ndarray) -> None:
        self.scene, self.views = scene, self.poses.to_frames(scene.astype(np.float32), 3)
        # On the scene's own edges, a marked spot is likely an error of this fit.
        frames = self.frames - self.pattern
        rest, weights = by_frames(
            lambda f, own, spots, trust, v: (f - (1 - own) * spots, np.maximum(trust, own) / v),
            *(frames, self.misfit, self.spots, self.trust, self.variance),
        )
        self.level, self.gains = fitted(rest, self.views, weights, self.aim.width)
        self.left = self.unlevelled = frames - self.level

    def _level(self) -> None:
        width, weights = self.aim.width, self.trust / self.variance
        usual: np.ndarray | float = 1.0
        if self.factor is not None:
            # The measures below take the weights for inverse variances of white noise.
            usual = each(np.median(sampled(self.factor), axis=1), weights)
            weights /= np.maximum(self.factor / usual, 1)
        rest = self.left - self.spots
        offsets = stripes(rest, weights)
        self.unlevelled = self.left - offsets if np.ndim(offsets) else self.left
        rest -= offsets
        rest -= haze(rest, weights, width)
        relief = self.views - blurred(self.views, 4 * width, "reflect")

        def in_parts(*stacks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rest, weights, usual, relief, misfit, spots, level = stacks
            weights = weights / usual
            part = local_part(rest + misfit * spots, relief, weights, _PART * width)
            rest = rest - part
            # With no sign, the spots' width is a mere guess.
            if self.factor is not None and self.aim.sign:
                rest -= local_part(rest, np.ones((), np.float32), weights, _PATCH * width)
            return level + part, rest + spots

        stacks = rest, weights, usual, relief, self.misfit, self.spots, self.level
        self.level, self.left = by_frames(in_parts, *stacks)

    def _measure_noise(self) -> None:
        if self.stated is None:
            least = 1 if self.aim.least else 1e-3
            self.variance = cell_variance(self.left, self.level, self.quiet, least)
        else:
            scaled = self.left / np.sqrt(self.stated)
            self.variance = self.stated * cell_variance(scaled, 0 * self.level, self.quiet, 0.5)

    def _noise_of_scene(self) -> np.ndarray:
        """The deviation that one frame would give each cell of the scene."""
        information = self._summed(self.seen * each(self.gains**2, self.left) / self.variance)
        information /= np.maximum(self.cover, 1)
        usual = np.median(information[self.cover > 0]) if self.cover.any() else 1
        return np.maximum(information, 0.01 * usual + 1e-30) ** -0.5

    def _first_scene(self) -> np.ndarray:
        """A median, which bright movers have no part in, less all that may be slow targets."""
        width, sign, moving_only, _ = self.aim
        lit = np.flatnonzero(self.gains >= 0.5 * np.quantile(self.gains, 0.9))
        lit = lit if len(lit) and self.gains[lit].min() > 0 else np.argsort(self.gains)[-1:]
        lit = lit[np.unique(np.linspace(0, len(lit) - 1, _MEDIAN_OF).astype(int))]
        changes = np.nan_to_num(self.unlevelled[lit] / each(self.gains[lit], self.left))
        seen = self.poses.to_canvas(self.seen[lit].astype(np.float32), 0, lit) > 0
        changes = np.where(seen, self.poses.to_canvas(changes, 3, lit), np.nan)
        change = np.nan_to_num(median_image(changes))
        scene = filled(self.scene + change, self.cover < 0.5)
        if moving_only:
            return scene
        gains, noise = each(self.gains, self.left), self._noise_of_scene()
        weights = self.seen * gains / self.variance
        information = self._by_period(weights * gains)
        totals = self._by_period(weights * zeroed(self.left)) - change * information
        scene, gate = without_slow(scene, totals, information, width, sign)
        still = still_spots(self.scene, noise / np.sqrt(np.maximum(self.cover, 1)), width, sign)
        self.suspect = np.maximum(gate, still)
        return texture_only(filled(scene, still), noise, seen.sum(axis=0) / 1.57, 1, width, sign)

    def _next_scene(self) -> np.ndarray:
        """The mean of the frames less their spots. The sensor's pattern is what that leaves."""
        (width, sign, moving_only, _), gains = self.aim, each(self.gains, self.left)
        weights, rest = self.trust / self.variance, zeroed(self.unlevelled) - self.spots
        information = self._by_period(weights * gains**2)
        if self.poses.still:
            # A resting scene would take up the errors of the last pattern, and so hide them.
            rest, self.pattern = rest + self.pattern, np.zeros((), np.float32)
        totals = self._by_period(weights * gains * rest, 3)
        assert self.factor is not None
        pattern = sensor_pattern(
            rest - gains * self.poses.to_frames(_ratio(totals, information), 3),
            weights / self.factor,
            gains if self.poses.still else None,
        )
        if self.poses.still:
            totals -= pattern * self._by_period(weights * gains)
        change, self.pattern = _ratio(totals, information), self.pattern + pattern
        scene = filled(self.scene + change, self.cover < 0.5)
        if moving_only:
            return scene
        third = max(len(totals) // 3, 1)
        early, late = (
            self.scene + _ratio(totals[part], information[part])
            for part in (slice(third), slice(-third, None))
        )
        light = _ratio(self._by_period(weights * gains * self.spots), information)
        noise = self._noise_of_scene()
        looks = information.sum(axis=0) * noise**2
        hidden = grown((looks < _HIDDEN * self.cover)[None], width)[0]
        return texture_only(
            filled(without_imprint(scene, light, width), hidden),
            noise,
            looks,
            lasting_share(early, late, width),
            width,
            sign,
        )

    def _learn_whitening(self, values: np.ndarray) -> None:
        quiet = self.quiet
        if len(values) > 1 and not self.aim.moving_only:
            # A crowd of slow targets would pass for clutter, but hardly changes between frames.
            values, quiet = np.diff(values, axis=0) / np.float32(2**0.5), quiet[1:] & quiet[:-1]
        self.whitening = whitening_for(values, quiet, self.aim.width, twice=self.aim.moving_only)

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        if self.whitening is None:
            return values
        # The filter would spread a spike into a spot.
        return whitened(without_lone_cells(values, _SPIKE), self.whitening)

    def _clutter(self, scores: np.ndarray) -> np.ndarray:
        width, sign, moving_only, _ = self.aim
        slopes = np.sum([np.gradient(self.views, axis=a) ** 2 for a in range(1, scores.ndim)], 0)
        self.edges = edges = blurred(slopes, width) * each(self.gains**2, scores) / self.variance
        free = self.quiet if self.whitening is None else ~grown(~self.quiet, width)
        free = free & (self.poses.to_frames(self.suspect, 0) < 0.5)
        factor = clutter_factor(scores, free, edges, self.poses, width, sign)
        # What blurs or moves in across the border is not known.
        border = 1 - blurred(np.ones_like(scores[:1]), 1.5 * width)
        factor = factor + _BORDER * border**2 * edges
        if moving_only and self.factor is not None:
            factor = factor * misfit_factor(scores**2 / factor, edges * self.seen, width)
        if moving_only:
            # A scene of few frames is mostly their own noise, which then seems to be absent.
            cover = self.poses.to_frames(self.cover, 0)
            factor = factor * (np.maximum(cover, 1.1) / np.maximum(cover - 1, 0.1)) ** 2
        return factor

    def _mark(self, values: np.ndarray, scores: np.ndarray, sigma: np.ndarray) -> None:
        """Find and fit the spots. The values and their scores are in units of `sigma`."""
        slow = lingering(scores, _LINGERING)
        deviation = quiet_deviation(sampled(slow).reshape(1, -1))[0]
        slow /= np.float32(max(deviation, _LINGERING**-0.5))
        known = self.left, self.seen, self.edges, self.variance
        marked = by_frames(_marked, values, scores, slow, sigma, *known, self.aim)
        self.quiet, self.spots, self.misfit, self.trust = marked


def _marked(*arguments: Any) -> tuple[np.ndarray, ...]:
    """The quiet cells, the light of the spots, the share of it that is misfit, and the trust."""
    values, scores, slow, sigma, left, seen, edges, variance, (width, sign, moving_only, _) = (
        arguments
    )
    now, lately = ((sign * s if sign else np.abs(s)) > _MARKED for s in (scores, slow))
    if not moving_only:
        now |= np.abs(scores) > _PLAIN
    spikes = np.abs(values) > _SPIKE
    quiet = seen & ~grown(now | lately, 1.5 * width) & ~spikes
    spots = spot_light(left, now | lately, scores, width)
    light = blurred(np.abs(spots), width) ** 2
    trust = seen / (1 + _DOUBT**2 * light / sigma**2)
    trust[spikes] /= 1000
    return quiet, spots, seen * edges / (edges + 1 + 4 * light / variance), np.maximum(trust, quiet)


def _ratio(totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A weighted mean over periods, or 0 where there is no weight."""
    weight = weights.sum(axis=0)
    return np.where(weight > 0, totals.sum(axis=0) / (weight + np.float32(1e-30)), 0)

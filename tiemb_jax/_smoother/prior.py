"""What a model says of targets before any frame is seen, in the form that the smoother takes.

A state's `values` are the entries of the motion that the signal reads, and then the signal's own
entries, its traits. A trait that scales the signal is held as a logarithm.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.manoeuvres import Switching
from tiemb_jax._models.model import Model, own_kinds, position_entries, read_entries
from tiemb_jax._models.motion import Brownian, ConstantVelocity, LinearMotion
from tiemb_jax._models.newborn import birth_box, initial_count, newborn_moments
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._models.protocols import AXES
from tiemb_jax._smoother.dynamics import Dynamics, Traits, strays_of
from tiemb_jax._smoother.spot import FLATNESS, SIZE, FreeSpot, covariance_of

RARE_BLINKING = 0.002, 0.4
"""The chances of going dark and of coming back, where a model has none: a frame may be spoilt."""
# The flashes in a cell where there are none, which keeps a logarithm finite.
NO_FLASHES = 1e-30
# The least and the most of the targets that come or go in a period, whatever a model says.
_TURNOVER = 1e-4, 0.99
# In widths: the deviation of a newborn's place around its guess, which only has to cover it.
_AROUND = 2.0
# The range of a logarithm over which a target that is unlike the rest may lie: a factor of 150.
_LOG_RANGE = 5.0


@dataclasses.dataclass(frozen=True)
class Prior:
    """Of a model with a Cartesian or a radar's grid and a Poisson birth, on frames of some shape.

    A `FreeSpot` knows its own `widths` and `reach`. Any other signal's are measured.
    """

    model: Model
    shape: tuple[int, ...]
    widths: np.ndarray
    """Of the usual signal, in cells along each axis of a frame."""
    reach: float = 3.2
    """In widths: the cells that update a state. A Gaussian is at 0.6% of its peak there."""

    @staticmethod
    def of_spots(model: Model, shape: tuple[int, ...]) -> "Prior":
        """That of a model in general form."""
        spot: Any = model.signal
        return Prior(model, shape, np.sqrt(np.diag(covariance_of(spot.mean, len(shape))))[::-1])

    @staticmethod
    def of_gaussians(model: Model, shape: tuple[int, ...]) -> "Prior":
        """That of a `GaussianSpot` as it is."""
        signal: Any = model.signal
        prior = Prior(model, shape, np.ones(len(shape)))
        widths = np.asarray(signal.width / np.abs(prior.grid.spacing), float)[::-1]
        support = 0 if (own := signal.support()) is None else np.max(own / signal.width)
        return Prior(model, shape, widths, max(prior.reach, float(support)))

    def changed(self, values: Mapping[str, Any]) -> "Prior":
        """That of the general form with some other numbers."""
        return Prior.of_spots(with_values(self.model, values), self.shape)

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def width(self) -> float:
        """The geometric mean of the widths."""
        return float(np.exp(np.log(self.widths).mean()))

    @property
    def spot(self) -> FreeSpot | None:
        return self.model.signal if isinstance(self.model.signal, FreeSpot) else None

    @property
    def signs(self) -> tuple[int, ...]:
        return (sign,) if (sign := int(getattr(self.model.signal, "sign", 1))) else (1, -1)

    @functools.cached_property
    def entries(self) -> list[int]:
        """Those of the motion that are among the values."""
        model, size = self.model, len(self.model.motion.state_names)
        measured = map(model.state_names.index, self.grid.measured)
        read = {*read_entries(model), *position_entries(model), *measured}
        return sorted(entry for entry in read if entry < size)

    @functools.cached_property
    def positions(self) -> list[int]:
        """Where x, y and z are among the values."""
        return [self.entries.index(entry) for entry in position_entries(self.model)]

    @functools.cached_property
    def logged(self) -> np.ndarray:
        """Which traits are the logarithms of entries."""
        return own_kinds(self.model, "scale", "signed scale")

    @functools.cached_property
    def traits(self) -> Traits:
        if (spot := self.spot) is not None:
            parts = spot.mean, spot.spread, spot.drift, spot.flicker, _LOG_RANGE + 0 * spot.mean
            return Traits._make(np.asarray(own, float) for own in parts)
        entries = [entry[:3] for entry in self.model.signal.own_entries().values()]
        mean, spread, drift = np.array(entries, float).reshape(-1, 3).T
        unit = np.where(self.logged, mean, 1)
        spread, drift = (spread / unit) ** 2, (drift / unit) ** 2
        # What a steady entry forgets in a period is as good as new in each frame.
        kept = np.exp(-drift / (2 * spread + 1e-30) * own_kinds(self.model, "steady"))
        whole = np.where(self.logged, _LOG_RANGE, 10 * np.sqrt(spread + drift + 1e-12))
        mean = np.where(self.logged, np.log(unit), mean)
        return Traits(mean, kept * spread, kept * drift, (1 - kept + 1e-6) * spread + 1e-12, whole)

    def located(self, grid: Any, coordinates: np.ndarray) -> np.ndarray:
        """The motion's entries of newborns at some coordinates on a grid."""
        names, mean = self.model.motion.state_names, self.birth.mean
        motion = np.zeros((len(coordinates), len(names))) + (0 if mean is None else mean)
        known = dict(zip(AXES, coordinates.T, strict=False))
        for name, own in (grid.located(coordinates.T) if grid.measured else known).items():
            motion[:, names.index(name)] = own
        return motion

    @functools.cached_property
    def lap_cells(self) -> np.ndarray:
        """Along each axis of a frame: the cells after which it wraps, or 0."""
        return np.multiply(self.shape, self.grid.periodic)

    @functools.cached_property
    def laps(self) -> np.ndarray:
        """Along x, y and z: the distance after which the grid wraps, or 0."""
        if self.grid.measured:
            return np.zeros(len(self.positions))
        return self.lap_cells[::-1] * np.abs(self.grid.spacing)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """The usual signal's width along x, y and z. A radar's is greatest at its far corners."""
        grid, positions = self.grid, list(position_entries(self.model))
        steps = self.widths[::-1] * np.abs(grid.spacing)
        if not grid.measured:
            return steps
        corners = grid.first_centre + np.outer([0, 1], grid.spacing * self.shape[::-1])
        moved = np.array([self.located(grid, corners + own) for own in np.diag(steps)])
        moves = (moved - self.located(grid, corners))[..., positions]
        return np.full(len(positions), np.linalg.norm(moves, axis=2).max())

    @functools.cached_property
    def newborn(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each entry of the motion."""
        motion, birth, lengths = self.model.motion, self.birth, self.lengths
        size = len(motion.state_names)
        speed = lengths.min() / (2 * motion.period) if birth.speed is None else birth.speed
        usual = [motion.newborn_variances().get(name, speed**2) for name in motion.state_names]
        variance = np.array(usual if birth.variance is None else birth.variance, float)
        if self.grid.measured:
            variance = np.array(newborn_moments(self.model, self.shape)[1][:size], float)
        variance[list(position_entries(self.model))] = (_AROUND * lengths) ** 2
        mean = np.zeros(size) if birth.mean is None else np.asarray(birth.mean, float)
        return mean, variance

    @property
    def separable(self) -> bool:
        """Whether the axes move independently. Their messages are then far cheaper apart."""
        apart = type(self.model.motion) in (Brownian, ConstantVelocity, Switching)
        return apart and len(self.entries) == self.rank and not self.grid.measured

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        groups = self.rank if self.separable else 1
        mean, variance = (own.reshape(groups, -1) for own in self.newborn)
        return Dynamics(_in_precision(self.model.motion, "float64"), mean, variance, self.traits)

    @functools.cached_property
    def sensor(self) -> Model:
        """No more of the model than h, R, m and Σ need, so that no other part compiles them."""
        model = self.model
        nothing: Any = dict.fromkeys(("birth", "filter", "background"))
        names = tuple(model.state_names[entry] for entry in self.entries)
        signal = dataclasses.replace(s, blinking=None) if (s := self.spot) else model.signal
        noise = jax.tree.map(lambda a: 1.0 if np.shape(a) == self.shape else a, model.noise)
        motion = LinearMotion(transition=None, noise=None, names=names)
        grid = Grid(spacing=self.grid.spacing, first_centre=self.grid.first_centre)
        if self.grid.measured or any(self.grid.periodic):
            grid = dataclasses.replace(self.grid, cells=None)
        own = Model(signal=signal, noise=noise, motion=motion, geometry=grid, **nothing)
        return _in_precision(own, model.filter.precision)

    @functools.cached_property
    def strays(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances of a period's step along x, y and z: by chance, and by the velocity."""
        with jax.enable_x64(True):
            parts = map(np.asarray, strays_of(self.dynamics))
        chance, velocity = (own[list(position_entries(self.model))] for own in parts)
        return chance, velocity

    @property
    def grid(self) -> Any:
        return self.model.geometry

    @property
    def birth(self) -> Any:
        return self.model.birth.poisson()

    @property
    def blinking(self) -> tuple[float, float]:
        off, on = RARE_BLINKING if (own := self.model.signal.blinking) is None else own
        return float(off), float(on)

    @property
    def ending(self) -> float:
        """The chance that a target ends in a period."""
        return float(np.clip(1 - self.model.motion.survival, *_TURNOVER))

    @property
    def count(self) -> float:
        """The targets in view, lit or dark."""
        return max(float(initial_count(self.model, self.birth)), float(self.birth.rate))

    @property
    def density(self) -> float:
        """The lit targets in a cell."""
        return self.count * self.blinking[1] / sum(self.blinking) / math.prod(self.shape)

    @property
    def spiky(self) -> bool:
        """Whether what lasts for one frame is noise. Learning measures that for a `FreeSpot`."""
        return self.spot is None and self.birth.flashes is None

    @property
    def flashes(self) -> float:
        """The events in a cell that last for one frame. Spikes are as common as births."""
        rate = self.birth.rate if self.spiky else self.birth.flashes or 0
        return max(float(rate) / math.prod(self.shape), NO_FLASHES)

    @functools.cached_property
    def log_cells(self) -> float:
        """The cells over which the Gaussian of a newborn's place spreads it."""
        volume = np.prod(np.abs(self.grid.spacing), dtype=float)
        if self.grid.measured:
            low, high = birth_box(self.model, self.shape)
            volume = np.prod(np.subtract(high, low), dtype=float) / math.prod(self.shape)
        return float(np.log(math.sqrt(2 * math.pi) * _AROUND * self.lengths).sum() - np.log(volume))

    def allows(self, values: np.ndarray) -> np.ndarray:
        """Whether each of some states is inside `motion.region`, if there is one."""
        region = [[-np.inf, np.inf]] if (own := self.model.motion.region) is None else own
        (low, high), places = np.transpose(region), values[:, self.positions]
        return ((places >= low) & (places <= high)).all(axis=1)

    def log_gap(self, frames: np.ndarray) -> np.ndarray:
        """The chance that a lit target is next lit so many frames later."""
        off, on = self.blinking
        dark = math.log(off * on) + (frames - 2) * math.log1p(-on)
        return np.where(frames > 1, dark, math.log1p(-off)) + frames * math.log1p(-self.ending)

    def log_unlit(self, frames: np.ndarray, *, earlier: bool = False) -> np.ndarray:
        """The chance that a lit target is lit in none of so many later or `earlier` frames."""
        off, on = self.blinking
        gone = np.clip(self.birth.rate / self.count, *_TURNOVER) if earlier else self.ending
        return np.log(np.where(frames > 0, gone + off * (1 - on) ** (frames - 1.0), 1))

    def log_birth(self, edges: np.ndarray, single: np.ndarray) -> np.ndarray:
        """The prior of tracks, given that of their `edges`. A `single` state may be a flash."""
        prior = edges + math.log(self.density)
        return np.where(single, np.logaddexp(prior, math.log(self.flashes)), prior)

    def scales(self, traits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the longest width of each of some states, over the usual signal's."""
        if self.spot is None:
            return np.ones(len(traits)), np.ones(len(traits))
        change = traits - self.traits.mean
        stretch = np.sqrt(np.square(change[:, FLATNESS + 1 :]).sum(axis=1))
        return np.exp(change[:, SIZE]), np.exp(change[:, SIZE] + stretch) * self._tilt

    @functools.cached_property
    def _tilt(self) -> float:
        """How much further the usual spot reaches than one with its widths along the axes."""
        covariance = covariance_of(self.traits.mean, self.rank)
        deviations = np.sqrt(np.diag(covariance))
        return math.sqrt(np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[-1])


def _in_precision(tree: Any, precision: str) -> Any:
    """Integers are left alone in a user's parameters, which may be indices."""

    def leaf(value: Any) -> Any:
        whole = isinstance(value, np.ndarray | Array) and value.dtype.kind in "iub"
        return value if whole else np.asarray(value, precision)

    return jax.tree.map(leaf, tree)

"""All that the filter asks of the five parts of a model. The built-in parts answer no more.

To write your own, subclass one of these and decorate it with `part`. Methods that are not
abstract have defaults that are always right; overriding them saves time or adds an ability.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._maths.regression import linearise_transition
from tiemb_jax._models.fields import FINITE, PROBABILITY, Numbers, number, static

if TYPE_CHECKING:
    from tiemb_jax._models.birth import BirthComponent, DataBirth

AXES = ("x", "y", "z")

Coordinates = tuple[Array, ...]
"""One array for each coordinate of some cells, x first. They broadcast against each other."""


class Geometry(ABC):
    """Where the cells of a frame are. Indices are in the frame's order: slice, row, column."""

    gridded: bool = True
    """Whether cells with neighbouring indices are neighbours in space. Windows need that."""

    measured: tuple[str, ...] = ()
    """The entries of the state that `measure` takes, if coordinates are not positions."""

    def measure(self, state: dict[str, Any], shape: tuple[int, ...] | None) -> Coordinates:
        """With `measured`: the coordinates of a target, in a frame of some shape."""
        raise InputError("A geometry with `measured` needs the method `measure`. Add it.")

    @property
    @abstractmethod
    def rank(self) -> int:
        """How many axes of a frame count its cells."""

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of a frame, if the geometry fixes it. Simulation needs it."""
        return None

    @property
    def periodic(self) -> tuple[bool, ...]:
        """For each axis of a frame, whether its last cell is next to its first."""
        return (False,) * self.rank

    @property
    def pitch(self) -> Array | None:
        """The step in x, y and z from cell to cell, if the cells are evenly spaced along those."""
        return None

    @abstractmethod
    def position(self, *indices: Array) -> Coordinates:
        """The coordinates of cells. On a grid, indices may be fractional or outside the frame."""

    def cell(self, position: Array) -> Array:
        """The fractional indices [rank] of a point. Only a grid is asked."""
        raise InputError("The geometry needs the method `cell`, or else `gridded = False`.")

    def bounds(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The least and the greatest of each coordinate, to the edges of a grid's cells."""
        steps = [
            np.linspace(-0.5, size - 0.5, 33, dtype="f4") if self.gridded else np.arange(size)
            for size in shape
        ]
        points = self.position(*map(jnp.asarray, np.ix_(*steps)))
        return jnp.stack([p.min() for p in points]), jnp.stack([p.max() for p in points])

    def coordinates(self, shape: tuple[int, ...], corner: Array | None = None) -> Coordinates:
        """The coordinates of a block of cells whose first has the indices `corner`."""
        return self.position(*block_indices(shape, corner))


def block_indices(
    shape: tuple[int, ...], corner: Array | None = None, *, listed: bool = False
) -> tuple[Array, ...]:
    """The indices of a block of cells, as arrays that broadcast to its shape, or else as lists."""
    grid: Any = np.indices(shape, np.int32) if listed else np.indices(shape, np.int32, sparse=True)
    indices = map(jnp.asarray, grid.reshape(len(shape), -1) if listed else grid)
    return tuple(i if corner is None else i + corner[axis] for axis, i in enumerate(indices))


class Entry(NamedTuple):
    """An entry that a signal adds to the state of each target, such as its amplitude."""

    mean: Numbers
    spread: Numbers
    """A newborn's standard deviation around `mean`."""
    drift: Numbers = 0.0
    """The standard deviation of its change in one period."""
    least: Numbers = -math.inf
    """A target ends when it falls below this."""
    kind: str = "walk"
    """Or "steady", which returns to `mean` so that it keeps its `spread`; or "scale", whose
    logarithm has the spread and the drift, over `mean`; or "signed scale", of either sign."""


class Signal(ABC):
    """The first layer of the measurement model: what one target adds to each cell, (3) and (4).

    The methods' `state` holds the entries that `reads` names, in that order.
    """

    points_per_sensor: int = 1
    """How many points a sensor's coordinates list. A radio link has two."""

    blinking: Numbers | None = None
    """The chances of going dark in a frame and of coming back. A subclass may make it a field."""

    separable: bool = False
    """Whether h is quicker on a block of rows and columns than on a list of the same cells."""

    def own_entries(self) -> dict[str, Entry]:
        """Entries that follow the motion's in the state, by name."""
        return {}

    def reads(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Which of the state's `names` the other methods take."""
        return names

    @abstractmethod
    def mean_of(self, state: Array, coordinates: Coordinates) -> Array:
        """h, in the shape of the coordinates, with a last axis if a cell gives several values."""

    def spread_of(self, state: Array, coordinates: Coordinates) -> Array | None:
        """R, or None to let the noise derive it from h."""
        return None

    def centre_of(self, state: Array) -> Array | None:
        """The coordinates around which h lies, if those are not the target's position.

        Without it the filter finds the place by evaluating h on the whole frame, which is slower.
        """
        return None

    def support(self) -> Array | None:
        """The distance from its centre beyond which h and R are negligible, if it is known."""
        return None

    def length_scale(self, geometry: Geometry) -> Array | None:
        """How far a target moves before h changes much, if it is known."""
        return None

    def gaussian(self) -> tuple[Array, Array] | None:
        """The greatest likely peak and the width, if h is a Gaussian around the position.

        Such a signal need not be evaluated to size its windows.
        """
        return None


class Noise(ABC):
    """The second layer: a frame's mean m and covariance Σ, (5) and (6).

    `signal` is always the sum of h over targets, and `spread` the sum of R.
    """

    cellwise: bool = True
    """Whether each cell gives one value, whose mean and variance depend on that cell alone."""

    lowest: float = -math.inf
    """The least value that the model can produce."""

    tails: str = "gaussian"
    """Or "skewed" or "heavy". Those need `log_density`, and choose `filter.existence`."""

    spike_level: float | None = 12.0
    """The default of `filter.despike` with births from the data."""

    @property
    def has_density(self) -> bool:
        """Whether `log_density` is given."""
        return type(self).log_density is not Noise.log_density

    def spread(self, signal: Array) -> Array | None:
        """R of one target from its h, or None where R is h and need not be summed twice."""
        return None

    @abstractmethod
    def mean_of(self, signal: Array) -> Array:
        """m."""

    @abstractmethod
    def covariance_of(self, spread: Array) -> Array:
        """Σ: a variance for each value, or a block for each sensor."""

    def log_density(self, frame: Array, signal: Array, spread: Array) -> Array:
        """The exact log density of each sensor's values."""
        raise InputError("Particles and exact existence need the noise's `log_density`. Add it.")

    def sample(self, key: Array, signal: Array, spread: Array) -> Array:
        """Draw a frame."""
        raise InputError("Simulation needs the noise's `sample`. Add it.")


class _Timed:
    period: Numbers = 1.0
    """The usual time between frames. A subclass may make it a field."""

    linear: bool = False
    """Whether the mean is affine in the state, and the covariance does not depend on it."""

    mode_names: tuple[str, ...] = ()
    """The ways of moving that a target switches between, if there are several."""

    def modes(self, elapsed: Array | None) -> tuple[Array, Array, Array]:
        """With `mode_names`: the chances [from, to] of switching, and each mode's F and Q."""
        raise InputError("A motion with `mode_names` needs the method `modes`. Add it.")

    def mode_shares(self) -> Array:
        """With `mode_names`: the probability of each for a newborn."""
        raise InputError("A motion with `mode_names` needs the method `mode_shares`. Add it.")

    def newborn_variances(self) -> dict[str, Numbers]:
        """Those of the state's entries that the motion itself has a default for."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Motion(_Timed, ABC):
    """The transition density g: a Gaussian over the state after some time.

    A target lasts one `period` with probability `survival`. That is 0 where its predicted position
    is outside `region`, a (low, high) pair for each axis, and is multiplied by
    `survival_factor(predicted state)` if that is given.
    """

    survival: Numbers = number(PROBABILITY, 0.99)
    region: Numbers | None = number(FINITE, None, ranks=(2,))
    survival_factor: Callable[[Array], Array] | None = static(None)

    @property
    @abstractmethod
    def state_names(self) -> tuple[str, ...]:
        """A name for each entry of the state. Positions are x, y, z; velocities vx, vy, vz."""

    @abstractmethod
    def mean_after(self, state: Array, elapsed: Array) -> Array:
        """f."""

    @abstractmethod
    def covariance_after(self, state: Array, elapsed: Array) -> Array:
        """Q."""

    def linearised(
        self, mean: Array, covariance: Array, elapsed: Array | None
    ) -> tuple[Array, Array, Array]:
        """The predicted mean, F and Q for a Gaussian state. No `elapsed` means one period."""
        time = jnp.asarray(self.period if elapsed is None else elapsed, mean.dtype)

        def moments(state: Array) -> tuple[Array, Array]:
            parts = self.mean_after(state, time), self.covariance_after(state, time)
            return jnp.asarray(parts[0], mean.dtype), jnp.asarray(parts[1], mean.dtype)

        if not self.linear:
            return linearise_transition(moments, mean, covariance)
        (predicted, noise), slopes = moments(mean), jax.jacfwd(lambda x: moments(x)[0])(mean)
        return predicted, slopes, noise

    def check_times(self, elapsed: np.ndarray) -> None:
        """Raise an `InputError` if the motion has no meaning over one of these times."""


class Birth:
    """Where and how often targets appear: as Bernoulli components, as a Poisson process or both."""

    def bernoulli(self) -> tuple["BirthComponent", ...]:
        """The components of (1), which enter at every frame."""
        return ()

    def poisson(self) -> "DataBirth | None":
        """The rate and the newborns of a Poisson birth, which is searched for in the data."""
        return None

    def relative_density(self, state: Array) -> Array | float:
        """How many times more likely than on average a Poisson birth is at a state."""
        return 1.0

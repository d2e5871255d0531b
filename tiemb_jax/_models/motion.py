"""How targets move."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._maths.powers import repeated
from tiemb_jax._maths.pytrees import part, traced
from tiemb_jax._maths.small import matvec
from tiemb_jax._models.fields import FINITE, NOT_NEGATIVE, POSITIVE, Numbers, number, static
from tiemb_jax._models.protocols import AXES, Motion

# A time this near to a whole number of periods is taken as that, since time stamps are rounded.
_WHOLE = 1e-5


class _Matrices(Motion):
    """Motion that is given as F and Q."""

    linear = True

    @abstractmethod
    def matrices(self, elapsed: Array | None = None) -> tuple[Array, Array]:
        """F and Q over a time, by default one period."""

    def mean_after(self, state: Array, elapsed: Array) -> Array:
        return matvec(self.matrices(elapsed)[0], state)

    def covariance_after(self, state: Array, elapsed: Array) -> Array:
        return self.matrices(elapsed)[1]

    def linearised(
        self, mean: Array, covariance: Array, elapsed: Array | None
    ) -> tuple[Array, Array, Array]:
        transition, noise = map(jnp.asarray, self.matrices(elapsed))
        return matvec(transition, mean), transition, noise


@part
class ConstantVelocity(_Matrices):
    """White acceleration of power `intensity` (σq²), as in (79). The state is x, vx, y, vy.

    `intensity` is one number, or one for each axis.
    """

    intensity: Numbers = number(NOT_NEGATIVE, ranks=(0, 1))
    period: Numbers = number(POSITIVE, 1.0)
    dimensions: int = static(2, choices=(1, 2, 3))

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(name for axis in AXES[: self.dimensions] for name in (axis, f"v{axis}"))

    def matrices(self, elapsed: Array | None = None) -> tuple[Array, Array]:
        t = self.period if elapsed is None else elapsed
        axes = jnp.eye(self.dimensions, dtype=t.dtype)
        transition = jnp.array([[1, t], [0, 1]], t.dtype)
        noise = jnp.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
        return jnp.kron(axes, transition), jnp.kron(axes * self.intensity.reshape(1, -1), noise)


@part
class Brownian(_Matrices):
    """A random walk whose variance grows by `intensity` in unit time, on all axes or on each."""

    intensity: Numbers = number(NOT_NEGATIVE, ranks=(0, 1))
    period: Numbers = number(POSITIVE, 1.0)
    dimensions: int = static(2, choices=(1, 2, 3))

    @property
    def state_names(self) -> tuple[str, ...]:
        return AXES[: self.dimensions]

    def matrices(self, elapsed: Array | None = None) -> tuple[Array, Array]:
        t = self.period if elapsed is None else elapsed
        axes = jnp.eye(self.dimensions, dtype=t.dtype)
        return axes, self.intensity.reshape(1, -1) * t * axes


@part
class LinearMotion(_Matrices):
    """Your own `transition` F and `noise` Q over one `period`, for a state with the given `names`.

    The names become the columns of the track table. Positions must be called x, y and z. Over
    another time, the motion is the continuous one that has these matrices.
    """

    transition: Numbers = number(FINITE, ranks=(2,))
    noise: Numbers = number(FINITE, ranks=(2,))
    names: tuple[str, ...] = static()
    period: Numbers = number(POSITIVE, 1.0)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.names

    def matrices(self, elapsed: Array | None = None) -> tuple[Array, Array]:
        if elapsed is None:
            return self.transition, self.noise
        times = elapsed / self.period
        times = jnp.where(jnp.abs(times - jnp.round(times)) < _WHOLE, jnp.round(times), times)
        return repeated((jnp.asarray(self.transition), jnp.asarray(self.noise)), times)

    def check_times(self, elapsed: np.ndarray) -> None:
        if traced(self):
            return
        times, values = elapsed / self.period, np.linalg.eigvals(self.transition)
        rootless = (values.real < 1e-6) & (np.abs(values.imag) < 1e-6)
        if rootless.any() and np.any(np.abs(times - np.round(times)) >= _WHOLE):
            raise InputError(
                "The frames are unevenly timed, but motion.transition has an eigenvalue at or "
                "below 0, so it has no meaning over part of a period. Use a CustomMotion."
            )


@part
class CustomMotion(Motion):
    """Your own f and Q, each called as `function(parameters, state, elapsed)`.

    `mean` (f) gives the expected state after the time `elapsed`, and need not be linear.
    `covariance` (Q) gives the covariance around that. `names` are as for `LinearMotion`, and
    `parameters` is any pytree of numbers.
    """

    mean: Callable[[Any, Array, Array], Array] = static()
    covariance: Callable[[Any, Array, Array], Array] = static()
    names: tuple[str, ...] = static()
    parameters: Any = None
    period: Numbers = number(POSITIVE, 1.0)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.names

    def mean_after(self, state: Array, elapsed: Array) -> Array:
        return self.mean(self.parameters, state, elapsed)

    def covariance_after(self, state: Array, elapsed: Array) -> Array:
        return self.covariance(self.parameters, state, elapsed)

"""Motion that does not keep to one course: turning, and switching between modes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.pytrees import part
from tiemb_jax._maths.small import matvec
from tiemb_jax._models.fields import NOT_NEGATIVE, POSITIVE, PROBABILITY, Numbers, number, static
from tiemb_jax._models.motion import ConstantVelocity
from tiemb_jax._models.protocols import AXES, Motion

# The deviation of a newborn's turn rate, in radians a period.
_NEWBORN_TURN = 0.17


@part
class CoordinatedTurn(Motion):
    """Motion along an arc. The state is x, vx, y, vy and `turn_rate`, from +x towards +y.

    `intensity` is as for `ConstantVelocity`. `turn_intensity` is the variance that the rate, in
    radians per unit of time, gains in unit time.
    """

    intensity: Numbers = number(NOT_NEGATIVE)
    turn_intensity: Numbers = number(NOT_NEGATIVE, 0.0)
    period: Numbers = number(POSITIVE, 1.0)
    dimensions: int = static(2, choices=(2,))

    @property
    def state_names(self) -> tuple[str, ...]:
        return ("x", "vx", "y", "vy", "turn_rate")

    def newborn_variances(self) -> dict[str, Numbers]:
        return {"turn_rate": (_NEWBORN_TURN / self.period) ** 2}

    def mean_after(self, state: Array, elapsed: Array) -> Array:
        x, vx, y, vy, rate = state
        half = rate * elapsed / 2
        cosine, sine = jnp.cos(half), jnp.sin(half)
        # The chord lies half way between the two headings.
        ux, uy = cosine * vx - sine * vy, sine * vx + cosine * vy
        chord = elapsed * jnp.sinc(half / np.pi)
        vx, vy = cosine * ux - sine * uy, sine * ux + cosine * uy
        return jnp.stack([x + chord * ux, vx, y + chord * uy, vy, rate])

    def covariance_after(self, state: Array, elapsed: Array) -> Array:
        straight = ConstantVelocity(intensity=self.intensity).matrices(elapsed)[1]
        return jnp.pad(straight, (0, 1)).at[4, 4].set(self.turn_intensity * elapsed)


@part
class Switching(Motion):
    """Targets that are still, diffusing, carried along or turning, in the given `shares`.

    In each period, a target draws its mode again with the probability `switching`. The variance
    of its position grows in unit time by `still`, by `intensity` if it is diffusing, and by one
    of `jitter` in the last two modes. Those also have a velocity, whose deviation on each axis is
    `speed`, and whose variance is renewed at the rate of one of `acceleration`.
    """

    intensity: Numbers = number(NOT_NEGATIVE)
    shares: Numbers = number(NOT_NEGATIVE, (1.0, 1.0, 0.0, 0.0), ranks=(1,))
    switching: Numbers = number(PROBABILITY, 0.03)
    still: Numbers = number(NOT_NEGATIVE, 0.0)
    speed: Numbers = number(POSITIVE, 1.0)
    acceleration: Numbers = number(NOT_NEGATIVE, (0.001, 0.05), ranks=(1,))
    jitter: Numbers = number(NOT_NEGATIVE, (0.0, 0.0), ranks=(1,))
    period: Numbers = number(POSITIVE, 1.0)
    dimensions: int = static(2, choices=(1, 2, 3))

    linear = True
    mode_names = ("still", "diffusing", "carried", "turning")

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(name for axis in AXES[: self.dimensions] for name in (axis, f"v{axis}"))

    def newborn_variances(self) -> dict[str, Numbers]:
        return {f"v{axis}": self.speed**2 for axis in AXES[: self.dimensions]}

    def mode_shares(self) -> Array:
        return self.shares / self.shares.sum()

    def modes(self, elapsed: Array | None) -> tuple[Array, Array, Array]:
        t = jnp.asarray(self.period if elapsed is None else elapsed)
        stays, unit = (1 - self.switching) ** (t / self.period), jnp.eye(4, dtype=t.dtype)
        carried = np.array([0, 0, 1, 1], t.dtype)
        fading = jnp.pad(self.acceleration, (2, 0)) / (2 * self.speed**2) + 1e-9 / self.period
        lost = -jnp.expm1(-fading * t)
        reach, gained = (
            carried * lost / fading,
            self.speed**2 * (1 + carried * (lost * (2 - lost) - 1)),
        )
        walk = jnp.concatenate([jnp.stack([self.still, self.intensity]), self.jitter]) * t
        transition = [[jnp.ones_like(reach), reach], [0 * reach, carried * (1 - lost)]]
        noise = [[walk + reach**2 * gained / 3, reach * gained / 2], [reach * gained / 2, gained]]
        axes = jnp.eye(self.dimensions, dtype=t.dtype)[None]
        blocks = (jnp.kron(axes, jnp.moveaxis(jnp.array(m), 2, 0)) for m in (transition, noise))
        return stays * unit + (1 - stays) * self.mode_shares()[None], next(blocks), next(blocks)

    def _average(self, elapsed: Array) -> tuple[Array, Array]:
        """F and Q for a target whose mode is not known."""
        (_, transitions, noises), shares = self.modes(elapsed), self.mode_shares()[:, None, None]
        transition = (shares * transitions).sum(axis=0)
        away = (transitions - transition[None]) * self.speed
        return transition, (shares * (noises + away @ away.mT)).sum(axis=0)

    def mean_after(self, state: Array, elapsed: Array) -> Array:
        return matvec(self._average(elapsed)[0], state)

    def covariance_after(self, state: Array, elapsed: Array) -> Array:
        return self._average(elapsed)[1]

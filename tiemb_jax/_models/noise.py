"""The second layer of the measurement model: a frame's mean m and covariance Σ.

`signal` is always the sum of h over targets, and `spread` the sum of R.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._maths.clutter import (
    LEAST_SHAPE,
    clutter_log_density,
    clutter_mean,
    clutter_variance,
)
from tiemb_jax._maths.counts import counts_log_density, sample_counts
from tiemb_jax._maths.pytrees import part
from tiemb_jax._maths.rice import rice_mean, rice_variance
from tiemb_jax._maths.special import one_plus, scaled_bessel
from tiemb_jax._models.fields import (
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    Bounds,
    Numbers,
    choice,
    number,
    static,
)
from tiemb_jax._models.protocols import Noise

_PER_CELL = (0, 1, 2, 3)
# A camera has warm pixels. In a radar, a modest spike is clutter, which is for the noise model to
# explain, so only a stuck cell is taken out, and none where targets or clutter come in spikes.
_WARM_PIXEL = 4.5


@part
class GaussianNoise(Noise):
    """Additive noise. Each target adds (`mismatch` × its signal)² to the variance `sigma`².

    With `shot`, it also adds that times the size of its signal, as counted photons do.
    """

    sigma: Numbers = number(POSITIVE, ranks=_PER_CELL)
    mismatch: Numbers = number(NOT_NEGATIVE, 0.0)
    shot: Numbers | None = number(NOT_NEGATIVE, None)
    spike_level = _WARM_PIXEL

    def spread(self, signal: Array) -> Array:
        spread = (self.mismatch * signal) ** 2
        return spread if self.shot is None else spread + self.shot * jnp.abs(signal)

    def mean_of(self, signal: Array) -> Array:
        return signal

    def covariance_of(self, spread: Array) -> Array:
        return self.sigma**2 + spread

    def log_density(self, frame: Array, signal: Array, spread: Array) -> Array:
        return jax.scipy.stats.norm.logpdf(frame, signal, jnp.sqrt(self.covariance_of(spread)))

    def sample(self, key: Array, signal: Array, spread: Array) -> Array:
        noise = jax.random.normal(key, signal.shape, signal.dtype)
        return signal + jnp.sqrt(self.covariance_of(spread)) * noise


@part
class RiceNoise(Noise):
    """The magnitude of a steady signal plus complex noise of `sigma` per part (Swerling 0).

    This is the paper's radar: the density (81), and the moments (83) and (84).
    """

    sigma: Numbers = number(POSITIVE, ranks=_PER_CELL)
    lowest = 0.0
    tails = "skewed"

    def mean_of(self, signal: Array) -> Array:
        return self.sigma * rice_mean(signal * (1 / self.sigma))

    def covariance_of(self, spread: Array) -> Array:
        return self.sigma**2 * rice_variance(spread * (1 / self.sigma))

    def log_density(self, frame: Array, signal: Array, spread: Array) -> Array:
        z, centre = _magnitude(frame, self.sigma), jnp.abs(signal) * (1 / self.sigma)
        bessel = scaled_bessel(z * centre)
        return jnp.log(z * bessel) - (z - centre) ** 2 / 2 - jnp.log(self.sigma)

    def sample(self, key: Array, signal: Array, spread: Array) -> Array:
        real, imaginary = jax.random.normal(key, (2, *signal.shape), signal.dtype)
        return jnp.hypot(signal + self.sigma * real, self.sigma * imaginary)


@part
class RayleighNoise(Noise):
    """The magnitude of a fluctuating signal plus complex noise of `sigma` per part (Swerling 1).

    As in (10) to (12), the signal λ is a ratio of powers: the squared scale is σ² (1 + λ).
    """

    sigma: Numbers = number(POSITIVE, 1.0, ranks=_PER_CELL)
    lowest = 0.0
    tails = "skewed"
    spike_level = None

    def mean_of(self, signal: Array) -> Array:
        return self.sigma * jnp.sqrt(math.pi / 2 * one_plus(signal))

    def covariance_of(self, spread: Array) -> Array:
        return (2 - math.pi / 2) * self.sigma**2 * one_plus(spread)

    def log_density(self, frame: Array, signal: Array, spread: Array) -> Array:
        z, power = _magnitude(frame, self.sigma), one_plus(signal)
        return jnp.log(z / power) - z**2 / (2 * power) - jnp.log(self.sigma)

    def sample(self, key: Array, signal: Array, spread: Array) -> Array:
        real, imaginary = jax.random.normal(key, (2, *signal.shape), signal.dtype)
        return self.sigma * jnp.sqrt(one_plus(signal)) * jnp.hypot(real, imaginary)


@part
class PoissonNoise(Noise):
    """A camera: `offset` + `gain` × a Poisson count + Gaussian noise of deviation `read_noise`.

    The count has mean (`background` + signal) / `gain`, so all of these are in the frame's units.
    With `subtracted`, the frames have had their empty level, `offset` + `background`, removed.
    """

    read_noise: Numbers = number(POSITIVE, ranks=_PER_CELL)
    gain: Numbers = number(POSITIVE, 1.0, ranks=_PER_CELL)
    background: Numbers = number(NOT_NEGATIVE, 0.0, ranks=_PER_CELL)
    offset: Numbers = number(FINITE, 0.0, ranks=_PER_CELL)
    subtracted: bool = choice(False, True)
    tails = "skewed"
    spike_level = _WARM_PIXEL

    @property
    def _dark_level(self) -> Array:
        """The mean of a value that counted nothing."""
        return -self.background if self.subtracted else self.offset

    def mean_of(self, signal: Array) -> Array:
        return signal + (self.background + self._dark_level)

    def covariance_of(self, spread: Array) -> Array:
        floor = self.read_noise**2
        return floor * one_plus((self.background + spread) * (self.gain / floor))

    def log_density(self, frame: Array, signal: Array, spread: Array) -> Array:
        z, rate = (frame - self._dark_level) / self.gain, (self.background + signal) / self.gain
        return counts_log_density(z, rate, self.read_noise / self.gain) - jnp.log(self.gain)

    def sample(self, key: Array, signal: Array, spread: Array) -> Array:
        count_key, read_key = jax.random.split(key)
        counts = sample_counts(count_key, jnp.maximum(self.background + signal, 0) / self.gain)
        read = jax.random.normal(read_key, signal.shape, signal.dtype)
        return self._dark_level + self.gain * counts + self.read_noise * read


@part
class KNoise(Noise):
    """The magnitude of a steady signal plus K-distributed sea clutter of `sigma` per part.

    Each value is Rice distributed with scale σ√τ, for its own gamma distributed τ of mean 1 and
    the given `shape`. A small shape is spiky, and a large one gives `RiceNoise`.
    """

    sigma: Numbers = number(POSITIVE, ranks=_PER_CELL)
    shape: Numbers = number(Bounds(f"{LEAST_SHAPE} or more", LEAST_SHAPE), ranks=_PER_CELL)
    lowest = 0.0
    tails = "heavy"
    spike_level = None

    def mean_of(self, signal: Array) -> Array:
        return self.sigma * clutter_mean(signal * (1 / self.sigma), self.shape)

    def covariance_of(self, spread: Array) -> Array:
        return self.sigma**2 * clutter_variance(spread * (1 / self.sigma), self.shape)

    def log_density(self, frame: Array, signal: Array, spread: Array) -> Array:
        z, centre = _magnitude(frame, self.sigma), signal * (1 / self.sigma)
        return clutter_log_density(z, centre, jnp.asarray(self.shape)) - jnp.log(self.sigma)

    def sample(self, key: Array, signal: Array, spread: Array) -> Array:
        texture_key, speckle_key = jax.random.split(key)
        texture = jax.random.gamma(texture_key, self.shape, signal.shape, signal.dtype) / self.shape
        real, imaginary = jax.random.normal(speckle_key, (2, *signal.shape), signal.dtype)
        scale = self.sigma * jnp.sqrt(texture)
        return jnp.hypot(signal + scale * real, scale * imaginary)


@part
class CustomNoise(Noise):
    """Your own m and Σ, each called as `function(parameters, total)`.

    `mean` (m) takes the sum of h and returns a frame; it may mix its inputs. `covariance` (Σ) takes
    the sum of R and returns a variance for each value of a frame, or, where each sensor gives n
    values, a block [n, n] for each sensor. `parameters` is any pytree of numbers.

    Set `cellwise` if each sensor gives one value and both functions act on each sensor alone: the
    fast solver needs that. Only simulation needs `sampler(parameters, key, signal, spread)`, and
    only the particle filters need the exact `density(parameters, frame, signal, spread)`, a
    logarithm for each sensor.
    """

    mean: Callable[[Any, Array], Array] = static()
    covariance: Callable[[Any, Array], Array] = static()
    parameters: Any = None
    cellwise: bool = choice(False, True)
    sampler: Callable[[Any, Array, Array, Array], Array] | None = static(None)
    density: Callable[[Any, Array, Array, Array], Array] | None = static(None)

    @property
    def has_density(self) -> bool:
        return self.density is not None

    def mean_of(self, signal: Array) -> Array:
        return self.mean(self.parameters, signal)

    def covariance_of(self, spread: Array) -> Array:
        return self.covariance(self.parameters, spread)

    def log_density(self, frame: Array, signal: Array, spread: Array) -> Array:
        if self.density is None:
            raise InputError("The particle filters need the noise's `density`. Add it.")
        return self.density(self.parameters, frame, signal, spread)

    def sample(self, key: Array, signal: Array, spread: Array) -> Array:
        if self.sampler is None:
            raise InputError("Simulation needs the noise's `sampler`. Add it.")
        return self.sampler(self.parameters, key, signal, spread)


def _magnitude(frame: Array, sigma: Array) -> Array:
    """A frame in units of σ. Quantised data hold zeros, which must not rule out every scene."""
    return jnp.maximum(frame * (1 / sigma), 1e-12)

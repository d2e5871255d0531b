"""A noise model that is known only through a sampler."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._maths.pytrees import part, traced
from tiemb_jax._models.fields import static
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import Noise

# The signals of the table are a scale times the sinh of so many steps of this size, either way.
# They are then close together among weak signals, and reach 1,500 times the scale.
_NODES, _STEP = 48, 1 / 6
# The scale is the least of these signals that moves the mean by a deviation of the noise.
_SCALES, _FEW_SAMPLES = 2.0 ** np.arange(-50, 50), 256


class Moments(NamedTuple):
    """The mean and the variance of a value at each signal of the table."""

    scale: Array
    mean: Array
    variance: Array


@part
class SampledNoise(Noise):
    """A noise whose m and Σ are measured from `sampler(parameters, key, signal, spread)`.

    The sampler draws one value for each entry of `signal`, and treats all cells alike. It is run
    `samples` times at each of 97 signals, on the same random numbers, and the filter interpolates.
    So tracking is about as quick as with a closed form, and the sampler need not be smooth.
    `parameters` is any pytree of numbers. Gradients reach those that the draws vary smoothly with.
    Leave `moments` out: it holds the table.
    """

    sampler: Callable[[Any, Array, Array, Array], Array] = static()
    parameters: Any = None
    samples: int = static(1 << 14, least=16)
    moments: Moments | None = None

    def mean_of(self, signal: Array) -> Array:
        moments = self.moments or _measured(self, signal.dtype)
        return _interpolated(moments.scale, moments.mean, signal)

    def covariance_of(self, spread: Array) -> Array:
        moments = self.moments or _measured(self, spread.dtype)
        variance = _interpolated(moments.scale, moments.variance, spread)
        # Pure counts have no variance at 0, and the filter divides by it.
        return jnp.maximum(variance, 1e-3 * moments.variance[_NODES + round(1 / _STEP)])

    def sample(self, key: Array, signal: Array, spread: Array) -> Array:
        return self.sampler(self.parameters, key, signal, spread)


def tabulated(model: Model) -> Model:
    """The model with the moments of its noise measured for its present parameters, if need be."""
    if not isinstance(noise := model.noise, SampledNoise):
        return model
    if any(key.startswith("noise.") for key in model.per_frame or ()):
        raise InputError("The parameters of a SampledNoise cannot be in per_frame.")
    noise, dtype = dataclasses.replace(noise, moments=None), np.dtype(model.filter.precision)
    if traced(noise):
        moments = _measured(noise, dtype)
    else:
        with jax.core.eval_context(), jax.enable_x64(dtype.itemsize == 8):
            moments = jax.tree.map(np.asarray, _measured(noise, dtype))
        if not np.isfinite(moments.mean).all() or not moments.variance.max() > 0:
            raise InputError(
                "The noise's sampler must give finite values that vary with its key, and whose "
                "mean changes with the signal."
            )
    return dataclasses.replace(model, noise=dataclasses.replace(noise, moments=moments))


@functools.partial(jax.jit, static_argnums=1)
def _measured(noise: SampledNoise, dtype: Any) -> Moments:
    def moments_at(signal: Array, count: int) -> tuple[Array, Array]:
        signals = jnp.full(count, signal, dtype)
        try:
            values = noise.sample(jax.random.key(0), signals, signals).astype(dtype).reshape(count)
        except (TypeError, ValueError) as error:
            raise InputError(
                "The noise's sampler must give one value for each in a list of signals, so its "
                f"parameters cannot differ from cell to cell. It failed with: {error}"
            ) from None
        return values.mean(), values.var()

    few = functools.partial(moments_at, count=_FEW_SAMPLES)
    means, variances = jax.vmap(few)(jnp.asarray(np.r_[0, _SCALES], dtype))
    moved = (means[1:] - means[0]) ** 2 > (variances[0] + variances[1:] / 16)
    scale = jnp.where(moved.any(), jnp.asarray(_SCALES, dtype)[moved.argmax()], jnp.nan)
    signals = _signals(scale, jnp.arange(-_NODES, _NODES + 1))
    # A sampler may have no meaning below 0, which only rounding and sigma points reach.
    real = jnp.isfinite(jax.vmap(few)(jax.lax.stop_gradient(signals))[1]) | (signals >= 0)
    all_samples = functools.partial(moments_at, count=noise.samples)
    return Moments(scale, *jax.vmap(all_samples)(jnp.where(real, signals, 0)))


def _signals(scale: Array, nodes: Array) -> Array:
    return scale * jnp.sinh(_STEP * nodes.astype(scale.dtype))


def _interpolated(scale: Array, values: Array, signal: Array) -> Array:
    """A cubic between two nodes, with the slopes of their neighbours' chords; beyond, a line."""
    nodes = _signals(scale, jnp.arange(-_NODES, _NODES + 1))
    slopes = jnp.asarray(jnp.gradient(values, nodes))
    inside = jnp.clip(signal, nodes[0], nodes[-1])
    place = jnp.arcsinh(jax.lax.stop_gradient(inside / scale)) / _STEP + _NODES
    index = jnp.clip(place.astype(jnp.int32), 0, 2 * _NODES - 1)
    table = jnp.stack([nodes, values, slopes])
    (x0, y0, s0), (x1, y1, s1) = table[:, index], table[:, index + 1]
    t, chord = (inside - x0) / (x1 - x0), (y1 - y0) / (x1 - x0)
    cubic = y0 + (inside - x0) * (chord + (1 - t) * ((s0 - chord) * (1 - t) - (s1 - chord) * t))
    return cubic + (signal - inside) * jnp.where(signal > 0, s1, s0)

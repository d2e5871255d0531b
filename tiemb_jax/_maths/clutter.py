"""A steady signal λ in K-distributed clutter of unit scale.

Given a texture τ, which is gamma distributed with mean 1 and shape ν, the magnitude is Rice
distributed with scale √τ.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev
from scipy import special

from tiemb_jax._maths.special import exp_remainder, scaled_bessel, stirling_error

LEAST_SHAPE = 0.1

_SIGNAL_TERMS, _SHAPE_TERMS = 16, 14
_TEXTURE_NODES = 24
# The quadrature stops where the integrand has fallen by this many e-folds.
_DROP = 12.0


def clutter_variance(signal: Array, shape: Array) -> Array:
    """The variance, as a polynomial in a bounded function of λ whose coefficients depend on ν."""
    spikiness = 1 / (1 + shape)
    x = 2 * (1 + LEAST_SHAPE) * spikiness - 1
    basis = [jnp.ones_like(x), x]
    while len(basis) < _SHAPE_TERMS:
        basis.append(2 * x * basis[-1] - basis[-2])
    table = _variance_table().astype(signal.dtype)
    coefficients = jnp.tensordot(table, jnp.stack(basis), 1, precision=jax.lax.Precision.HIGHEST)
    u = 2 * jax.lax.rsqrt(1 + signal**2 * (0.5 + 0.5 / shape)) - 1
    return functools.reduce(lambda p, c: p * u + c, coefficients)


def clutter_mean(signal: Array, shape: Array) -> Array:
    """The mean, from the second moment 2 + λ²."""
    return jnp.sqrt(2 + signal**2 - clutter_variance(signal, shape))


def clutter_log_density(z: Array, signal: Array, shape: Array) -> Array:
    """The log density at z > 0, by the trapezoid rule in log τ.

    Far in the tail only rare textures matter, so each value gets its own nodes.
    """
    z, signal = jnp.broadcast_arrays(z, jnp.abs(signal))
    # For ν ≤ ½ the density has a pole at z = λ, and the floor keeps it finite.
    misfit = jnp.maximum((z - signal) ** 2 / 2, 1e-12)
    shape = jnp.minimum(jnp.broadcast_to(shape, (1,) * (z.ndim - shape.ndim) + shape.shape), 1e9)
    low, high = _texture_range(misfit, shape)
    step = (high - low) / (_TEXTURE_NODES - 1)

    def exponent(log_texture: Array) -> Array:
        prior = -shape * exp_remainder(log_texture)
        return prior - log_texture - misfit * jnp.exp(-log_texture)

    peak = jax.lax.stop_gradient(exponent(jnp.log(_peak(shape - 1, misfit, shape))))

    def add_node(total: Array, index: Array) -> tuple[Array, None]:
        log_texture = low + step * index
        bessel = scaled_bessel(z * signal * jnp.exp(-log_texture))
        # Rounding can lift a huge exponent far above its own peak.
        return total + jnp.exp(jnp.clip(exponent(log_texture) - peak, -60, 60)) * bessel, None

    total, _ = jax.lax.scan(add_node, jnp.zeros_like(z), jnp.arange(_TEXTURE_NODES, dtype=z.dtype))
    constant = jnp.log(shape / (2 * math.pi)) / 2 - stirling_error(shape)
    return constant + peak + jnp.log(z * step) + jnp.log(total)


def _peak(power: Array, misfit: Array, shape: Array) -> Array:
    """The τ that maximises τ^power exp(-ντ - misfit / τ)."""
    larger = (jnp.abs(power) + jnp.sqrt(power**2 + 4 * shape * misfit)) / 2
    return jnp.where(power > 0, larger / shape, misfit / larger)


def _texture_range(misfit: Array, shape: Array) -> tuple[Array, Array]:
    """Bounds on log τ. The Bessel factor moves the power of τ from ν - 1 to about ν - ½."""

    def reach(steep: Array, gentle: Array) -> Array:
        """A t beyond which steep (eᵗ - 1 - t) + gentle (e⁻ᵗ - 1 + t) exceeds the drop."""
        first, second = (_DROP / a + jnp.sqrt(2 * _DROP / a) for a in (steep, gentle))
        return jnp.minimum(jnp.log1p(first), second)

    low, high = _peak(shape - 1, misfit, shape), _peak(shape - 0.5, misfit, shape)
    return (
        jnp.log(low) - reach(misfit / low, shape * low),
        jnp.log(high) + reach(shape * high, misfit / high),
    )


@functools.cache
def _variance_table() -> np.ndarray:
    """Coefficients [powers of u, highest first; Chebyshev polynomials of x] of the interpolant."""
    u, x = chebyshev.chebpts1(_SIGNAL_TERMS), chebyshev.chebpts1(_SHAPE_TERMS)
    rows = []
    for shape in 2 * (1 + LEAST_SHAPE) / (x + 1) - 1:
        signal = np.sqrt((4 / (u + 1) ** 2 - 1) / (0.5 + 0.5 / shape))
        series = chebyshev.chebfit(u, _integrated_variance(signal, shape), _SIGNAL_TERMS - 1)
        rows.append(chebyshev.cheb2poly(series)[::-1])
    return chebyshev.chebfit(x, np.array(rows), _SHAPE_TERMS - 1).T


def _integrated_variance(signal: np.ndarray, shape: float) -> np.ndarray:
    """The variance, from the Rice mean averaged over a fine grid of log τ."""
    width = shape**-0.5
    log_texture = np.linspace(-8 * width - 25 / shape, np.log1p(8 * width + 25 / shape), 600)
    weight = np.exp(-shape * (np.expm1(log_texture) - log_texture))
    texture = np.exp(log_texture)
    power = signal[:, None] ** 2 / (4 * texture)
    laguerre = (1 + 2 * power) * special.i0e(power) + 2 * power * special.i1e(power)
    mean = np.sqrt(np.pi / 2 * texture) * laguerre @ (weight / weight.sum())
    return 2 + signal**2 - mean**2

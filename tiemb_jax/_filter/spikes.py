"""Cells that no target could explain, such as hot pixels. Births from the data would track them."""

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._maths.loops import kept
from tiemb_jax._maths.small import total
from tiemb_jax._models.footprint import extent_of
from tiemb_jax._models.model import Model


def without_spikes(model: Model, frame: Array, template: Array, deviations: Array) -> Array:
    """The frame with NaN in each cell that stands `deviations` out, unlike those next to it.

    However targets are placed, those have on average at least the share of a cell's signal that
    they have at the template's peak, along its sharpest axis. Half of that is asked for, since real
    signals differ from the model's.
    """
    noise, axes, empty = model.noise, range(frame.ndim), jnp.zeros_like(frame)
    peak = jnp.abs(template).argmax()
    shares = [
        _beside(jnp.pad(template, 1), axis).ravel()[peak] / template.ravel()[peak] for axis in axes
    ]
    excess = frame - noise.mean_of(empty)
    # A missing neighbour could have held the flank, so it counts in the cell's favour.
    wide = jnp.pad(excess, 1, mode="reflect")
    if (extent := extent_of(model)) is not None:
        for axis, index in enumerate(jnp.indices(wide.shape, frame.dtype, sparse=True)):
            wide = jnp.where(index == extent[axis] + 1, jnp.roll(wide, 2, axis), wide)
    around = total(_beside(wide, axis) for axis in axes) / frame.ndim
    deviation = jnp.sqrt(noise.covariance_of(empty))
    lone = is_spike(excess / deviation, around / deviation, jnp.stack(shares).min(), deviations)
    return jnp.where(kept(lone & (deviations > 0)), jnp.nan, frame)


def is_spike(excess: Array, around: Array, share: Array, deviations: Array) -> Array:
    """The same for a cell and the mean of those next to it, which are in deviations."""
    # Noise could hide the flanks of a narrow spot, so they count as no less than its deviation.
    flanks, height = jnp.maximum(jnp.sign(excess) * around, 1), jnp.abs(excess)
    return (height > deviations) & (flanks < share / 2 * height)


def _beside(padded: Array, axis: int) -> Array:
    """The mean of the two cells next to each along an axis, in an array with a border of one."""
    inner = padded[tuple(slice(None) if a == axis else slice(1, -1) for a in range(padded.ndim))]
    return (
        jax.lax.slice_in_dim(inner, 0, -2, axis=axis)
        + jax.lax.slice_in_dim(inner, 2, None, axis=axis)
    ) / 2

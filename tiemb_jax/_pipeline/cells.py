"""The cells of a stretch as the smoother takes them, and as the filter on tiles does."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.spikes import is_spike
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.programs import program
from tiemb_jax._maths.pytrees import dotted
from tiemb_jax._maths.small import total
from tiemb_jax._maths.stacks import Stack, cellwise
from tiemb_jax._models.model import resolved
from tiemb_jax._models.noise import GaussianNoise
from tiemb_jax._models.per_frame import for_frames, with_values
from tiemb_jax._models.protocols import Noise
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._pipeline.stretches import Stretch
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._smoother.prior import Prior

# The cells of one call, whose number is fixed so that it compiles once.
_BLOCK = 1 << 16


class Cells(NamedTuple):
    """Frames without their spikes."""

    frames: Any
    deviation: Any
    """That of an empty frame."""
    planes: dict[str, Any]
    """The numbers of the noise that differ from cell to cell, by their keys."""
    pictured: tuple[Any, ...]
    """The frames and deviations of the timeline's camera, if they are others."""


def cells_for(timeline: Timeline, prior: Prior, stretch: Stretch) -> Cells:
    """Spots in general form get frames without their empty level."""
    model, frames = timeline.model, stretch.frames
    numbers = stretch.first + np.arange(len(frames))
    given = {
        key: np.broadcast_to(
            own if own.ndim > 1 else own.reshape(-1, *[1] * prior.rank), frames.shape
        )
        for key, own in (for_frames(model, numbers).per_frame or {}).items()
        if key.startswith("noise.")
    }
    noise = with_values(model, given | stretch.changes).noise
    with precision_of(model):
        level, variance = _moments(noise, prior.shape, np.zeros((), frames.dtype))
    deviation, left = np.sqrt(variance), frames - level if level.any() else frames
    if height := resolved(model).despike:
        # A spot in general form may be far narrower than the usual one.
        share = math.exp(-0.5 / min(prior.widths.min(), 1 if prior.spot else math.inf) ** 2)
        spikes = _spikes(Stack.of(left / deviation), share, float(height)).host() > 0
        frames, left = (np.where(spikes, np.nan, own) for own in (frames, left))
    if prior.spot is not None:
        return Cells(left, deviation, {}, ())
    leaves = jax.tree.leaves_with_path(noise)
    planes = {f"noise.{dotted(path)}": own for path, own in leaves if _is_plane(own, prior.shape)}
    if timeline.tiling is None or timeline.camera is None:
        return Cells(frames, deviation, planes, ())
    # A target lifts a magnitude less in strong clutter, so each cell is scaled to the same rise.
    peak, usual = (vars(own.signal)["amplitude"] for own in (prior.model, timeline.camera))
    with precision_of(model):
        rise = _moments(noise, prior.shape, np.asarray(peak, frames.dtype))[0] - level
    gain = usual / np.maximum(rise, 1e-4 * deviation)
    return Cells(frames, deviation, planes, (gain * left, gain * deviation))


def _is_plane(values: Any, shape: tuple[int, ...]) -> bool:
    return np.shape(values)[-len(shape) :] == shape


def _moments(noise: Noise, shape: tuple[int, ...], signal: Any) -> list[np.ndarray]:
    """m and Σ of one number in each cell."""
    planes = [own.shape for own in jax.tree.leaves(noise) if _is_plane(own, shape)]
    if isinstance(noise, GaussianNoise) or not planes:
        return [np.asarray(own(signal)) for own in (noise.mean_of, noise.covariance_of)]
    whole = np.broadcast_shapes(*planes)

    def block(first: int) -> Any:
        def cut(own: Any) -> Any:
            values = np.broadcast_to(own, whole).flat[first : first + _BLOCK]
            return np.pad(values, (0, _BLOCK - len(values)), "edge")

        own = jax.tree.map(lambda a: cut(a) if _is_plane(a, shape) else a, noise)
        return jax.device_get(_block_moments(own, signal))

    parts = zip(*map(block, range(0, count := math.prod(whole), _BLOCK)), strict=True)
    return [np.concatenate(own)[:count].reshape(whole) for own in parts]


@program()
def _block_moments(noise: Noise, signal: Array) -> tuple[Array, Array]:
    signal = jnp.full(_BLOCK, signal)
    return noise.mean_of(signal), noise.covariance_of(signal)


@cellwise
def _spikes(frame: Near, share: Array, height: Array) -> Array:
    """Marks of the cells that the filter leaves out too."""
    sides = [frame.along(axis, step) for axis in range(len(frame.shape)) for step in (-1, 1)]
    count = total(jnp.where(jnp.isnan(own), 0.0, 1.0) for own in sides)
    around = total(jnp.where(jnp.isnan(own), 0, own) for own in sides) / count
    return is_spike(frame.here, around, share, height)

"""The `Plan` with which the simulator and the report draw targets."""

import jax
import numpy as np

from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.pytrees import traced
from tiemb_jax._models.footprint import (
    Footprint,
    nothing,
    plain_footprint,
)
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import at_frame, extreme_frames
from tiemb_jax._models.probe import measure
from tiemb_jax._models.radar import cell_sizes
from tiemb_jax._models.signal import PointSignal
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._pipeline.planning import Shape, widest

# A Gaussian spot is drawn out to this many widths, where it is below the rounding of float32.
_DRAWN_WIDTHS = 6


def drawing_plan(model: Model, shape: Shape) -> Plan:
    """The plan for drawing targets' signals whole. It has windows only where they lose nothing."""
    if traced(model):
        plain = plain_footprint(own := at_frame(model, 0), shape)
        frame = jax.eval_shape(lambda m: m.noise.mean_of(nothing(m, plain).signal), own)
        return Plan(frame.shape, plain, "dense", shape)
    with precision_of(model), jax.core.eval_context():
        models = jax.tree.map(np.asarray, list(extreme_frames(model)))
        plain = plain_footprint(models[0], shape)
        frame = jax.eval_shape(lambda m: m.noise.mean_of(nothing(m, plain).signal), models[0])
        footprint = widest(models[0], [measure(own, shape) for own in models]).footprint
        half = np.max([_whole_reach(own, footprint) for own in models], axis=0)
    window = tuple(int(side) for side in np.minimum(np.ceil(2 * half) + 2, shape))
    return Plan(frame.shape, footprint, "dense" if window == shape else "fast", window)


def _whole_reach(model: Model, footprint: Footprint) -> np.ndarray:
    signal, pitch = model.signal, cell_sizes(model.geometry)
    if pitch is None or not isinstance(signal, PointSignal):
        return np.full(len(footprint.shape), np.inf)
    spot, support = signal.gaussian(), signal.support()
    reach = np.inf if support is None else support
    if spot:
        reach = _DRAWN_WIDTHS * spot[1] if support is None else 2 * support
    return (np.asarray(reach) / np.abs(pitch))[::-1]

"""What is left of a frame once the tracked targets are subtracted, in standard deviations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._filter.plan import Plan, round_capacity
from tiemb_jax._filter.windows import render
from tiemb_jax._maths.programs import program
from tiemb_jax._models.model import Model
from tiemb_jax._models.per_frame import at_frame, with_values
from tiemb_jax._pipeline.drawing import drawing_plan
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._pipeline.planning import make_plan
from tiemb_jax._views.report.faults import Faults


class Residual:
    """(z - m) / √Σ, with the model's m and Σ for the targets that a table puts in the frame."""

    def __init__(self, model: Model, frame_shape: tuple[int, ...], states: Tracks) -> None:
        self.model, self.plan = model, drawing_plan(model, frame_shape[: model.geometry.rank])
        states = states[~(states["dark"] >= 0.5)] if "dark" in states.columns else states
        states = states[np.argsort(states["frame"], kind="stable")]
        columns = states.to_dict()
        for name, entry in model.signal.own_entries().items():
            own = columns.get(name, np.full(len(states), np.nan))
            columns[name] = np.where(np.isfinite(own), own, entry.mean)
        self.frames = states["frame"]
        self.observed = np.stack(
            [columns[model.state_names[e]] for e in self.plan.footprint.entries], axis=1
        )
        most = np.unique(self.frames, return_counts=True)[1].max(initial=8)
        self.capacity = round_capacity(most)
        self.faults = Faults(model, frame_shape, states)
        self.explained = 0.0
        """By how much the targets have lowered the sum of squares of the frames so far."""

    def __call__(
        self, number: int, frame: np.ndarray, changes: dict[str, np.ndarray]
    ) -> np.ndarray:
        first, stop = np.searchsorted(self.frames, [number, number + 1])
        observed = np.zeros((self.capacity, self.observed.shape[1]), self.model.filter.precision)
        observed[: stop - first] = self.observed[first:stop]
        present = np.arange(self.capacity) < stop - first
        with precision_of(self.model):
            mean, deviation, empty = map(
                np.asarray,
                _expected(
                    with_values(at_frame(self.model, number), changes), self.plan, observed, present
                ),
            )
        with np.errstate(all="ignore"):
            left = (frame - mean) / deviation
            whole = (frame - empty) / deviation
            self.explained += float(np.nansum(whole**2 - left**2))
        self.faults.add(number, left, whole)
        return left


def residual_for(
    model: Model | None, frame_shape: tuple[int, ...], states: Tracks, notes: list[str]
) -> Residual | None:
    """The residual, if the table has what the model's signal reads. It adds to the notes."""
    if model is None:
        return None
    try:
        footprint = make_plan(model, frame_shape, quiet=True).footprint
    except InputError as error:
        notes.append(f"There is no residual, because the model does not suit the frames. {error}")
        return None
    lacking = [
        name
        for name in (model.state_names[e] for e in footprint.entries)
        if name not in states.columns
    ]
    if lacking and set(lacking) <= {"amplitude", "width"} & set(model.signal.own_entries()):
        names = " or ".join(f"{name}s" for name in lacking)
        notes.append(f"The table has no {names}, so the residual gives each target the model's.")
    elif lacking:
        notes.append(f"There is no residual, because the table lacks {', '.join(lacking)}.")
        return None
    return Residual(model, frame_shape, states)


@program("plan")
def _expected(model: Model, plan: Plan, observed: Array, present: Array) -> tuple[Array, ...]:
    totals = render(model, plan, observed, present)
    mean, variance = model.noise.mean_of(totals.signal), model.noise.covariance_of(totals.spread)
    if variance.ndim > mean.ndim:
        variance = jnp.diagonal(variance, axis1=-2, axis2=-1)
    return mean, jnp.sqrt(variance), model.noise.mean_of(0 * totals.signal)

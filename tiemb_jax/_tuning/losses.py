"""A model's loss on clips, and its gradient with respect to the free parameters."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.state import State, empty_state, grown
from tiemb_jax._maths.loops import filled, floating
from tiemb_jax._maths.programs import program
from tiemb_jax._models.model import Model
from tiemb_jax._models.parameters import Parameter, values_at
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._models.sampled import tabulated
from tiemb_jax._pipeline.planning import first_capacity, make_plan
from tiemb_jax._tuning.derivatives import held_step, settled_step
from tiemb_jax._tuning.error import tracking_error
from tiemb_jax._tuning.likelihood import run_likelihood
from tiemb_jax._tuning.objectives import NEVER, exact_likelihood, with_enough_slots
from tiemb_jax._tuning.sample import Clip, on_clip
from tiemb_jax._tuning.seen import in_scene
from tiemb_jax._tuning.surrogate import run_cost
from tiemb_jax._tuning.sweep import Outcome, Run

# New sizes cost a compilation, so they are taken up only once they differ by this factor.
_STALE = 1.4
_LEAST_SLOTS = 16


def slopes_of(loss: Callable[[Model], Outcome], model: Model) -> tuple[dict[int, Any], Outcome]:
    """The gradient in each leaf of a model that is not an integer, by its place."""
    leaves, structure = jax.tree.flatten(model)

    def value(some: dict[int, Any]) -> tuple[Any, Outcome]:
        outcome = loss(jax.tree.unflatten(structure, filled(leaves, some)))
        return outcome.value, outcome

    return jax.grad(value, has_aux=True)(_numbers(model))


def _numbers(model: Model) -> dict[int, Any]:
    leaves = jax.tree.leaves(model)
    return {place: leaves[place] for place in floating(leaves)}


@program()
def _gradient(model: Model, state: State, run: Run, truncation: Any) -> tuple[Any, Outcome]:
    def loss(model: Model) -> Outcome:
        if run.truth is not None:
            return run_cost(model, state, run, truncation, settled_step)
        outcome = run_likelihood(model, state, run, truncation, held_step)
        return outcome._replace(value=-outcome.value)

    return slopes_of(loss, model)


def _value(model: Model, state: State, run: Run, truncation: Any) -> tuple[None, Outcome]:
    """The likelihood by the code that the public objective compiles, or else the true T-GOSPA."""
    if run.truth is not None:
        error, slots = tracking_error(jax.tree.map(np.asarray, model), state, run)
        return None, Outcome._make(cast(Any, (error, slots, 0)))
    outcome = exact_likelihood(model, state, run, truncation)
    return None, outcome._replace(value=-outcome.value)


class Losses:
    """Minus the log likelihood or, for clips with truth, T-GOSPA's p-th power over cᵖ.

    The gradient of that is its stand-in's.
    """

    def __init__(
        self, model: Model, parameters: Sequence[Parameter], truncation: int | None
    ) -> None:
        self.start, self.parameters = model, parameters
        self.truncation = np.int32(min(truncation or NEVER, NEVER))
        self.origin = np.zeros(sum(p.size for p in parameters), model.filter.precision)
        self.failures = 0
        """The most frames of a clip that the last `total` met with a numerical failure."""
        self._states: dict[tuple[int, ...], State] = {}

    def total(self, steps: np.ndarray, clips: Sequence[Clip]) -> float:
        """The loss summed over clips, or infinity if it is not a number."""
        model = jax.tree.map(np.asarray, self.moved(steps))
        outcomes = [self._call(_value, _of_clip(model, clip), clip)[0] for clip in clips]
        self.failures = max(int(outcome.failures) for outcome in outcomes)
        total = sum(float(outcome.value) for outcome in outcomes)
        return total if np.isfinite(total) else np.inf

    def gradient(self, steps: np.ndarray, clip: Clip) -> tuple[float, np.ndarray]:
        """A clip's loss and its gradient."""
        return self.summed(_gradient, steps, [clip])

    def summed(
        self, function: Any, steps: np.ndarray, clips: Sequence[Clip]
    ) -> tuple[float, np.ndarray]:
        """The loss and the gradient of a function like `_gradient`, summed over clips."""

        def numbers(steps: Any) -> tuple[list[dict[int, Any]], list[Model]]:
            model = self.moved(steps)
            models = [_of_clip(model, clip) for clip in clips]
            return list(map(_numbers, models)), models

        _, pull_back, models = jax.vjp(numbers, jnp.asarray(steps), has_aux=True)
        results = [self._call(function, *pair) for pair in zip(models, clips, strict=True)]
        outcomes, gradients = map(list, zip(*results, strict=True))
        return sum(float(own.value) for own in outcomes), np.asarray(pull_back(gradients)[0])

    def make_room(self, steps: np.ndarray, clips: Sequence[Clip]) -> None:
        """Leave slots to spare, as running out later would compile the gradient again."""
        for clip in clips:
            outcome, _ = self._call(_value, _of_clip(self.moved(steps), clip), clip)
            state = self._states[clip.shape]
            if outcome.slots_needed > 0.7 * state.capacity:
                self._states[clip.shape] = grown(self.start, state, 2 * state.capacity)

    def resize(self, steps: np.ndarray, clips: Sequence[Clip], *, exactly: bool = False) -> bool:
        """Size the windows and the search for new parameters, and say whether any changed."""
        changed = False
        for shape, clip in {clip.shape: clip for clip in clips}.items():
            model = jax.tree.map(np.asarray, on_clip(self.moved(steps), clip))
            plan, old = make_plan(model, shape), self._states.get(shape)
            if old is None or (plan != old.plan and (exactly or _outgrown(old.plan, plan))):
                capacity = old.capacity if old else max(first_capacity(model, plan), _LEAST_SLOTS)
                self._states[shape], changed = empty_state(model, plan, capacity), True
        return changed

    def moved(self, steps: Any) -> Model:
        """The model of the recordings, after the steps."""
        return tabulated(with_values(self.start, values_at(self.parameters, steps)))

    def plan(self, clip: Clip) -> Plan:
        """The sizes that the clip is filtered with."""
        return self._states[clip.shape].plan

    def _call(self, function: Any, model: Model, clip: Clip) -> tuple[Outcome, Any]:
        outcome, result, self._states[clip.shape] = with_enough_slots(
            lambda state: function(model, state, clip.run, self.truncation)[::-1],
            self.start,
            self._states[clip.shape],
        )
        return outcome, result


def _of_clip(model: Model, clip: Clip) -> Model:
    return in_scene(on_clip(model, clip), clip.scene)


def _outgrown(old: Plan, new: Plan) -> bool:
    """Whether the windows are too small by much, or the search is far from its right size."""
    if len(old.lattice or ()) != len(new.lattice or ()):
        return True
    searches = [np.array(plan.lattice or plan.template or 1) for plan in (old, new)]
    ratios = (
        np.divide(new.window, old.window),
        searches[0] / searches[1],
        searches[1] / searches[0],
    )
    return any(np.max(ratio) > _STALE for ratio in ratios)

"""A smooth stand-in for T-GOSPA: soft existence, soft assignment and a soft memory of switches.

A frame is scored when it leaves the L-scan window, as the estimate of it is then final.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.state import State
from tiemb_jax._maths.pytrees import select
from tiemb_jax._models.model import Model, pick, position_entries
from tiemb_jax._tuning.beliefs import survivors
from tiemb_jax._tuning.sweep import Outcome, Run, Step, Stepper, sweep

# Assignments whose costs differ by less than this share of cᵖ are blended.
_TEMPERATURE = 0.05
_MESSAGE_ROUNDS = 8


class Estimates(NamedTuple):
    """[lags, slots, ...]. They outlast their components, whose slots may be taken again."""

    presence: Array
    position: Array
    start: Array


class Ledger(NamedTuple):
    """The cost so far, and how the true targets were last assigned."""

    cost: Array
    partners: Array
    """[targets, slots]"""
    assigned: Array
    """[targets]: how far each has had any partner, one that has since ended included."""
    start: Array
    """[slots]: the births of the components that `partners` refers to."""


def run_cost(model: Model, state: State, run: Run, truncation: Any, stepper: Stepper) -> Outcome:
    """The weighted sum over a run of the stand-in's p-th power, in units of cᵖ."""
    lags, slots, (targets, axes) = model.filter.lags, state.capacity, run.truth.shape[1:]

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, run.frames.dtype)

    def add(tally: tuple[Estimates, Ledger], step: Step) -> tuple[Estimates, Ledger]:
        estimates = _revised(tally[0], step)
        oldest = jax.tree.map(lambda a: a[-1], estimates)
        return estimates, _scored(model, run, tally[1], oldest, step.number - (lags - 1))

    def finish(tally: tuple[Estimates, Ledger]) -> Array:
        waiting = jax.tree.map(lambda a: a[:-1][::-1], tally[0])
        indices = run.length - jnp.arange(lags - 1, 0, -1, dtype=jnp.int32)
        return jax.lax.scan(
            lambda ledger, own: (_scored(model, run, ledger, *own), None),
            tally[1],
            (waiting, indices),
        )[0].cost

    starts = jnp.zeros((lags, slots), jnp.int32)
    estimates = Estimates(zeros(lags, slots), zeros(lags, slots, axes), starts)
    ledger = Ledger(zeros(), zeros(targets, slots), zeros(targets), starts[0])
    return sweep(model, state, run, truncation, ((estimates, ledger), add, finish), stepper)


def _revised(estimates: Estimates, step: Step) -> Estimates:
    """The estimates one frame later, with what that frame says of the earlier ones."""
    info, old = step.info, step.before.components.valid
    earlier = jax.tree.map(lambda a: jnp.concatenate([jnp.zeros_like(a[:1]), a[:-1]]), estimates)
    # Having been absent earlier is one of the ways to be absent now, and keeps its share of them.
    absent = jnp.maximum(jnp.exp(survivors(step).absent), 1e-6)
    share = jnp.minimum((1 - earlier.presence) / absent[None], 1)
    lags = jnp.arange(len(share), dtype=jnp.int32)[:, None]
    presence = 1 - jnp.where(lags == 0, 1, share) * (1 - info.alive)[None]
    position = pick(info.mean, position_entries(step.model)).swapaxes(0, 1)
    fresh = Estimates(presence, position, jnp.broadcast_to(info.start, share.shape))
    return select((old | info.valid)[None] & (lags <= info.frame - fresh.start), fresh, earlier)


def _scored(model: Model, run: Run, ledger: Ledger, estimate: Estimates, index: Array) -> Ledger:
    """The ledger after one more frame. A negative index has no targets and no cost."""
    metric, place = model.score, jnp.maximum(index, 0)
    truth = run.truth[place]
    real = ~jnp.isnan(truth).any(axis=1) & (index >= 0)
    offsets = (jnp.nan_to_num(truth)[:, None] - estimate.position[None]) / metric.cutoff
    errors = jnp.clip((offsets**2).sum(axis=-1), 1e-12, 1) ** (metric.order / 2)
    reported = _sharpened(estimate.presence, model.filter.report_threshold)
    same = (estimate.start == ledger.start)[None] & real[:, None]
    partners, assigned = jnp.where(same, ledger.partners, 0), jnp.where(real, ledger.assigned, 0)
    # A switch is paid once and then gains at every frame, so it never costs a match its whole gain.
    penalty = (metric.switch_penalty / metric.cutoff) ** metric.order
    switches = penalty * (assigned[:, None] - partners)
    gains = jnp.where(real[:, None], 1 - errors, 0)
    matches = _soft_matching(reported[None] * gains * (1 - jnp.minimum(switches, 0.5)))
    matches = matches * reported[None]
    unmatched = (real.sum(dtype=errors.dtype) + reported.sum()) / 2
    cost = unmatched + (matches * (switches - gains)).sum()
    kept = 1 - matches.sum(axis=1)
    return Ledger(
        ledger.cost + jnp.where(index >= 0, run.weights[place] * cost, 0),
        matches + kept[:, None] * partners,
        1 - kept * (1 - assigned),
        estimate.start,
    )


def _sharpened(presence: Array, threshold: Array) -> Array:
    """A smooth step at the report threshold, which squares the odds."""
    above, below = (presence * (1 - threshold)) ** 2, ((1 - presence) * threshold) ** 2
    return above / (above + below + 1e-12)


def _soft_matching(gains: Array) -> Array:
    """The probability of each pair in a one-to-one matching that favours the larger gains.

    This is belief propagation, as in Williams and Lau, IEEE TAES 50(4), 2014.
    """
    weights = jnp.expm1(gains / _TEMPERATURE)

    def exchange(free: Array, _: None) -> tuple[Array, None]:
        claims = weights / (1 + _sum_of_others(weights * free, 1))
        return 1 / (1 + _sum_of_others(claims, 0)), None

    free = jax.lax.scan(exchange, jnp.ones_like(weights), length=_MESSAGE_ROUNDS)[0]
    return weights * free / (1 + (weights * free).sum(axis=1, keepdims=True))


def _sum_of_others(values: Array, axis: int) -> Array:
    """The sum along an axis less each entry. The largest is set aside, as it would cancel."""
    places = jax.lax.broadcasted_iota(jnp.int32, values.shape, axis)
    largest = places == values.argmax(axis=axis, keepdims=True).astype(jnp.int32)
    rest = jnp.where(largest, 0, values).sum(axis=axis, keepdims=True)
    return jnp.where(largest, rest, values.sum(axis=axis, keepdims=True) - values)

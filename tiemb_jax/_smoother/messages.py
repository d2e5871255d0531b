"""One step of the messages along a track, forwards and backwards.

Forwards, a belief holds a Gaussian for each mode of the motion, mixed as an IMM filter does.
Backwards, a message holds the likelihood of the later frames, for which each mode keeps its best
continuation. Each trait is a random walk of its own that may jump.

The lanes come last in every array, so that a processor's vectors run along them. The motion's
entries are in groups that move independently: a vector is [entries, groups, modes, lanes].
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.programs import stored
from tiemb_jax._maths.small import eliminated, total
from tiemb_jax._models.protocols import AXES
from tiemb_jax._smoother.dynamics import Dynamics, Traits, each_mode, mode_shares
from tiemb_jax._smoother.states import FLAT

# The chance in a frame that a trait is drawn again: as a newborn's, or from anywhere in its range.
_JUMPS = 0.02
# A trait that is further than this many deviations from its prediction has jumped.
_JUMPED = 3.0
# A probability that keeps a logarithm finite.
_NEVER = 1e-30


class Belief(NamedTuple):
    """A state given its own frame and those before it."""

    score: Any
    """The log likelihood ratio of those frames."""
    modes: Any
    mean: Any
    covariance: Any
    traits: Any
    """[2, traits, lanes]: mean and variance."""


class Message(NamedTuple):
    """For each mode, exp(`log` + `slope` · δ - δ · `curvature` δ / 2) of δ = state - `centre`.

    That is times a normal density for each of the `traits`. A site is a message with one mode.
    """

    centre: Any
    log: Any
    slope: Any
    curvature: Any
    traits: Any


class Posterior(NamedTuple):
    """A state given its whole track. The entries are in the motion's own order."""

    score: Any
    """The log likelihood ratio of all the track's frames."""
    modes: Any
    support: Any
    """The part of `score` that the state's own frame adds."""
    mean: Any
    variance: Any
    across: Any
    """The covariance of x and y, if they are in one group."""
    cavity: Any
    cavity_traits: Any
    """[2, entries] and [2, traits]: mean and variance without the state's own frame."""
    squares: Any
    """[modes, entries]: the mean square of each entry."""
    excess: Any
    information: Any
    """[modes, entries]: the slope of `score` by the diagonal of the step's Q, and Fisher's."""


class Step(NamedTuple):
    """Over some `periods`: the modes' chances [from, to], and each one's F, `offset` and Q."""

    periods: Array
    switches: Array
    offset: Array
    transition: Array
    noise: Array


def shapes_of(dynamics: Dynamics) -> dict[Any, list[tuple[int, ...]]]:
    """Those of one lane of the fields of a `Belief`, a `Message`, a `Posterior` and a "site"."""
    m, t = max(len(dynamics.motion.mode_names), 1), len(dynamics.traits.mean)
    (g, k), n = dynamics.mean.shape, dynamics.mean.size
    return {
        Belief: [(), (m,), (k, g, m), (k, k, g, m), (2, t)],
        Message: [(k, g, 1), (m,), (k, g, m), (k, k, g, m), (2, t)],
        "site": [(k, g, 1), (1,), (k, g, 1), (k, k, g, 1), (2, t)],
        Posterior: [(), (m,), (), (n,), (n,), (), (2, n), (2, t), (m, n), (m, n), (m, n)],
    }


def _product(a: Array, b: Array) -> Array:
    return stored(total(a[:, k, None] * b[None, k] for k in range(len(b))))


def _times(matrix: Array, vector: Array) -> Array:
    return total(matrix[:, k] * vector[None, k] for k in range(len(vector)))


def _diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[k, k] for k in range(len(matrix))])


def _in_order(vector: Array) -> Array:
    """[modes, entries, lanes], with the entries in the motion's own order."""
    return vector.transpose(2, 1, 0, 3).reshape(vector.shape[2], -1, vector.shape[3])


def _inverted(matrix: Any) -> tuple[Array, Array]:
    """The inverse and the determinant. The usual sizes have a closed form."""
    unit = np.eye(len(matrix))[..., None, None, None]
    if len(matrix) > 2:
        return eliminated(jnp.concatenate([matrix, unit + 0 * matrix], axis=1), len(matrix))
    if len(matrix) == 1:
        return 1 / matrix, matrix[0, 0]
    determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
    return ((matrix[0, 0] + matrix[1, 1]) * unit - matrix) * (1 / determinant), determinant


def _averaged(mean: Array, covariance: Array, message: Message) -> tuple[Array, Array, Array]:
    """For each mode, the logarithm of the mean of a message under a Gaussian.

    Also returns its gradient u and negative Hessian W by the Gaussian's mean. With covariance P,
    their product is a Gaussian that has moved by P u, and whose covariance is P - P W P.
    """
    offset, (slope, curvature) = mean - message.centre, message[2:4]
    pull, unit = stored(slope - _times(curvature, offset)), np.eye(len(mean))[..., None, None, None]
    factor = unit + _product(curvature, covariance)
    inverse, determinant = stored(_inverted(factor))
    u, w = stored(_times(inverse, pull)), _product(inverse, curvature)
    exponent = total(total(offset * (slope + pull) + pull * _times(covariance, u)))
    return message.log + (exponent - jnp.log(jnp.abs(math.prod(determinant)))) / 2, u, w


def _normal(offset: Array, variance: Array) -> Array:
    scale = jax.lax.rsqrt(2 * np.pi * variance)
    return scale * jnp.exp(-jnp.minimum(np.pi * (offset * scale) ** 2, 60))


def _after_jump(usual: Traits, traits: Array) -> Array:
    """The density of some traits after a jump."""
    redrawn = _normal(traits[0] - usual.mean[:, None], traits[1] + usual.spread[:, None])
    return (redrawn + jax.lax.rsqrt(usual.range[:, None] ** 2 + 2 * np.pi * traits[1])) / 2


def log_alike(usual: Traits, earlier: Array, later: Array, weight: Any = 1) -> Array:
    """The log density of `later` traits given `earlier` ones. A jump has some `weight`."""
    alike = _normal(later[0] - earlier[0], later[1] + earlier[1])
    return jnp.log(stored((1 - _JUMPS) * alike + _JUMPS * weight * _after_jump(usual, later))).sum(
        axis=0
    )


def _combined(known: Array, new: Array) -> Array:
    """The product of two Gaussians over traits. After a jump, what was `known` gives way."""
    offset = new[0] - known[0]
    variance = jnp.maximum(known[1], (offset / _JUMPED) ** 2 - new[1])
    gain = variance / (variance + new[1])
    return stored(jnp.stack(stored([known[0] + gain * offset, gain * new[1]])))


def _drifted(dynamics: Dynamics, traits: Array, step: Step) -> Array:
    return jnp.stack([traits[0], traits[1] + dynamics.traits.drift[:, None] * step.periods])


def _weighed(logs: Array) -> tuple[Array, Array]:
    """The probabilities of the modes, and the logarithm of their sum."""
    weights = jnp.exp(jnp.maximum(logs - (top := logs.max(axis=0)), -200))
    return weights / total(weights), top + jnp.log(total(weights))


def _merged(weights: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """The moments of mixtures of the modes, whose weights are [from, to, lanes]."""
    modes = [
        (weights[m], mean[:, :, m, None], covariance[..., m, None, :]) for m in range(len(weights))
    ]
    merged = stored(total(weight * own for weight, own, _ in modes))
    return merged, total(
        weight * (spread + (own - merged)[:, None] * (own - merged)[None])
        for weight, own, spread in modes
    )


def step_over(dynamics: Dynamics, periods: Array, mean: Array, covariance: Array) -> Step:
    """The motion over some periods. One that is not linear is linearised around Gaussians."""
    motion, (groups, size) = dynamics.motion, dynamics.mean.shape

    def one(periods: Array, mean: Array, covariance: Array) -> tuple[Array, ...]:
        elapsed = motion.period * periods
        switches = motion.modes(elapsed)[0] if motion.mode_names else jnp.ones((1, 1))
        moved, transition, noise = each_mode(motion, mean, covariance, elapsed)
        return switches, moved - (transition * mean[:, None]).sum(axis=2), transition, noise

    def grouped(matrix: Array) -> Array:
        blocks = (slice(g * size, (g + 1) * size) for g in range(groups))
        return jnp.stack([matrix[:, own, own].transpose(1, 2, 0, 3) for own in blocks], axis=2)

    around = _in_order(mean), covariance[:, :, 0].transpose(2, 0, 1, 3)
    if motion.linear or motion.mode_names:
        around = 0 * around[0], jnp.eye(groups * size)[None, ..., None] + 0 * periods
    switches, offset, *matrices = jax.vmap(one, -1, -1)(periods, *around)
    offset = offset.reshape(-1, groups, size, len(periods)).transpose(2, 1, 0, 3)
    return stored(Step(periods, switches, offset, *map(grouped, matrices)))


def newborn(dynamics: Dynamics, centre: Array) -> Belief:
    """A target that is born around the position of some state."""
    shares, usual = mode_shares(dynamics.motion)[:, None], dynamics.traits
    placed = np.isin(dynamics.motion.state_names, AXES).reshape(dynamics.mean.shape)
    placed, mean, variance = (own.T[..., None, None] for own in (placed, *dynamics[1:3]))
    lanes = jnp.zeros((len(shares), centre.shape[-1]))
    covariance = np.eye(len(mean))[..., None, None, None] * variance + lanes
    traits = jnp.stack([usual.mean, usual.spread])[..., None] + lanes[0]
    return Belief(
        lanes[0], shares + lanes, jnp.where(placed, centre, mean) + lanes, covariance, traits
    )


def predicted(dynamics: Dynamics, belief: Belief, step: Step) -> Belief:
    """The belief after a step."""
    joint = step.switches * belief.modes[:, None] + _NEVER
    mean, covariance = stored(_merged(joint / total(joint), *belief[2:4]))
    transition, traits = step.transition, _drifted(dynamics, belief.traits, step)
    covariance = _product(_product(transition, covariance), transition.swapaxes(0, 1)) + step.noise
    mean = _times(transition, mean) + step.offset
    return stored(Belief(belief.score, total(joint), mean, covariance, traits))


def given(usual: Traits, prior: Belief, message: Message) -> tuple[Belief, Array, Array]:
    """A belief times a message, and the u and W of `_averaged`."""
    logs, u, w = _averaged(prior.mean, prior.covariance, message)
    modes, score = _weighed(stored(logs + jnp.log(prior.modes + _NEVER)))
    score += prior.score + log_alike(usual, prior.traits, message.traits)
    mean = prior.mean + _times(prior.covariance, u)
    covariance = prior.covariance - _product(prior.covariance, _product(w, prior.covariance))
    return Belief(score, modes, mean, covariance, _combined(prior.traits, message.traits)), u, w


def posterior(dynamics: Dynamics, prior: Belief, later: Message, both: Message) -> Posterior:
    """A predicted belief given the `later` frames, and given `both` those and its own."""
    usual, names = dynamics.traits, dynamics.motion.state_names
    cavity, (whole, u, w) = given(usual, prior, later)[0], given(usual, prior, both)

    def moments(belief: Belief) -> Array:
        mean, covariance = _merged(belief.modes[:, None], *belief[2:4])
        return jnp.concatenate([_in_order(mean), _in_order(_diagonal(covariance))])

    traits = jnp.stack([cavity.traits[0], cavity.traits[1] + usual.flicker[:, None]])
    squares, curve = whole.mean**2 + _diagonal(whole.covariance), _diagonal(w)
    statistics = map(_in_order, (squares, (u**2 - curve) / 2, curve**2 / 2))
    support = whole.score - cavity.score
    across = 0 * support
    if len(dynamics.mean) == 1 and "y" in names:
        across = _merged(whole.modes[:, None], *whole[2:4])[1][*map(names.index, "xy"), 0, 0]
    fields = *whole[:2], support, *moments(whole), across, moments(cavity), traits, *statistics
    return Posterior._make(fields)


def with_site(usual: Traits, later: Message, site: Message) -> Message:
    """The message of a state's own frame and the later ones. Both have its centre."""
    traits = _combined(later.traits, site.traits)
    # After a jump only the site speaks of a trait. One Gaussian stands for both cases, with the
    # height that gives their sum for a usual target.
    weight = _after_jump(usual, site.traits) / _after_jump(usual, traits)
    log = site.log + later.log + log_alike(usual, site.traits, later.traits, weight)
    slope, curvature = site.slope + later.slope, site.curvature + later.curvature
    return stored(Message(site.centre, log, slope, curvature, traits))


def before(
    dynamics: Dynamics, following: Message, site: Message, step: Step, last: Array
) -> Message:
    """What later frames say of a state, from the message `with_site` of the `following` one."""
    usual, back = dynamics.traits, step.transition.swapaxes(0, 1)
    mean = _times(step.transition, site.centre) + step.offset
    log, u, w = (jnp.where(last, 0, own) for own in _averaged(mean, step.noise, following))
    slope, curvature = _times(back, u), _product(back, _product(w, step.transition))
    if dynamics.motion.mode_names:
        both = Message(site.centre, log, slope + site.slope, curvature + site.curvature, None)
        worth = _averaged(*newborn(dynamics, site.centre)[2:4], both)[0]
        choices = jnp.log(step.switches.swapaxes(0, 1) + _NEVER) + worth[:, None]
        best, parts = choices.argmax(axis=0), (log - worth, slope, curvature)
        log, slope, curvature = (
            total((best == m) * own[..., m, None, :] for m in range(len(choices))) for own in parts
        )
        log += _weighed(choices)[1]
    flat = jnp.stack([usual.mean, FLAT * usual.range**2])[..., None]
    log += jnp.where(last, jnp.log(2 * np.pi * flat[1]).sum() / 2, 0)
    traits = jnp.where(last, flat, _drifted(dynamics, following.traits, step))
    return stored(Message(site.centre, log, slope, curvature, traits))

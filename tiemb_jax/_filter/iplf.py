"""The update of one component: Kalman updates on successive linearisations (Algorithm 2).

Densities of the component are kept in the coordinates in which its prior is standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.solvers.base import Likelihood, Local, Solver
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.loops import repeat
from tiemb_jax._models.dynamics import visible
from tiemb_jax._models.model import Hidden
from tiemb_jax._models.settings import Filter

_FASTEST_RATE, _SLOWEST_RATE = 0.1, 0.9
_PATIENCE = 3
# About the most that the uncertainty of its own state takes from a dim target's log likelihood.
_OWN_UNCERTAINTY = 5.0


class Iterate(NamedTuple):
    """The posterior under one linearisation."""

    posterior: Gaussian
    divergence: Array
    """KLD(the density linearised around ‖ this posterior)."""
    iterations: Array


def first_iterate(start: Gaussian) -> Iterate:
    """A density to linearise around, as an iterate that has not converged."""
    return Iterate(start, jnp.full((), jnp.inf, start.mean.dtype), jnp.int32(0))


def unfinished(settings: Filter, last: Iterate) -> Array:
    """Whether the iterations go on."""
    moving = last.divergence >= settings.divergence_threshold
    return moving & (last.iterations < settings.most_iterations)


def iplf(
    solver: Solver, local: Local, prior: Gaussian, first: Iterate, going: Callable[[Array], Array]
) -> tuple[Iterate, Likelihood]:
    """The loop of Algorithm 2, from `first` on. `going` may pause it while it is unfinished."""
    settings, dtype = solver.settings, prior.mean.dtype

    def refine(carry: tuple[Iterate, Likelihood]) -> tuple[Iterate, Likelihood]:
        last = carry[0]
        posterior, likelihood, change = solver.update(local, prior, last.posterior)
        change = jax.lax.stop_gradient(change)
        if solver.model.birth.poisson() is not None:
            change = next_divergence(last, change)
        return Iterate(posterior, change, last.iterations + 1), likelihood

    return repeat(
        lambda carry: going(unfinished(settings, carry[0])),
        refine,
        (first, Likelihood(jnp.zeros((), dtype), jnp.ones(local.frame.size, dtype))),
        settings.most_iterations,
        solver.plan.reversible,
    )


def next_divergence(last: Iterate, now: Array) -> Array:
    """The divergence that one more iteration would give, if it kept shrinking at this rate.

    That saves the iteration whose only use is to show that nothing moves any more. Iterates
    that have stopped closing in only swing between two fits, so they count as finished too.
    """
    rate = jnp.where(last.iterations > 0, jnp.clip(now / last.divergence, _FASTEST_RATE, 1), 1)
    return now * jnp.where((last.iterations >= _PATIENCE) & (rate > _SLOWEST_RATE), 0, rate)


def log_likelihood_ratio(
    solver: Solver, local: Local, density: Gaussian, present: Likelihood
) -> Array:
    """log p(z | present) - log p(z | absent), (70) and (71), from the last linearisation."""
    log_ratio = present.log_ratio(solver.likelihood_absent(local))
    if solver.settings.existence == "exact":
        log_ratio = _made_exact(log_ratio, local, solver.moments(density, local.corner)[0])
    # A fit too faint to survive, or of the wrong sign, is no evidence of a target.
    return jnp.where(visible(solver.model, density.mean), log_ratio, jnp.minimum(log_ratio, 0))


def _made_exact(log_ratio: Array, local: Local, own: Hidden) -> Array:
    """Add the exact log likelihood ratio less the Gaussian one, at the target's mean signal.

    Those two know nothing of the neighbours' covariance. Where that explains away a share of the
    Gaussian ratio, it explains away the same share of their difference.
    """
    noise, frame, seen = local.noise, local.frame, ~jnp.isnan(local.frame)

    def both(total: Hidden) -> tuple[Array, Array]:
        mean, variance = noise.mean_of(total.signal), noise.covariance_of(total.spread)
        values = jnp.where(seen, frame, mean)
        gaussian = -((values - mean) ** 2 / variance + jnp.log(variance)) / 2
        return gaussian, noise.log_density(values, total.signal, total.spread)

    terms = zip(both(local.others.plus(own)), both(local.others), strict=True)
    gaussian, exact = (jnp.where(seen, a - b, 0).astype(frame.dtype).sum() for a, b in terms)
    share = (jnp.maximum(log_ratio, 0) + _OWN_UNCERTAINTY) / jnp.maximum(gaussian, _OWN_UNCERTAINTY)
    return log_ratio + jnp.minimum(share, 1) * (exact - gaussian)

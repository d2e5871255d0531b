"""The probability that a trajectory exists, and of when it ends. All of it is elementwise."""

import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.state import IMPOSSIBLE, Existence
from tiemb_jax._models.settings import Filter


def _log(probability: Array) -> Array:
    possible = probability > 0
    return jnp.where(possible, jnp.log(jnp.where(possible, probability, 1)), IMPOSSIBLE)


def begin_existence(probability: Array, frame: Array) -> Existence:
    """A newborn: alive with the birth probability, and otherwise never there."""
    impossible = jnp.full_like(probability, IMPOSSIBLE)
    frame = jnp.broadcast_to(frame, probability.shape)
    return Existence(_log(probability), impossible, jnp.log1p(-probability), impossible, frame)


def predict_existence(
    existence: Existence, survival: Array, frame: Array, keeps_ended: bool
) -> Existence:
    """Move 1 - pˢ of the alive mass to an end at `frame - 1` (106), or to absence (104)."""
    dying = existence.alive + _log(1 - survival)
    existence = existence._replace(alive=existence.alive + _log(survival))
    if not keeps_ended:
        return existence._replace(absent=jnp.logaddexp(existence.absent, dying))
    return existence._replace(
        ended=jnp.logaddexp(existence.ended, dying),
        best_end=jnp.maximum(existence.best_end, dying),
        best_end_frame=jnp.where(dying > existence.best_end, frame - 1, existence.best_end_frame),
    )


def update_existence(existence: Existence, log_ratio: Array) -> Existence:
    """Bayes' rule for r, (35) or (38), and for β, (39) and (40).

    `log_ratio` is the frame's log likelihood with the target over that without it.
    """
    alive = existence.alive + log_ratio
    evidence = jnp.logaddexp(alive, jnp.logaddexp(existence.ended, existence.absent))
    masses = (alive, existence.ended, existence.absent, existence.best_end)
    alive, ended, absent, best = (jnp.maximum(mass - evidence, IMPOSSIBLE) for mass in masses)
    return Existence(alive, ended, absent, best, existence.best_end_frame)


def probability(existence: Existence) -> Array:
    """r, the probability that the trajectory exists."""
    return jnp.minimum(jnp.exp(existence.alive) + jnp.exp(existence.ended), 1)


def continues(existence: Existence, settings: Filter) -> Array:
    """Whether β(k) is at least Γa, so that the trajectory is still updated."""
    return jnp.exp(existence.alive) >= settings.alive_threshold * probability(existence)

"""The update of the generalised parallel partition multi-Bernoulli filter."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._particles.labels import Labels, fold, resample, strata
from tiemb_jax._particles.likelihood import Likelihood
from tiemb_jax._particles.marginals import Joint, marginalise
from tiemb_jax._particles.subsets import Subsets, likely_subsets, log_prior, with_neighbours

MOST_SAMPLED = 8


def update_gpp_mb(likelihood: Likelihood, labels: Labels, key: Array) -> Labels:
    """Sample each member of a subset with the others at their predicted means, then join them."""
    count, dtype = labels.weights.shape[1], labels.weights.dtype

    def shuffle(slot: Array, points: Array) -> Array:
        return points.at[slot].set(strata(jax.random.fold_in(key, slot), count, dtype))

    points = fold(labels.valid, shuffle, jnp.zeros_like(labels.weights))

    def draw(members: Array) -> Joint:
        def partition(slot: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            index, chosen, correction = carry
            own = jnp.arange(len(members), dtype=jnp.int32) == slot
            others = likelihood.at_mean(members & ~own)
            log_share = _log_shares(likelihood.of_particles(labels.particles, own, others))
            drawn = resample(jnp.exp(log_share), points[slot])
            return (
                index.at[slot].set(drawn),
                chosen.at[slot].set(labels.particles[slot, drawn]),
                correction - log_share[drawn] - math.log(count),
            )

        start = (jnp.zeros(points.shape, jnp.int32), labels.particles, jnp.zeros(count, dtype))
        index, chosen, correction = fold(members, partition, start)
        return Joint(index, likelihood.of_particles(chosen, members, likelihood.empty) + correction)

    return marginalise(labels, _promising_subsets(likelihood, labels), draw)


def _log_shares(log_likelihood: Array) -> Array:
    """Normalised log weights, which are equal if the frame rules out every particle."""
    return jax.nn.log_softmax(jnp.where(log_likelihood.max() == -jnp.inf, 0, log_likelihood))


def _promising_subsets(likelihood: Likelihood, labels: Labels) -> Subsets:
    """The subsets that would draw a particle, judged with all targets at their predicted means.

    A mean says little of a label as broad as a birth, so the best subset is also tried with each
    label that it lacks.
    """
    members, used = likely_subsets(labels)
    priors = log_prior(labels, members)

    def judge(subset: Array, scores: Array) -> Array:
        fit = likelihood.of_total(likelihood.at_mean(members[subset]))
        return scores.at[subset].set(priors[subset] + fit)

    scores = fold(used, judge, jnp.full_like(priors, -jnp.inf))
    log_share, kept = jax.lax.top_k(_log_shares(scores), MOST_SAMPLED)
    drawn = (log_share >= -math.log(labels.weights.shape[1])).at[0].set(True) & used[kept]
    best = members[kept[0]]
    return with_neighbours(Subsets(members[kept], drawn), best, labels.valid & ~best)

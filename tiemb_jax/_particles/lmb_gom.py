"""The update of the labelled multi-Bernoulli filter for the generic observation model."""

from jax import Array

from tiemb_jax._particles.labels import Labels
from tiemb_jax._particles.likelihood import Likelihood
from tiemb_jax._particles.marginals import Joint, marginalise
from tiemb_jax._particles.subsets import likely_subsets


def update_lmb_gom(likelihood: Likelihood, labels: Labels) -> Labels:
    """Weight joint particles of each likely subset, drawn from the prediction, by the likelihood.

    All subsets share the same draws, so chance does little to favour one over another.
    """

    def draw(members: Array) -> Joint:
        return Joint(None, likelihood.of_particles(labels.particles, members, likelihood.empty))

    return marginalise(labels, likely_subsets(labels), draw)

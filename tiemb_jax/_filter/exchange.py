"""The information that components exchange, and the frame's moments that follow from it (IV-B).

A covariance over cells is held as rows U, and stands for Uᵀ U.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.windows import Corner
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.regression import Rule, combine
from tiemb_jax._maths.small import matmul, safe_sqrt
from tiemb_jax._models.model import Hidden
from tiemb_jax._models.protocols import Noise


class Targets(NamedTuple):
    """What each slot says of the present frame."""

    presence: Array
    """[slots]: r β(k), as in (32), or 0 for a slot that is empty or has failed."""
    density: Gaussian
    """[slots, ...]: over the entries of the state that the solver updates."""
    place: Array
    """[slots, axes]: the cell where the signal is or, with no grid, the position."""
    corner: Corner
    """[slots, axes]: of the window around that."""
    prediction: Gaussian | None = None
    """Once `density` has seen the frame: the prediction, in coordinates where that is standard."""
    peak_presence: Array | None = None
    """[slots]: with it, the greater of the presence before and after seeing the frame."""
    run: Array | None = None
    """[slots]: if they are those of several runs, which frame each belongs to."""


class Exchange(NamedTuple):
    """What all components together say of the frame."""

    totals: Hidden
    """E[hⁱ] and E[Rⁱ], summed over all slots, for the whole frame."""
    presence: Array
    """[slots]: the weight that each has in those sums."""
    finite: Array
    """[slots]: false where h or R was not finite, and the slot was left out."""


def signal_moments(
    rule: Rule, density: Gaussian, signal: Callable[[Array], Hidden]
) -> tuple[Hidden, Array]:
    """Eⁱ[h] and Eⁱ[R] by sigma points, (76) and (78), and the samples of h that give (77)."""
    samples, spread = rule.sample(lambda x: tuple(signal(x)), density)
    return jax.tree.map(rule.expect, Hidden(samples, spread)), samples


def bernoulli_mean(presence: Array, moments: Hidden) -> Hidden:
    """E[hⁱ] and E[Rⁱ] of a target that may be absent, (46) and (48)."""
    return jax.tree.map(lambda moment: presence * moment, moments)


def bernoulli_covariance(
    rule: Rule, presence: Array, prediction: Gaussian | None, *, residuals: bool
) -> Array:
    """C[hⁱ] of (47), as the weights of the samples of h in each of its rows.

    (47) is r (1 - r) Eⁱ[h] Eⁱ[h]ᵀ + r Cⁱ[h]. The first row is the uncertainty that the target is
    there, and the others that of its state: h's slopes, and on request what those leave out. That
    state is always the prediction, so the frame is not counted twice.
    """
    spread = rule.slopes if prediction is None else matmul(prediction.root.T, rule.slopes)
    spread = jnp.concatenate([spread, rule.residuals]) if residuals else spread
    existence = safe_sqrt(presence * (1 - presence)) * rule.value
    return jnp.concatenate([existence, safe_sqrt(presence) * spread])


def with_gain_in_existence(
    rule: Rule, presence: Array, prediction: Gaussian | None, density: Gaussian
) -> Array:
    """`bernoulli_covariance` in one row fewer, for an h in proportion to the state's last entry.

    The slope along that entry is then a multiple of Eⁱ[h], like the row for existence.
    """
    rows = bernoulli_covariance(rule, presence, prediction, residuals=False)
    spread = density.root[-1, -1] * (1 if prediction is None else prediction.root[-1, -1])
    share = spread**2 / (density.mean[-1] ** 2 + 1e-6 * spread**2)
    first = safe_sqrt(presence * (1 - presence + share)) * rule.value
    return jnp.concatenate([first, rows[1:-1]])


def correction_means(totals: Hidden, own: Hidden, presence: Array) -> Hidden:
    """ĥ_corr and R_corr, (54) and (56): the sums over all components, less one's own part."""
    return totals.plus(own, -presence)


def correction_covariance(weights: Array, samples: Array) -> Array:
    """The rows of S_corr, (55): those of each other component's C[hⁱ], one after another."""
    return jax.vmap(combine)(weights, samples).reshape(-1, math.prod(samples.shape[2:]))


def conditional_moments(
    noise: Noise, others: Hidden, own: Hidden | None
) -> tuple[Array, Array, Array]:
    """The mean (59) of a frame, the point at which (60) takes the Jacobian M, and the Σ in (60).

    Without the target's `own` signal, they are those of (61) and (62).
    """
    total = others if own is None else others.plus(own)
    mean, covariance = noise.mean_of(total.signal), noise.covariance_of(total.spread)
    return mean.astype(total.signal.dtype), total.signal, covariance.astype(total.signal.dtype)


def shift_to_prediction(rule: Rule, presence: Array, prediction: Gaussian) -> Array:
    """The weights [1, P] in the change of E[hⁱ], to first order, back to the prediction."""
    return presence * matmul(prediction.mean[None], rule.slopes)


def presence_seen(own: Targets, others: Targets, presence: Array, earlier: Array) -> Array:
    """The presence that one target grants others, whose own estimate of it is `presence`.

    Where either of two close targets explains the frame, each alone concludes that it is not
    needed. So the likelier of the two believes that the other is gone, and the other does not.
    """
    if others.peak_presence is None:
        return presence
    leads = (others.presence > own.presence) | ((others.presence == own.presence) & earlier)
    return jnp.where(leads & (presence > 0), others.peak_presence, presence)

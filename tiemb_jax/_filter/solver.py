"""What the two solvers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.regression import Gaussian, compact, sigma_points, tangent
from tiemb_jax._maths.small import matmul
from tiemb_jax._models.geometry import Coordinates
from tiemb_jax._models.model import Hidden, Model, hidden, observed_entries, pick, resolved

# About the most that the doubt about its own state takes from a dim target's log likelihood.
_OWN_DOUBT = 5.0


class Targets(NamedTuple):
    """What each slot says of the present frame."""

    presence: Array
    """[slots]: r β(k), or 0 for a slot that is empty or has failed."""
    density: Gaussian
    """[slots, ...]: over the entries of the state that the solver updates."""
    position: Array
    """[slots, axes]"""
    prediction: Gaussian | None = None
    """Once `density` has seen the frame: the prediction, in coordinates where that is standard."""
    hope: Array | None = None
    """[slots]: with it, the greater of the presence before and after seeing the frame."""


class Scene(NamedTuple):
    """The information that the components exchange."""

    totals: Hidden
    """E[h] and E[R], summed over all slots, for the whole frame."""
    presence: Array
    """[slots]: the weight that each has in those sums."""
    finite: Array
    """[slots]: false where h or R was not finite, and the slot was left out."""
    directory: Any
    """Where to look for a slot's neighbours."""
    detail: Any = None
    """What the solver needs to form S_corr."""


class Summed(NamedTuple):
    """Sums of E[h] and E[R] that are still right, and which slots they hold."""

    totals: Hidden
    slots: Array


class Linearised(NamedTuple):
    """A linear Gaussian model of the frame, as a least-squares problem.

    `gram` [k + d + 1, k + d + 1] holds the products, under the inverse of a noise covariance, of k
    nuisance terms with standard normal weights, d slopes in reverse order, and the innovation.
    """

    gram: Array
    log_root: Array
    """Half of the log determinant of that covariance."""


class Solver(ABC):
    """Forms the correction moments, and one linearised update given those."""

    def __init__(self, model: Model, plan: Plan, entries: tuple[int, ...]) -> None:
        """`entries` are those of the state that it updates. L-scan carries that to the rest."""
        self.model, self.plan, self.entries = model, plan, entries
        self.settings = settings = resolved(model)
        if settings.update in ("iekf", "ekf"):
            self.rule = tangent(len(entries), settings.precision)
        elif settings.sigma_points == "compact":
            self.rule = compact(len(entries), settings.precision)
        else:
            self.rule = sigma_points(settings.central_weight, len(model.state_names), len(entries))

    def hidden(self, state: Array, coordinates: Coordinates) -> Hidden:
        """h and R from the solver's entries of a state."""
        observed = tuple(self.entries.index(entry) for entry in observed_entries(self.model))
        return hidden(self.model, pick(state, observed), coordinates)

    def moments(self, density: Gaussian, signal: Callable[[Array], Hidden]) -> tuple[Hidden, Array]:
        """Eⁱ[h] and Eⁱ[R] of a target, and the samples of h that give its covariance."""
        samples, spread = self.rule.sample(lambda x: tuple(signal(x)), density)
        return jax.tree.map(self.rule.expect, Hidden(samples, spread)), samples

    def doubt_weights(self, other: Targets, presence: Array, residuals: bool) -> Array:
        """The weights of another target's samples in rows U with C[hⁱ] = Uᵀ U.

        The first row, √(r(1 - r)) Eⁱ[h], is the doubt that the target is there. The others are the
        doubt about its state. That is always the prediction's, so the frame is not counted twice.
        """
        rule, spread = self.rule, self.rule.slopes
        if other.prediction is not None:
            spread = matmul(other.prediction.root.T, spread)
        spread = jnp.concatenate([spread, rule.residuals]) if residuals else spread
        existence = safe_sqrt(presence * (1 - presence)) * rule.value
        return jnp.concatenate([existence, safe_sqrt(presence) * spread])

    def shift_weights(self, prediction: Gaussian, presence: Array) -> Array:
        """The weights [1, P] in the change of E[hⁱ], to first order, back to the prediction."""
        return presence * matmul(prediction.mean[None], self.rule.slopes)

    @abstractmethod
    def exchange(self, targets: Targets, summed: Summed | None = None) -> Scene:
        """Sum the moments of all components (Lemmas 6 and 7)."""

    @abstractmethod
    def localise(
        self, scene: Scene, targets: Targets, frame: Array, slot: Array, neighbours: int
    ) -> tuple[Any, Array]:
        """The frame and the correction moments, as one component sees them.

        The solver may count the doubt of only so many `neighbours`, and says if more are near.
        """

    @abstractmethod
    def without_target(self, local: Any) -> Linearised:
        """The frame's model if the component is absent. It has no slopes."""

    @abstractmethod
    def with_target(self, local: Any, around: Gaussian) -> Linearised:
        """Algorithm 1: the frame's model, linearised around a density of the component."""

    def made_exact(self, log_ratio: Array, local: Any, around: Gaussian) -> Array:
        """Add the exact log likelihood ratio less the Gaussian one, at the target's mean signal.

        Those two know nothing of the neighbours' doubt. Where that explains away a share of the
        Gaussian ratio, it explains away the same share of their difference.
        """
        noise, frame = local.noise, local.frame
        seen = ~jnp.isnan(frame)

        def both(total: Hidden) -> tuple[Array, Array]:
            mean, variance = noise.mean_of(total.signal), noise.covariance_of(total.spread)
            values = jnp.where(seen, frame, mean)
            gaussian = -((values - mean) ** 2 / variance + jnp.log(variance)) / 2
            return gaussian, noise.log_density(values, total.signal, total.spread)

        own, _ = self.moments(around, lambda x: self.signal(local, x))
        gaussian, exact = (
            jnp.where(seen, there - away, 0).astype(frame.dtype).sum()
            for there, away in zip(both(local.others.plus(own)), both(local.others), strict=True)
        )
        share = (jnp.maximum(log_ratio, 0) + _OWN_DOUBT) / jnp.maximum(gaussian, _OWN_DOUBT)
        return log_ratio + jnp.minimum(share, 1) * (exact - gaussian)

    @abstractmethod
    def signal(self, local: Any, state: Array) -> Hidden:
        """h and R of a state, in the cells that a component sees."""


def presence_seen(own: Targets, others: Targets, presence: Array, earlier: Array) -> Array:
    """The presence that one target grants others, whose own estimate of it is `presence`.

    Where either of two close targets explains the frame, each alone concludes that it is not
    needed. So the better supported takes the other at its word, and the other does not.
    """
    if others.hope is None:
        return presence
    leads = (others.presence > own.presence) | ((others.presence == own.presence) & earlier)
    return jnp.where(leads & (presence > 0), others.hope, presence)


def safe_sqrt(value: Array) -> Array:
    """A square root whose value and gradient are 0 at and below 0."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def all_finite(tree: Any) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(tree)))

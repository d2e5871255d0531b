"""What the two solvers have in common."""

import functools
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tiemb_jax._filter.batching import Pool, apart, visit
from tiemb_jax._filter.exchange import Exchange, Targets, bernoulli_mean, signal_moments
from tiemb_jax._filter.neighbours import Neighbours
from tiemb_jax._filter.plan import Plan
from tiemb_jax._filter.windows import Corner, paste, signal_in
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.pytrees import all_finite, masked, take
from tiemb_jax._maths.regression import compact, sigma_points, tangent
from tiemb_jax._models.footprint import nothing
from tiemb_jax._models.model import Hidden, Model, pick, resolved
from tiemb_jax._models.protocols import Noise


class Local(NamedTuple):
    """The frame and the correction moments, in the cells that one component sees."""

    corner: Corner
    noise: Noise
    frame: Array
    others: Hidden
    """ĥ_corr and R_corr."""
    covariance: Array
    """S_corr, in the solver's own form."""
    shift: Array | None
    """What the others' predictions add to `others`, to first order, where they differ."""


class Likelihood(NamedTuple):
    """A Gaussian density at a frame, less its constant: exp(-misfit / 2) / the product of `roots`.

    Only the last iteration's is needed, so the logarithms are put off.
    """

    misfit: Array
    roots: Array
    """[values]"""

    def log_ratio(self, other: "Likelihood") -> Array:
        ratios = other.roots / self.roots
        if len(ratios) % 4 == 0:  # A product costs far less than a logarithm.
            ratios = functools.reduce(jnp.multiply, jnp.split(ratios, 4))
        return (other.misfit - self.misfit) / 2 + jnp.log(ratios).sum()


class Solver(ABC):
    """Forms the correction moments, and one linearised update given those.

    It updates only some `entries` of the newest state, and the L-scan carries that to the rest.
    `block` is how many components it takes at a time, from the runs of a `pool` if there is one.
    """

    def __init__(self, model: Model, plan: Plan, block: int, pool: Pool | None = None) -> None:
        self.model, self.plan, self.block, self.pool = model, plan, block, pool
        self.sorts = plan.wide
        """Whether components with few neighbours are updated apart from the rest."""
        self.settings = settings = resolved(model)
        size, literal = len(model.state_names), settings.sigma_points == "unscented"
        dense = plan.solver == "dense" and literal
        self.entries = entries = tuple(range(size)) if dense else plan.footprint.entries
        if settings.update in ("iekf", "ekf"):
            self.rule = tangent(len(entries), settings.precision)
        elif literal:
            self.rule = sigma_points(settings.central_weight, size, len(entries))
        else:
            self.rule = compact(len(entries), settings.precision)

    def values(self, state: Array) -> Array:
        """The footprint's entries, from the solver's."""
        return pick(state, tuple(map(self.entries.index, self.plan.footprint.entries)))

    def signal(self, state: Array, corner: Corner) -> Hidden:
        """h and R in a window, from the solver's entries of a state."""
        return signal_in(self.model, self.plan, self.values(state), corner)

    def moments(self, density: Gaussian, corner: Corner) -> tuple[Hidden, Array]:
        """`signal_moments` in a window."""
        return signal_moments(self.rule, density, lambda x: self.signal(x, corner))

    def exchange(
        self, targets: Targets, known: Hidden | None = None, new: Array | None = None
    ) -> Exchange:
        """Sum the means of all components, or add those that are `new` to the `known` sums."""
        wanted = targets.presence > 0 if new is None else (targets.presence > 0) & new
        totals = nothing(self.model, self.plan.footprint) if known is None else known
        if (pool := self.pool) is None:
            totals, finite = self._summed(targets, wanted, totals)
        else:
            listed = pool.slots((targets._replace(run=pool.run_of(len(wanted))), wanted))
            totals, finite = self._summed(*listed, pool.frames(totals))
            totals, finite = pool.own_frame(totals), pool.own_slots(finite)
        return Exchange(totals, jnp.where(finite, targets.presence, 0), finite)

    def _summed(self, targets: Targets, wanted: Array, totals: Hidden) -> tuple[Hidden, Array]:
        model, plan = self.model, self.plan

        def contribution(slot: Array) -> tuple[Targets, Hidden]:
            target = take(targets, slot)
            own, _ = self.moments(target.density, target.corner)
            return target, bernoulli_mean(target.presence, own)

        def add(carry: tuple[Hidden, Array], slots: Array, used: Array, parts: Any) -> Any:
            (totals, flags), (target, means) = carry, parts
            finite = jax.vmap(_finite)(means)
            keep = functools.partial(masked, used & finite, means)
            means = apart(model, keep) if self.block > 1 else keep()
            totals = paste(model, plan, totals, target.corner, means, target.run)
            return totals, flags.at[slots].set(finite, mode="promise_in_bounds")

        start = totals, jnp.ones_like(wanted)
        return visit(wanted, self.block, contribution, add, start, plan.reversible)

    @abstractmethod
    def localise(
        self, exchange: Exchange, targets: Targets, frame: Array, slot: Array, near: Neighbours
    ) -> Local:
        """What one component sees. The solver may count the covariance of those `near` alone."""

    @abstractmethod
    def update(
        self, local: Local, prior: Gaussian, around: Gaussian
    ) -> tuple[Gaussian, Likelihood, Array]:
        """The posterior (67) to (69) and the likelihood (70), linearised `around` a density.

        That and the posterior are in the coordinates in which the prior is standard normal.
        The third result is KLD(`around` ‖ posterior).
        """

    @abstractmethod
    def likelihood_absent(self, local: Local) -> Likelihood:
        """The likelihood (71) of the frame without the component."""


def _finite(own: Hidden) -> Array:
    """`all_finite`, in one pass over the cells where it can be."""
    return all_finite(own.signal + own.spread if own.signal.shape == own.spread.shape else own)

"""The filter's step with two derivatives other than the exact one. All give the same values.

Under a wrong model the iterations and the exchange can be chaotic. The exact derivative is then
huge and says nothing of where the loss falls, so fitting uses these.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from tiemb_jax._filter.state import Info, State
from tiemb_jax._filter.step import advance, exact_step
from tiemb_jax._maths.pytrees import select
from tiemb_jax._maths.small import cholesky, invert_lower, matmul, matvec
from tiemb_jax._models.model import Model, pick
from tiemb_jax._tuning.beliefs import priors
from tiemb_jax._tuning.sweep import Step

# An update that takes more linearisations than this was not settling.
_SETTLED = 8


def settled_step(
    model: Model, state: State, frame: Array, gap: Array | None, block: int
) -> tuple[State, Info]:
    """The exact derivative, except that none leaves an update that did not settle."""
    after, info = exact_step(model, state, frame, gap, block)
    results = after.components, info.alive, info.mean
    components, alive, mean = select(info.iterations > _SETTLED, stop_gradient(results), results)
    info = dataclasses.replace(info, alive=alive, mean=mean)
    return dataclasses.replace(after, components=components), info


def held_step(
    model: Model, state: State, frame: Array, gap: Array | None, block: int
) -> tuple[State, Info]:
    """The derivative of a Kalman filter in which what each frame says of each target is held.

    The likelihood needs no more, because it is stationary in the frame's own posterior, as in
    expectation maximisation. Nothing passes through the iterations, so it is also quick.
    """
    after, info = advance(*stop_gradient((model, state, frame, gap)), block)
    assert info.survival is not None
    lasting = jnp.log(jnp.maximum(model.motion.survival, 1e-30)) * (1 if gap is None else gap)
    info = dataclasses.replace(info, survival=info.survival * (1 + _change(lasting)))
    prior, _ = priors(Step(info.frame, model, state, info, gap, block))
    shifts = jax.vmap(lambda *densities: _carried(state.plan.footprint.entries, *densities))(
        prior.mean, prior.covariance, info.mean[:, 0], info.covariance[:, 0]
    )
    shifts = select(info.alive > 0, shifts, jax.tree.map(jnp.zeros_like, shifts))
    trajectory = after.components.trajectory
    trajectory = trajectory._replace(
        mean=trajectory.mean.at[:, 0].add(shifts[0]),
        covariance=trajectory.covariance.at[:, 0].add(shifts[1]),
    )
    components = after.components._replace(trajectory=trajectory)
    return dataclasses.replace(after, components=components), info


def _change(value: Array) -> Array:
    """Zero, with the derivative of the value."""
    return value - stop_gradient(value)


def _carried(
    entries: tuple[int, ...], mean: Array, covariance: Array, after: Array, remaining: Array
) -> tuple[Array, Array]:
    """How a posterior's mean and covariance follow its prior's, when `entries` were measured.

    With A = P⁺ P⁻¹, they change by A (dx + dP P⁻¹ (x⁺ - x)) and A dP Aᵀ.
    """
    columns = pick(stop_gradient(covariance), entries)
    whitening = invert_lower(cholesky(pick(columns, entries, axis=0)))
    precision = jnp.nan_to_num(matmul(whitening.T, whitening), posinf=0, neginf=0)
    unit = np.eye(len(mean), dtype=mean.dtype)
    gain = matmul(columns - pick(remaining, entries), precision)
    kept = unit - matmul(gain, jnp.asarray(unit[list(entries)]))
    pull = matvec(precision, pick(after - stop_gradient(mean), entries))
    shift = _change(mean) + matvec(pick(_change(covariance), entries), pull)
    return matvec(kept, shift), matmul(matmul(kept, _change(covariance)), kept.T)

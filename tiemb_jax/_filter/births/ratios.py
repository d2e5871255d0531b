"""The likelihood ratio of one more target at every half cell, for the undetected intensity.

Its errors add up over frames, so skewed noise gets its exact density.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.births.matched import images_of
from tiemb_jax._filter.births.pieces import Template
from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.small import total
from tiemb_jax._models.model import Hidden, Model

# A cell's log ratio is a polynomial with these powers of the share of the peak that reaches it.
_POWERS, _SHARES = (1, 2, 4), (0.3, 0.65, 1.0)
# Beyond this, a log ratio grows only as its logarithm, so that the masses stay finite.
_LARGE = 12.0
# The weights of the nearest and the next cells for a point half way between two.
_BETWEEN = 0.6, -0.1


def likelihood_ratios(
    model: Model, plan: Plan, template: Template, totals: Hidden, frame: Array
) -> Array:
    """For the signal that the plan's bank looks for, given the `totals` of known targets."""
    dimming = 1.0 if plan.bank is None else plan.bank.dimming
    noise, seen = model.noise, ~jnp.isnan(frame)
    mean = noise.mean_of(totals.signal)
    peak = template.signal.ravel()[jnp.abs(template.signal).argmax()]
    values, exact = jnp.where(seen, frame, mean), noise.tails != "gaussian" and noise.has_density

    def ratio(share: float) -> Array:
        own = share * dimming * peak
        if exact:
            spread = own if (spread := noise.spread(own)) is None else spread
            with_it = noise.log_density(values, totals.signal + own, totals.spread + spread)
            logs = with_it - noise.log_density(values, totals.signal, totals.spread)
        else:
            rise = noise.mean_of(totals.signal + own) - mean
            logs = rise * (values - mean - rise / 2) / noise.covariance_of(totals.spread)
        return jnp.where(seen, logs, 0).astype(frame.dtype)

    powers, shares = (_POWERS, _SHARES) if exact else (_POWERS[:2], _SHARES[1:])
    ratios, factors = list(map(ratio, shares)), np.linalg.inv(np.power.outer(shares, powers))
    logs = total(
        images_of(model, plan.reversible).correlate(
            total(float(factor) * own for factor, own in zip(row, ratios, strict=True)),
            (template.signal / peak) ** power,
        )
        for power, row in zip(powers, factors, strict=True)
    )
    for axis, wraps in enumerate(model.geometry.periodic):
        logs = _doubled(logs, axis, wraps)
    logs = jnp.minimum(logs, _LARGE) + 3 * jnp.log1p(jnp.clip(logs - _LARGE, 0, 1e4) / 3)
    found = jnp.exp(jnp.nan_to_num(logs))
    if (blinking := model.signal.blinking) is not None:
        found = (blinking[0] + blinking[1] * found) / blinking.sum()
    return found


def _doubled(image: Array, axis: int, wraps: bool) -> Array:
    """The image with a point half way after each along an axis."""
    image = jnp.moveaxis(image, axis, 0)
    wide = jnp.pad(image, [(1, 2)] + [(0, 0)] * (image.ndim - 1), "wrap" if wraps else "edge")
    between = _BETWEEN[0] * (wide[1:-2] + wide[2:-1]) + _BETWEEN[1] * (wide[:-3] + wide[3:])
    return jnp.moveaxis(jnp.stack([image, between], axis=1).reshape(-1, *image.shape[1:]), 0, axis)

"""The piece of a Poisson birth whose signal lies in a given cell, and a typical such signal.

The frame only chooses which pieces are worth an update, so its evidence is not counted twice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._filter.plan import Plan
from tiemb_jax._maths.small import cholesky, invert_lower, log_diagonal, matmul, matvec
from tiemb_jax._models.footprint import hidden, place_of, places_of, separation, sizes_of, width_of
from tiemb_jax._models.model import Model, own_kinds, pick, position_entries
from tiemb_jax._models.newborn import newborn_moments, spread_newborns
from tiemb_jax._models.protocols import Noise, block_indices

_SEEDS, _NEWTON_STEPS = 128, 6
# A search only approximates the update's likelihood, so it passes on places this far (in log odds)
# below the pruning threshold.
_LENIENCE = 1.0
# The greatest deviation of a piece's log amplitude, and the least share of one far from the usual.
_AMPLITUDE_PIECE, _STRANGERS = 0.4, 0.003


class Piece(NamedTuple):
    """A Gaussian over the whole state, and the share of all births that it holds."""

    mean: Array
    covariance: Array
    share: Array


class Template(NamedTuple):
    """The signal of a typical newborn on the cells around it, and the noise there."""

    signal: Array
    noise: Noise
    share: Array
    """The share of all births in its piece."""


def birth_probability(expected: Array) -> Array:
    """The probability of a target in a piece where so many are expected."""
    return expected / (1 + expected)


def least_evidence(model: Model, expected: Array) -> Array:
    """The log likelihood ratio that such a piece needs to be worth an update."""
    return jnp.log(model.filter.prune_threshold / birth_probability(expected)) - _LENIENCE


class Pieces:
    """Treats a cell as a measurement of where the signal is, good to half of the signal's width."""

    def __init__(self, model: Model, plan: Plan) -> None:
        self.model, self.plan, self.footprint = model, plan, plan.footprint
        self.mean, self.variance = newborn_moments(model, plan.sensor_shape)
        self.deviation = jnp.maximum(width_of(model, self.footprint), 1) / 2
        self.uniform = np.isin(np.arange(len(self.mean)), position_entries(model))
        self.direct = self.footprint.placed_by == "position"
        if not self.direct:
            self.seeds = spread_newborns(model, plan.sensor_shape, _SEEDS)
            self.places = places_of(model, self.footprint, pick(self.seeds, self.footprint.entries))

    def _offset(self, place: Array, cell: Array) -> Array:
        axes = range(len(cell))
        offset = [separation(self.model, self.footprint, a, cell[a] - place[a]) for a in axes]
        return jnp.stack(offset) / self.deviation

    def _newton(self, state: Array, cell: Array) -> tuple[Array, Array, Array]:
        """A Gauss-Newton step to the most probable state. Also its inverse root and its misfit."""

        def offset(x: Array) -> Array:
            return self._offset(
                place_of(self.model, self.footprint, pick(x, self.footprint.entries)), cell
            )

        # In units of the prior's deviations. A uniform position damps the step, but does not pull.
        unit, error = jnp.sqrt(self.variance), offset(state)
        slopes = -jax.jacfwd(offset)(state) * unit[None]
        pull = jnp.where(self.uniform, 0, (self.mean - state) / unit)
        identity, rounding = np.eye(len(unit), dtype=unit.dtype), 8 * jnp.finfo(unit.dtype).eps
        whitening = invert_lower(
            cholesky(matmul(slopes.T, slopes) * (1 + rounding * identity) + identity)
        )
        step = matvec(whitening.T, matvec(whitening, matvec(slopes.T, error) + pull))
        return state + unit * step, whitening, (error**2).sum() + (pull**2).sum()

    def at(self, cell: Array) -> Piece:
        """The piece around a cell, by Laplace's approximation."""
        model = self.model
        if self.direct:
            point = jnp.stack(model.geometry.position(*cell)).astype(cell.dtype)
            entries = np.array(position_entries(model)[: len(point)], np.int32)
            state = self.mean.at[entries].set(point[: len(entries)])
        else:
            distance = jax.vmap(lambda place: (self._offset(place, cell) ** 2).sum())(self.places)
            state = self.seeds[jnp.argmin(jnp.nan_to_num(distance, nan=jnp.inf))]
            if (located := getattr(model.geometry, "located", None)) is not None:
                found = located(model.geometry.position(*cell))
                state = jnp.stack(
                    [found.get(n, own) for n, own in zip(model.state_names, self.mean, strict=True)]
                )
            state = jax.lax.fori_loop(
                0, _NEWTON_STEPS, lambda _, x: self._newton(x, cell)[0], state
            )
        _, whitening, misfit = self._newton(state, cell)
        root = whitening * jnp.sqrt(self.variance)[None]
        share = jnp.exp(log_diagonal(whitening) - misfit / 2)
        return Piece(state, matmul(root.T, root), share)

    def scaled(self, piece: Piece, multiple: Array, precision: Array) -> Piece:
        """The part of a piece whose amplitude is near a measured multiple of the usual one."""
        gain = self.footprint.gain
        usual, size = self.mean[gain], jnp.maximum(abs(multiple), precision**-0.5)
        variance = self.variance[gain] / usual**2
        logarithm = jnp.log(size) * variance / (variance + 1 / (precision * size**2))
        narrowing = 1 / (1 + variance / _AMPLITUDE_PIECE**2)
        share = jnp.exp(-(logarithm**2) * (1 - narrowing) / (2 * variance)) + _STRANGERS
        sign = jnp.where((multiple < 0) & own_kinds(self.model, "signed scale").any(), -1, 1)
        amplitude = sign * usual * jnp.exp(logarithm)
        return Piece(
            piece.mean.at[gain].set(amplitude),
            piece.covariance.at[gain, gain].set(amplitude**2 * variance * narrowing),
            piece.share * share * jnp.sqrt(narrowing),
        )

    def template(self) -> Template:
        """The signal of the piece that is in the middle of those in view."""
        model, plan, footprint, dtype = self.model, self.plan, self.footprint, self.mean.dtype
        assert plan.template is not None
        sizes, radius = np.array(plan.sensor_shape, np.int32), np.array(plan.template, np.int32)
        cell = jnp.asarray(sizes_of(model, footprint) // 2, dtype)
        if not self.direct:
            middle = jnp.nanmedian(jnp.where(self.places > -1, self.places, jnp.nan), axis=0)
            # A radar's grid is in view all over, and the middle of its newborns may be its origin.
            middle = cell if model.geometry.measured else middle
            cell = jnp.round(
                jnp.clip(
                    middle,
                    np.minimum(radius, sizes // 2).astype(dtype),
                    np.maximum(sizes - radius - 1, sizes // 2).astype(dtype),
                )
            )
        piece, centre = self.at(cell), cell.astype(jnp.int32)
        state = (
            piece.mean
            if footprint.gain is None
            else piece.mean.at[footprint.gain].set(self.mean[footprint.gain])
        )
        indices = block_indices(tuple(2 * radius + 1), centre - radius)
        signal = hidden(model, footprint, pick(state, footprint.entries), indices).signal
        noise = jax.tree.map(
            lambda a: jnp.asarray(a)[tuple(centre)] if a.shape == plan.sensor_shape else a,
            model.noise,
        )
        return Template(signal, noise, piece.share)

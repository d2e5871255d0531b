"""Gaussian spots in any of our noises and on any grid, as a camera would see them.

The filter on tiles knows only cameras. It finds the first tracks in cells, and the smoother then
fits those with the model itself.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, as_arrays
from tiemb_jax._models.motion import Brownian, ConstantVelocity
from tiemb_jax._models.noise import GaussianNoise, KNoise, PoissonNoise, RayleighNoise, RiceNoise
from tiemb_jax._models.per_frame import at_frame
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.spot import has_general_form

_NOISES = GaussianNoise, PoissonNoise, RiceNoise, RayleighNoise, KNoise


def is_gaussian(model: Model) -> bool:
    """Whether a model has a Gaussian spot, in one of our noises."""
    return type(model.signal) is GaussianSpot and type(model.noise) in _NOISES


def as_camera(model: Model, shape: tuple[int, ...]) -> Model | None:
    """The nearest model that has a general form, if it `is_gaussian`."""
    if has_general_form(model):
        return model
    if not is_gaussian(model):
        return None
    prior = Prior.of_gaussians(at_frame(model, 0), shape)
    with precision_of(model), jax.core.eval_context():
        parts: dict[str, Any] = _in_gaussian_noise(prior.model) | {"per_frame": None}
        parts |= _in_cells(prior) if prior.grid.measured else {}
    grid = Grid(spacing=prior.grid.spacing, first_centre=prior.grid.first_centre)
    return as_arrays(dataclasses.replace(prior.model, geometry=grid, **parts))


def _in_gaussian_noise(model: Model) -> dict[str, Any]:
    """A spot whose peak is what the usual one adds to the mean, and the noise of an empty frame."""
    signal: Any = model.signal
    noise = jax.tree.map(np.median, model.noise)
    zero = 0 * signal.amplitude
    share = float((noise.mean_of(signal.amplitude) - noise.mean_of(zero)) / signal.amplitude)
    sizes = {k: vars(signal)[k] for k in ("amplitude", "amplitude_spread", "amplitude_drift")}
    signal = dataclasses.replace(
        signal, **{key: share * own for key, own in sizes.items() if own is not None}
    )
    sigma, mismatch = float(noise.covariance_of(zero)) ** 0.5, getattr(noise, "mismatch", 0.0)
    return {"signal": signal, "noise": GaussianNoise(sigma=sigma, mismatch=mismatch)}


def _in_cells(prior: Prior) -> dict[str, Any]:
    """A motion along a radar's axes that takes as many widths in a period, and its births."""
    model, rank = prior.model, prior.rank
    widths, period = prior.widths[::-1] * np.abs(prior.grid.spacing), model.motion.period
    chance, velocity = ((own / prior.lengths**2).max() * widths**2 for own in prior.strays)
    shared = {"dimensions": rank, "survival": model.motion.survival, "period": period}
    birth = DataBirth(rate=prior.birth.rate, initial=prior.count, depth=prior.birth.depth)
    if type(model.motion) is not ConstantVelocity:
        motion = Brownian(intensity=(chance + velocity) / period, **shared)
        return {"motion": motion, "birth": birth}
    variance = np.column_stack([widths**2, velocity / period**2]).ravel()
    return {
        "motion": ConstantVelocity(intensity=3 * chance / period**3, **shared),
        "birth": dataclasses.replace(birth, variance=variance),
    }

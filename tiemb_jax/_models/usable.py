"""Turning off the keys of a model that its other parts rule out."""

import dataclasses
from typing import Any

from tiemb_jax._errors import InputError
from tiemb_jax._models.birth import DataBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, position_entries
from tiemb_jax._models.noise import GaussianNoise, KNoise, RayleighNoise, RiceNoise
from tiemb_jax._models.radar import PLATFORM, RadarGrid
from tiemb_jax._models.settings import unsettled
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._models.table import TabulatedSpot

_CONDITIONAL = {
    "background": ("follow", "register", "carried", "compress", "measure_noise"),
    "filter": ("false_share", "settle", "max_gap", "max_jump"),
}


def with_usable_scene(model: Model) -> Model:
    """The model without those keys of the scene, decoys and settling that its other parts rule out.

    An estimated model has them, and must still serve once its method, noise or filter is changed.
    """
    background, noise, grid = model.background, model.noise, model.geometry
    kernel = background.whitening
    if kernel is not None and (kernel.ndim != grid.rank or not all(n % 2 for n in kernel.shape)):
        raise InputError(f"background.whitening needs {grid.rank} axes, each of odd length.")
    spots = isinstance(grid, Grid) and isinstance(model.signal, GaussianSpot | TabulatedSpot)
    follow = background.follow and spots and background.method in ("auto", "static")
    follow = follow and background.growth is None
    compress = (
        background.compress
        and spots
        and background.method == "none"
        and isinstance(noise, GaussianNoise)
    )
    if isinstance(noise, RiceNoise | RayleighNoise | KNoise):
        measurable = spots and background.method == "none"
    else:
        additive = isinstance(noise, GaussianNoise) or getattr(noise, "subtracted", False)
        measurable = follow and additive
    register = follow and background.register and not grid.measured
    background = dataclasses.replace(
        background,
        follow=follow,
        register=register,
        carried=register and background.carried,
        compress=compress,
        measure_noise=measurable and background.measure_noise,
    )
    settings = model.filter
    if not spots or model.birth.poisson() is None or not settings.revisable:
        settings = dataclasses.replace(settings, false_share=None)
    plain = model.motion.region is None and not model.per_frame
    settings = dataclasses.replace(settings, settle=settings.settle and plain and can_smooth(model))
    settings = settings if settings.settle else unsettled(settings)
    return dataclasses.replace(model, background=background, filter=settings)


def ignored_keys(given: Any, usable: Model) -> str:
    """A sentence that names the keys which `with_usable_scene` turned off, if there are any."""

    def is_set(model: Any, section: str, name: str) -> bool:
        return (value := getattr(getattr(model, section), name)) is not None and value is not False

    keys = [
        f"{section}.{name}"
        for section, names in _CONDITIONAL.items()
        for name in names
        if is_set(given, section, name) and not is_set(usable, section, name)
    ]
    return f"The model's other parts rule out {', '.join(keys)}: no effect." if keys else ""


def can_smooth(model: Model) -> bool:
    """Whether the smoother takes a model's geometry, motion and settings."""
    motion, birth, grid = model.motion, model.birth, model.geometry
    return (
        type(grid) in (Grid, RadarGrid)
        and type(birth) is DataBirth
        and model.noise.cellwise
        and (bool(grid.measured) or len(position_entries(model)) == grid.rank)
        and motion.survival_factor is None
        and all(
            key.startswith(("noise.", "background.", *PLATFORM)) for key in model.per_frame or ()
        )
        and model.filter.keeps_ended
        and model.filter.revisable
        and model.filter.smooth is not False
    )

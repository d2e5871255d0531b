"""How many points the search for births tries, where no template serves."""

import math

import numpy as np

from tiemb_jax._errors import InputError
from tiemb_jax._filter.births.lattice import LATTICE_DEVIATIONS
from tiemb_jax._models.footprint import (
    Footprint,
)
from tiemb_jax._models.model import Model, position_entries
from tiemb_jax._models.newborn import (
    birth_box,
    newborn_moments,
)
from tiemb_jax._models.probe import entry_scales

# Each point costs a window in every frame, so a search of more would seem to hang.
MOST_LATTICE_POINTS = 1_000_000


def lattice_for(models: list[Model], footprint: Footprint) -> tuple[int, ...]:
    """The points along each entry that the signal reads, enough for all of the models."""
    lattice = np.max([_lattice_points(model, footprint) for model in models], axis=0)
    if (points := math.prod(lattice.tolist())) > MOST_LATTICE_POINTS:
        names = ", ".join(models[0].state_names[entry] for entry in footprint.entries)
        raise InputError(
            f"The search for births would try {points:,.0f} values of {names} in each frame. Raise "
            "birth.resolution, shrink motion.region, or narrow birth.speed or birth.variance."
        )
    return tuple(int(points) for points in lattice)


def _lattice_points(model: Model, footprint: Footprint) -> np.ndarray:
    """Positions are half a width apart. Other entries are a width apart, and include the mean."""
    birth, entries, positions = model.birth.poisson(), footprint.entries, position_entries(model)
    assert birth is not None
    low, high = map(np.asarray, birth_box(model, footprint.shape))
    if np.any(high <= low):
        raise InputError("The sensors span no area to search for births. Set motion.region.")
    stated = birth.resolution
    if stated is None and (scale := model.signal.length_scale(model.geometry)) is not None:
        stated = scale / 2
    scales = np.full(len(entries), np.inf)
    if stated is None or set(entries) - {*positions, footprint.gain}:
        scales = np.nan_to_num(entry_scales(model, footprint), nan=np.inf)
    deviation = np.sqrt(newborn_moments(model, footprint.shape)[1])[list(entries)]
    points = 1 + 2 * np.floor(LATTICE_DEVIATIONS * deviation / scales + 0.5)
    points[[entry == footprint.gain for entry in entries]] = 1
    places = list(map(entries.index, positions))
    points[places] = np.ceil(
        (high - low) / (scales[places] / 2 if stated is None else np.asarray(stated))
    )
    return np.maximum(points, 1)

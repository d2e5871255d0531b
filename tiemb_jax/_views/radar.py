"""Tracks in a radar's own axes, so that they lie over its frames."""

import numpy as np

from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.model import Model
from tiemb_jax._models.radar import RadarGrid
from tiemb_jax._pipeline.planning import on_frames


def in_own_axes(model: Model | None, shape: tuple[int, ...], states: Tracks) -> Tracks:
    """The states with the coordinates of a radar's columns and rows as x and y, if it is one."""
    if model is None or not isinstance(model.geometry, RadarGrid):
        return states
    model, columns = on_frames(model, shape), states.to_dict()
    grid = grid_of(model, states["frame"])
    if lacking := set(grid.measured) - set(columns):
        # A table of positions alone has no place along the Doppler axis but that of rest.
        columns |= dict.fromkeys(lacking, np.zeros(len(states)))
    places = grid.first_centre + grid.spacing * cells_of(grid, columns)[:, ::-1]
    kept = {n: own for n, own in columns.items() if not n.startswith(("sigma_", "correlation"))}
    return Tracks(kept | dict(zip("xyz", places.T, strict=False)))

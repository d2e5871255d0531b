"""From the rows of a table to spots, and from settled tracks back to rows."""

from typing import Any

import numpy as np
from scipy import special

from tiemb_jax._background.coordinates import cells_of
from tiemb_jax._files.tracks import Tracks, in_order, joined
from tiemb_jax._models.model import Model
from tiemb_jax._models.protocols import AXES
from tiemb_jax._settling.light import brightness_of, peaks_of
from tiemb_jax._settling.link import Chains
from tiemb_jax._settling.models import motion_scale, used_modes
from tiemb_jax._settling.population import SIZE, Population
from tiemb_jax._settling.spots import Spots

END_ODDS = "end_odds"
"""A column that the user does not get: see `Chains.end_odds`."""


def spots_of(model: Model, population: Population, table: Tracks, first: int) -> Spots:
    """The lit rows of a table as spots, in footage that begins at frame `first`."""
    grid: Any = model.geometry
    table = table[table["dark"] < 0.5] if "dark" in table.columns else table
    columns, count = table.to_dict(), len(table)
    usual = peaks_of(population.mean, grid.rank) * np.full(count, population.signs[0])
    peak = (
        columns["amplitude"] * (getattr(model.signal, "sign", 1) or 1)
        if "amplitude" in columns
        else usual
    )
    width = np.full(count, population.width)
    if "width" in columns:
        width = np.maximum(columns["width"] / motion_scale(model)[1], population.width / 2)
    brightness = brightness_of(np.maximum(np.abs(peak), 0.01 * np.abs(usual)), width, grid.rank)
    values = np.column_stack([cells_of(grid, table), brightness, np.log(width)])
    sign = np.where(peak < 0, -1, 1) if len(population.signs) > 1 else np.sign(usual).astype(int)
    return Spots.guessed(population, table["frame"] - first, table["track"], sign, values)


def table_of(model: Model, chains: Chains, first: int) -> Tracks:
    """The rows of settled tracks, in the coordinates of the filter."""
    spots, (off, on) = chains.spots, chains.population.blinking
    rows = np.arange(len(spots.frame))
    parts = [_rows(model, chains, rows, spots.frame)]
    # Sites that are mostly dark only flash, and a row for every frame would bury the flashes.
    if off < on:
        gaps = np.where(chains.after < 0, 1, spots.frame[chains.after] - spots.frame)
        rows, steps = np.nonzero(np.arange(1, gaps.max(initial=1)) < gaps[:, None])
        parts.append(_rows(model, chains, rows, spots.frame[rows] + 1 + steps))
    columns = joined(parts).to_dict()
    kept = {n: v.astype(model.filter.precision) for n, v in columns.items() if v.dtype.kind == "f"}
    return in_order(Tracks(columns | kept | {"frame": columns["frame"] + first}))


def _rows(model: Model, chains: Chains, rows: np.ndarray, frames: np.ndarray) -> Tracks:
    """The rows of some spots, or those of their targets in later frames in which they are dark."""
    grid: Any = model.geometry
    footage, spots, rank = chains.footage, chains.spots.rows(rows), grid.rank
    lit = frames == spots.frame
    place, variance = spots.places, spots.variance[:, :rank]
    if lit.all():
        nothing = np.zeros(len(rows))
        meeting = chains.around(rows)
    else:
        meeting = chains.between(frames, place, rows, chains.after[rows])
        (place, variance), nothing = chains.placed(frames, meeting), np.full(len(rows), np.nan)

    def named(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
        return {prefix + axis: own for axis, own in zip(AXES, values.T, strict=False)}

    def position(cells: np.ndarray) -> np.ndarray:
        return grid.first_centre + grid.spacing * (cells - footage.origins[frames])[:, ::-1]

    def deviation(variance: np.ndarray) -> np.ndarray:
        return np.abs(grid.spacing) * np.sqrt(variance)[:, ::-1]

    columns = {"track": spots.track, "frame": frames} | named("", position(place))
    if "vx" in model.state_names:
        moving = meeting.modes * np.isfinite(chains.population.movement.acceleration)
        velocity = (moving[..., None] * meeting.means[:, 1]).sum(axis=1) * footage.scale
        columns |= named("v", velocity[:, ::-1] * grid.spacing / model.motion.period)
    columns |= named("sigma_", deviation(variance))
    columns["existence"] = special.expit(chains.odds()[rows])
    sign = spots.sign if len(chains.population.signs) > 1 else 1
    columns["width"] = np.exp(spots.traits[:, SIZE]) * motion_scale(model)[1]
    columns["amplitude"] = sign * lit * peaks_of(spots.traits, rank)
    if rank > 1:
        columns["correlation"] = spots.correlation * lit * np.sign(grid.spacing[:2].prod())
    cells = np.clip(np.rint(place), 0, np.array(footage.frames.shape[1:]) - 1).astype(int)
    columns["observed"] = np.where(
        lit, spots.observed, np.isfinite(footage.variance[frames, *cells.T])
    )
    columns |= named("measured_", position(spots.measured[:, :rank]) + nothing[:, None])
    columns |= named("measured_sigma_", deviation(spots.error[:, :rank]) + nothing[:, None])
    columns["dark"] = ~lit * (columns["observed"] > 0) * 1.0
    if names := model.motion.mode_names:
        modes = np.zeros((len(rows), len(names)))
        modes[:, used_modes(model)] = meeting.modes
        columns |= {f"p_{name}": own for name, own in zip(names, modes.T, strict=True)}
    ends = np.where(lit, chains.end_odds()[rows], -np.inf)
    return Tracks(columns | {"evidence": chains.evidence()[rows], END_ODDS: ends})

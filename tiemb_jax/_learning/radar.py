"""What is particular to a radar: how to read its values, and motion on its grid."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from tiemb_jax._background.statistics import quantiles
from tiemb_jax._files.model_keys import Document
from tiemb_jax._learning.known import Known
from tiemb_jax._maths.readout import sampled
from tiemb_jax._models.radar import RadarGrid

# Velocities are taken over so many frames.
_LAG = 4
# Between the deciles of the decibels of Rayleigh noise and its median.
_BELOW, _ABOVE = 8.18, 5.21


class Sightings(NamedTuple):
    """Targets in cells. `after` is the row of each one's next sighting, or -1."""

    frame: np.ndarray
    places: np.ndarray
    after: np.ndarray
    weights: np.ndarray
    shape: tuple[int, ...]


def decibel_of(frames: np.ndarray, *, radar: bool) -> float | None:
    """The step of the values for one decibel, if they spread as logarithms of magnitudes do.

    A radar's values that are not magnitudes are taken for logarithms in any case.
    """
    some = sampled(frames)
    low, middle, high = np.nanquantile(some - quantiles(some.T, [0.5]), [0.1, 0.5, 0.9])
    skewed = (
        0.55 < (high - middle) / (middle - low + 1e-30) < 0.75
        and 0.8 < (middle - low) / _BELOW < 1.25
    )
    symmetric = 0.85 < (high - middle) / (middle - low + 1e-30) < 1.15 and np.nanmin(some) < 0
    return float(high - low) / (_BELOW + _ABOVE) if skewed or (radar and not symmetric) else None


def on_grid(document: Document, spots: Sightings | None, known: Known) -> Document:
    """The document of targets that were learnt in cells, with their motion in the radar's space."""
    grid = known.model.geometry
    assert isinstance(grid, RadarGrid)
    motion: Document = {"model": "constant-velocity", "survival": document["motion"]["survival"]}
    motion |= {"dimensions": grid.dimensions}
    birth = {key: document["birth"][key] for key in ("rate", "initial")}
    document = document | {"grid": {"kind": grid.kind}, "motion": motion, "birth": birth}
    cell, period = abs(float(grid.spacing[grid.axes.index("range")])), known.period
    if spots is None:
        motion["intensity"] = 0.01 * cell**2 / period**3
        return document
    rows = [np.arange(len(spots.frame))]
    for _ in range(2 * _LAG):
        rows.append(np.where(rows[-1] < 0, -1, spots.after[rows[-1]]))
    lag = next((lag for lag in (_LAG, 2, 1) if np.sum(rows[2 * lag] >= 0) > 2), 0)
    # Three sightings of a track, which are equally far apart.
    three = np.array([rows[0], rows[lag], rows[2 * lag]])[:, rows[2 * lag] >= 0]
    cells, time = spots.places[three][..., ::-1], np.maximum(np.diff(spots.frame[three], axis=0), 1)
    weights = spots.weights[three[1]]
    if "range rate" in grid.axes:
        cell_rate = abs(float(grid.spacing[1]))
        grid, period = _coupled(grid, cells, time, weights, spots.shape[-2], known)
        document["grid"] |= {"spacing": grid.spacing, "first_centre": grid.first_centre}
        if "width" in document["signal"]:
            width = document["signal"]["width"] * np.ones(grid.rank)
            width[1] *= abs(float(grid.spacing[1])) / cell_rate
            document["signal"] = document["signal"] | {"width": width}
        motion |= {} if period == 1 else {"period": period}
    state = grid.located(np.moveaxis(grid.first_centre + grid.spacing * cells, 2, 0))
    time, places = time * period, np.stack([state[name] for name in "xy"[: grid.dimensions]])
    speeds = np.diff(places, axis=1) / time

    def mean(squares: np.ndarray) -> float:
        return float(np.average(squares.reshape(-1, len(weights)).mean(axis=0), weights=weights))

    intensity, jitter = 1.5 * mean(np.diff(speeds, axis=1) ** 2 / time.mean(axis=0)), 0.0
    if grid.dimensions == 1:
        rates, fold = state["vx"], abs(float(grid.spacing[1])) * spots.shape[-2]
        intensity = mean(np.diff(rates, axis=0) ** 2 / time)
        unexplained = (speeds[0] - (rates[1:] + rates[:-1]) / 2 + fold / 2) % fold - fold / 2
        jitter = mean(unexplained**2 * time)
    else:
        birth["speed"] = max(1.2 * math.sqrt(mean(speeds**2)), 0.1 * cell / period)
    motion["intensity"] = max(intensity, 1e-5 * cell**2 / period**3)
    if (
        jitter * period > (0.3 * cell) ** 2
        and known.motion is None
        and "motion.intensity" not in known
    ):
        # The strongest part of a large target moves about on it, which its Doppler does not show.
        motion |= {
            "model": "switching",
            "shares": [0, 0, 0, 1],
            "switching": 0,
            "speed": fold / 12**0.5,
        }
        motion |= {
            "acceleration": [0, motion["intensity"]],
            "jitter": [0, jitter],
            "intensity": jitter,
        }
    return document


def _coupled(
    grid: RadarGrid,
    cells: np.ndarray,
    time: np.ndarray,
    weights: np.ndarray,
    rows: int,
    known: Known,
) -> tuple[RadarGrid, float]:
    """The grid and the period, with what the user left open set so that rates match the ranges."""
    walk = grid.spacing[0] * (cells[2, :, 0] - cells[0, :, 0]) / time.sum(axis=0)
    spacing, first, row = grid.spacing.copy(), grid.first_centre.copy(), cells[..., 1].mean(axis=0)

    def fit(rates: np.ndarray) -> tuple[float, float]:
        """The misfit and the factor. A median passes over targets whose rates are folded."""
        ratios, shares = walk / np.where(rates, rates, 1), weights * np.abs(rates)
        order = np.argsort(ratios)
        factor = ratios[order][np.searchsorted(np.cumsum(shares[order]), shares.sum() / 2)]
        return float(weights @ np.abs(walk - factor * rates)), float(factor)

    if "grid.first_centre" not in known:
        # Zero is the middle row, or the first if the spectrum was not shifted.
        zero = min((rows // 2, 0), key=lambda own: fit((row - own + rows / 2) % rows - rows / 2)[0])
        first[1] = -spacing[1] * zero
    rates = first[1] + spacing[1] * row
    rates = (
        rates
        if "grid.first_centre" in known
        else (rates / spacing[1] + rows / 2) % rows * spacing[1] - rows / 2 * spacing[1]
    )
    factor, period = fit(rates)[1], known.period
    if not {"grid.spacing", "grid.first_centre"} & set(known.changes):
        factor = math.copysign(max(abs(factor), 1e-3 / rows), factor) / period
        spacing[1], first[1] = spacing[1] * factor, first[1] * factor
    elif "motion.period" not in known and factor > 0 and abs(math.log(factor)) > 0.2:
        period = factor
    return dataclasses.replace(grid, spacing=spacing, first_centre=first), period

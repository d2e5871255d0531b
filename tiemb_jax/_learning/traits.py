"""How spots look, from fitted ones: their traits, their halo, and the noise of their light."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._models.profile import HALO_RADII, shells
from tiemb_jax._smoother.chains import Smoothed
from tiemb_jax._smoother.drawing import images
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.spot import (
    BRIGHTNESS,
    FLATNESS,
    LEAST_DRIFT,
    LEAST_FLICKER,
    LEAST_MISMATCH,
    LEAST_SPREAD,
    SIZE,
    in_widths,
    peaks_of,
)

SURE = 4.0
"""A term stays in the model if it is so many standard errors from having no effect."""

# In frames: changes over this lag, beside those over one, tell drift from flicker.
_LAG = 4
# The spots that light is measured on, to about 5% of one's error, and the cells taken at once.
_MOST_SPOTS, _VALUES = 400, 1 << 16
# A halo is left out if it is below this share of the peak, or of the noise around bright spots.
_FAINTEST_HALO = 0.003, 0.3


def scatter(offsets: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The variance of offsets beyond their errors', and its standard error. Strays count little."""
    if len(offsets) < 3:
        return 0.0, np.inf
    variance = float(np.quantile(offsets**2, 0.75))
    for _ in range(12):
        total = errors + max(variance, 0) + 0.2 * np.median(errors)
        excess = np.minimum(offsets**2, 9 * total) - errors
        variance = float(np.average(excess, weights=total**-2))
    return variance, float(np.sum(total**-2) / 2) ** -0.5


def _sure(value: float, error: float, least: float) -> float:
    return max(value, least) if value > SURE * error else least


def refitted_traits(tracks: Smoothed) -> Prior:
    """The mean of each trait, and its variance between targets, over time and in single frames."""
    _, prior, states = tracks[:3]
    mean, spread, drift, flicker, _ = map(np.array, prior.traits)
    rows, measured = np.arange(len(states.frame)), states.measured.copy()
    lagged = [np.minimum(rows + lag, rows[-1]) for lag in (1, _LAG)]
    lagged = [
        np.where((states.track[own] == states.track) & (own == rows + lag), own, -1)
        for own, lag in zip(lagged, (1, _LAG), strict=True)
    ]
    # A dim spot looks brightest and sharpest where it was fitted, and may not be just there.
    unsure = tracks.posterior.variance[:, ::2] / prior.grid.spacing**2
    blur = np.mean(unsure / prior.widths[::-1] ** 2, axis=1) / prior.scales(states.traits)[0] ** 2
    measured[:, [BRIGHTNESS, SIZE]] += np.minimum(blur, 0.3)[:, None] * [-prior.rank / 4, 1 / 2]
    for trait in range(len(mean)):
        values, errors = measured[:, trait], states.error[:, trait]
        # Noise sharpens the edges of a dim spot.
        known = errors < (0.15 if trait == FLATNESS else prior.traits.range[trait]) ** 2
        if known.sum() < 3:
            continue
        own, error = values[known], errors[known]
        mean[trait] = np.quantile(own, 0.5, weights=1 / (error + 0.1), method="inverted_cdf")
        total, doubt = scatter(own - mean[trait], error)
        weights = 1 / (error + max(total, 0) + np.median(error))
        limit = 2.5 * weights**-0.5
        mean[trait] += np.average(np.clip(own - mean[trait], -limit, limit), weights=weights)
        if trait > SIZE:
            flicker[trait] = _sure(total, doubt, LEAST_FLICKER[trait])
            mean[trait] *= abs(mean[trait]) > max(SURE * weights.sum() ** -0.5, 0.03)
            continue
        changes = []
        for rows in lagged:
            both = known & (rows >= 0) & known[rows]
            changes.append(scatter((values[rows] - values)[both], (errors[rows] + errors)[both]))
        (near, near_doubt), (far, far_doubt) = changes
        gained = _sure(far - max(near, 0), np.hypot(near_doubt, far_doubt), 0) / (_LAG - 1)
        drift[trait] = max(gained, LEAST_DRIFT[trait])
        flicker[trait] = _sure((near - gained) / 2, near_doubt / 2, LEAST_FLICKER[trait])
        spread[trait] = _sure(total - flicker[trait], doubt, LEAST_SPREAD[trait])
        # A slow change, such as bleaching, may take a target across the population's range.
        drift[trait] = max(drift[trait], min(spread[trait], 0.1) / 100)
    mean[FLATNESS] = np.clip(mean[FLATNESS], -0.5, 1.5)
    numbers = {"mean": mean, "spread": spread, "drift": drift, "flicker": flicker}
    return prior.changed({f"signal.{key}": own for key, own in numbers.items()})


class Patches(NamedTuple):
    """A block of cells around each of some states. Arrays are [states, cells]."""

    rows: np.ndarray
    squares: np.ndarray
    """Of each cell's distance from its state, in widths."""
    cells: np.ndarray
    """Indices into the flattened frames."""
    inside: np.ndarray
    shape: tuple[int, ...]


def patches(tracks: Smoothed, rows: np.ndarray, reach: float) -> Iterator[Patches]:
    """Blocks that reach some usual widths from some states, a few at a time."""
    span, prior, states = tracks[:3]
    most = np.minimum(prior.shape, _VALUES ** (1 / prior.rank) // 2.5)
    radius = np.minimum(np.ceil(reach * prior.widths), most).astype(int)
    offsets = np.indices(2 * radius + 1).reshape(prior.rank, 1, -1) - radius[:, None, None]
    places, sizes = span.cells(prior, states).T, np.array(prior.shape)[:, None, None]
    for own in np.array_split(rows, 1 + len(rows) * offsets[0].size // _VALUES):
        cells = np.rint(places[:, own, None]).astype(int) + offsets
        away = list((cells - places[:, own, None]).astype(np.float32)[::-1])
        traits = states.traits[own].T[..., None].astype(np.float32)
        squares: Any = sum(side**2 for side in in_widths(traits, away, np))
        index = np.ravel_multi_index((states.frame[own, None], *cells), span.frames.shape, "clip")
        inside = ((cells >= 0) & (cells < sizes)).all(axis=0)
        yield Patches(own, squares, index, inside, tuple(2 * radius + 1))


def refitted_light(tracks: Smoothed) -> Prior:
    """The halo, and the noise that grows with the light, from what the states leave."""
    span, prior, states = tracks[:3]
    model: Any = prior.model
    rank, peaks = prior.rank, states.sign * peaks_of(states.traits, prior.rank)
    image, most = images(span, prior, states).ravel(), _MOST_SPOTS // 4 ** max(rank - 2, 0)
    rows = np.arange(len(states.frame))[:: 1 + len(states.frame) // most]
    gram, pull, rough, smooth = np.zeros((3, 3)), np.zeros(3), [], []
    for own, squares, index, inside, shape in patches(tracks, rows, HALO_RADII[-1] + 1):
        under = image[index]
        left = span.frames.flat[index] - under
        variance = np.where(inside & ~np.isnan(left), span.deviation.flat[index] ** 2, np.inf)
        added = np.abs(under) * (model.noise.shot + model.noise.mismatch**2 * np.abs(under))
        weight, left = (variance + added) ** -0.5, np.nan_to_num(left)
        rings = np.stack(shells(squares, np), axis=1) * (peaks[own, None] * weight)[:, None]
        gram += (rings @ rings.mT).sum(axis=0)
        pull += (rings @ np.clip(left * weight, -5, 5)[..., None]).sum(axis=0)[:, 0]
        near = np.where(np.isfinite(variance) & (squares < 9), left, np.nan).reshape(-1, *shape)
        rough.append(_roughness(near, *(a.reshape(near.shape) for a in (under, variance))))
        alike = np.where(np.isfinite(variance), left, np.nan).reshape(near.shape)
        alike, inner = alike[:, 1:] * alike[:, :-1], ~np.isnan(near[:, 1:])
        # Noise that is smooth by itself is so beyond the spot too.
        outer = np.where(inner, np.nan, alike).reshape(len(own), -1)
        counts = np.maximum(np.sum(~np.isnan(outer), axis=1), 1)
        alike -= (np.nansum(outer, axis=1) / counts).reshape(-1, *[1] * rank)
        alike = np.nansum(alike * inner, axis=tuple(range(1, near.ndim)))
        smooth.append(np.stack([alike, np.sum(under**2 * (squares < 9), axis=1) + 1e-30]))
    covariance = np.linalg.inv(gram + np.eye(3))
    halo = model.signal.halo + covariance @ pull
    heights = np.abs(peaks) / tracks.noise()
    faintest = max(_FAINTEST_HALO[0], _FAINTEST_HALO[1] / np.quantile(heights, 0.9))
    shown = np.abs(halo) > np.maximum(2 * SURE * np.sqrt(np.diag(covariance)), faintest)
    alike, energy = np.concatenate(smooth, axis=1)
    share = np.quantile(alike / energy, 0.5, weights=energy**0.5, method="inverted_cdf")
    # An error of the shape is shared by a spot's cells, so it misleads as more white noise would.
    sharing = (1.5 * prior.width) ** rank + 1
    squares, lights, variances = np.concatenate(rough, axis=1)
    return prior.changed(
        {
            "signal.halo": halo * shown.any(),
            "noise.shot": _shot(squares, lights, variances, np.median(np.abs(peaks))),
            "noise.mismatch": np.clip(max(share * sharing, 0) ** 0.5, LEAST_MISMATCH, 0.5),
        }
    )


def _roughness(left: np.ndarray, light: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The squares of the finest detail, with the light and the empty frame's variance there."""
    parts = np.stack([np.abs(light), variance])
    for axis in range(2, parts.ndim):
        parts = (np.delete(parts, 0, axis) + np.delete(parts, -1, axis)) / 2
        left = np.diff(left, axis=axis - 1) / 2**0.5
    squares = left**2
    return np.concatenate([squares[None], parts])[:, ~np.isnan(squares)]


def _shot(squares: np.ndarray, light: np.ndarray, variance: np.ndarray, peak: float) -> float:
    """The variance that a unit of light adds."""
    if len(squares) < 20:
        return 0.0
    terms, law = (
        np.stack([variance, light]).astype(float),
        np.array([1, np.median(variance) / peak]),
    )
    for _ in range(6):
        total = np.maximum(law, [0.1, 0]) @ terms
        covariance = np.linalg.pinv((terms / total) @ (terms / total).T)
        law = covariance @ (terms / total) @ np.minimum(squares / total, 16)
    # Neighbouring differences share cells, which doubles the variance of a mean of squares.
    return _sure(float(law[1]), 2 * max(covariance[1, 1], 0) ** 0.5, 0.0)

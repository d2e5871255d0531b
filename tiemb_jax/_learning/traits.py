"""How spots look, from fitted ones: their traits, their halo, and the noise of their light."""

import numpy as np

from tiemb_jax._background.background import mean_image
from tiemb_jax._background.images import mixed_difference
from tiemb_jax._models.profile import HALO_RADII, shells
from tiemb_jax._settling.fit import cell_noise
from tiemb_jax._settling.light import Light, noise_at, peaks_of
from tiemb_jax._settling.link import Chains
from tiemb_jax._settling.population import FLATNESS, LASTING, LEAST, Population
from tiemb_jax._settling.spots import UNKNOWN

SURE = 4.0
"""A term stays in the model if it is so many standard errors from having no effect."""

_LAG = 4
_MOST_SPOTS = 400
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


def refitted_traits(chains: Chains) -> Population:
    """The mean of each trait, and its variance between targets, over time and in single frames."""
    population, spots, rank = chains.population, chains.spots, chains.spots.rank
    mean, spread = population.mean.copy(), population.spread.copy()
    drift, flicker = population.drift.copy(), population.flicker.copy()
    later = np.arange(len(spots.frame))
    lagged = [later := np.append(chains.after, -1)[later] for _ in range(_LAG)]
    for trait in range(len(mean)):
        values, errors = spots.measured[:, rank + trait], spots.error[:, rank + trait]
        # Noise sharpens the edges of a dim spot.
        known = errors < (0.15**2 if trait == FLATNESS else UNKNOWN / 2)
        if known.sum() < 3:
            continue
        own, error = values[known], errors[known]
        mean[trait] = np.quantile(own, 0.5, weights=1 / (error + 0.1), method="inverted_cdf")
        total, doubt = scatter(own - mean[trait], error)
        weights = 1 / (error + max(total, 0) + np.median(error))
        limit = 2.5 * weights**-0.5
        mean[trait] += np.average(np.clip(own - mean[trait], -limit, limit), weights=weights)
        if trait >= LASTING:
            flicker[trait] = _sure(total, doubt, LEAST.flicker[trait])
            mean[trait] *= abs(mean[trait]) > max(SURE * weights.sum() ** -0.5, 0.03)
            continue
        changes = []
        for rows in (lagged[0], lagged[-1]):
            both = known & (rows >= 0) & known[rows]
            changes.append(scatter((values[rows] - values)[both], (errors[rows] + errors)[both]))
        (near, near_doubt), (far, far_doubt) = changes
        gained = _sure(far - max(near, 0), np.hypot(near_doubt, far_doubt), 0) / (_LAG - 1)
        drift[trait] = max(gained, LEAST.drift[trait])
        flicker[trait] = _sure((near - gained) / 2, near_doubt / 2, LEAST.flicker[trait])
        spread[trait] = _sure(total - flicker[trait], doubt, LEAST.spread[trait])
        # A slow change, such as bleaching, may take a target across the population's range.
        drift[trait] = max(drift[trait], min(spread[trait], 0.1) / 100)
    mean[FLATNESS] = np.clip(mean[FLATNESS], -0.5, 1.5)
    return population._replace(mean=mean, spread=spread, drift=drift, flicker=flicker)


def refitted_light(chains: Chains) -> Population:
    """The halo, and the noise that grows with the light, from what the fitted spots leave."""
    (footage, population, spots), rank = chains[:3], chains.spots.rank
    light = Light(footage, spots, population.halo)
    image, most = light.image().ravel(), _MOST_SPOTS // 4 ** max(rank - 2, 0)
    rows = np.arange(len(spots.frame))[:: 1 + len(spots.frame) // most]
    gram, pull, rough, smooth = np.zeros((3, 3)), np.zeros(3), [], []
    for own, cells, index, inside, shape in light.patches(rows, HALO_RADII[-1] + 1):
        squares, under = light.offsets(own, cells)[1], image[index]
        variance = np.where(inside, footage.variance.ravel()[index], np.inf)
        weight = cell_noise(population, variance, under) ** -0.5
        left = footage.frames.ravel()[index] - under
        rings = np.stack(shells(squares, np), axis=1) * (light.peaks[own, None] * weight)[:, None]
        gram += (rings @ rings.mT).sum(axis=0)
        pull += (rings @ np.clip(left * weight, -5, 5)[..., None]).sum(axis=0)[:, 0]
        near = np.where(np.isfinite(variance) & (squares < 9), left, np.nan).reshape(-1, *shape)
        rough.append(_roughness(near, *(a.reshape(near.shape) for a in (under, variance))))
        alike = np.where(np.isfinite(variance), left, np.nan).reshape(near.shape)
        alike, inner = alike[:, 1:] * alike[:, :-1], ~np.isnan(near[:, 1:])
        # Noise that is smooth by itself is so beyond the spot too.
        alike -= np.nan_to_num(
            mean_image(np.where(inner, np.nan, alike).reshape(len(own), -1).T)
        ).reshape(-1, *[1] * rank)
        alike = np.nansum(alike * inner, axis=tuple(range(1, near.ndim)))
        smooth.append(np.stack([alike, np.sum(under**2 * (squares < 9), axis=1) + 1e-30]))
    covariance = np.linalg.inv(gram + np.eye(3))
    halo = population.halo + covariance @ pull
    heights = np.abs(light.peaks) / noise_at(footage, spots.frame, spots.places)
    faintest = max(_FAINTEST_HALO[0], _FAINTEST_HALO[1] / np.quantile(heights, 0.9))
    shown = np.abs(halo) > np.maximum(2 * SURE * np.sqrt(np.diag(covariance)), faintest)
    alike, energy = np.concatenate(smooth, axis=1)
    share = np.quantile(alike / energy, 0.5, weights=energy**0.5, method="inverted_cdf")
    # An error of the shape is shared by a spot's cells, so it misleads as more white noise would.
    sharing = (1.5 * population.width) ** rank + 1
    squares, lights, variances = np.concatenate(rough, axis=1)
    return population._replace(
        halo=halo * shown.any(),
        shot=_shot(squares, lights, variances, np.median(peaks_of(spots.traits, rank))),
        mismatch=float(np.clip(max(share * sharing, 0) ** 0.5, LEAST.mismatch, 0.5)),
    )


def _roughness(left: np.ndarray, light: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The squares of the finest detail, with the light and the empty frame's variance there."""
    parts = np.stack([np.abs(light), variance])
    for axis in range(2, parts.ndim):
        parts = (np.delete(parts, 0, axis) + np.delete(parts, -1, axis)) / 2
    squares = mixed_difference(left) ** 2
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

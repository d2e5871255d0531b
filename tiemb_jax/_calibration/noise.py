"""The size and kind of the noise, from differences that smooth spots hardly reach."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tiemb_jax._calibration.patches import mixed_difference
from tiemb_jax._calibration.spots import Spots
from tiemb_jax._scene.background import binned, mean_image, median_image

_TILE = 8
_MOST_VALUES = 1 << 22


class NoiseLevels(NamedTuple):
    """The finest detail of some frames."""

    variances: np.ndarray
    """The variance of what changes from frame to frame, for each block of two cells a side."""
    sigma: float
    fixed: float
    """The deviation of a pattern that stays in place, over `sigma`."""
    memory: float
    """The correlation of the noise in consecutive frames."""


def noise_levels(frames: np.ndarray) -> NoiseLevels:
    """Measure the noise by the mixed difference of adjacent cells, and its change over time."""
    frames = frames[: max(6, _MOST_VALUES // frames[0].size)].astype(float)
    fine = mixed_difference(frames)

    def variances(lag: int) -> np.ndarray:
        return mean_image((fine[lag:] - fine[:-lag]) ** 2) / 2

    near, far = variances(1), variances(max(1, len(fine) // 3))
    total = typical(mean_image(fine**2))
    changing, tiles = typical(far), _tiles(far)
    if not changing or np.quantile(tiles, 0.25) < 0.003 * np.quantile(tiles, 0.75):
        # Only the spots change. A drawing with no noise still needs a scale.
        seen = frames[~np.isnan(frames)]
        return NoiseLevels(0 * far, 0.02 * float(np.ptp(seen)) if seen.size else 0.0, 0.0, 0.0)
    fixed = math.sqrt(max(total / changing - 1, 0))
    return NoiseLevels(
        far, math.sqrt(changing), fixed, float(np.clip(1 - typical(near) / changing, 0, 0.9))
    )


def _between_cells(images: np.ndarray) -> np.ndarray:
    """The mean of the cells that each mixed difference is taken over."""
    for axis in range(1, images.ndim):
        images = (np.delete(images, 0, axis) + np.delete(images, -1, axis)) / 2
    return images


def typical(variances: np.ndarray) -> float:
    """The median over tiles of the mean in each, without those that are blank."""
    tiles = _tiles(variances)
    return float(np.median(tiles)) if tiles.size else 0.0


def _tiles(variances: np.ndarray) -> np.ndarray:
    tiles = binned(variances, min(_TILE, max(1, min(variances.shape) // 4)), variances.ndim)
    return tiles[tiles > 0]


def growth_with_level(noise: NoiseLevels, background: np.ndarray) -> tuple[float, float] | None:
    """`background.growth` and `background.level`, if noise clearly grows with the level."""
    levels = _between_cells(background[None])[0]
    seen = (noise.variances > 0) & ~np.isnan(levels)
    levels, variances = levels[seen], noise.variances[seen]
    if levels.size < 200 or not np.ptp(levels):
        return None
    level = float(np.median(levels))
    bins = np.digitize(levels, np.linspace(levels.min(), levels.max(), 17)[1:-1])
    groups = [bins == number for number in range(16) if np.sum(bins == number) >= 8]
    if len(groups) < 4:
        return None
    x, y = (np.array([np.median(v[group]) for group in groups]) for v in (levels, variances))
    weights = np.minimum([group.sum() for group in groups], 200) ** 0.5 / (y + 0.1 * y.mean())
    (slope, middle), covariance = np.polyfit(x - level, y, 1, w=weights, cov=True)
    clear = middle > 0 and slope > 6 * math.sqrt(covariance[0, 0])
    return (slope / middle, level) if clear and slope * np.ptp(x) > 0.25 * middle else None


def unevenness(noise: NoiseLevels) -> np.ndarray | None:
    """The noise in each cell over its typical size, if it differs widely over the frame."""
    tiles = binned(noise.variances, _TILE, noise.variances.ndim)
    if min(tiles.shape) < 4 or not np.any(tiles > 0):
        return None
    tiles = np.where(tiles > 0, tiles / typical(noise.variances), 1)
    # Bright spots roughen a few tiles, whereas the noise changes over many.
    tiles = np.maximum(np.sqrt(ndimage.median_filter(tiles, 5, mode="nearest")), 0.1)
    low, high = np.percentile(tiles, [5, 95])
    if high < 1.35 * low:
        return None
    axes = ((np.arange(size + 1) - _TILE / 2) / _TILE for size in noise.variances.shape)
    places = np.meshgrid(*axes, indexing="ij")
    return ndimage.map_coordinates(tiles, places, order=1, mode="nearest")


def is_white(frames: np.ndarray, noise: NoiseLevels) -> bool:
    """Whether neighbouring cells have their own noise, which compression and smoothing undo."""
    changes = np.diff(frames[:6].astype(float), axis=0)
    return typical(mean_image(changes**2)) / 2 < 1.5 * noise.sigma**2


def are_magnitudes(frames: np.ndarray) -> bool:
    """Whether the lower half of the values is spread as magnitudes of complex noise are."""
    values = frames[frames > 0]
    if values.size < 200 or (frames < 0).any():
        return False
    shares = np.array([0.01, 0.03, 0.1, 0.25, 0.5])
    ratios = np.quantile(values[:_MOST_VALUES], shares) / np.sqrt(-np.log1p(-shares))
    return bool(ratios.max() < 1.3 * ratios.min() and len(np.unique(values[:10_000])) > 30)


def clutter_shape(quiet: np.ndarray) -> float:
    """The shape of K-distributed magnitudes, from their second and fourth moments."""
    excess = np.mean(quiet**4) / (2 * np.mean(quiet**2) ** 2) - 1
    return float(1 / max(excess, 0.01))


def growth_with_signal(spots: Spots) -> tuple[float, float]:
    """How the variance grows under spots: by the first × signal, and by (the second × signal)².

    Counting noise is white, whereas a spot of the wrong shape leaves a smooth residual.
    """
    residuals, signals = (
        part.reshape(-1, *part.shape[2:]) for part in (spots.residuals, spots.signals)
    )
    peaks = signals.max(axis=tuple(range(1, signals.ndim)), keepdims=True)
    rough, under = mixed_difference(residuals) ** 2, _between_cells(signals)
    core, rim = (~np.isnan(rough) & part for part in (under > peaks / 2, under < peaks / 10))
    gain = 0.0
    if core.sum() > 20 and rim.sum() > 20:
        rise = rough[core].mean() - rough[rim].mean()
        if rise > max(0.3 * rough[rim].mean(), 6 * rough[core].std() / math.sqrt(core.sum())):
            gain = float(rise / (under[core].mean() - under[rim].mean()))
    products = residuals[:, 1:] * residuals[:, :-1]
    near = ~np.isnan(products) & (signals[:, 1:] > peaks / 5)
    misfit, energy = (
        np.where(near, part, 0).reshape(len(spots.owners), -1).sum(axis=1)
        for part in (products, signals[:, 1:] ** 2)
    )
    return gain, math.sqrt(max(float(median_image(misfit / (energy + 1e-9))), 0))

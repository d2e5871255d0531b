"""The size and kind of the noise, from differences that smooth spots hardly reach."""

import math

import numpy as np

from tiemb_jax._background.background import binned, mean_image
from tiemb_jax._background.images import mixed_difference

_TILE = 8
_MOST_VALUES = 1 << 22


def noise_level(frames: np.ndarray) -> tuple[float, bool]:
    """The typical deviation of the finest detail that changes, and whether that is noise at all."""
    stride = 1 + frames.size // _MOST_VALUES if len(frames) > 12 else 1
    fine = mixed_difference(frames[:: min(stride, max(len(frames) // 6, 1))].astype(float))
    lag = max(1, len(fine) // 3)
    variances = mean_image((fine[lag:] - fine[:-lag]) ** 2) / 2
    tiles = binned(variances, min(_TILE, max(1, min(variances.shape) // 4)), variances.ndim)
    tiles = tiles[tiles > 0]
    if not tiles.size or np.quantile(tiles, 0.25) < 0.003 * np.quantile(tiles, 0.75):
        # Only the spots change. A drawing with no noise still needs a scale.
        seen = frames[~np.isnan(frames)]
        return 0.02 * float(np.ptp(seen)) if seen.size else 0.0, False
    return math.sqrt(np.median(tiles)), True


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

"""The size and kind of the noise, from differences that smooth spots hardly reach."""

import math

import numpy as np

from tiemb_jax._background.separate import centred
from tiemb_jax._maths.filters import block_sums, finest, mean_over_time, present, ratio, round_step
from tiemb_jax._maths.readout import sampled

# The side in cells of a tile with one noise, and the most values that are looked at.
_TILE, _MOST_VALUES = 8, 1 << 22


def noise_level(frames: np.ndarray) -> tuple[float, bool]:
    """The typical deviation of the finest detail that changes, and whether that is noise at all."""
    stride = 1 + frames.size // _MOST_VALUES if len(frames) > 12 else 1
    some = frames[:: min(stride, max(len(frames) // 6, 1))]
    if not (seen := (own := sampled(some))[~np.isnan(own)]).size:
        return 0.0, False
    fine, lag = (
        finest(centred(some) / (unit := float(np.std(seen, dtype=float)) or 1.0)),
        max(1, len(some) // 3),
    )
    changes = fine[lag:] - fine[:-lag]
    variances, side = (
        mean_over_time(changes * changes),
        round_step(min(_TILE, min(fine.shape) // 4)),
    )
    tiles = ratio(block_sums(variances, side), block_sums(present(variances), side)).host()
    tiles = tiles[tiles > 0] / 2
    if not tiles.size or np.quantile(tiles, 0.25) < 0.003 * np.quantile(tiles, 0.75):
        # Only the spots change. A drawing with no noise still needs a scale.
        return 0.02 * float(np.nanmax(frames) - np.nanmin(frames)), False
    return unit * math.sqrt(np.median(tiles)), not _is_mask(some, np.unique(seen))


def _is_mask(frames: np.ndarray, levels: np.ndarray) -> bool:
    """Whether there are two levels, the rarer of which comes in patches, unlike single photons."""
    if len(levels) != 2:
        return False
    rare = min((frames == level for level in levels), key=np.sum)
    return bool(2 * np.sum(rare[..., 1:] & rare[..., :-1]) > rare.sum())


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

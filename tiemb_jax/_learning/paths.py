"""A rough search for moving spots, which needs only a guess at their width and step."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from tiemb_jax._background import images

_ENDING = 0.03
# Targets in a cell of a profile, an image and a volume.
_DENSITY = {1: 2e-3, 2: 3e-4, 3: 5e-5}
# No one frame counts for more than this log likelihood ratio, so that a flash makes no path.
_MOST_PER_FRAME = 7.0
LEAST_POINTS = 3


class Path(NamedTuple):
    """A spot's cell in consecutive frames from `start`, and its matched filter there."""

    start: int
    places: np.ndarray
    scores: np.ndarray

    @property
    def frames(self) -> np.ndarray:
        return self.start + np.arange(len(self.places))


class Matched(NamedTuple):
    """A matched filter in units of its own noise, at cells that are `pitch` apart."""

    scores: np.ndarray
    width: float
    pitch: int
    sigma: float
    """The deviation of the white noise that would disturb the filter as much."""


def matched(frames: np.ndarray, width: float) -> Matched:
    """A matched filter for bright spots in frames with no background and noise of deviation 1."""
    pitch = max(1, min(int(width / 1.1), min(frames.shape[1:]) // 8))
    rank = frames.ndim - 1
    coarse = images.block_sums(np.nan_to_num(frames).astype(np.float32), pitch)
    own = math.sqrt(width**2 - (pitch**2 - 1) / 12) / pitch
    scores = images.matched(coarse, own) / np.float32(pitch ** (rank / 2))
    # Noise that is not white, and an uneven background, disturb the filter more than a cell.
    sigma = max(1, _deviation(scores))
    return Matched(scores / np.float32(sigma), own, pitch, sigma)


def _deviation(scores: np.ndarray) -> float:
    """The deviation on the side of the median that has no spots."""
    values = scores.ravel()[:: 1 + 2 * (scores.size >> 18)]
    low, middle, high = np.percentile(values[values != 0] if values.any() else 0, [6.7, 50, 93.3])
    return float(min(middle - low, high - middle)) / 1.5


def scrambled(filtered: Matched, seed: int) -> Matched:
    """Each frame shifted at random: the same noise and spots, but no paths except by chance."""
    scores = filtered.scores
    shifts = np.random.default_rng(seed).integers(
        scores.shape[1:], size=(len(scores), scores.ndim - 1)
    )
    rolled = [
        np.roll(frame, shift, range(frame.ndim))
        for frame, shift in zip(scores, shifts, strict=True)
    ]
    return filtered._replace(scores=np.stack(rolled))


def find_paths(filtered: Matched, sign: int, step: float, strength: float) -> list[Path]:
    """Paths of spots that move by `step` cells and raise the filter by about `strength`."""
    scores, pitch = sign * filtered.scores, filtered.pitch
    step, reach = step / pitch, math.ceil(1.5 * filtered.width)
    exponent = np.where(scores == 0, 0, strength * (scores - strength / 2))
    # A slight slope above the limit keeps the peak of a bright spot in its place.
    excess = np.maximum(exponent - _MOST_PER_FRAME, 0)
    ratio = np.exp(exponent - excess + np.log1p(excess / 4))
    density = _DENSITY[scores.ndim - 1] * pitch ** (scores.ndim - 1)
    before = _predicted(ratio, step, reach, density)
    after = _predicted(ratio[::-1], step, reach, density)[::-1]
    odds = density * before * ratio * after
    peaks = [_peaks(*pair, reach) for pair in zip(odds, scores, strict=True)]
    chains = linked(peaks, 1.5 + filtered.width + 3 * step)
    return _paths([c for c in chains if len(c[1]) >= min(LEAST_POINTS, len(peaks))], scores, pitch)


def plain_score(scores: np.ndarray) -> float:
    """A score well beyond the highest that noise would give."""
    return math.sqrt(2 * math.log(scores.size)) + 3


def _paths(chains: list[tuple[int, np.ndarray]], scores: np.ndarray, pitch: int) -> list[Path]:
    paths = []
    for start, cells in chains:
        own = scores[start + np.arange(len(cells)), *cells.T]
        paths.append(Path(start, cells * pitch + (pitch - 1) / 2, own))
    return paths


def _predicted(ratio: np.ndarray, step: float, reach: int, density: float) -> np.ndarray:
    """The density of targets that earlier frames predict, over that with no frames.

    This is a Bernoulli filter on the grid for each neighbourhood, all run as one image.
    """
    predicted, side = np.ones_like(ratio), 4 * reach + 1
    crowding = np.float32(_ENDING * density * side ** (ratio.ndim - 1))
    for frame in range(1, len(ratio)):
        updated = predicted[frame - 1] * ratio[frame - 1]
        updated /= 1 + crowding * np.abs(ndimage.uniform_filter(updated, side, mode="constant"))
        predicted[frame] = _ENDING + (1 - _ENDING) * images.blurred(updated[None], step)[0]
    return predicted


def _peaks(odds: np.ndarray, scores: np.ndarray, reach: int) -> np.ndarray:
    likely = odds > 0.3
    if likely.any():
        # Of cells that are about as likely, the frame itself knows best.
        merit = np.log(odds + 1e-20) + np.maximum(scores - 5, 0)
        likely &= merit == ndimage.maximum_filter(merit, 2 * reach + 1)
    return np.argwhere(likely)


def linked(peaks: list[np.ndarray], gate: float) -> list[tuple[int, np.ndarray]]:
    """Chains of peaks in consecutive frames that are each other's nearest."""
    chains: list[tuple[int, list[np.ndarray]]] = []
    growing: list[list[np.ndarray]] = []
    for frame, cells in enumerate(peaks):
        owners = np.full(len(cells), -1)
        if growing and len(cells):
            ends = np.array([chain[-1] for chain in growing])
            distance, nearest = KDTree(ends).query(cells)
            mutual = KDTree(cells).query(ends)[1][nearest] == np.arange(len(cells))
            owners = np.where(mutual & (distance <= gate), nearest, -1)
        growing = [growing[owner] if owner >= 0 else [] for owner in owners]
        for chain, cell in zip(growing, cells, strict=True):
            if not chain:
                chains.append((frame, chain))
            chain.append(cell)
    return [(start, np.array(chain)) for start, chain in chains]

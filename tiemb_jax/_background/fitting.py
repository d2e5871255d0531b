"""Fitting the scene to each frame, and the frame's own stripes and haze."""

import itertools
import math

import numpy as np
from scipy import ndimage

from tiemb_jax._background.images import (
    block_sums,
    blurred,
    enlarged,
    local_mean,
    quantiles,
    sampled,
    space_of,
    zeroed,
)
from tiemb_jax._maths.threads import by_frames, framewise, in_parallel

_MOST_CELLS = 12_000
# The widths of a frame's own haze, in widths of a spot.
_HAZES = 10.0, 3.5
# A part of a frame is fitted only as far as it stands out by more than so many deviations.
_PLAIN = 3.0


def _terms(image: np.ndarray, width: float) -> np.ndarray:
    """Images [terms, cells] whose sums give any small change of gain, blur, place and lighting."""
    axes = range(image.ndim)
    image = image - image.mean()
    soft, softer, softest = (
        blurred(image[None], w, "nearest")[0] for w in (0.8, 1.2 * width, 4 * width)
    )
    slopes = [np.gradient(image, axis=axis) for axis in axes]
    bends = [
        np.gradient(slopes[a], axis=b) for a, b in itertools.combinations_with_replacement(axes, 2)
    ]
    ramps = np.meshgrid(
        *(np.linspace(-1, 1, n, dtype=np.float32) for n in image.shape), indexing="ij"
    )
    bands = ndimage.laplace(ndimage.laplace(image)), image - soft, image - softer, image - softest
    return np.stack([image, np.ones_like(image), *ramps, *bands, *slopes, *bends]).reshape(
        -1, image.size
    )


def fitted(
    frames: np.ndarray, views: np.ndarray, weights: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The scene as each frame shows it, and its gain there. One view may serve all frames."""
    result, gains = np.empty_like(frames), np.zeros(len(frames))

    def prepared(view: np.ndarray) -> tuple[np.ndarray, ...]:
        terms = _terms(view, width)
        return terms, (cells := _telling(terms[4 + view.ndim])), terms[:, cells].astype(float)

    shared = prepared(views[0]) if len(views) == 1 else None

    def fit(number: int) -> None:
        frame, weight = frames[number], weights[number]
        terms, cells, used = shared or prepared(views[number])
        weight, values = weight.ravel()[cells], np.nan_to_num(frame.ravel()[cells]).astype(float)
        weighted = used * weight
        normal, target = weighted @ used.T, weighted @ values
        scale = np.sqrt(np.diag(normal)) + 1e-30
        ridge = np.diag(np.where(np.arange(len(used)) < 2, 1e-9, 1e-5))
        factors = np.linalg.solve(normal / np.outer(scale, scale) + ridge, target / scale) / scale
        result[number] = (factors.astype(np.float32) @ terms).reshape(frame.shape)
        total = normal[1, 1] + 1e-30
        spread = normal[0, 0] - normal[0, 1] ** 2 / total
        gains[number] = (target[0] - target[1] * normal[0, 1] / total + 30) / (spread + 30)

    in_parallel(fit, range(len(frames)))
    return result, gains


def _telling(detail: np.ndarray) -> np.ndarray:
    """Cells spread over the frame, and those with the most detail."""
    if detail.size <= _MOST_CELLS:
        return np.arange(detail.size)
    spread = np.random.default_rng(0).integers(detail.size, size=_MOST_CELLS // 2)
    return np.union1d(
        spread, np.argpartition(np.abs(detail), -_MOST_CELLS // 2)[-_MOST_CELLS // 2 :]
    )


def stripes(left: np.ndarray, weights: np.ndarray) -> np.ndarray | float:
    """Each frame's offsets of rows and of columns, as far as noise does not explain them."""
    offsets: np.ndarray | float = 0.0
    for axis in space_of(left)[:-3:-1] if left.ndim > 2 else ():
        total, means, contrast = by_frames(_lines, left, weights, offsets, axis)
        across = 2 * left.ndim - 3 - axis
        jumps = np.diff(means * np.sqrt(total), axis=across) ** 2 / 2
        # The same between the two halves of each line, where an offset cancels.
        halves = np.diff(contrast / np.sqrt(total + 1e-30), axis=across) ** 2 / 2
        ratio = np.median(halves) / (np.median(jumps) + 1e-30)
        if ratio < 0.7:
            offsets = offsets + np.float32(1 - ratio) * means
    return offsets


def _lines(
    left: np.ndarray, weights: np.ndarray, offsets: np.ndarray | float, axis: int
) -> tuple[np.ndarray, ...]:
    """Of each line: its weight, its mean, and the sum of its first half less that of its second."""
    middle = [-(-left.shape[axis] // 2)]
    (first, second), (near, far) = (
        [half.sum(axis, keepdims=True) for half in np.split(part, middle, axis)]
        for part in (zeroed(left - offsets) * weights, weights)
    )
    means = (first + second) / (near + far + 1e-30)
    return near + far, means, first - second - means * (near - far)


def haze(left: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray | float:
    """The smooth part of each frame, at those scales at which it has more than noise would give."""
    found: np.ndarray | float = 0.0
    for scale in np.multiply(_HAZES, width):
        if 2 * scale > max(left.shape[1:]):
            continue
        smooth = local_mean(left - found if np.ndim(found) else left, weights, scale)
        low, high = quantiles(sampled(smooth) * np.sqrt(sampled(weights)), [0.16, 0.84])
        cells = math.prod(min(2 * math.sqrt(math.pi) * scale, size) for size in left.shape[1:])
        power = np.mean(((high - low) / 2) ** 2 + ((high + low) / 2) ** 2) * cells
        if power > 2.5:
            found = found + np.float32(1 - 1 / power) * smooth
    return found


def sensor_pattern(left: np.ndarray, weights: np.ndarray, gains: np.ndarray | None) -> np.ndarray:
    """Each cell's own offset, which neither moves nor dims with the scene.

    If the scene rests, only a change of its `gains` tells the two apart.
    """
    total = weights.sum(axis=0)
    if gains is not None:
        shared = np.sum(weights * gains, axis=0) ** 2 / (np.sum(weights * gains**2, axis=0) + 1e-30)
        total = np.maximum(total - shared, 0) + 0.03 * total
    sums, lines = np.sum(weights * left, axis=0), np.zeros_like(total)
    for axis in range(total.ndim) if total.ndim == 2 else ():
        own, weight = (np.sum(a, axis, keepdims=True) for a in (sums - lines * total, total))
        lines += own / (weight + 1e-30) * np.maximum(1 - _PLAIN**2 * weight / (own**2 + 1e-20), 0)
    scores = (sums - lines * total) / np.sqrt(total + 1e-30)
    # What is shared with the neighbours could be a slow target, so it has no say in the power.
    apart = scores - ndimage.median_filter(scores, 3, mode="mirror")
    power = np.maximum(local_mean(apart[None] ** 2, np.ones(()), 2.0)[0], 1e-9)
    return lines + scores / np.sqrt(total + 1e-30) * np.clip(1 - 2 / power, 0, 1)


@framewise
def local_part(left: np.ndarray, term: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
    """A multiple of `term` that changes smoothly over each frame, where one plainly fits."""
    step = max(int(scale / 1.5), 1)
    weighted = weights * term
    match, energy = (
        blurred(block_sums(part, step), scale / step)
        for part in (weighted * zeroed(left), weighted * term)
    )
    energy += np.float32(1e-30)
    cells = (2 * math.sqrt(math.pi) * scale / step) ** (left.ndim - 1)
    sure = np.maximum(1 - _PLAIN**2 * energy / (cells * match**2 + np.float32(1e-30)), 0)
    return term * enlarged(sure * match / energy, step, left.shape[1:])

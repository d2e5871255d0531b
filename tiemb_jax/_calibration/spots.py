"""Width, amplitude and step by maximum likelihood, summed over all routes near the found paths.

Measuring a dim spot where it looks brightest makes it too bright, too narrow and too restless.
Here its position is a hidden Markov chain on a fine lattice, and is never chosen.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from tiemb_jax._calibration.patches import LENGTH, SIDE, Patches, outer, patches_along
from tiemb_jax._calibration.paths import Path

_TINY = 1e-30


class Spots(NamedTuple):
    """What the paths show, in cells and frames. Arrays have a row for each piece of path."""

    width: np.ndarray
    """Along each axis of a frame."""
    step: float
    amplitudes: np.ndarray
    errors: np.ndarray
    """The standard error of each amplitude."""
    owners: np.ndarray
    """The index of each piece's path."""
    evidence: np.ndarray
    """The log likelihood ratio of each piece."""
    places: np.ndarray
    """The mean position [pieces, frames, axes], NaN after a piece's end."""
    residuals: np.ndarray
    """Patches [pieces, frames, ...] less the fitted `signals`."""
    signals: np.ndarray


def measure_spots(
    frames: np.ndarray,
    paths: list[Path],
    width: np.ndarray,
    step: float,
    known_width: bool,
    separate: bool,
) -> Spots:
    """Fit bright spots along paths, in frames that have no background and noise of deviation 1.

    If the paths are `separate` targets, each is fitted with the others taken away.
    """
    patches = patches_along(frames, paths, width, separate)
    sums = _sums(patches, width)
    middle: Any = (..., *[SIDE // 2] * len(width))
    amplitudes = sums[0][middle].sum(axis=1) / (sums[1][middle].sum(axis=1) + _TINY)
    for turn in range(4):
        ratios = _ratios(sums, amplitudes)
        if turn in (0, 3):
            step = _best_step(patches, ratios[0], step)
        weights, evidence = _posterior(patches, ratios[0], step)
        if not known_width and turn < 3:
            width = _best_width(patches, weights, width, turn == 2)
            sums = _sums(patches, width)
        match, energy = (_of_piece(weights * part) + _TINY for part in sums)
        energy = np.maximum(energy, 1e-3)
        amplitudes = np.maximum(match / energy, 0)
    space = range(2, weights.ndim)
    marginals = np.stack([weights.sum(tuple(set(space) - {axis})) for axis in space], axis=2)
    places = (marginals * patches.nodes).sum(axis=3) * patches.pitch
    profiles = np.einsum("ntag,ntagc->ntac", marginals, _profiles(patches, width))
    signals = (amplitudes * outer(profiles).T).T
    return Spots(
        width,
        step,
        patches.unit * amplitudes,
        patches.unit * energy**-0.5,
        patches.owners,
        evidence + ratios[1],
        np.where(patches.real[..., None], places, np.nan),
        np.where(patches.seen > 0, patches.unit * (patches.values - signals), np.nan),
        patches.unit * signals,
    )


def _of_piece(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1).sum(axis=1)


def _along_axes(matrices: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Apply matrices [..., axes, to, from] along the last axes of [..., from, from, ...]."""
    *lead, rank, rows, columns = matrices.shape
    for axis in range(rank):
        array = array.reshape(*lead, columns, -1).mT @ matrices[..., axis, :, :].mT
    return array.reshape(*lead, *[rows] * rank)


def _profiles(patches: Patches, width: np.ndarray) -> np.ndarray:
    exponent = patches.offsets**2 * (-0.5 / width**2).astype(np.float32)[:, None, None]
    return np.exp(np.maximum(exponent, -15))  # Subnormal products are slow.


def _sums(patches: Patches, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a spot of peak 1 at each node: its product with the patch, and with itself.

    Each patch may stand on a pedestal, such as its neighbours' skirts, which is integrated out.
    """
    profiles = _profiles(patches, width)
    space = tuple(range(2, patches.values.ndim))
    cells, total = (part.sum(space, keepdims=True) for part in (patches.seen, patches.values))
    area, stiffness = _along_axes(profiles, patches.seen), cells + 1 / patches.pedestal**2
    return (
        _along_axes(profiles, patches.values) - area * (total / stiffness),
        _along_axes(profiles**2, patches.seen) - area**2 / stiffness,
    )


def _ratios(
    sums: tuple[np.ndarray, np.ndarray], amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood ratio at each node over the frame's best, and the logs of those, summed."""
    peak = amplitudes.reshape(-1, *[1] * (sums[0].ndim - 1)).astype(float)
    exponent = peak * sums[0] - peak**2 / 2 * sums[1]
    best = exponent.max(tuple(range(2, exponent.ndim)), keepdims=True)
    return np.exp(np.maximum(exponent - best, -60)), _of_piece(best)


def _moves(patches: Patches, step: float) -> np.ndarray:
    """The chance of each move along each axis [pieces, frames - 1, axes, to, from]."""
    shifts = np.diff(patches.nodes[..., 0], axis=1)
    most = np.abs(shifts).max()
    jumps = np.arange(-most, most + 1)[:, None, None] + np.subtract.outer(*[np.arange(SIDE)] * 2)
    # The lattice's own Gaussian has the right variance even for steps far below its pitch.
    chances = special.ive(np.arange(most + SIDE), (step / patches.pitch) ** 2)
    # Some paths jump from one target to another.
    return (0.998 * chances + 0.002 / (2 * SIDE))[np.abs(jumps)][shifts + most]


def _forward(
    patches: Patches, ratios: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    filtered, evidence = np.empty_like(ratios), np.zeros(len(ratios))
    belief = np.full_like(ratios[:, 0], patches.pitch ** (ratios.ndim - 2))
    for frame in range(LENGTH):
        if frame:
            belief = _along_axes(moves[:, frame - 1], belief)
        belief = belief * ratios[:, frame]
        total = _of_piece(belief)
        filtered[:, frame] = belief = (belief.T / total).T
        evidence += np.log(total) * patches.real[:, frame]
    return filtered, evidence


def _posterior(patches: Patches, ratios: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    moves = _moves(patches, step)
    weights, evidence = _forward(patches, ratios, moves)
    later = np.ones_like(ratios[:, 0])
    for frame in range(LENGTH - 2, -1, -1):
        later = later * ratios[:, frame + 1]
        later = _along_axes(moves[:, frame].mT, later)
        later /= later.max(tuple(range(1, later.ndim)), keepdims=True)
        later[~patches.real[:, frame + 1]] = 1
        weights[:, frame] *= later
    weights /= weights.sum(tuple(range(2, weights.ndim)), keepdims=True)
    return (weights.T * patches.real.T).T, evidence


def _best_step(patches: Patches, ratios: np.ndarray, step: float) -> float:
    def cost(log_step: float) -> float:
        return -_forward(patches, ratios, _moves(patches, math.exp(log_step)))[1].sum()

    bounds = math.log(0.03), math.log(4 * max(step, 1))
    return math.exp(optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 0.04}).x)


def _best_width(
    patches: Patches, weights: np.ndarray, width: np.ndarray, apart: bool
) -> np.ndarray:
    """The median of the pieces' widths, since neighbours and blurred spots widen some of them."""

    def fit(trial: np.ndarray) -> np.ndarray:
        match, energy = (_of_piece(weights * part) for part in _sums(patches, trial))
        return np.maximum(match, _TINY) / np.sqrt(np.maximum(energy, 1e-3))

    present = fit(width)

    def factor(axes: np.ndarray) -> float:
        low, high = (np.log(fit(width * np.exp(step * axes))) for step in (-0.2, 0.2))
        bend = np.maximum((2 * np.log(present) - low - high) / 0.04, sum(axes) / 6)
        return math.exp(np.clip(weighted_median((high - low) / 0.4 / bend, present**2), -0.4, 0.4))

    if apart:
        both = width * np.array(list(map(factor, np.eye(len(width)))))
        if both.max() > 1.2 * both.min():
            return np.maximum(both, 0.5)
        return np.full(len(width), max(both.prod() ** (1 / len(width)), 0.5))
    return np.maximum(width * factor(np.ones(len(width))), 0.5)


def weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    """The value with half of the weight on either side."""
    return float(np.quantile(values, 0.5, weights=weights + _TINY, method="inverted_cdf"))

"""Strong radar echoes, each of which may cover many cells: a person, a vehicle, a spinning ball.

Such an echo is speckle of a huge range, and no point's signal fits it. In decibels over the clutter
it is a rough blob, so the model is a spot as wide as whole echoes are, with much mismatch.
"""

import math

import numpy as np
from scipy import ndimage

from tiemb_jax._background.magnitudes import COMPRESSED, compressed
from tiemb_jax._files.model_keys import Document
from tiemb_jax._learning.document import FALSE_SHARE, rounded
from tiemb_jax._learning.known import Known
from tiemb_jax._learning.paths import successors
from tiemb_jax._learning.radar import Sightings, on_grid
from tiemb_jax._maths.filters import blurred
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack

# In decibels over the clutter: a strong echo's peak, and the edge of a smoothed one.
_STRONG, _EDGE = 18.0, 5.0
# A spot that covers an echo is this many times as wide as the deviation of its cells.
_COVER = 1.55
# Speckle under an echo, and lesser echoes around it, over its height.
_MISMATCH, _LESSER = 0.5, 0.3


def echo_document(magnitudes: np.ndarray, known: Known) -> tuple[Document, int] | None:
    """The model of strong echoes and the number of their paths, if many frames have one."""
    frames = np.nan_to_num((stack := compressed(Stack.of(magnitudes))).host())
    peaks = frames.reshape(len(frames), -1).max(axis=1)
    if not known.background.get("compress", np.quantile(peaks, 0.8) > _STRONG):
        return None
    frame, places, widths, masses = _regions(frames, blurred(stack, 1.0).host() > _EDGE)
    if len(frame) < 3:
        return None
    width = np.array([_median(own, masses) for own in widths.T]) * _COVER
    width = width if known.width is None else known.width
    heights = masses / np.prod(math.sqrt(2 * math.pi) * np.maximum(widths * _COVER, width), axis=1)
    usual = _median(heights, masses)
    kept = heights > 0.4 * usual
    after = successors(frame[kept], places[kept] / width, 3.0)
    seen = Sightings(frame[kept], places[kept], after, masses[kept], stack.shape)
    tracks = max(int(np.sum(seen.after[seen.after[seen.after >= 0]] < 0)), 1)
    # Fading breaks these paths more often than targets end.
    ending = min(tracks / kept.sum() / 3, 0.01)
    steps = np.square(seen.places[seen.after] - seen.places)[seen.after >= 0, ::-1]
    steps = np.maximum(steps.sum(axis=0) / max(len(steps), 1), (0.3 * width[::-1]) ** 2)
    usual_filter = sampled(blurred(stack, width, closed=True))
    low, middle = (
        np.quantile(usual_filter, [0.16, 0.5]) * np.prod(2 * math.sqrt(math.pi) * width) ** 0.5
    )
    signal = {"amplitude": usual, "width": width[::-1] * known.spacing, "amplitude_scale": "log"}
    document: Document = {
        "signal": signal
        | {
            "amplitude_spread": 0.5 * usual,
            "amplitude_drift": 0.15 * usual,
            "amplitude_floor": 0.1,
        },
        "noise": {"sigma": max(middle - low, COMPRESSED, _LESSER * usual), "mismatch": _MISMATCH},
        "motion": {
            "model": known.motion or "brownian",
            "survival": 1 - ending,
            "dimensions": known.rank,
        },
        "birth": {"rate": ending * kept.sum() / len(frames), "initial": kept.sum() / len(frames)},
        "background": {"compress": True},
    }
    document["motion"]["intensity"] = steps * known.spacing**2 / known.period
    document |= {"filter": {"false_share": FALSE_SHARE, "settle": True}} if known.has_decoys else {}
    return rounded(document if known.kind is None else on_grid(document, seen, known)), tracks


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _regions(frames: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, ...]:
    """The frame, middle, deviation along each axis and sum of each connected echo."""
    rank = frames.ndim - 1
    within = np.pad(np.ones((1, *(3,) * rank)), [(1, 1), *[(0, 0)] * rank])
    labels, count = ndimage.label(inside, within)
    cells = np.nonzero(labels)
    names, values = labels[cells] - 1, np.maximum(frames[cells], 0.1)
    masses = np.bincount(names, values, count)
    means, squares = (
        np.stack([np.bincount(names, values * own**power, count) / masses for own in cells], axis=1)
        for power in (1.0, 2.0)
    )
    widths = np.sqrt(np.maximum(squares - means**2, 0.4))
    return np.rint(means[:, 0]).astype(int), means[:, 1:], widths[:, 1:], masses

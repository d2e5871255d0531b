"""Separating large frames a block at a time, which bounds the memory."""

import itertools
import math

import numpy as np

from tiemb_jax._background.poses import Poses
from tiemb_jax._background.separate import Aim, Separated, Separation, centred

# The most cells that are separated whole, and the most in a block, of which a page holds two.
_WHOLE, _BLOCK = 1080**2, 750**2
# In widths of a spot: how far a block reaches into its neighbours, which is that of its haze.
_MARGIN = 15


def separated(
    frames: np.ndarray,
    poses: Poses,
    aim: Aim,
    stated: np.ndarray | None,
    whitening: np.ndarray | None,
) -> Separated:
    """A `Separation` of frames of any size."""
    shape = np.array(frames.shape[1:])
    if shape.prod() <= _WHOLE:
        return Separation(centred(frames), poses, aim, stated).run(whitening)
    counts, margin = np.ones_like(shape), math.ceil(_MARGIN * aim.width)
    while (
        np.prod(sides := shape / counts + 2 * margin * (counts > 1)) > _BLOCK
        and sides.max() > 6 * margin
    ):
        counts[sides.argmax()] += 1
    values, sigma = (np.empty(frames.shape, np.float32) for _ in range(2))
    result = Separated(values, sigma, np.empty(shape, np.float32), whitening)
    cuts = (
        np.linspace(0, n, 1 + count).astype(int).tolist()
        for n, count in zip(shape, counts, strict=True)
    )
    for core in itertools.product(*map(itertools.pairwise, cuts)):
        low, high = np.array(core).T
        first, stop = np.maximum(low - margin, 0), np.minimum(high + margin, shape)
        block = tuple(map(slice, first, stop))
        known = None if stated is None else stated[:, *block]
        own = Separation(centred(frames[:, *block]), poses.of_block(block), aim, known).run(
            whitening
        )
        there, here = (tuple(map(slice, low - at, high - at)) for at in (0, first))
        values[:, *there], sigma[:, *there] = own.frames[:, *here], own.sigma[:, *here]
        result.scene[there] = own.scene[here]
    return result

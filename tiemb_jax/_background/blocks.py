"""Separating large frames a block at a time, which bounds the memory."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from tiemb_jax._background.poses import Poses
from tiemb_jax._background.separate import Aim, Separated, Separation, centred
from tiemb_jax._maths.pages import free_spare_pages
from tiemb_jax._maths.stacks import places_of

# The most cells that are separated whole, and the most in a block, of which a page holds two.
_WHOLE, _BLOCK = 1080**2, 750**2
# In widths of a spot: how far a block reaches into its neighbours, which is that of its haze.
_MARGIN = 15


def blocks_of(shape: tuple[int, ...], margin: int = 0) -> Iterator[tuple[slice, ...]]:
    """Blocks that fill a frame, and that short pages hold with a margin around each."""
    sizes, counts = np.array(shape), np.ones(len(shape), int)
    while (
        sizes.prod() > _WHOLE
        and np.prod(sides := sizes / counts + 2 * margin * (counts > 1)) > _BLOCK
        and sides.max() > 6 * margin
    ):
        counts[sides.argmax()] += 1
    cuts = (
        np.linspace(0, n, 1 + k).astype(int).tolist() for n, k in zip(shape, counts, strict=True)
    )
    return itertools.product(*(itertools.starmap(slice, itertools.pairwise(own)) for own in cuts))


def separated(
    frames: np.ndarray,
    poses: Poses,
    aim: Aim,
    stated: np.ndarray | None,
    whitening: np.ndarray | None,
) -> Separated:
    """A `Separation` of frames of any size."""
    shape, margin = frames.shape[1:], math.ceil(_MARGIN * aim.width)
    if math.prod(shape) <= _WHOLE:
        return Separation(centred(frames), poses, aim, stated).run(whitening)
    values, sigma = (np.empty(frames.shape, np.float32) for _ in range(2))
    result = Separated(values, sigma, np.empty(shape, np.float32), whitening)
    for core in blocks_of(shape, margin):
        low, high = np.array([(own.start, own.stop) for own in core]).T
        first, stop = np.maximum(low - margin, 0), np.minimum(high + margin, shape)
        block, here = tuple(map(slice, first, stop)), tuple(map(slice, low - first, high - first))
        known = None if stated is None else stated[:, *block]
        own = Separation(centred(frames[:, *block]), poses.of_block(block), aim, known).run(
            whitening
        )
        values[:, *core], sigma[:, *core] = own.frames[:, *here], own.sigma[:, *here]
        result.scene[core] = own.scene[here]
    places_of.cache_clear()
    free_spare_pages()
    return result

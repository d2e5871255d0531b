"""Bridging the holes of an image."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from tiemb_jax._maths.filters import blurred, highest, known, only, present, sums
from tiemb_jax._maths.stacks import Stack

# The most cells of a profile, an image and a volume that are filled exactly, in under a second.
_MOST = {1: 60_000, 2: 30_000, 3: 15_000}
# The weight of a plate's slope beside that of its bend, in 1 / cells². It keeps wide holes level.
_TENSION = 0.05


def filled(image: Stack, holes: Stack) -> Stack:
    """The image with its holes bridged by a thin plate under tension."""
    if not 0 < sums(holes)[0] < image.layout.cells:
        return known(only(image, 1 - holes), 0) if sums(holes)[0] else image
    if sums(around := highest(holes, 2))[0] > _MOST[image.rank]:
        return _spread(only(image, 1 - holes), 2.0)
    (result,), cells = image.host(), np.flatnonzero(around.host())
    unknown, places, pairs = holes.host().flat[cells] > 0, np.unravel_index(cells, image.shape), []
    for place, size, stride in zip(places, image.shape, image.layout.strides, strict=True):
        other = np.searchsorted(cells, cells + stride).clip(0, len(cells) - 1)
        own = np.flatnonzero((cells[other] == cells + stride) & (place < size - 1))
        pairs.append([own, other[own]])
    ends = np.concatenate(pairs, axis=1)
    links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(cells),) * 2)
    laplacian = sparse.csgraph.laplacian((links + links.T).tocsr()).tocsr()
    rows = (laplacian @ laplacian + _TENSION * laplacian).tocsr()[unknown]
    pull = rows[:, ~unknown] @ result.flat[cells[~unknown]]
    result.flat[cells[unknown]] = spsolve(rows[:, unknown].tocsc(), -pull)
    return Stack.of(result[None])


def _spread(image: Stack, width: float) -> Stack:
    """What is missing takes a local mean, which is as wide as it must be."""
    seen = present(image)
    if sums(seen)[0] == image.layout.cells or width > 4 * max(image.shape):
        return known(image, 0)
    weight = blurred(seen, min(width, 32))
    wider = _spread(only(blurred(image, min(width, 32)) / weight, weight), 2 * width)
    return known(image, 0) + (1 - seen) * wider

"""Cross-correlations of frames, through one Fourier transform of a fixed size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._maths.filters import resampled, scaling
from tiemb_jax._maths.programs import program
from tiemb_jax._maths.stacks import Stack

# In cells: the side of the transform for a profile, an image and a volume.
_SIZES = {1: 4096, 2: 256, 3: 64}


def window_side(rank: int) -> int:
    """The side of the part of a frame that is correlated. The rest of the transform is zeros."""
    return 3 * _SIZES[rank] // 4


@program("rank")
def _correlated(pages: list[Array], starts: Array, rank: int) -> Array:
    side, sizes = window_side(rank), (_SIZES[rank],) * rank
    one, other = (
        jnp.fft.rfftn(
            jax.lax.dynamic_slice(page, [at], [side**rank]).reshape((side,) * rank), sizes
        )
        for page, at in zip(pages, starts, strict=True)
    )
    return jnp.fft.irfftn(one * other.conj(), sizes)


def correlations(first: Stack, second: Stack, reach: np.ndarray) -> np.ndarray:
    """For each frame, the sums of `first` moved back by up to a `reach`, times `second`.

    Of a large frame, they cover the middle.
    """
    rank, side = first.rank, window_side(first.rank)
    middle = scaling(1, np.maximum(np.subtract(first.shape, side), 0) // 2, rank)
    windows = {own: resampled(own, middle, (side,) * rank) for own in {first, second}}
    lags, found = np.ix_(*(np.arange(-far, far + 1) for far in reach)), []
    for number in range(len(first)):
        pages, starts = [], np.zeros(2, np.int32)
        for index, own in enumerate((windows[first], windows[second])):
            pages.append(own.pages[number // own.per_page].values)
            starts[index] = own.layout.start + number % own.per_page * own.layout.cells
        found.append(np.asarray(_correlated(pages, starts, rank))[lags])
    return np.array(found)

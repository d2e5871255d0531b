"""A filter that weighs down the frequencies that correlated noise and clutter fill."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft

from tiemb_jax._background.correlation import correlations
from tiemb_jax._background.statistics import quiet_deviation
from tiemb_jax._maths.filters import known, matched, only, present, resampled, scaling
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.small import total
from tiemb_jax._maths.stacks import Stack, cellwise

# The filter's reach in cells, for a profile, an image and a volume.
_REACH = {1: 12, 2: 6, 3: 3}
# Noise is left as it is unless it moves a matched filter by this factor more than white noise.
_COLOURED = 1.3
# No frequency is raised by more than this factor over those that a spot has.
_MOST_GAIN = 2.0
# The frames that the spectrum is measured on, for a profile, an image and a volume.
_FRAMES = {1: 128, 2: 16, 3: 8}


@cellwise
def _mirrored(frame: Near, margins: Array) -> Array:
    cells = []
    for places, margin, size in zip(frame.places, margins, frame.shape, strict=True):
        inside = jnp.abs(places - margin + 0.5)
        cells.append(size - jnp.abs(size - inside))
    values = frame.at(cells)
    return jnp.where(jnp.isnan(values), 0, values)


@cellwise
def _row(frame: Near, sums: Array, move: Array, taps: Array) -> Array:
    along = ([*move[:-1], move[-1] + k] for k in range(len(taps)))
    return sums + total(map(jnp.multiply, taps, map(frame.moved, along)))


def whitened(frames: Stack, kernel: np.ndarray) -> Stack:
    """Frames through the filter. Missing values count as 0, and stay missing."""
    rank, length = frames.rank, 2 * _REACH[frames.rank] + 1
    kernel, margins = np.flip(kernel), np.array(kernel.shape) // 2
    # Every row has as many taps, and those that were added must find values too.
    kernel = np.pad(kernel, [(0, 0)] * (rank - 1) + [(0, -kernel.shape[-1] % length)])
    shape = tuple((np.add(frames.shape, kernel.shape) - 1).tolist())
    wide = _mirrored(frames, margins[None], shape=shape)
    sums, rows = wide * 0.0, kernel.reshape(*kernel.shape[:-1], -1, length)
    for *move, part in np.argwhere(rows.any(axis=-1)):
        sums = _row(wide, sums, np.array([[*move, part * length]]), rows[None, *move, part])
    result = resampled(sums, scaling(1, 0, rank), frames.shape).paged(frames.per_page)
    return only(result, present(frames))


def whitening_for(
    frames: Stack, quiet: Stack, width: float, *, twice: bool = False
) -> np.ndarray | None:
    """The filter for frames whose finest detail has deviation 1, or None if they need none.

    It is measured on the `quiet` cells, and keeps the amplitude that is fitted to a spot. Applied
    `twice`, it makes a plain matched filter the best one, at the cost of a ring around each spot.
    """
    shape, some = frames.shape, slice(None, None, -(-len(frames) // _FRAMES[frames.rank]))
    frames, quiet = frames[some], quiet[some]
    scores = only(matched(frames, width), quiet * present(frames))
    if not np.median(quiet_deviation(sampled(scores))) > _COLOURED:
        return None
    reach = np.minimum(_REACH[len(shape)], np.array(shape) // 4)
    lags = np.ix_(*(np.arange(-far, far + 1) for far in reach))
    taper = functools.reduce(
        np.multiply,
        (np.cos(np.pi * lag / (2 * far + 2)) ** 2 for lag, far in zip(lags, reach, strict=True)),
    )
    sizes = (8 * reach + 8).tolist()

    def spectrum(taps: np.ndarray) -> np.ndarray:
        wide = np.zeros(sizes)
        wide[lags] = taps
        return fft.rfftn(wide).real

    def products(values: Stack) -> np.ndarray:
        return correlations(values, values, reach).sum(axis=0)

    spot = spectrum(np.exp(-sum(lag**2 for lag in lags) / (2 * width**2))) ** 2
    pairs, kernel = np.maximum(products(quiet), 1), np.zeros(taper.shape)
    kernel[tuple(reach)] = 1
    # A steep spectrum leaks into its own estimate, so each round measures what the last one left.
    for _ in range(3):
        power = spectrum(taper * products(known(whitened(frames, kernel), 0) * quiet) / pairs)
        gain = spectrum(kernel) / np.sqrt(np.maximum(power, 1e-3 * power.max() + 1e-30))
        gain = np.minimum(gain / np.average(gain, weights=spot), _MOST_GAIN)
        kernel = fft.irfftn(gain, sizes)[lags] * np.sqrt(taper)
    if twice:
        kernel = fft.irfftn(np.maximum(gain, 0) ** 2, sizes)[lags] * np.sqrt(taper)
    return np.round(kernel / np.average(spectrum(kernel), weights=spot), 4)


def width_before(kernel: np.ndarray, width: float) -> float:
    """The width of a Gaussian spot that is best fitted by `width` after the filter."""
    reach = int(6 * width) + 1
    squares = np.sum(np.square(np.indices((2 * reach + 1,) * kernel.ndim) - reach), axis=0)
    widths = width * np.array([0.97, 1.03, *np.linspace(1, 1.6, 13)])
    spots = np.exp(-np.multiply.outer(0.5 / widths**2, squares))
    fits = spots[:2].reshape(2, -1) - spots[:2].reshape(2, -1).mean(axis=1, keepdims=True)
    fits /= np.linalg.norm(fits, axis=1, keepdims=True)
    narrower, wider = (
        fits @ whitened(Stack.of(spots[2:]), kernel).host().reshape(len(widths) - 2, -1).T
    )
    return float(widths[2:][np.argmin(np.abs(wider / narrower - 1))])

"""A filter that weighs down the frequencies that correlated noise and clutter fill."""

import functools

import numpy as np
from scipy import fft

from tiemb_jax._background.images import matched, quiet_deviation, sampled, space_of, zeroed
from tiemb_jax._maths.threads import by_frames

# The filter's reach in cells, for a profile, an image and a volume.
_REACH = {1: 12, 2: 6, 3: 3}
# Noise is left as it is unless it moves a matched filter by this factor more than white noise.
_COLOURED = 1.3
# No frequency is raised by more than this factor over those that a spot has.
_MOST_GAIN = 2.0


def whitened(frames: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Frames through the filter. Missing values count as 0, and stay missing."""
    padding = [(0, 0), *((size // 2,) * 2 for size in kernel.shape)]
    pairs = list(zip(kernel.shape, frames.shape[1:], strict=True))
    sizes = [fft.next_fast_len(n + k // 2 * 2, real=True) for k, n in pairs]
    gains, axes = fft.rfftn(kernel.astype(np.float32), sizes), space_of(frames)

    def filtered(frames: np.ndarray) -> np.ndarray:
        product = fft.rfftn(np.pad(zeroed(frames), padding, mode="symmetric"), sizes, axes) * gains
        result = fft.irfftn(product, sizes, axes)[:, *(slice(k - 1, k - 1 + n) for k, n in pairs)]
        result[np.isnan(frames)] = np.nan
        return result

    return by_frames(filtered, frames)


def whitening_for(
    frames: np.ndarray, quiet: np.ndarray, width: float, *, twice: bool = False
) -> np.ndarray | None:
    """The filter for frames whose finest detail has deviation 1, or None if they need none.

    It is measured on the `quiet` cells, and keeps the amplitude that is fitted to a spot. Applied
    `twice`, it makes a plain matched filter the best one, at the cost of a ring around each spot.
    """
    stride = 1 + frames.size // (1 << 20)
    frames, quiet, shape = frames[::stride], quiet[::stride], frames.shape[1:]
    scores = np.where(np.isnan(frames) | ~quiet, np.nan, matched(frames, width))
    if not np.median(np.nan_to_num(quiet_deviation(sampled(scores)))) > _COLOURED:
        return None
    reach = np.minimum(_REACH[len(shape)], np.array(shape) // 4)
    lags = np.ix_(*(np.arange(-far, far + 1) for far in reach))
    taper = functools.reduce(
        np.multiply,
        (np.cos(np.pi * lag / (2 * far + 2)) ** 2 for lag, far in zip(lags, reach, strict=True)),
    )
    sizes = [fft.next_fast_len(int(n), real=True) for n in np.maximum(shape + reach, 4 * reach + 4)]

    def spectrum(taps: np.ndarray) -> np.ndarray:
        wide = np.zeros(sizes)
        wide[lags] = taps
        return fft.rfftn(wide).real

    def products(values: np.ndarray) -> np.ndarray:
        power = np.abs(fft.rfftn(values.astype(np.float32), sizes, space_of(values))) ** 2
        return fft.irfftn(power.sum(axis=0), sizes)[lags]

    spot = spectrum(np.exp(-sum(lag**2 for lag in lags) / (2 * width**2))) ** 2
    pairs, kernel = np.maximum(products(quiet), 1), np.zeros(taper.shape)
    kernel[tuple(reach)] = 1
    # A steep spectrum leaks into its own estimate, so each round measures what the last one left.
    for _ in range(3):
        power = spectrum(taper * products(np.where(quiet, whitened(frames, kernel), 0)) / pairs)
        gain = spectrum(kernel) / np.sqrt(np.maximum(power, 1e-3 * power.max()))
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
    spots = np.exp(-np.multiply.outer(0.5 / widths**2, squares)).astype(np.float32)
    fits = spots[:2].reshape(2, -1) - spots[:2].reshape(2, -1).mean(axis=1, keepdims=True)
    fits /= np.linalg.norm(fits, axis=1, keepdims=True)
    narrower, wider = fits @ whitened(spots[2:], kernel).reshape(len(widths) - 2, -1).T
    return float(widths[2:][np.argmin(np.abs(wider / narrower - 1))])

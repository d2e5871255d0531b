"""Telling targets that stay in place from the scene under them."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._background.statistics import cells_in, overall_deviation
from tiemb_jax._maths.filters import (
    blurred,
    clipped,
    greater,
    highest,
    local_mean,
    local_median,
    local_plane,
    matched,
)
from tiemb_jax._maths.pages import FURTHEST
from tiemb_jax._maths.passes import Near
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack, cellwise

# A spot stands this many times as high as the pits around it are deep, in the mean square.
_OUTSTANDING = 12.0
# A lump of over so many widths is not a spot.
_WIDEST = 1.35
# Texture that moves the matched filter by less than this many deviations of a frame is harmless.
_HARMLESS = 0.25
# The scales of the relief in widths of a spot, and how much more it may rise than fall, in power.
_RELIEF, _RISE = (5.0, 3.3, 2.2, 1.5), 18.0
# The taps to each side of the local median in a profile, an image and a volume: about five widths.
_MEDIAN = {1: 6, 2: 4, 3: 3}
# Correlations between the early and the late detail: of targets' trails, and of a scene.
_CHANGING, _LASTING = 0.5, 0.75
# A period surely lacks light that it lacks by so many deviations. A slow target may have left
# some multiple of that in the scene.
_SURE, _UNSEEN = 2.2, 2.5


def _smoothed(image: Stack, width: float) -> Stack:
    return blurred(image, width, closed=True)


def _power(image: Stack, sign: int, width: float) -> Stack:
    """The local mean square of the values that are not of some sign. For 0, the lesser of both."""
    if not sign:
        return -1 * greater(*(-1 * _power(image, own, width) for own in (1, -1)))
    return _smoothed(_other_side(image, sign), width)


@cellwise
def _other_side(values: Array, sign: Array) -> Array:
    return jnp.minimum(sign * values, 0) ** 2


@cellwise
def _outstanding(
    peaks: Array, fine: Array, texture: Array, floor: Array, factor: Array, least: Array
) -> Array:
    return (peaks > factor * jnp.maximum(jnp.sqrt(texture), floor)) & (fine > least * peaks)


def still_spots(image: Stack, noise: Stack, width: float, sign: int, margin: float = 1) -> Stack:
    """Marks of the spots that the image's own texture does not explain.

    Texture has pits as well as peaks, and an edge falls away on one side only. `noise` is the
    deviation of each cell of the image.
    """
    (coarse, fine), least = _points(image, width), _least_sharpness(width, image.rank)
    floor, marks = noise * (0.4 / cells_in(width, image.rank) ** 0.5), image * 0.0
    for own in [sign] if sign else [1, -1]:
        apart, peaks = marks * 0.0 + 1, coarse * own
        for share in (0.5, 1):
            texture = local_mean(_other_side(coarse, own), apart, 6 * width)
            factor = share * margin * _OUTSTANDING
            found = _outstanding(peaks, fine * own, texture, floor, factor, least)
            # A spot's own ring is not texture.
            apart = 1 - highest(found, 3.5 * width)
        marks = marks + found * (1 - (highest(peaks, 1) - peaks > 0))
    # A Gaussian falls to 1 / e² of its peak at twice its width.
    deviation = 1.5 * width + 0.25
    return blurred(marks, deviation) > math.exp(-2) / (2 * math.pi * deviation**2) ** (
        image.rank / 2
    )


@functools.lru_cache(16)
def _least_sharpness(width: float, rank: int) -> float:
    """The share of its height that the widest spot shows at half the scale."""
    reach = math.ceil(8 * width)
    squares = np.sum(np.square(np.indices((2 * reach + 1,) * rank) - reach), axis=0)
    coarse, fine = _points(Stack.of(np.exp(-squares / (2 * (_WIDEST * width) ** 2))[None]), width)
    return float(fine.host().max() / coarse.host().max())


def _points(image: Stack, width: float) -> list[Stack]:
    """`_above_sides` for a spot's scale, and for half of that."""
    detail, lengths = image - _smoothed(image, 1.2 * width), np.sqrt(1 + np.arange(image.rank))
    return [
        _above_sides(_smoothed(detail, own), np.rint(2.5 * own / lengths[None]).clip(1, FURTHEST))
        for own in (width, width / 2)
    ]


@cellwise
def _above_sides(image: Near, reaches: Array) -> Array:
    """How far each cell stands above, or below, both its sides in every direction."""
    rank, heights = len(image.shape), []
    for way in itertools.product((-1, 0, 1), repeat=rank):
        if way > (0,) * rank:
            reach = reaches[np.count_nonzero(way) - 1]
            one, other = (image.beside([w and s * w * reach for w in way]) for s in (1, -1))
            sides = jnp.fmax(one, other) + jnp.fmin(one, other)
            heights.append(image.here - sides / 2)
    least, most = (functools.reduce(own, heights) for own in (jnp.fmin, jnp.fmax))
    return jnp.fmax(least, 0) + jnp.fmin(most, 0)


@cellwise
def _by_period(totals: Array, information: Array, usual: Array) -> tuple[Array, Array, Array]:
    own = jnp.maximum(information, 1e-6 * usual + 1e-30)
    return totals / own, own**-0.5, jnp.where(own > 0.1 * usual, totals * own**-0.5, np.nan)


@cellwise
def _lacking(means: Array, errors: Array, sign: Array, factor: Array) -> Array:
    return jnp.maximum(jnp.where(sign == 0, jnp.abs(means), -sign * means) - factor * errors, 0)


@cellwise
def _share(most: Array, light: Array) -> Array:
    return most / jnp.maximum(jnp.abs(light) + 1e-30, most)


def without_slow(
    scene: Stack, totals: Stack, information: Stack, width: float, sign: int
) -> tuple[Stack, Stack]:
    """The scene less the light that some period lacks, and the share of its peaks that went.

    Each period differs from the scene by its `totals` over its `information`.
    """
    totals, information = blurred(totals, width), blurred(information, width)
    means, errors, scores = _by_period(totals, information, sampled(information).mean())
    lacking = _lacking(means, errors, sign, _SURE * overall_deviation(scores))
    most = functools.reduce(greater, (lacking[k] for k in range(len(lacking))))
    light = _above_relief(scene, width, sign)
    share = _share(most * (_UNSEEN * 2 ** (scene.rank / 2)), light)
    return scene - light * _smoothed(share, 0.7), share


@cellwise
def _unsuspected(left: Array, power: Array, sign: Array) -> Array:
    suspect = jnp.where(sign * left < 0, 0, left)
    return left / (1 + suspect**2 / (_RISE * power + 1e-30))


def _above_relief(image: Stack, width: float, sign: int) -> Stack:
    """What stands above the image's own relief, as the light of slow targets would.

    The relief is followed from coarse to fine. At each scale it rises only as far as it falls
    nearby, since targets have one sign and texture has both.
    """
    light = image - local_plane(image, 6 * width)
    for scale in np.repeat(_RELIEF, 4) * width:
        left = _smoothed(light, width / 2)
        light = light - _smoothed(_unsuspected(left, _power(left, sign, 2 * scale), sign), scale)
    soft = _smoothed(light, width / 2)
    # Twice through the blur keeps a spot's height, and leaves the pattern of single cells behind.
    soft = soft + _smoothed(light - soft, width / 2)
    return clipped(soft, 0 if sign > 0 else -np.inf, 0 if sign < 0 else np.inf)


@cellwise
def _textured(power: Array, looks: Array) -> Array:
    excess = jnp.maximum(2 * power - 1 / jnp.maximum(looks, 1), 0) ** 2
    return 1 - _HARMLESS**4 / (excess + _HARMLESS**4)


def texture_only(
    image: Stack, noise: Stack, looks: Stack, lasting: Stack | float, width: float, sign: int
) -> Stack:
    """The image with its detail only where that is texture, and not the trails of dim targets.

    Trails have the targets' sign, so the other sign measures the texture. `noise` is the deviation
    of a cell in one frame, and the image is a mean of `looks` frames.
    """
    smooth = local_plane(image, 6 * width)
    step = max(round((0.5 * image.rank + 0.2) * width), 1)
    rest = local_median(_smoothed(image - smooth, 0.35 * step), _MEDIAN[image.rank], step)
    detail = image - (smooth := smooth + _smoothed(rest, step))
    power = _power(matched(detail / noise, width), sign, 4 * width)
    return smooth + detail * _textured(power, looks) * lasting


def lasting_share(early: Stack, late: Stack, width: float) -> Stack:
    """1 where two images of a scene have the same detail, and 0 where a crowd has moved on."""
    early, late = (_smoothed(own, width) for own in (early, late))
    early, late = (own - _smoothed(own, 2.5 * width) for own in (early, late))
    both, power = (
        _smoothed(own, 10 * width) for own in (early * late, early * early + late * late)
    )
    return clipped((2 * both / (power + 1e-30) - _CHANGING) / (_LASTING - _CHANGING), 0, 1)

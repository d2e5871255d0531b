"""Telling targets that stay in place from the scene under them."""

import itertools
import math

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from tiemb_jax._background.background import smooth_background
from tiemb_jax._background.images import (
    block_sums,
    blurred,
    enlarged,
    grown,
    local_mean,
    local_plane,
    matched,
    quiet_deviation,
    sampled,
    space_of,
)

# A spot stands this many times as high as the pits around it are deep, in the mean square.
_OUTSTANDING = 12.0
# A lump of over so many widths is not a spot.
_WIDEST = 1.35
# Texture that moves the matched filter by less than this many deviations of a frame is harmless.
_HARMLESS = 0.25
# The scales of the relief in widths of a spot, and how much more it may rise than fall, in power.
_RELIEF, _RISE = (5.0, 3.3, 2.2, 1.5), 18.0
# Correlations between the early and the late detail: of targets' trails, and of a scene.
_CHANGING, _LASTING = 0.5, 0.75
# A period surely lacks light that it lacks by so many deviations. A slow target may have left
# some multiple of that in the scene.
_SURE, _UNSEEN = 2.2, 2.5
# The most cells that are filled exactly. More are filled with a local mean.
_MOST_FILLED = 60_000


def still_spots(
    image: np.ndarray, noise: np.ndarray, width: float, sign: int, margin: float = 1
) -> np.ndarray:
    """The cells of spots that the image's own texture does not explain.

    Texture has pits as well as peaks, and an edge falls away on one side only. `noise` is the
    deviation of each cell of the image.
    """
    (peaks, pits), sharp = _points_at_two_scales(image, width)
    floor = 0.4 * noise / (2 * math.sqrt(math.pi) * width) ** (image.ndim / 2)
    marks, least = np.zeros(image.shape, bool), _least_sharpness(width, image.ndim)
    for own, other, fine in [(peaks, pits, sharp[0])] * (sign >= 0) + [(pits, peaks, sharp[1])] * (
        sign <= 0
    ):
        apart = np.ones((1, *image.shape), bool)
        for share in (0.5, 1):
            texture = np.sqrt(local_mean(other[None] ** 2, apart, 6 * width)[0])
            height = share * margin * _OUTSTANDING * np.maximum(texture, floor)
            found = (own > height) & (fine > least * own)
            # A spot's own ring is not texture.
            apart = ~grown(found[None], 3.5 * width)
        marks |= found & (own == ndimage.maximum_filter(own, 3))
    if not marks.any():
        return marks
    return ndimage.distance_transform_edt(~marks) <= 3 * width + 0.5


def _least_sharpness(width: float, rank: int) -> float:
    """The share of its height that the widest spot shows at half the scale."""
    reach = math.ceil(8 * width)
    squares = np.sum(np.square(np.indices((2 * reach + 1,) * rank) - reach), axis=0)
    spot = np.exp(-squares / (2 * (_WIDEST * width) ** 2)).astype(np.float32)
    (peaks, _), (fine, _) = _points_at_two_scales(spot, width)
    return float(fine.max() / peaks.max())


def _points_at_two_scales(image: np.ndarray, width: float) -> list[tuple[np.ndarray, np.ndarray]]:
    detail = image - blurred(image[None], 1.2 * width, "reflect")[0]
    return [_points(detail, width), _points(detail, width / 2)]


def _points(image: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """How far each cell stands above, and below, both its sides in every direction."""
    smooth, reach = blurred(image[None], width, "reflect")[0], 2.5 * width
    margin = math.ceil(reach)
    wide = np.pad(smooth, margin, mode="reflect")
    directions = [
        d for d in itertools.product((-1, 0, 1), repeat=image.ndim) if d > (0,) * image.ndim
    ]
    heights = []
    for direction in map(np.array, directions):
        move = direction * max(round(reach / np.linalg.norm(direction)), 1)
        sides = [
            wide[
                tuple(
                    slice(margin + m, margin + m + n)
                    for m, n in zip(s * move, image.shape, strict=True)
                )
            ]
            for s in (1, -1)
        ]
        heights.append(smooth - (sides[0] + sides[1]) / 2)
    return np.maximum(np.min(heights, axis=0), 0), np.maximum(-np.max(heights, axis=0), 0)


def filled(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """The image with its holes bridged by a thin plate under tension."""
    if not holes.any() or holes.all():
        return np.where(holes, 0, image)
    near = grown(holes[None], 2)[0]
    if near.sum() > _MOST_FILLED / (1 + 3 * (image.ndim > 2)):
        return _spread(image, holes)
    index = np.cumsum(near).reshape(near.shape) - 1
    pairs = []
    for axis in range(image.ndim):
        own, numbers = np.moveaxis(near, axis, 0), np.moveaxis(index, axis, 0)
        both = own[1:] & own[:-1]
        pairs.append([numbers[1:][both], numbers[:-1][both]])
    ends = np.concatenate(pairs, axis=1)
    links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(near.sum(),) * 2)
    laplacian = sparse.csgraph.laplacian((links + links.T).tocsr()).tocsr()
    energy, unknown = (laplacian @ laplacian + 0.05 * laplacian).tocsr(), holes[near]
    result, rows = image.copy(), energy[unknown]
    result[holes] = spsolve(rows[:, unknown].tocsc(), -rows[:, ~unknown] @ image[near & ~holes])
    return result


def _spread(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    nearest = ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
    rim = local_mean(image[None], ~holes, 2.0, float(image[~holes].mean()))[0][tuple(nearest)]
    return np.where(holes, blurred(rim[None], 2.0, "reflect")[0], image)


def without_slow(
    scene: np.ndarray, totals: np.ndarray, information: np.ndarray, width: float, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """The scene less the light that some period lacks, and the share of its peaks that went.

    Each period differs from the scene by its `totals` over its `information`.
    """
    totals, information = blurred(totals, width), blurred(information, width)
    information = np.maximum(information, 1e-6 * information.mean() + 1e-30)
    means, errors = totals / information, information**-0.5
    scores = np.where(information > 0.1 * information.mean(), means / errors, np.nan)
    errors *= np.nan_to_num(quiet_deviation(sampled(scores).reshape(1, -1))[0])
    lacking = np.max((-sign * means if sign else np.abs(means)) - _SURE * errors, axis=0)
    most = _UNSEEN * 2 ** (scene.ndim / 2) * np.maximum(lacking, 0)
    light = _above_relief(scene, width, sign)
    share = most / np.maximum(np.abs(light) + 1e-30, most)
    return scene - light * blurred(share[None], 0.7, "reflect")[0], share


def _above_relief(image: np.ndarray, width: float, sign: int) -> np.ndarray:
    """What stands above the image's own relief, as the light of slow targets would.

    The relief is followed from coarse to fine. At each scale it rises only as far as it falls
    nearby, since targets have one sign and texture has both.
    """
    image, everywhere = image[None], np.ones(())
    relief = smooth_background(image[0], round(14 * width), sign)[None]
    for scale in np.repeat(_RELIEF, 4) * width:
        left = blurred(image - relief, width / 2, "reflect")
        below, above = (
            local_mean(np.maximum(s * left, 0) ** 2, everywhere, 2 * scale) for s in (-1, 1)
        )
        power = below if sign > 0 else above if sign else np.minimum(below, above)
        suspect = np.maximum(sign * left, 0) if sign else left
        relief = relief + blurred(
            left / (1 + suspect**2 / (_RISE * power + 1e-30)), scale, "reflect"
        )
    light = (image - relief)[0]
    soft = blurred(light[None], width / 2, "reflect")[0]
    # Twice through the blur keeps a spot's height, and leaves the pattern of single cells behind.
    soft += blurred((light - soft)[None], width / 2, "reflect")[0]
    return sign * np.maximum(sign * soft, 0) if sign else soft


def texture_only(
    image: np.ndarray,
    noise: np.ndarray,
    looks: np.ndarray,
    lasting: np.ndarray | float,
    width: float,
    sign: int,
) -> np.ndarray:
    """The image with its detail only where that is texture, and not the trails of dim targets.

    Trails have the targets' sign, so the other sign measures the texture. `noise` is the deviation
    of a cell in one frame, and the image is a mean of `looks` frames.
    """
    smooth = _smooth_part(image, width)
    detail = (image - smooth)[None] / noise
    scores = matched(detail, width)
    powers = [
        local_mean(2 * np.minimum(own * scores, 0) ** 2, np.ones(()), 4 * width)[0]
        for own in ([sign] if sign else [1, -1])
    ]
    power = np.maximum(np.min(powers, axis=0) - 1 / np.maximum(looks, 1), 0) ** 2
    return smooth + (image - smooth) * lasting * power / (power + _HARMLESS**4)


def _smooth_part(image: np.ndarray, width: float) -> np.ndarray:
    """A local plane, the same again of what that leaves, and a local median of the rest."""
    smooth = local_plane(image, 6 * width)
    smooth += local_plane(image - smooth, 6 * width)
    step = max(round((0.5 * image.ndim + 0.2) * width), 1)
    coarse = block_sums((image - smooth)[None], step) / block_sums(np.ones_like(image[None]), step)
    side = 2 * round(4 * width / step) + 1
    coarse = ndimage.median_filter(coarse, side, axes=space_of(coarse))
    return smooth + enlarged(blurred(coarse, 1, "reflect"), step, image.shape)[0]


def lasting_share(early: np.ndarray, late: np.ndarray, width: float) -> np.ndarray:
    """1 where two images of a scene have the same detail, and 0 where a crowd has moved on."""
    detail = blurred(np.stack([early, late]), width, "reflect")
    detail -= blurred(detail, 2.5 * width, "reflect")
    both, power = local_mean(
        np.stack([detail.prod(axis=0), np.mean(detail**2, axis=0)]), np.ones(()), 10 * width
    )
    return np.clip((both / (power + 1e-30) - _CHANGING) / (_LASTING - _CHANGING), 0, 1)

"""One stretch of frames, examined: its defects, scene, noise and spots."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._calibration.known import MAGNITUDES, Known
from tiemb_jax._calibration.noise import are_magnitudes, noise_level
from tiemb_jax._calibration.sample import (
    all_frames,
    bad_cells,
    busiest_tiles,
    in_memory,
    typical_level,
)
from tiemb_jax._calibration.survey import Survey, survey, why_nothing
from tiemb_jax._calibration.views import Views
from tiemb_jax._models.background import Background
from tiemb_jax._scene.background import mean_image
from tiemb_jax._scene.follow import centred
from tiemb_jax._scene.level import cleaned
from tiemb_jax._scene.magnitudes import magnitude_scale
from tiemb_jax._scene.registration import Poses, detail_of, registered, scene_moves
from tiemb_jax._scene.still import filled, still_spots

# The width in cells for which a scene is first separated from spots of unknown size.
_FIRST_WIDTH = 1.6
# That takes wide, still spots for scene. They are targets if they stand out by this margin more.
_WIDE_WIDTHS, _WIDE_MARGIN = (2.5, 4.0), 2.1


class Stretch(NamedTuple):
    """What is known of a stretch of frames."""

    background: Background
    magnitudes: bool
    sigma: float
    """The typical deviation of a cell."""
    frames: np.ndarray
    """The part that was searched, without defects, and of magnitudes with their noise made even."""
    share: float
    """That part's share of a frame."""
    survey: Survey | None
    scales: np.ndarray
    """The deviation under each of the survey's paths, which is the unit of its amplitudes."""
    reason: str
    """Why there is no survey."""


def examine(
    frames: np.ndarray, variance: np.ndarray | None, known: Known, tiles: int
) -> Stretch | None:
    """The scene in the first of up to `tiles` parts that shows spots, or None if all is blank."""
    sigma, noisy = noise_level(frames)
    if not sigma:
        return None
    magnitudes = known.noise in MAGNITUDES or (
        known.may_be_magnitudes
        and noisy
        and bool((frames >= 0).any())
        and are_magnitudes(frames / magnitude_scale(frames, None))
    )
    given: dict[str, Any] = {"method": "none" if magnitudes else "auto"} | known.background
    if given["method"] == "constant" or "growth" in given:
        given.setdefault("level", typical_level(frames))
    given.setdefault("follow", given["method"] in ("auto", "static") and "growth" not in given)
    measurable = given["method"] == "none" if magnitudes else given["follow"]
    stated = any(f"noise.{key}" in known for key in ("sigma", "background"))
    given.setdefault("measure_noise", measurable and noisy and not stated)
    given.setdefault("skip_flashes", not magnitudes)
    kind = "magnitudes" if magnitudes else "counts" if known.noise == "poisson" else "additive"

    def look(background: Background, despike: bool) -> Stretch:
        clean = all_frames(cleaned(background, in_memory(frames)))
        for tile in busiest_tiles(clean, tiles):
            part = clean[:, *tile]
            poses = _poses(part, background, "background.register" in known)
            own = dataclasses.replace(background, register=background.register or not poses.still)
            views = Views(
                part, own, sigma, poses, None if variance is None else variance[:, *tile], kind
            )
            views.despike, views.whiten = despike, views.whiten and noisy
            if (stretch := _searched(views, known, part.size / frames.size)).survey is not None:
                break
        return stretch

    broad = not _narrow(known.width)
    given.setdefault(
        "bad_cells", bad_cells(frames, max(sigma, _half_step(frames))) if broad else None
    )
    stretch = look(Background(**given), broad)
    if broad and stretch.survey is not None and _narrow(stretch.survey.spots.width):
        given["bad_cells"] = known.background.get("bad_cells")
        return look(Background(**given), False)
    return stretch


def _narrow(width: np.ndarray | None) -> bool:
    """Whether spots could be taken for spikes."""
    return width is not None and bool(width.min() < 0.7)


def _half_step(frames: np.ndarray) -> float:
    """Half of the step between whole numbers, if the values are such."""
    values = np.unique(frames[0][~np.isnan(frames[0])])
    return float(np.diff(values).min()) / 2 if 1 < len(values) < 30 else 0.0


def _poses(frames: np.ndarray, background: Background, stated: bool) -> Poses:
    """How the scene moves, if it does or the user says so."""
    if background.follow and (background.register or not stated):
        detail = detail_of(centred(frames))
        poses, _ = registered(detail)
        if stated or scene_moves(detail, poses):
            return poses
    return Poses(frames.shape[1:], np.zeros((len(frames), frames.ndim)))


def _searched(views: Views, known: Known, share: float) -> Stretch:
    background, magnitudes = views.background, views.kind == "magnitudes"
    signs, side = (1,) if magnitudes else known.signs, min(views.frames.shape[1:])
    ways = (
        [background.carried]
        if "background.carried" in known
        else [True, False][not background.register :]
    )
    widths = [_FIRST_WIDTH, *_wide_and_still(views)] if known.width is None else [known.width.max()]
    for views.first_width, views.carried in itertools.product(widths, ways):
        views.forget_signs()
        found = survey(views, side, signs, known.width)
        if found is not None and (views.carried == ways[-1] or _ride_along(found, views.poses)):
            break
    if found is None:
        views.first_width, views.carried = widths[0], ways[0]
    view = (
        views.view(widths[0], 0)
        if found is None
        else views.view(found.spots.width.max(), found.sign)
    )
    sigma, scales = views.placed(view.sigma, 0), np.zeros(0)
    if found is not None:
        limits = np.array(sigma.shape[1:]) - 1
        under = [sigma[p.frames, *np.minimum(p.places.astype(int), limits).T] for p in found.paths]
        scales = np.array([np.nanmedian(np.append(own, np.nanmean(sigma[0]))) for own in under])
    usual = float(np.median(scales if len(scales) else view.sigma))
    if background.follow:
        learnt: dict[str, Any] = {"size": view.size, "whitening": view.whitening}
        background = dataclasses.replace(background, carried=views.carried, **learnt)
    frames = views.frames * (usual / view.sigma) if magnitudes else views.frames
    reason = "" if found else why_nothing(views(widths[0], 0), widths[0], signs)
    return Stretch(background, magnitudes, usual, frames, share, found, scales, reason)


def _wide_and_still(views: Views) -> list[float]:
    """The width of plain spots in the mean frame that are too wide for a first search, if any."""
    if not views.background.follow or views.background.method == "static":
        return []
    mean = mean_image(centred(views.frames))
    mean, noise = filled(mean, np.isnan(mean)), np.array(views.sigma / len(views.frames) ** 0.5)
    return [w for w in _WIDE_WIDTHS if still_spots(mean, noise, w, 0, _WIDE_MARGIN).any()][:1]


def _ride_along(found: Survey, poses: Poses) -> bool:
    """Whether spots shake with the scene. If they did not, they would seem to shake against it."""
    shakes = np.diff(poses.values[:, :-1], 2, axis=0)
    pairs = [(np.diff(p.places, 2, axis=0), shakes[p.frames[:-2]]) for p in found.paths]
    against = -sum(np.sum(own * shake) for own, shake in pairs)
    return bool(against < 0.5 * sum(np.sum(shake**2) for _, shake in pairs))

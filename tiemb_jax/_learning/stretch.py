"""One stretch of frames, examined: its defects, scene, noise and spots."""

import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._background.defects import has_padding
from tiemb_jax._background.filling import filled
from tiemb_jax._background.level import cleaned
from tiemb_jax._background.magnitudes import magnitude_scale
from tiemb_jax._background.separate import centred
from tiemb_jax._background.still import still_spots
from tiemb_jax._learning.dim import dim_targets
from tiemb_jax._learning.known import MAGNITUDES, Known
from tiemb_jax._learning.learn import Learnt, learnt_from, prepare_to_learn
from tiemb_jax._learning.noise import are_magnitudes, noise_level
from tiemb_jax._learning.poses import at_rest, only_spots_move, poses_of, shifts_help, sky_poses
from tiemb_jax._learning.progress import reached
from tiemb_jax._learning.sample import (
    Sample,
    Tile,
    all_frames,
    bad_cells,
    busiest_tiles,
    in_memory,
    shown_block,
    typical_level,
)
from tiemb_jax._learning.search import guesses, why_nothing
from tiemb_jax._learning.views import Views
from tiemb_jax._maths.filters import constant, mean_over_time, present, sums
from tiemb_jax._maths.readout import sampled
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.background import Background

# The width in cells for which a scene is first separated from spots of unknown size.
_FIRST_WIDTH = 1.6
# That takes wide, still spots for scene. They are targets if they stand out by this margin more.
_WIDE_WIDTHS, _WIDE_MARGIN = (2.5, 4.0), 2.1
# Spots with this log likelihood ratio in a frame, 3 deviations, need no deeper search.
_PLAIN = 4.5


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
    learnt: Learnt | None
    reason: str
    """Why nothing was learnt."""
    corner: tuple[int, ...] = ()
    """The first cell of that part."""
    shape: tuple[int, ...] = ()
    """Of a whole frame."""
    others: tuple[str, ...] = ()
    """Words for the other stretches that the targets were learnt from."""


def examine(sample: Sample, others: Iterator[Sample], known: Known, tiles: int) -> Stretch | None:
    """The scene in the first of up to `tiles` parts that shows spots, or None if all is blank.

    Once it has, the `others` are read, and the spots are learnt from a part of each as well.
    """
    padding = known.background.get("padding", 0.0 if has_padding(sample.frames) else None)
    frames = (sample := _cleaned(sample, Background(padding=padding))).frames
    sigma, noisy = noise_level(shown_block(frames))
    if not sigma:
        return None
    reached("scene")
    prepare_to_learn(frames.ndim - 1, known)
    magnitudes = shows_magnitudes(sample, known)
    given: dict[str, Any] = {"method": "none" if magnitudes else "auto", "padding": padding}
    given |= known.background
    if given["method"] == "constant" or "growth" in given:
        given.setdefault("level", typical_level(frames))
    given.setdefault("follow", given["method"] in ("auto", "static") and "growth" not in given)
    measurable = given["method"] == "none" if magnitudes else given["follow"]
    stated = any(f"noise.{key}" in known for key in ("sigma", "background"))
    given.setdefault("measure_noise", measurable and noisy and not stated)
    given.setdefault("skip_flashes", not magnitudes)
    kind = "magnitudes" if magnitudes else "counts" if known.noise == "poisson" else "additive"

    later = list[tuple[Sample, Tile]]()

    def views_of(part: Sample, tile: Tile, background: Background, stated: bool) -> Views:
        poses = poses_of(part.frames, background, stated)
        if (on_sky := sky_poses(part, tile, poses, background, known)) is not None:
            poses, background = on_sky, dataclasses.replace(background, register=True, wcs=True)
        own = dataclasses.replace(background, register=background.register or not poses.still)
        return Views(part, own, sigma, poses, kind)

    def searched(views: Views, tile: Tile, despike: bool) -> Stretch:
        def other_views() -> list[Views]:
            for other in others:
                clean = _cleaned(other, views.background)
                used = [tile, *(own for _, own in later)]
                # Each stretch shows another part of a large frame, while there is one.
                own = min(busiest_tiles(clean.frames, len(used) + 1), key=used.count)
                later.append((clean.cut(own), own))
            return [
                views_of(*own, views.background, True) for own in later if len(own[0].frames) > 1
            ]

        views.despike, views.whiten = despike, views.whiten and noisy
        views.others = other_views
        return _searched(views, known, views.frames.size / frames.size)

    def search(background: Background, despike: bool, tile: Tile, part: Sample) -> Stretch:
        views = views_of(part, tile, background, "background.register" in known)
        stretch = searched(views, tile, despike)
        measured = views.background.register and not (background.register or views.background.wcs)
        if measured and stretch.learnt and only_spots_move(part.frames, stretch.learnt):
            other = searched(
                Views(part, background, sigma, at_rest(part.frames), kind), tile, despike
            )
            if other.learnt and not shifts_help(views.poses, other.learnt, stretch.learnt):
                return other
        return stretch

    def look(background: Background, despike: bool) -> Stretch:
        clean = _cleaned(sample, background)
        for tile in busiest_tiles(clean.frames, tiles):
            if (stretch := search(background, despike, tile, clean.cut(tile))).learnt is not None:
                break
        corner, words = tuple(own.start for own in tile), tuple(own.words for own, _ in later)
        return stretch._replace(corner=corner, shape=frames.shape[1:], others=words)

    broad = not _narrow(known.width)
    given.setdefault(
        "bad_cells", bad_cells(frames, max(sigma, _half_step(frames))) if broad else None
    )
    stretch = look(Background(**given), broad)
    if (
        broad
        and stretch.learnt is not None
        and _narrow(np.array(stretch.learnt.tracks.prior.width))
    ):
        given["bad_cells"] = known.background.get("bad_cells")
        return look(Background(**given), False)
    return stretch


def _cleaned(sample: Sample, background: Background) -> Sample:
    return sample._replace(frames=all_frames(cleaned(background, in_memory(sample.frames))))


def shows_magnitudes(sample: Sample, known: Known) -> bool:
    """Whether the values are magnitudes of complex noise and echoes."""
    frames = shown_block(sample.frames)
    if known.noise in MAGNITUDES or not (known.may_be_magnitudes and (frames > 0).any()):
        return known.noise in MAGNITUDES
    if sample.complex or (frames < 0).any() or not noise_level(frames)[1]:
        return sample.complex
    stack = Stack.of(frames[:: 1 + frames.size // (1 << 21)] if len(frames) > 16 else frames)
    return are_magnitudes(sampled(stack / magnitude_scale(stack, None), (1 << 19) // len(stack)))


def _narrow(width: np.ndarray | None) -> bool:
    """Whether spots could be taken for spikes."""
    return width is not None and bool(width.min() < 0.7)


def _half_step(frames: np.ndarray) -> float:
    """Half of the step between whole numbers, if the values are such."""
    values = np.unique(frames[0][~np.isnan(frames[0])])
    return float(np.diff(values).min()) / 2 if 1 < len(values) < 30 else 0.0


def _searched(views: Views, known: Known, share: float) -> Stretch:
    background, magnitudes = views.background, views.kind == "magnitudes"
    if magnitudes:
        known = copy.copy(known)
        known.signs, known.additive = (1,), False
    widths = [_FIRST_WIDTH, *_wide_and_still(views)] if known.width is None else [known.width.max()]
    trials = (_learnt(views, known, width) for width in widths)
    if (learnt := _deeper(views, known, next(filter(None, trials), None))) is None:
        views.first_width = widths[0]
        view, reason = (
            views.view(widths[0], 0),
            why_nothing(views(widths[0]), widths[0], known.signs),
        )
        usual = float(np.median(view.sigma))
    else:
        prior = learnt.tracks.prior
        view, reason = views.view(prior.width, sum(prior.signs)), ""
        usual = float(np.median(learnt.tracks.noise()))
    if background.follow:
        carried = background.carried or (learnt is not None and bool(learnt.carried))
        background = dataclasses.replace(
            background, carried=carried, size=view.size, whitening=view.whitening
        )
    frames = views.frames
    if magnitudes:
        usual = float(np.median(view.sigma))
        frames = frames * (usual / view.sigma)
    return Stretch(background, magnitudes, usual, frames, share, learnt, reason)


def _learnt(views: Views, known: Known, first_width: float) -> Learnt | None:
    """What the first guess that holds leads to. Spots that ride on the scene are sought first."""
    background, shifts, views.first_width = (
        views.background,
        views.poses.values[:, :-1],
        first_width,
    )
    stated, side = "background.carried" in known, min(views.frames.shape[1:])
    for carried in [background.carried] if stated else [True, False][not background.register :]:
        film = functools.partial(views.film, known, carried)
        for guess in guesses(views.steadied if carried else views, side, known.signs, known.width):
            views.forget_signs()
            paths = guess.paths
            paths = paths._replace(places=paths.places + carried * shifts[paths.frame])
            may_shake = background.register and not stated
            if learnt := learnt_from(guess._replace(paths=paths), film, known, may_shake=may_shake):
                return learnt
    return None


def _deeper(views: Views, known: Known, learnt: Learnt | None) -> Learnt | None:
    """What sums over many frames show, if single frames show little and those show more."""
    odds = 0.0
    if learnt is not None:
        ends = learnt.tracks.states.last
        if learnt.tracks.evidence()[ends].sum() > _PLAIN * len(ends):
            return learnt
        # Those sums see only the first stretch.
        odds = learnt.tracks.rows(learnt.tracks.states.frame < len(views.frames)).total_odds()
    if known.depth == 1:
        return learnt
    background, views.first_width = (
        views.background,
        _FIRST_WIDTH if known.width is None else known.width.max(),
    )
    if known.depth is None and views.view(views.first_width, 0).whitening is not None:
        return learnt  # Correlated noise gives such sums by itself.
    carried = background.carried if "background.carried" in known else background.register
    width = views.first_width
    frames = views.steadied(width) if carried else views(width)
    given = None if known.width is None else width
    found = dim_targets(
        frames, lambda: views.film(known, carried, width, 0, False)[0], views.gaps, known, given
    )
    return found[0] if found is not None and found[1] > odds else learnt


def _wide_and_still(views: Views) -> list[float]:
    """The width of plain spots in the mean frame that are too wide for a first search, if any."""
    if not views.background.follow or views.background.method == "static":
        return []
    mean = mean_over_time(centred(views.frames) / views.sigma)
    mean, noise = filled(mean, 1 - present(mean)), constant(mean, len(views.frames) ** -0.5)
    return [w for w in _WIDE_WIDTHS if sums(still_spots(mean, noise, w, 0, _WIDE_MARGIN))[0]][:1]

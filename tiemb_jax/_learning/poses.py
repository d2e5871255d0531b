"""Whether and how the scene of a sample moves."""

import numpy as np

from tiemb_jax._background.poses import Poses, from_middle, poses_on_sky
from tiemb_jax._background.registration import agreement, detail_of, registered, scene_moves
from tiemb_jax._background.separate import centred
from tiemb_jax._learning.known import Known
from tiemb_jax._learning.learn import Learnt
from tiemb_jax._learning.sample import (
    Sample,
    Tile,
)
from tiemb_jax._learning.traits import patches
from tiemb_jax._models.background import Background
from tiemb_jax._smoother.chains import Smoothed
from tiemb_jax._smoother.spot import peaks_of
from tiemb_jax._smoother.tables import measured

# The log likelihood that fitting one number of a frame's shift earns by chance.
_SHIFT_COST = 2.0
# A WCS must make the frames this share as alike as their own registration does.
_AGREEMENT = 0.97


def poses_of(frames: np.ndarray, background: Background, stated: bool) -> Poses:
    """How the scene moves, if it does or the user says so."""
    if background.follow and (background.register or not stated):
        detail = detail_of(centred(frames))
        poses, _ = registered(detail)
        if stated or scene_moves(detail, poses):
            return poses
    return at_rest(frames)


def sky_poses(
    sample: Sample,
    tile: Tile,
    found: Poses,
    background: Background,
    known: Known,
) -> Poses | None:
    """The poses that the files' WCS gives, if they move and the stars do not belie them."""
    frames = sample.frames
    refused = any(
        f"background.{key}" in known and not getattr(background, key) for key in ("wcs", "register")
    )
    if sample.sky is None or not background.follow or refused:
        return None
    numbers, corner = (
        range(sample.first, sample.first + len(frames)),
        tuple(own.start for own in tile),
    )
    values = from_middle(poses_on_sky(sample.sky, numbers, corner, frames.shape[1:])[0])
    if np.abs(values[:, :2]).max() > max(frames.shape[1:]):
        return None
    poses, detail = Poses(frames.shape[1:], values), detail_of(centred(frames))
    belied = not found.still and agreement(detail, poses) < _AGREEMENT * agreement(detail, found)
    return poses if background.wcs or not (poses.still or belied) else None


def at_rest(frames: np.ndarray) -> Poses:
    """The poses of a scene that does not move."""
    return Poses(frames.shape[1:], np.zeros((len(frames), frames.ndim)))


def only_spots_move(frames: np.ndarray, learnt: Learnt) -> bool:
    """Whether the scene rests, apart from the targets, whose light may have passed for it."""
    tracks, rest = learnt.tracks, frames.copy()
    heights = peaks_of(tracks.states.traits, tracks.prior.rank) / tracks.noise()
    reach = 2 + 1.3 * np.log(np.maximum(heights, 1))
    furthest = np.max(reach * tracks.prior.scales(tracks.states.traits)[1])
    rows = np.flatnonzero(tracks.states.frame < len(frames))
    for own, squares, index, inside, _ in patches(tracks, rows, furthest):
        rest.flat[index[inside & (squares < reach[own, None] ** 2)]] = np.nan
    detail = detail_of(centred(rest))
    return not scene_moves(detail, registered(detail)[0])


def shifts_help(poses: Poses, *rivals: Learnt) -> bool:
    """Whether the spots take shorter steps in the moving scene than in the frames.

    It is judged on the tracks of that rival which links most. Any one spot could be held still by
    moving the frames, so the two that gain most do not count.
    """
    shifts = poses.values[:, :-1]

    def links(tracks: Smoothed) -> np.ndarray:
        return np.flatnonzero((tracks.states.gaps == 1) & (tracks.states.frame < len(shifts)))

    tracks = max((own.tracks for own in rivals), key=lambda own: len(links(own)))
    (span, prior, states), rows = tracks[:3], links(tracks)
    values = states.values.copy()
    values[:, prior.positions] = measured(prior, states)[0]
    cells, frame = span.cells(prior, states._replace(values=values)), states.frame[rows]
    track = np.unique(states.track[rows], return_inverse=True)[1]
    steps, counts = cells[rows] - cells[rows - 1], np.bincount(track)

    def log_sizes(steps: np.ndarray) -> np.ndarray:
        """Each step is its own scale, so a frame that failed to register does not undo the rest."""
        means = np.column_stack([np.bincount(track, own) / counts for own in steps.T])
        return np.log(np.linalg.norm(steps - means[track], axis=1) + 1e-6)

    change = log_sizes(steps) - log_sizes(steps - shifts[frame] + shifts[frame - 1])
    gains = np.sort(prior.rank * np.bincount(track, change))
    return bool(gains[:-2].sum() > _SHIFT_COST * shifts.size)

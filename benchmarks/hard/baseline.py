"""trackpy with every advantage: each setting and each preparation is chosen against the truth."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

import tiemb_jax as tj
from benchmarks.hard.movies import Movie
from benchmarks.peers import filled, table

# Diameter, smoothing and separation; search range and memory; and the shortest track.
SHAPES = (5, 0.8, 3), (7, 1, 4), (7, 1.5, 4), (9, 1.5, 5), (11, 2, 6)
LINKS = (2, 2), (3, 1), (3, 4), (4.5, 3), (7, 2), (10, 2)
SHORTEST = 2, 4, 8, 14
# How many detections to keep, for each true state.
KEPT = 0.3, 0.6, 0.8, 1.0, 1.25, 1.7, 2.5
_DETECTORS_LINKED, _SCORED = 3, 6


def error(truth: tj.Tracks, tracks: tj.Tracks) -> float:
    """T-GOSPA with c = 3 and a switch penalty of 4, over that of reporting nothing."""
    return tj.score(truth, tracks, cutoff=3, switch_penalty=4).total / (4.5 * len(truth)) ** 0.5


def _less(frames: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """Frames less a scene, which is scaled to fit each of them."""
    frames, scene = np.where(np.isnan(scene), 0, frames), np.nan_to_num(scene)
    gains = np.sum(frames * scene, axis=(1, 2)) / (np.sum(scene**2, axis=(1, 2)) + 1e-9)
    return frames - gains[:, None, None] * scene


def _preparations(movie: Movie) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Frames with bright spots, and the scene's shift (x, y) in each."""
    frames, still = movie.sign * movie.frames.astype(float), np.zeros((len(movie.frames), 2))
    frames -= np.median(frames, axis=(1, 2), keepdims=True)
    frames -= np.median(frames - ndimage.median_filter(frames, (1, 7, 1)), axis=2, keepdims=True)
    yield "plain", frames, still
    yield "median", _less(frames, np.median(frames, axis=0)[None]), still
    yield "spatial median", frames - ndimage.median_filter(frames, (1, 9, 9)), still
    if movie.moving_only:
        from skimage.registration import phase_cross_correlation

        detail = frames - ndimage.gaussian_filter(frames, (0, 4, 4))
        middle = detail[len(detail) // 2]
        options = {"upsample_factor": 20, "normalization": None}
        shifts = np.array([phase_cross_correlation(f, middle, **options)[0] for f in detail])
        aligned = [ndimage.shift(f, -s, cval=np.nan) for f, s in zip(frames, shifts, strict=True)]
        scene = np.nan_to_num(np.ma.median(np.ma.masked_invalid(aligned), axis=0).filled(0))
        under = np.array([ndimage.shift(scene, shift, cval=np.nan) for shift in shifts])
        yield "registered median", _less(frames, under), shifts[:, ::-1]
        yield "registered", frames, shifts[:, ::-1]


def _rough_error(truth: tj.Tracks, rows: np.ndarray) -> float:
    """Missed, false and misplaced rows (frame, x, y). It is a quick way to drop poor settings."""
    true = np.column_stack([10 * truth["frame"], truth["x"], truth["y"]])
    distance = np.minimum(KDTree(rows * [10, 1, 1]).query(true)[0], 3)
    return float(np.sum(distance**2) + 4.5 * (len(rows) - len(true)))


def by_trackpy(spots: Any, reach: float, memory: int) -> Any:
    import trackpy

    return trackpy.link(spots, reach, memory=memory, adaptive_stop=1, adaptive_step=0.8)


def by_laptrack(spots: Any, reach: float, memory: int) -> Any:
    from laptrack import LapTrack

    gaps = {"gap_closing_cutoff": 2 * reach**2, "gap_closing_max_frame_count": memory + 1}
    linked = LapTrack(cutoff=reach**2, **gaps).predict_dataframe(
        spots.reset_index(drop=True), ["x", "y"], only_coordinate_cols=False
    )[0]
    return linked.rename(columns={"track_id": "particle"})


def tuned_trackpy(movie: Movie, link: Any = by_trackpy) -> tuple[float, Any, tj.Tracks]:
    """The least error, its setting, and its tracks. trackpy finds the spots for any `link`."""
    import trackpy

    trackpy.quiet()
    truth, detectors = movie.truth, []
    for (name, frames, shifts), shape in itertools.product(_preparations(movie), SHAPES):
        options = dict(zip(("diameter", "noise_size", "separation"), shape, strict=True))
        found = trackpy.batch(frames, processes=1, characterize=False, threshold=0, **options)
        found = found.sort_values("mass", ascending=False)
        rows = found[["frame", "x", "y"]].to_numpy()
        fits = {share: _rough_error(truth, rows[: round(share * len(truth))]) for share in KEPT}
        detectors.append(
            (min(fits.values()), name, shape, found, shifts, sorted(KEPT, key=fits.get))
        )
    trials = []
    # laptrack takes seconds for each setting, so it gets only the detections that fit best.
    count, most = (_DETECTORS_LINKED, None) if link is by_trackpy else (1, 3)
    for _, name, shape, found, shifts, shares in sorted(detectors, key=lambda d: d[0])[:count]:
        for share, (reach, memory) in itertools.product(sorted(shares[:most]), LINKS):
            spots = found[: round(share * len(truth))].copy()
            spots[["x", "y"]] -= shifts[spots["frame"]]
            linked = link(spots, reach, memory)
            rows = linked.sort_values(["particle", "frame"])[["particle", "frame", "x", "y"]].values
            paths = np.split(rows[:, 1:], np.flatnonzero(np.diff(rows[:, 0])) + 1)
            whole = [filled(number, path) for number, path in enumerate(paths)]
            for shortest, fill in itertools.product(SHORTEST, (True, False)):
                kept = [
                    own if fill else own[np.isin(own[:, 1], path[:, 0])]
                    for own, path in zip(whole, paths, strict=True)
                    if len(path) >= shortest
                ]
                if kept:
                    states = np.concatenate(kept)
                    states[:, 2:] += shifts[states[:, 1].astype(int)]
                    rough = _rough_error(truth, states[:, 1:]) + 16 * len(kept)
                    trials.append((rough, (name, *shape, share, reach, memory, shortest), states))
    best = sorted(trials, key=lambda trial: trial[0])[:_SCORED]
    scored = [(error(truth, table(states)), setting, table(states)) for _, setting, states in best]
    return min(scored, key=lambda trial: trial[0])

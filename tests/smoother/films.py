"""Small films of a counting camera, with truth."""

import numpy as np
from scipy.spatial import KDTree

import tiemb_jax as tj

FRAMES, SIDE = 24, 48
CORNERS = np.array([[11.0, 12], [35, 11], [12, 35], [36, 36]])


def walks(seed=0, step=0.4, starts=CORNERS, frames=FRAMES):
    """Places [frames, targets, axes], in the order of a frame's axes."""
    steps = np.random.default_rng(seed).normal(size=(frames, *starts.shape))
    return starts + np.cumsum(step * steps, axis=0)


def gaussian(squares):
    return np.exp(-squares / 2)


def film(places, peaks=120.0, widths=1.3, profile=gaussian, side=SIDE, light=150.0):
    """Frames, and the truth of the targets where their peaks are not 0."""
    (count, _, rank), random = places.shape, np.random.default_rng(1)
    peaks, widths = (np.broadcast_to(a, places.shape[:2]) for a in (peaks, widths))
    cells = np.indices((side,) * rank).reshape(rank, -1).T
    squares = np.square(cells - places[:, :, None]).sum(axis=3) / widths[..., None] ** 2
    signal = (peaks[..., None] * profile(squares)).sum(axis=1).reshape(count, *(side,) * rank)
    frame, track = np.nonzero(peaks)
    columns = dict(zip("xyz", places[frame, track].T[::-1], strict=False))
    frames = random.poisson(np.maximum(signal + light, 0)) + random.normal(100, 3, signal.shape)
    return frames.astype(np.float32), tj.Tracks({"track": track, "frame": frame} | columns)


def assert_follows(truth, tracks):
    """One track for each target, with a precision and a recall of 0.95 in the lit frames."""
    tracks = tracks[tracks["dark"] == 0] if "dark" in tracks.columns else tracks
    true, found = (
        np.column_stack([9 * t["frame"], *(t[a] for a in "xyz" if a in truth.columns)])
        for t in (truth, tracks)
    )
    assert np.mean(KDTree(true).query(found)[0] < 1) >= 0.95
    assert np.mean(KDTree(found).query(true)[0] < 1) >= 0.95
    assert tracks.count == truth.count

"""A small scene that many tests share, because each new kind of model has to be compiled."""

import numpy as np

import tiemb_jax as tj

STEPS = 24
PLACES = np.arange(16.0)


def line_model(**settings):
    """Targets that enter at either end of a row of sensors."""
    births = tuple(
        tj.BirthComponent(probability=1e-4, mean=[x, v], variance=[1.0, 0.04])
        for x, v in ((2.0, 0.4), (13.0, -0.4))
    )
    return tj.Model(
        geometry=tj.Sensors(positions=PLACES[:, None]),
        signal=tj.GaussianSpot(amplitude=5.0, width=1.2),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.ConstantVelocity(intensity=0.002, dimensions=1, survival=0.98),
        birth=tj.FixedBirth(components=births),
        filter=tj.Filter(**{"lscan": 3} | settings),
        score=tj.Metric(cutoff=2.0),
    )


def line_truth():
    """Two targets that cross. The first ends early."""
    first, second = np.arange(0, 18), np.arange(3, STEPS)
    return tj.Tracks(
        {
            "track": np.r_[0 * first, 0 * second + 1],
            "frame": np.r_[first, second],
            "x": np.r_[2 + 0.45 * first, 13 - 0.5 * (second - 3)],
        }
    )


def line_frames(seed=0):
    """Frames of the truth, drawn without the package."""
    truth, frames = line_truth(), np.random.default_rng(seed).normal(size=(STEPS, len(PLACES)))
    np.add.at(frames, truth["frame"], spots(truth["x"][:, None]))
    return frames


def spots(x):
    return 5 * np.exp(-((PLACES - x) ** 2) / (2 * 1.2**2))


def assert_same_table(found, expected, tolerance=0.0):
    assert found.columns == expected.columns
    assert len(expected)
    for name in expected.columns:
        np.testing.assert_allclose(found[name], expected[name], 0, tolerance, err_msg=name)


def walkers(starts, steps, step, first=0, velocity=0.0, seed=0):
    """Random walks from some places, each from its `first` frame to the end."""
    random, starts = np.random.default_rng(seed), np.array(starts, float)
    moves = random.normal(velocity, step, (steps, *starts.shape))
    places = starts + np.cumsum(moves, axis=0)
    frame, track = np.nonzero(np.arange(steps)[:, None] >= np.broadcast_to(first, len(starts)))
    order = np.lexsort((frame, track))
    columns = dict(zip("xyz", places[frame, track].T, strict=False))
    return tj.Tracks({"track": track, "frame": frame} | columns)[order]


def error_share(truth, tracks):
    """T-GOSPA with c = 3, over that of reporting nothing."""
    return tj.score(truth, tracks, cutoff=3).total / tj.score(truth, truth[:0], cutoff=3).total

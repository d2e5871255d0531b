"""Many targets at once: wide frames, and spots that move further than their width."""

import dataclasses

import numpy as np
import pytest
from scipy.spatial import KDTree

import tiemb_jax as tj
from benchmarks.movies import noisy, spot_movie
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.planning import make_plan


def spot_model(peak, width, step, rate):
    return tj.Model(
        signal=tj.GaussianSpot(amplitude=peak, width=width),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=step**2),
        birth=tj.DataBirth(rate=rate),
        filter=tj.Filter(smooth=False, capacity=128),
    )


@pytest.mark.slow
def test_a_crowd_gets_the_same_tracks_in_the_corner_of_a_wide_frame():
    spots, truth = spot_movie(shape=(20, 64, 64), count=40, peak=5, width=1.2, step=0.5)
    model = dataclasses.replace(
        spot_model(5, 1.2, 0.5, 0.5), motion=tj.Brownian(intensity=0.25, region=[[0, 63]] * 2)
    )
    small = noisy(spots) - 10
    large = np.pad(small, ((0, 0), (0, 150), (0, 150)), constant_values=np.nan)
    assert [make_plan(checked(model), f.shape[1:]).wide for f in (small, large)] == [False, True]
    plain, wide = (tj.track(frames, model) for frames in (small, large))
    errors = [tj.score(truth, tracks, cutoff=2).total for tracks in (plain, wide)]
    assert errors[1] == pytest.approx(errors[0], rel=0.03)
    places = [np.c_[t["x"], t["y"], 100 * t["frame"]] for t in (plain, wide)]
    assert np.quantile(KDTree(places[0]).query(places[1])[0], 0.9) < 0.05  # σ is 0.16.


@pytest.mark.slow
def test_bright_spots_that_jump_past_each_other_keep_their_tracks():
    """Both of a pair often find the same spot first."""
    random, (y, x) = np.random.default_rng(0), np.mgrid[:32, :32]
    before = np.array([[14.0, 16], [18, 16]]) + random.uniform(-0.5, 0.5, (40, 2, 2))
    after = before + random.normal(0, 2, before.shape).clip(-4, 4)
    places = np.stack([before, before, after, after], axis=1)[..., None, None]
    squares = (x - places[:, :, :, 0]) ** 2 + (y - places[:, :, :, 1]) ** 2
    frames = 20 * np.exp(-squares / 2).sum(axis=2) + random.standard_normal((40, 4, 32, 32))
    tracks = tj.track(frames, spot_model(20, 1.0, 2.0, 0.02), axes="RTYX")
    whole = [(run := tracks[tracks["run"] == n]).count == 2 and len(run) == 8 for n in range(40)]
    assert sum(whole) >= 38

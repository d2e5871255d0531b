"""Targets that no single frame shows, from frames to tracks."""

import dataclasses

import numpy as np
import pytest

import tiemb_jax as tj
from benchmarks.accuracy import wide
from benchmarks.deep import brownian
from benchmarks.hard.baseline import error
from benchmarks.hard.targets import drawn
from benchmarks.open_models import own_gaussian


def movers(peak, times, velocities, side=64):
    places = np.array([[22, 25], [40, 38]]) + (times - times.mean())[:, None, None] * velocities
    ones = np.ones(places.shape[:2])
    frames = drawn(places, peak * ones, 1.5 * ones, side)
    frame, track = np.indices(ones.shape).reshape(2, -1)
    x, y = places.reshape(-1, 2).T
    truth = tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})
    return frames + np.random.default_rng(0).normal(size=frames.shape), truth


@pytest.mark.slow
def test_a_random_walk_is_followed_about_as_well_as_by_the_exact_smoother():
    errors = []
    for frames, truth in (brownian.movie(seed, 0.6) for seed in range(4)):
        tracks = tj.track(frames, brownian.true_model(0.6))
        assert tracks.count == 1
        errors.append([error(truth, own) for own in (tracks, brownian.smoothed(frames, 0.6))])
    ours, exact = np.mean(errors, axis=0)
    assert ours < 1.1 * exact


@pytest.mark.slow
def test_a_dim_job_resumes_to_the_same_tracks(tmp_path, monkeypatch):
    from tiemb_jax._pipeline.checkpoint import Checkpoint

    frames, model = brownian.movie(5, 0.6)[0], brownian.true_model(0.6)
    # The target comes so shortly before the first chunk ends that only the intensity has it.
    frames = np.concatenate([np.random.default_rng(0).normal(size=(122, 48, 48)), frames])
    whole, save = tj.track(frames, model), Checkpoint.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", save_and_stop)
        tj.track(frames, model, checkpoint=tmp_path / "job")
    resumed = tj.track(frames, model, checkpoint=tmp_path / "job")
    assert whole.count == 1
    np.testing.assert_array_equal(resumed["x"], whole["x"])


@pytest.mark.slow
def test_three_nights_with_a_mask_are_joined():
    times = (40 * np.arange(3)[:, None] + np.arange(8)).ravel().astype(float)
    frames, truth = movers(0.75, times, np.array([[0.25, 0.1], [-0.1, 0.3]]))
    frames[:, 24, 10:50] = np.nan
    model = tj.Model(
        signal=tj.GaussianSpot(amplitude=0.75, width=1.5),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.ConstantVelocity(intensity=1e-8, survival=0.9999),
        birth=tj.DataBirth(rate=1e-4, initial=2, speed=0.15),
    )
    tracks = tj.track(tj.open_recording(frames, times=times), model)
    assert tracks.count == 2
    assert error(truth, tracks) < 0.4


@pytest.mark.parametrize(("peak", "count", "speed"), [(0.5, 64, 0.4), (1.0, 16, 2.5)])
def test_straight_movers_are_learnt_from_their_sums(peak, count, speed):
    frames, _ = movers(peak, np.arange(float(count)), speed * np.array([[1, 0.3], [-0.5, 1]]))
    model = tj.estimate_model(frames)
    assert isinstance(model.motion, tj.ConstantVelocity)
    assert (model.signal.amplitude, model.signal.width) == pytest.approx((peak, 1.5), rel=0.3)
    assert model.birth.speed == pytest.approx(0.8 * speed, rel=0.4)


STRAIGHT = tj.Model(
    signal=tj.GaussianSpot(amplitude=0.5, width=1.5),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.ConstantVelocity(intensity=1e-7, survival=0.9999),
    birth=tj.DataBirth(rate=1e-3, initial=2, speed=0.25),
)


def two_movers():
    return movers(0.5, np.arange(64.0), np.array([[0.3, 0.1], [-0.1, 0.3]]))


@pytest.mark.slow
def test_dim_tracks_reach_back_to_the_first_frame():
    frames, truth = two_movers()
    tracks = tj.track(frames, STRAIGHT)
    assert (tracks.count, len(tracks)) == (2, 128)
    assert error(truth, tracks) < 0.3


@pytest.mark.slow
def test_dim_tracks_keep_to_their_region_and_weigh_each_frame_by_its_noise():
    frames, truth = two_movers()
    sigma = np.where(np.arange(64) % 8 == 3, 30.0, 1.0)
    frames += np.sqrt(sigma**2 - 1)[:, None, None] * np.random.default_rng(1).normal(
        size=frames.shape
    )
    model = tj.changed(STRAIGHT, {"motion.region": [[0, 63], [0, 33]]})
    tracks = tj.track(frames, dataclasses.replace(model, per_frame={"noise.sigma": sigma}))
    assert tracks["y"].max() < 33.5
    assert error(truth[truth["track"] == 0], tracks[tracks["x"] < 35]) < 0.3
    errors = tracks["measured_sigma_x"]
    assert np.nanmin(errors[sigma[tracks["frame"]] > 1]) > 10 * np.nanmedian(errors)


@pytest.mark.slow
def test_spikes_that_the_noise_model_lacks_are_no_tracks_of_one_frame():
    model = wide({"signal.amplitude": 5, "filter.capacity": 64})
    world = tj.changed(model, {"noise.model": "k", "noise.shape": 1})
    truth = tj.draw_truth(world, 50, seed=3)
    tracks = tj.track(tj.simulate(world, truth, steps=50, seed=3), model)
    assert "dark" in tracks.columns  # They went through the smoother.
    assert np.bincount(tracks["track"]).min() > 1
    assert tracks.count < truth.count + 6


@pytest.mark.slow
def test_a_dim_signal_of_the_users_own_is_smoothed_as_the_built_in_one_is():
    frames, model = brownian.movie(1, 0.6)[0], brownian.true_model(0.6)
    signal = tj.CustomSignal(mean=own_gaussian, parameters={"peak": 0.6, "width": brownian.WIDTH})
    own = dataclasses.replace(model, signal=signal)
    ours, theirs = (tj.track(frames, each) for each in (model, own))
    assert len(ours) == len(theirs) > 40
    assert theirs.columns == ours.columns
    assert np.abs(theirs["x"] - ours["x"]).mean() < 0.05

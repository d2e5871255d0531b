"""Births from the data, and the whole trajectories that `track` makes of them."""

import numpy as np
import pytest

import tiemb_jax as tj

FRAMES = 60
MODEL = tj.Model(
    geometry=tj.Grid(cells=(48, 40)),
    signal=tj.GaussianSpot(amplitude=4.0, width=1.5),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.Brownian(intensity=0.05),
    birth=tj.DataBirth(rate=0.02),
    filter=tj.Filter(capacity=16),
)


def standing(*targets):
    """Targets (x, y, first frame, last frame, amplitude) that stay in place."""
    rows = [
        (number, frame, x, y, amplitude)
        for number, (x, y, first, last, amplitude) in enumerate(targets)
        for frame in range(first, last + 1)
    ]
    names = ("track", "frame", "x", "y", "amplitude")
    return tj.Tracks(dict(zip(names, np.reshape(rows, (-1, 5)).T, strict=True)))


def frames_of(truth, seed=0):
    return tj.simulate(MODEL, truth, steps=FRAMES, seed=seed)


def wrong_states(truth, tracks):
    parts = tj.score(truth, tracks, cutoff=2, steps=FRAMES).summary()
    return round((parts["missed"] ** 2 + parts["false"] ** 2) / 2)


@pytest.mark.parametrize(
    "targets",
    [
        pytest.param([(20, 20, 10, 50, 4), (22, 20, 10, 50, 4)], id="a close pair born together"),
        pytest.param([(x, 9 + x / 3, 0, 59, 4) for x in range(4, 46, 6)], id="there at the start"),
        pytest.param([(20, 20, 0, 59, 4), (21, 21, 0, 30, 4)], id="one of a close pair ends"),
        pytest.param([(0.2, 39, 5, 40, 4)], id="in a corner"),
    ],
)
def test_each_target_gets_one_whole_track(targets):
    truth = standing(*targets)
    tracks = tj.track(frames_of(truth), MODEL)
    assert tracks.count == len(targets)
    assert wrong_states(truth, tracks) <= 2


def test_a_weak_target_is_found_beside_a_strong_one_which_gets_no_twin():
    truth = standing((20, 20, 0, 59, 16), (24, 20, 15, 50, 3))
    model = tj.changed(MODEL, {"signal.amplitude": 6, "signal.amplitude_spread": 5})
    tracks = tj.track(frames_of(truth), model)
    assert tracks.count == 2
    assert wrong_states(truth, tracks) <= 2
    assert sorted(tracks["amplitude"][tracks["frame"] == 30]) == pytest.approx([3, 16], abs=0.5)


@pytest.mark.slow
def test_targets_too_weak_for_one_frame_are_found_and_extended_to_their_start():
    truth = standing(*[(x, y, 8, 59, 1) for x in (8, 24, 40) for y in (10, 30)])
    model, frames = tj.changed(MODEL, {"signal.amplitude": 1}), frames_of(truth)
    smooth, plain = (
        tj.track(frames, tj.changed(model, {"filter.smooth": s})) for s in (True, False)
    )
    assert smooth.count == 6
    assert wrong_states(truth, smooth) < min(0.05 * len(truth), wrong_states(truth, plain) / 2)


def test_a_lost_target_is_found_again():
    truth = standing((20, 20, 0, 20, 4), (20, 20, 28, 59, 4))
    assert wrong_states(truth, tj.track(frames_of(truth), MODEL)) == 0


def test_online_estimates_do_not_depend_on_later_frames():
    frames = frames_of(standing((20, 20, 3, 50, 4), (22, 21, 20, 59, 4)))
    whole, part = (tj.track(f, MODEL, table="online") for f in (frames, frames[:25]))
    assert part.count == 2
    np.testing.assert_equal(whole[whole["at"] < 25].to_dict(), part.to_dict())


def test_smoothing_equals_a_scan_as_long_as_the_track():
    frames = frames_of(standing((20, 20, 0, 11, 4)))[:12]
    model = tj.changed(MODEL, {"motion.intensity": 0.01})
    long = tj.track(frames, tj.changed(model, {"filter.smooth": False, "filter.lscan": 12}))
    smooth = tj.track(frames, model)
    assert len(smooth) == 12
    for name in ("x", "y", "sigma_x", "sigma_y", "correlation"):
        np.testing.assert_allclose(smooth[name], long[name], atol=2e-4)


@pytest.mark.slow
def test_ellipses_hold_about_as_many_targets_as_they_say():
    from benchmarks.accuracy import filtered, inside_ellipses

    model, causal, smooth = tj.changed(MODEL, {"birth.initial": 4}), [], []
    for run in range(8):
        truth = tj.draw_truth(model, 100, run=run)
        frames = tj.simulate(model, truth, steps=100, run=run)
        causal.append(inside_ellipses(truth, filtered(frames, model), 1.5))
        smooth.append(inside_ellipses(truth, tj.track(frames, model), 1.5))
    for inside in map(np.concatenate, (causal, smooth)):
        assert len(inside) > 1000
        assert 0.92 < inside.mean() < 0.98


@pytest.mark.parametrize("height", [8, 200, -200])
def test_a_hot_or_dead_pixel_is_no_track_and_holds_none_back(height):
    truth = standing((20, 20, 0, 59, 4))
    frames = frames_of(truth)
    frames[:, [5, 22, 0], [30, 23, 47]] += 1.5 * height
    tracks = tj.track(frames, MODEL)
    assert tracks.count == 1
    assert wrong_states(truth, tracks) == 0


def test_a_flash_is_no_track():
    frames = frames_of(standing((20, 20, 0, 59, 4), (9, 9, 30, 30, 4), (35, 9, 12, 12, 30)))
    frames[40] += 10
    tracks = tj.track(frames, tj.changed(MODEL, {"filter.capacity": 512}))
    assert wrong_states(standing((20, 20, 0, 59, 4)), tracks) == 0


def test_missing_cells_and_frames_bias_nothing():
    truth = standing((20.3, 20.3, 0, 59, 4))
    frames = frames_of(truth)
    frames[:, :, 21:23], frames[30:33] = np.nan, np.nan
    tracks = tj.track(frames, MODEL)
    assert (tracks.count, len(tracks)) == (1, FRAMES)
    assert tracks["x"].mean() == pytest.approx(20.3, abs=0.08)
    assert tracks["sigma_x"][31] > 1.2 * tracks["sigma_x"][20]


def test_uneven_times_enter_the_motion():
    times = np.cumsum(np.where(np.arange(FRAMES) % 10 == 9, 8.0, 1.0))
    path = {"x": 3 + 0.4 * times, "y": np.full(FRAMES, 20)}
    truth = tj.Tracks({"track": np.zeros(FRAMES), "frame": np.arange(FRAMES)} | path)[5:]
    model = tj.changed(MODEL, {"motion.model": "constant-velocity", "motion.intensity": 1e-4})
    tracks = tj.track(tj.open_recording(frames_of(truth), times=times), model)
    assert (tracks.count, wrong_states(truth, tracks)) == (1, 0)
    np.testing.assert_allclose(tracks["vx"], 0.4, atol=0.05)


@pytest.mark.slow
def test_runs_of_a_batch_are_smoothed_as_single_ones_are():
    model = tj.changed(MODEL, {"signal.amplitude": 1.3})
    runs = np.stack([frames_of(standing((20, 20, 9, 50, 1.3)), seed) for seed in range(3)])
    batch, single = tj.track(runs, model, axes="RTYX"), tj.track(runs[2], model)
    assert len(single) > 30
    for name in single.columns:
        np.testing.assert_allclose(batch[batch["run"] == 2][name], single[name], atol=1e-4)


RADAR = tj.changed(
    tj.crossing_model(), {"filter.trajectories": "alive", "birth.rate": 0.05, "birth.speed": 3.2}
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitude", "ratio"),
    [
        (10, 0.77),
        (6, 0.77),
        (4, 0.9),
    ],
)
def test_crossings_are_tracked_better_than_with_the_papers_birth(amplitude, ratio):
    from benchmarks.accuracy import PAPER, at_amplitude, crossing_error

    ours, paper = (crossing_error(at_amplitude(m, amplitude), 16, 3) for m in (RADAR, PAPER))
    assert ours < ratio * paper


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [10, pytest.param(6, marks=pytest.mark.slow), 4])
def test_noise_alone_gives_at_most_one_track_in_a_thousand_frames(amplitude):
    frames = np.hypot(*np.random.default_rng(amplitude).normal(0, 2, (2, 6000, 12, 12)))
    model = tj.changed(RADAR, {"signal.amplitude": amplitude})
    assert tj.track(frames, model, table="online").count <= 6


@pytest.mark.slow
def test_the_dense_solver_agrees_with_the_fast_one():
    truth = tj.crossing_truth()
    frames = tj.simulate(RADAR, truth)[:30]
    fast, dense = (
        tj.track(frames, tj.changed(RADAR, {"filter.solver": s, "filter.smooth": False}))
        for s in ("fast", "dense")
    )
    assert fast.count == dense.count == 4
    assert tj.score(fast, dense, cutoff=10).total ** 2 / len(fast) < 0.2**2


@pytest.mark.slow
def test_the_k_model_makes_fewer_false_tracks_in_spiky_clutter_and_misses_no_more():
    from benchmarks.accuracy import false_and_missed, wide

    rice = wide({"signal.amplitude": 5, "grid.cells": [24, 24], "filter.capacity": 32})
    rice = tj.changed(rice, {"filter.smooth": False, "filter.repeats": 0})
    world = tj.changed(rice, {"noise.model": "k", "noise.shape": 1})
    (false, missed), (rice_false, rice_missed) = (
        false_and_missed(world, m, 3) for m in (world, rice)
    )
    assert false < rice_false / 3
    assert missed < rice_missed + 0.01


def test_a_link_is_shadowed_by_its_excess_path_length():
    model = tj.Model(
        geometry=tj.Sensors(positions=[[0, 0, 8, 0], [4, -1, 4, 5]]),
        signal=tj.LinkShadow(amplitude=5, decay=2, polarity="dark"),
        noise=tj.GaussianNoise(sigma=1e-6),
        motion=tj.Brownian(intensity=1),
        birth=tj.DataBirth(rate=1),
    )
    frame = tj.simulate(model, standing((4, 3, 0, 0, 5)))[0]
    np.testing.assert_allclose(frame, [-5 * np.exp(-(5 + 5 - 8) / 2), -5], rtol=1e-4)


@pytest.mark.slow
def test_the_person_in_the_radio_network_is_followed(recordings):
    from benchmarks.radio_walk import follow, measure

    tables, truth, _ = follow(recordings / "rti_basement")
    for tracks in tables.values():
        error, share, false = measure(tracks, truth).values()
        assert (error < 1.3, share > 0.9, false) == (True, True, 0)

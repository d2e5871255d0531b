"""Models that change from frame to frame, several sensors, and cells that see nothing."""

import dataclasses

import jax
import numpy as np
import pytest

import tiemb_jax as tj
from tests.pipeline.test_compiled import compilations
from tests.scenes import (
    STEPS,
    assert_same_table,
    error_share,
    line_frames,
    line_model,
    line_truth,
    walkers,
)
from tiemb_jax._cli.main import main
from tiemb_jax._models.validate import checked

SPOTS = tj.Model(
    geometry=tj.Grid(cells=(48, 40)),
    signal=tj.GaussianSpot(amplitude=4.0, width=1.5),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.Brownian(intensity=0.05),
    birth=tj.DataBirth(rate=0.02),
    filter=tj.Filter(capacity=16),
)


def test_track_and_step_agree_on_a_model_that_changes():
    gain = np.random.default_rng(0).uniform(0.2, 5, STEPS)
    series = {"signal.amplitude": 5 * gain, "noise.sigma": gain}
    model, frames = (
        dataclasses.replace(line_model(), per_frame=series),
        line_frames() * gain[:, None],
    )
    online = tj.track(frames, model, table="online")
    assert_same_table(online, tj.track(line_frames(), line_model(), table="online"), 1e-3)
    whole = by_hand = tj.init(model)
    for number, frame in enumerate(frames):
        own = tj.changed(line_model(), {key: values[number] for key, values in series.items()})
        (whole, one), (by_hand, other) = tj.step(model, whole, frame), tj.step(own, by_hand, frame)
        expected = np.sort(online["x"][(online["at"] == number) & (online["frame"] == number)])
        for info in (one, other):
            np.testing.assert_allclose(np.sort(info.mean[info.reported, 0, 0]), expected, atol=1e-3)
    with pytest.raises(tj.InputError, match=r"24 values of signal.amplitude.*25 frames"):
        tj.step(model, whole, frames[0])


@pytest.mark.slow
def test_a_moving_sensor_with_changing_width_and_noise_planes_runs_from_its_file(tmp_path):
    random, steps = np.random.default_rng(0), 140
    planes = np.where(random.random((steps, 40, 48)) < 0.2, 30.0, 1.0)
    series = {"grid.first_centre": random.uniform(-6, 6, (steps, 2)), "noise.sigma": planes}
    series["signal.width"] = np.linspace(1.2, 2.2, steps)
    tj.save_model(dataclasses.replace(SPOTS, per_frame=series), tmp_path / "model.toml")
    assert (tmp_path / "model.toml").stat().st_size < 20_000
    model = tj.load_model(tmp_path / "model.toml")
    truth = walkers([(15, 15), (30, 25)], steps, 0.15, first=[0, 120])
    frames = tj.simulate(model, truth)
    assert frames[130][planes[130] > 1].std() == pytest.approx(30, rel=0.15)
    tracks = tj.track(frames, model)
    assert tracks.count == 2
    assert error_share(truth, tracks) < 0.15


@pytest.mark.slow
def test_the_gradient_reaches_the_value_of_each_frame():
    gains = np.where(np.arange(8) == 5, 2.0, 1.0)
    frames = line_frames()[:8] * gains[:, None]
    model = dataclasses.replace(
        line_model(lscan=1, neighbours=1), per_frame={"noise.sigma": np.ones(8)}
    )
    slopes = jax.grad(lambda m: tj.log_likelihood(m, frames))(checked(model)).per_frame[
        "noise.sigma"
    ]
    assert slopes.argmax() == 5 and slopes[5] > 20


@pytest.mark.parametrize(
    ("series", "words"),
    [
        ({"noise.sigm": [1] * 24}, "Did you mean 'noise.sigma'"),
        ({"noise.sigma": [1] * 23 + [-1]}, "above 0, but is not at frame 23"),
        ({"noise.sigma": [1] * 5}, "5 values of noise.sigma"),
        ({"signal.amplitude": np.ones((24, 2))}, r"needs \(frames\)"),
        ({"noise.sigma": np.ones((24, 5))}, r"have shape \(16,\)"),
    ],
)
def test_a_bad_series_is_named(series, words):
    with pytest.raises(tj.InputError, match=words):
        tj.track(line_frames(), dataclasses.replace(line_model(), per_frame=series))


@pytest.mark.parametrize(("key", "value"), [("motion.survival", 1.5), ("noise.sigma", -1.0)])
def test_step_refuses_a_number_out_of_range_or_flags_it_under_jit(key, value):
    state, bad = tj.init(line_model()), tj.changed(line_model(), {key: value})
    with pytest.raises(tj.InputError, match=f"{key} must be"):
        tj.step(bad, state, line_frames()[0])
    fits = jax.jit(lambda model: tj.step(model, state, line_frames()[0])[1].model_fits)
    assert (bool(fits(line_model())), bool(fits(bad))) == (True, False)


def test_step_refuses_a_model_with_another_state():
    with pytest.raises(tj.InputError, match="cannot change during a run"):
        tj.step(line_model(lscan=2), tj.init(line_model()), line_frames()[0])


def test_step_sizes_its_windows_for_the_model_that_it_is_given():
    wide = tj.changed(SPOTS, {"signal.width": 4.0})
    frame = tj.simulate(wide, walkers([(20, 20)], 1, 0.1))[0]
    found, expected = (tj.step(wide, tj.init(first), frame)[1] for first in (SPOTS, wide))
    assert expected.reported.sum() == 1
    np.testing.assert_array_equal(found.evidence, expected.evidence)
    assert not jax.jit(lambda model: tj.step(model, tj.init(SPOTS), frame)[1].model_fits)(wide)


def test_a_new_amplitude_keeps_the_windows_and_compiles_nothing():
    frames = tj.simulate(SPOTS, walkers([(20, 20)], 20, 0.1, first=3))
    assert tj.track(frames, SPOTS).count == 1
    with compilations() as seen:
        for peak in (2, 12, 35):
            tj.track(frames * (peak / 4) ** 0.1, tj.changed(SPOTS, {"signal.amplitude": peak}))
    assert tj.init(SPOTS).plan.windowed
    assert seen == []


@pytest.mark.parametrize("smooth", [True, False])
def test_a_track_that_coasts_through_masked_cells_is_not_reported_as_seen(smooth):
    model, truth = (
        tj.changed(SPOTS, {"filter.smooth": smooth}),
        walkers([(10, 20), (35, 20)], 50, 0.1),
    )
    frames = tj.simulate(SPOTS, truth)
    frames[26:, :, 24:], frames[10:20, :, :24] = np.nan, np.nan
    tracks, online = (tj.track(frames, model, table=table) for table in ("tracks", "online"))
    left, right = tracks[tracks["x"] < 24], tracks[tracks["x"] > 24]
    assert (tracks.count, len(left), right["frame"].max()) == (2, 50, 25)
    np.testing.assert_allclose(
        left["observed"].round(), (left["frame"] < 10) | (left["frame"] >= 20)
    )
    last = online[(online["at"] == 49) & (online["frame"] == 49) & (online["x"] > 24)]
    assert (last["existence"], last["observed"]) == (
        pytest.approx([0.99**24], abs=1e-3),
        pytest.approx([0], abs=1e-3),
    )


def test_two_simultaneous_sensors_are_as_good_as_one_with_half_the_variance():
    truth, changes = walkers([(12, 12), (30, 25)], 30, 0.2), {"signal.amplitude": 8}
    model = tj.changed(SPOTS, changes)
    one, other = (tj.simulate(model, truth, seed=seed) for seed in range(2))
    both = tj.track([one, other], [model, model])
    mean = tj.track((one + other) / 2, tj.changed(model, {"noise.sigma": 0.5**0.5}))
    assert (both.count, len(both)) == (2, len(truth))
    np.testing.assert_array_equal(both["time"], both["frame"])
    assert error_share(mean, both) < 0.01
    assert both["sigma_x"].mean() == pytest.approx(mean["sigma_x"].mean(), rel=0.03)


@pytest.mark.slow
def test_a_target_is_handed_from_one_sensor_to_another_that_looks_at_other_times(
    tmp_path, monkeypatch
):
    jax.devices()
    monkeypatch.chdir(tmp_path)
    near = tj.changed(SPOTS, {"motion.intensity": 0.5, "filter.smooth": False})
    far = tj.changed(
        near, {"grid.first_centre": [40, 0], "grid.cells": [30, 40], "signal.amplitude": 6}
    )
    clocks = {"near": np.arange(0.0, 100), "far": np.arange(0.5, 100, 2)}
    for (name, times), model in zip(clocks.items(), (near, far), strict=True):
        path = {"x": 10 + 0.5 * times, "y": 20 + 0 * times}
        truth = tj.Tracks({"track": 0 * times, "frame": np.arange(len(times))} | path)
        np.save(f"{name}.npy", tj.simulate(model, truth))
        np.savetxt(f"{name}.txt", times)
        tj.save_model(model, f"{name}.toml")
    line = "track near.npy -c near.toml --times near.txt --sensor far.npy far.toml far.txt -o t.csv"
    assert main([*line.split(), "--checkpoint", "saved"]) == 0
    tracks = tj.load_tracks("t.csv")
    assert (tracks.count, tracks["time"].min(), tracks["time"].max()) == (1, 0, 98.5)
    np.testing.assert_allclose(tracks["x"], 10 + 0.5 * tracks["time"], atol=1.2)


def test_step_takes_each_sensor_in_turn():
    models = [
        line_model(),
        tj.changed(line_model(), {"sensors.positions": np.arange(0.5, 9)[:, None]}),
    ]
    runs = [tj.simulate(model, line_truth(), seed=n)[:10] for n, model in enumerate(models)]
    state = tj.init(models)
    for first, second in zip(*runs, strict=True):
        state, _ = tj.step(models[0], state, first)
        state, info = tj.step(models[1], state, second, 0)
    tracks = tj.track(runs, models)
    assert info.reported.sum() == 2
    np.testing.assert_allclose(
        np.sort(info.mean[info.reported, 0, 0]),
        np.sort(tracks["x"][tracks["frame"] == 9]),
        atol=1e-4,
    )


def test_sensors_that_cannot_be_merged_are_refused():
    frames, model = line_frames(), line_model()
    timed = tj.open_recording(frames, times=np.arange(STEPS))
    for sources, models, words in (
        (
            [frames, frames],
            [model, tj.changed(model, {"motion.intensity": 1})],
            "differ in their motion",
        ),
        ([frames, frames[:5]], [model, model], "cannot be simultaneous"),
        ([timed, frames], [model, model], "no time stamps"),
        (frames, [model, model], "list of as many recordings"),
    ):
        with pytest.raises(tj.InputError, match=words):
            tj.track(sources, models)

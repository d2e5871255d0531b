"""Radar grids, against frames that NumPy draws."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tiemb_jax as tj
from benchmarks.radar import real, scenes
from tiemb_jax._background.magnitudes import magnitude_scale
from tiemb_jax._maths.stacks import Stack
from tiemb_jax._models.validate import checked


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "swerling"),
    [("range-doppler", 0), ("polar", 0), pytest.param("polar", 3, marks=pytest.mark.slow)],
)
def test_four_targets_give_four_tracks_across_the_wrap(kind, swerling):
    frames, truth = scenes.scene(kind, 1, swerling=swerling)
    tracks = tj.track(frames, model := scenes.true_model(kind, swerling=swerling))
    assert tracks.count == 4
    assert scenes.error(truth, tracks) < 0.3
    if kind == "range-doppler":
        assert tracks["vx"].max() == pytest.approx(truth["vx"].max(), abs=0.4)
        assert truth["vx"].max() > 8.5
    ax = tj.plot_tracks(tracks, np.abs(frames[0]), model=model)
    assert (ax.get_xlabel(), ax.get_ylabel()) == model.geometry.axes
    assert max(np.nanmax(path.vertices[:, 1]) for path in ax.collections[0].get_paths()) <= max(
        ax.get_ylim()
    )


@pytest.mark.parametrize("kind", scenes.GRIDS)
def test_the_signal_lies_where_numpy_draws_it(kind):
    frames, truth = scenes.scene(kind, 0, amplitude=1000)
    own = tj.simulate(scenes.true_model(kind, 1000), truth[truth["frame"] < 3])
    np.testing.assert_allclose(own, np.abs(frames[:3]), atol=8)


@given(st.floats(1, 500), st.floats(-9, 9), st.floats(1, 359), st.floats(-180, 180))
def test_a_located_target_is_measured_where_it_was_put(distance, rate, azimuth, heading):
    grid = tj.RadarGrid(
        kind="range-doppler-azimuth",
        origin=(3, -4),
        velocity=(1, 2),
        heading=heading,
        spacing=(1, 1, 1),
        first_centre=(0, 0, 0),
    )
    found = grid.measure(grid.located((distance, rate, azimuth)), None)
    assert found == pytest.approx((distance, rate, azimuth), abs=1e-6)


def test_a_moving_sensor_sees_a_fixed_target_move():
    moving = {"grid.origin": [[0, 0], [0, 100], [300, 400]], "grid.heading": [0, 20, 0]}
    model = dataclasses.replace(scenes.true_model("polar", 100), per_frame=moving)
    frames = tj.simulate(
        model, tj.Tracks({"track": [0] * 3, "frame": range(3), "x": [0] * 3, "y": [400] * 3})
    )
    cells = [np.unravel_index(frame.argmax(), frame.shape) for frame in frames]
    assert cells[:2] == [(30, 0), (20, 85)]
    assert cells[2] in [(20, 67), (20, 68)]


@pytest.mark.parametrize("swerling", [1, 3])
def test_a_fluctuating_target_has_the_law_of_its_case(swerling):
    model = tj.Model(
        geometry=tj.Grid(cells=(5,)),
        signal=tj.GaussianSpot(amplitude=1000.0, width=1.0, swerling=swerling),
        noise=tj.RiceNoise(sigma=0.01),
        motion=tj.Brownian(intensity=0.0, dimensions=1),
        birth=tj.DataBirth(rate=0.1),
    )
    frames = tj.simulate(
        model, tj.Tracks({"track": [0] * 800, "frame": range(800), "x": [2] * 800})
    )
    law = stats.chi2(swerling + 1, scale=1e6 / (swerling + 1))
    assert stats.kstest(frames[:, 2] ** 2, law.cdf).pvalue > 0.01
    assert np.corrcoef(frames[:, 1], frames[:, 2])[0, 1] > 0.999


def test_the_clutter_map_has_ridges_and_single_cells_and_not_a_passing_target():
    sigma = np.outer(np.ones(32), np.linspace(1, 3, 48))
    sigma[16] *= 2
    sigma[5, 7] *= 10
    frames = np.random.default_rng(0).rayleigh(sigma, (80, 32, 48)).astype("f4")
    frames[np.arange(80), 25, np.arange(80) // 4] += 30
    ratios = magnitude_scale(Stack.of(frames), None).host()[0] / sigma
    assert np.abs(np.log(ratios)).max() < 0.5
    assert np.median(ratios[16]) == pytest.approx(1, abs=0.1)


def test_decibels_and_the_scale_of_the_doppler_axis_are_learnt():
    frames, _ = scenes.scene("range-doppler", 0, amplitude=4.5)
    model = tj.estimate_model(20 * np.log10(np.abs(frames)) - 70, {"grid.kind": "range-doppler"})
    assert model.background.decibel == pytest.approx(1, abs=0.05)
    assert model.geometry.spacing == pytest.approx([1, 0.05], rel=0.1)
    assert model.geometry.first_centre == pytest.approx([0, -0.8], rel=0.1)
    assert model.signal.amplitude / model.noise.sigma == pytest.approx(4.5, rel=0.2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"motion.dimensions": 2}, "needs motion.dimensions = 1"),
        ({"motion.model": "brownian"}, "the motion needs one"),
        ({"grid.kind": "range-doppler-azimuth"}, "range, range rate, azimuth"),
        ({"grid.kind": "cartesian", "grid.heading": 3}, "needs a radar's grid.kind"),
        ({"grid.kind": "poler"}, "polar"),
    ],
)
def test_a_grid_that_does_not_suit_the_model_says_why(changes, words):
    with pytest.raises(tj.InputError, match=words):
        checked(tj.changed(scenes.true_model("range-doppler"), changes))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "others"), [("kicked_ball", 3), ("indoor_walk", 8)])
def test_a_real_target_of_many_cells_is_one_track(recordings, name, others):
    folder = recordings / "recordings" / name
    (share,), count = real.followed(folder, real.ours(folder))
    assert share >= 0.8
    assert count <= others

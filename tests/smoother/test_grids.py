"""The smoother on grids that wrap, and on a radar's."""

import dataclasses

import numpy as np
import pytest

import tiemb_jax as tj
from benchmarks.radar import scenes
from tests.smoother.spans import model_of, sighted
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline import timeline
from tiemb_jax._smoother.link import relinked
from tiemb_jax._smoother.prior import Prior

pytestmark = pytest.mark.slow


def errors(truth, tracks):
    """The offsets of the rows from their nearest targets."""
    axes = [axis for axis in "xy" if axis in truth.columns]
    true = np.column_stack([truth[axis] for axis in axes]).reshape(scenes.FRAMES, -1, len(axes))
    offsets = np.column_stack([tracks[axis] for axis in axes])[:, None] - true[tracks["frame"]]
    return offsets[np.arange(len(tracks)), np.linalg.norm(offsets, axis=2).argmin(axis=1)]


def test_a_pair_that_is_not_resolved_is_placed_as_well_as_is_claimed():
    frames, truth = scenes.scene("range-doppler", 3602, amplitude=8)
    assert np.abs(np.diff(truth["x"].reshape(-1, 4)[:25, 1:3])).max() < 10  # One cell.
    tracks = tj.track(frames, scenes.true_model("range-doppler", 8))
    assert (tracks.count, len(tracks)) == (4, len(truth))
    assert np.mean((errors(truth, tracks)[:, 0] / tracks["sigma_x"]) ** 2) < 4


def test_a_polar_grids_errors_lie_across_the_beam():
    frames, truth = scenes.scene("polar", 1)
    tracks = tj.track(frames, tj.changed(scenes.true_model("polar"), {"filter.settle": True}))
    assert "evidence" in tracks.columns
    assert (tracks.count, len(tracks)) == (4, len(truth))
    (x, y), alike = errors(truth, tracks).T, tracks["correlation"]
    slanted = np.abs(np.abs(tracks["x"] / tracks["y"]) - 1) < 0.5
    assert slanted.sum() > 20
    assert np.all((alike * np.sign(tracks["x"] * tracks["y"]))[slanted] < -0.3)
    x, y = x / tracks["sigma_x"], y / tracks["sigma_y"]
    assert 1 < np.mean((x**2 - 2 * alike * x * y + y**2) / (1 - alike**2)) < 3.5


@pytest.mark.parametrize("amplitude", [2.4, 6])
def test_rates_beyond_the_doppler_axis_are_unfolded_by_the_ranges(amplitude):
    rates, time = np.array([-13.0, 3.0, 11.0]), np.arange(40)[:, None]
    columns = {"track": np.arange(3), "frame": time, "vx": rates}
    columns["x"] = [1300, 900, 600] + rates * time
    truth = tj.Tracks({k: np.broadcast_to(v, (40, 3)).ravel() for k, v in columns.items()})
    keys = {"filter.settle": True, "birth.speed": 8.0}
    model = tj.changed(scenes.true_model("range-doppler", amplitude), keys)
    frames = tj.simulate(model, truth)
    for table in ("tracks", "filtered"):
        last = (tracks := tj.track(frames, model, table=table))[tracks["frame"] == 39]
        assert np.sort(last["vx"]) == pytest.approx(rates, abs=0.5)
        assert table == "filtered" or (tracks.count == 3 and len(tracks) > 110)


def test_a_moving_radars_dim_targets_gain_by_the_smoother(monkeypatch):
    truth, time = scenes.scene("range-doppler", 2)[1], np.arange(scenes.FRAMES)
    speeds = np.outer(2 * np.sin(time / 8), [1, 0])
    platform = {"grid.origin": speeds.cumsum(axis=0), "grid.velocity": speeds}
    model = dataclasses.replace(scenes.true_model("range-doppler", 2.0), per_frame=platform)
    runs = [tj.simulate(model, truth, seed=seed) for seed in range(4)]
    smoothed = [scenes.error(truth, tj.track(frames, model)) for frames in runs]
    monkeypatch.setattr(timeline, "can_smooth", lambda _: False)
    plain = [scenes.error(truth, tj.track(frames, model)) for frames in runs]
    assert np.all(np.less(smoothed, plain))


def test_spots_that_meet_on_the_seam_of_a_short_ring_keep_their_tracks():
    time, side = np.arange(40), 12
    places = np.stack([0.7 * time - 2, 13 - 0.25 * time], axis=1)
    heights = np.array([14.0, 16.5])
    away = (np.arange(side) - places[..., None] + side / 2) % side - side / 2
    down = np.exp(-((np.arange(30) - heights[:, None]) ** 2) / 4.5)
    frames = 6 * np.einsum("tnx,ny->tyx", np.exp(-(away**2) / 4.5), down)
    frames += np.random.default_rng(0).normal(size=frames.shape)
    model = tj.Model(
        geometry=tj.Grid(wrap=(True, False)),
        signal=tj.GaussianSpot(amplitude=6.0, width=1.5),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.ConstantVelocity(intensity=1e-4),
        birth=tj.DataBirth(rate=0.01, initial=2, speed=0.7),
        filter=tj.Filter(settle=True),
    )
    tracks = tj.track(frames, model)
    assert "evidence" in tracks.columns
    assert (tracks.count, len(tracks)) == (2, 80)
    true = places[tracks["frame"], 1 * (tracks["y"] > heights.mean())]
    assert np.abs((tracks["x"] - true + side / 2) % side - side / 2).max() < 0.3


def test_a_radars_model_is_learnt_from_a_start():
    frames, true = scenes.scene("polar", 3, amplitude=6)[0], scenes.true_model("polar", 6)
    start = tj.changed(true, {"signal.amplitude": 4.5, "noise.sigma": 1.2})
    model = tj.estimate_model(frames, start=start)
    assert (model.signal.amplitude, model.noise.sigma) == pytest.approx((6, 1), rel=0.1)
    assert model.signal.width == pytest.approx(true.signal.width, rel=0.1)


def test_pieces_in_different_laps_are_joined():
    model = checked(tj.changed(model_of(), {"grid.wrap": [True, False]}))
    prior, time = Prior(model, (32, 32), np.full(2, 1.5)), np.arange(10)
    places = np.stack([(29.6 + 0.5 * time) % 32, 16 + 0 * time], axis=1)
    span, states = sighted(prior, places[None], 0.01)
    states = states._replace(track=1 * (places[:, 0] < 16), ratio=states.ratio + 50)
    states = relinked(span, prior, states).states
    assert states.last.sum() == 1
    np.testing.assert_allclose(states.values[:, 0], 29.6 + 0.5 * time)

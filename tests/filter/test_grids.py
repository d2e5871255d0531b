"""Profiles, volumes and axes that wrap, from the file to the report."""

import json
import re

import numpy as np
import pytest
import tifffile

import tiemb_jax as tj
from benchmarks.movies import spot_movie
from tests.scenes import error_share, walkers
from tiemb_jax._cli.main import main


def spots(rank, peak=4.0, **changes):
    model = tj.Model(
        signal=tj.GaussianSpot(amplitude=peak, width=1.5),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=0.25, dimensions=rank),
        birth=tj.DataBirth(rate=0.05),
        filter=tj.Filter(capacity=32),
    )
    return tj.changed(model, changes)


def movie(shape, count, peak):
    frames, truth = spot_movie(1, shape=shape, count=count, peak=peak, step=0.5)
    return (frames + np.random.default_rng(0).normal(size=shape)).astype(np.float32), truth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "shape", "count", "peak"),
    [("TX", (40, 200), 3, 4), ("TZYX", (24, 16, 32, 40), 4, 1.5)],
)
def test_a_profile_or_a_volume_goes_through_every_command(
    axes, shape, count, peak, tmp_path, monkeypatch, capsys
):
    import jax

    jax.devices()
    monkeypatch.chdir(tmp_path)
    (frames, truth), names = movie(shape, count, peak), "xyz"[: len(shape) - 1]
    tifffile.imwrite(
        "frames.tif",
        frames,
        imagej=len(shape) > 2,
        metadata={"axes": axes} if len(shape) > 2 else None,
    )
    truth.save("truth.csv")
    tj.save_model(spots(len(names), peak), "model.toml")
    for line in (
        "track frames.tif -c model.toml -o tracks.csv",
        f"track frames.tif -c model.toml --axes {axes} -o named.csv",
        "report frames.tif tracks.csv -c model.toml --truth truth.csv -o report.html",
        "export tracks.csv -c model.toml -o tracks.xml",
        "score truth.csv tracks.csv --cutoff 3 --json",
    ):
        assert main(line.split()) == 0
    tracks = tj.load_tracks("tracks.csv")
    assert [name for name in tracks.columns if name in "xyz"] == list(names)
    assert f"sigma_{names[-1]}" in tracks.columns
    assert (tmp_path / "named.csv").read_text() == (tmp_path / "tracks.csv").read_text()
    assert json.loads(capsys.readouterr().out)["total"] < 0.35 * (4.5 * len(truth)) ** 0.5
    found = re.findall(rf' {names[-1]}="([^"]+)"', (tmp_path / "tracks.xml").read_text())
    np.testing.assert_allclose(
        np.sort(np.array(found, float)), np.sort(tracks[names[-1]]), atol=1e-5
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert np.mean(list(map(float, re.findall(r'"rms":([\d.]+)', page)))) == pytest.approx(
        1, abs=0.05
    )
    assert tj.plot_tracks(tracks, frames[5]).images[0].get_array().shape == (1, *shape[1:])[-2:]


@pytest.mark.parametrize(
    ("axes", "shape", "count"),
    [("TX", (80, 400), 5), pytest.param("TZYX", (32, 20, 40, 40), 6, marks=pytest.mark.slow)],
)
def test_the_model_of_a_profile_or_a_volume_is_estimated(axes, shape, count):
    frames, _ = movie(shape, count, 4)
    model = tj.estimate_model(frames + 50 + np.linspace(0, 3, shape[-1]), axes=axes)
    assert model.motion.dimensions == len(shape) - 1
    found = np.mean(model.signal.width), model.signal.amplitude, model.motion.intensity**0.5
    assert found == pytest.approx((1.5, 4, 0.5), rel=0.2)


@pytest.mark.slow
def test_a_grid_that_wraps_has_no_edge():
    """Rolling the frames must only roll the tracks, also of a pair that sits across the seam."""
    model = spots(2, **{"grid.wrap": [True, True], "grid.cells": [48, 40], "filter.capacity": 128})
    truth = walkers([(20, 18), (23, 19), (16, 28)], 20, 0.2, velocity=0.3)
    frames = tj.simulate(model, truth)
    middle, rolled = (tj.track(f, model) for f in (frames, np.roll(frames, (19, 24), (1, 2))))
    assert (middle.count, rolled.count, len(rolled)) == (3, 3, len(truth))
    assert rolled["x"].min() < 1 and 46 < rolled["x"].max() <= 47.5
    back = rolled.to_dict() | {"x": (rolled["x"] - 24) % 48, "y": (rolled["y"] - 19) % 40}
    assert error_share(middle, tj.Tracks(back)) < 0.002


def test_a_target_is_drawn_on_both_sides_of_a_seam():
    model = spots(1, **{"grid.wrap": [True], "grid.cells": [30], "noise.sigma": 1e-6})
    frame = tj.simulate(model, tj.Tracks({"track": [0], "frame": [0], "x": [29.5]}))[0]
    np.testing.assert_allclose(frame, frame[::-1], atol=1e-4)
    assert frame[0] == pytest.approx(4 * np.exp(-0.25 / 4.5), abs=1e-4)
    truth = tj.draw_truth(tj.changed(model, {"motion.intensity": 25, "motion.survival": 1}), 50)
    assert len(truth) >= 50 and truth["x"].min() >= -0.5 and truth["x"].max() <= 29.5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"grid.wrap": [True], "grid.cells": [8, 8]}, "grid.cells has 2, grid.wrap has 1"),
        ({"grid.wrap": [1, 0]}, "true or false"),
        ({"grid.spacing": [1, 1, 2]}, "3 coordinates but the motion has 2"),
        ({"motion.intensity": [1, 2, 3]}, "one for each axis"),
        ({"motion.dimensions": 3}, "expects slices × rows × columns"),
    ],
)
def test_keys_that_disagree_on_the_axes_are_named(changes, words):
    with pytest.raises(tj.InputError, match=words):
        tj.init(spots(2, **changes), (8, 8))

import base64
import dataclasses
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tiemb_jax as tj
from tiemb_jax._cli.main import main
from tiemb_jax._files.recording import Recording
from tiemb_jax._views.report import page, pictures


def noise(*shape):
    return np.random.default_rng(0).normal(0, 0.5, shape).astype(np.float32)


def test_the_residual_is_the_frame_standardised_by_scipys_rice_moments(crossing, report):
    model, truth, frames = crossing
    now, centres = truth[truth["frame"] == 25], np.arange(-55, 60, 10)
    signal = sum(
        10 * np.exp(-((centres - x) ** 2 + (centres[:, None] - y) ** 2) / 200)
        for x, y in zip(now["x"], now["y"], strict=True)
    )
    rice = stats.rice(signal / 2, scale=2)
    made = report(frames, truth, model=model)
    expected = (frames[25] - rice.mean()) / rice.std()
    np.testing.assert_allclose(made.picture("residual", 25), expected.ravel(), atol=0.03)
    np.testing.assert_allclose(made.picture("frame", 25), frames[25].ravel(), atol=0.1)
    assert made.data["stills"][25]["rms"] == pytest.approx(np.sqrt(np.mean(expected**2)), 1e-3)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_the_residual_uses_each_states_amplitude_and_removes_the_background(
    spots, report, precision
):
    changes = {"signal.amplitude_spread": 3, "signal.polarity": "dark"}
    changes |= {"background.method": "constant", "background.level": 100}
    model = tj.changed(spots, changes | {"filter.precision": precision})
    y, x = np.indices((24, 40))
    frames = 100 - 13 * np.exp(-((x - 30.5) ** 2 + (y - 7) ** 2) / 4.5)[None]
    table = {"track": [0], "frame": [0], "x": [30.5], "y": [7.0]}
    own = report(frames, tj.Tracks(table | {"amplitude": [13.0]}), model=model, axes="TYX")
    assert np.abs(own.picture("residual", 0)).max() < 1e-3
    plain = report(frames, tj.Tracks(table), model=model, axes="TYX")
    assert plain.picture("residual", 0).min() == pytest.approx(-10 * np.exp(-0.25 / 4.5), 0.01)
    assert "no amplitudes" in plain.notes


def test_a_spot_with_no_track_and_a_track_on_nothing_are_named_and_drawn(spots, report):
    model, (y, x) = tj.changed(spots, {"signal.amplitude": 9, "noise.sigma": 1}), np.ogrid[:24, :40]
    lit, frame = np.arange(8)[:, None, None] != 2, np.arange(6)
    frames = noise(8, 24, 40) + 9 * lit * np.exp(-((x - 30) ** 2 + (y - 7) ** 2) / 4.5)
    tracks = tj.Tracks({"track": 0 * frame, "frame": frame, "x": [30.0] * 6, "y": [7.0] * 6})
    made = report(frames, tracks, model=model, axes="TYX")
    assert "A plain spot has no track in frames 6 to 7." in made.notes
    assert "A track sits on nothing in frame 2." in made.notes
    assert made.data["scenery"][0]["title"] == "Left in the residual"
    assert "A plain spot" not in report(frames[:2], tracks[:2], model=model, axes="TYX").notes


def test_missing_cells_and_frames_stay_missing(crossing, report):
    model, truth, frames = crossing
    frames = frames.copy()
    frames[3], frames[4, 1, 2] = np.nan, np.nan
    made = report(frames, truth, model=model)
    assert np.isnan(made.picture("frame", 3)).all() and made.data["stills"][3]["rms"] is None
    assert np.flatnonzero(np.isnan(made.picture("residual", 4))).tolist() == [14]


def test_the_score_is_that_of_the_frames_that_are_covered(crossing, report):
    model, truth, frames = crossing
    moved = tj.Tracks(truth.to_dict() | {"x": truth["x"] + 3})[truth["track"] != 1]
    made = report(frames, moved, model=model, truth=truth, cutoff=6, start=20, stop=30)
    assert made.numbers == list(range(20, 30))
    parts = {"localisation": 27, "missed": 18, "false": 0, "switch": 0, "total": 45}
    assert made.data["score"]["summary"] == pytest.approx({k: v**0.5 for k, v in parts.items()})
    assert (made.data["counts"]["tracks"], made.data["counts"]["truth"]) == ([3] * 10, [4] * 10)


def test_an_online_table_shows_its_filtered_states_and_is_scored_online(crossing, report):
    model, _, frames = crossing
    truth = tj.Tracks({"track": [0, 0], "frame": [0, 1], "x": [0, 0], "y": [0, 0]})
    rows = {"at": [0, 1, 1], "track": [5] * 3, "frame": [0, 0, 1], "x": [1, 2, 3], "y": [0] * 3}
    made = report(frames, tj.Tracks(rows), model=model, truth=truth, stop=2)
    assert (made.column("x") + made.data["layout"]["origin"][0]).tolist() == [1, 3]
    assert made.data["score"]["costs"]["localisation"] == [1, (4 + 9) / 2]


def test_a_batch_shows_the_chosen_runs_frames_and_tracks(crossing, report):
    model, truth, frames = crossing
    tracks = tj.Tracks(truth.to_dict() | {"run": (truth["track"] == 0).astype(int)})
    made = report(np.stack([frames, frames + 50]), tracks, model=model, axes="RTYX", run=1)
    assert made.column("names", "<f8").tolist() == [0] and made.picture("frame", 0).min() >= 50
    assert "run 1 of 2" in made.notes


@pytest.mark.parametrize("known", [True, False])
def test_a_long_large_recording_is_thinned_evenly_to_fit(
    spots, no_tracks, report, monkeypatch, known
):
    monkeypatch.setattr(page, "ROOM", 300_000)
    frames = noise(700, 90, 91) + np.arange(700)[:, None, None]
    made = report(frames if known else iter(frames), no_tracks, model=spots)
    stride = made.numbers[1]
    assert 150_000 < made.path.stat().st_size < 360_000
    assert made.numbers == list(range(0, 700, stride))
    assert f"one frame in {stride} " in made.notes and "2 × 2 cells" in made.notes
    assert made.picture("frame", -1).mean() == pytest.approx(made.numbers[-1], abs=0.1)
    assert made.picture("residual", 0).std() == pytest.approx(1, abs=0.06)


def test_a_large_table_keeps_every_state_of_the_shown_frames(report, monkeypatch):
    monkeypatch.setattr(page, "ROOM", 300_000)
    track, frame = np.indices((200, 500)).reshape(2, -1)
    x, y = noise(2, len(track))
    tracks = tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})
    made = report(iter(noise(500, 4, 4)), tracks)
    assert made.path.stat().st_size < 360_000 and "tables are large" in made.notes
    assert made.column("frame", "<i4").tolist() == made.numbers * 200
    assert made.data["counts"]["tracks"] == [200] * 500


def test_only_the_frames_up_to_the_stop_are_read(spots, no_tracks, report):
    asked = []

    def chunks(run, start, size):
        for first in range(start, 10**7, size):
            asked.append(first)
            yield noise(size, 24, 40)

    made = report(
        Recording("long", (24, 40), 10**7, None, chunks),
        no_tracks,
        model=spots,
        start=900,
        stop=905,
    )
    assert made.numbers == [900, 901, 902, 903, 904] and asked == [900]


def test_far_coordinates_keep_their_precision(spots, report):
    grid = tj.Grid(first_centre=(5e8, 4e8))
    model = tj.changed(dataclasses.replace(spots, geometry=grid), {"filter.precision": "float64"})
    tracks = tj.Tracks({"track": [0], "frame": [0], "x": [5e8 + 3.25], "y": [4e8]})
    assert report(noise(1, 24, 40), tracks, model=model, axes="TYX").column("x").tolist() == [3.75]


def test_the_page_says_what_it_could_not_show(crossing, report):
    model, truth, frames = crossing
    made = report(iter(frames), truth)
    assert "residual" not in made.data["stills"][0] and "read only once" in made.notes
    assert "outside the frame" in made.notes
    assert "frames that the recording lacks" in report(frames[:30], truth, model=model).notes
    assert (
        "lacks y"
        in report(frames, tj.Tracks({"track": [0], "frame": [0], "x": [0]}), model=model).notes
    )
    unsuited = dataclasses.replace(
        model, geometry=tj.Grid(), noise=tj.RiceNoise(sigma=np.ones((3, 3)))
    )
    assert "noise.sigma" in report(frames, truth, model=unsuited).notes


def test_without_a_model_one_is_estimated_that_explains_the_frames(spots, report):
    world = tj.changed(spots, {"grid.cells": [64, 64]})
    track, frame = np.indices((9, 30)).reshape(2, -1)
    x, y = noise(2, 9, 30).cumsum(axis=2).reshape(2, -1) + 12 + 20 * np.array(divmod(track, 3))
    truth = tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})
    made = report(tj.simulate(world, truth) + 40, truth)
    assert "estimated from the frames" in made.notes
    assert np.median([still["rms"] for still in made.data["stills"]]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 80}, "ends at frame 79"),
        ({"start": 5, "stop": 5}, "stop must be"),
        ({"run": 1}, "has no runs"),
        ({"cutoff": -1}, "cutoff must be"),
        ({"truth": "truth.csv"}, "load_tracks"),
    ],
)
def test_bad_options_leave_an_earlier_report_alone(crossing, tmp_path, options, message):
    model, truth, frames = crossing
    (path := tmp_path / "report.html").write_text("earlier")
    with pytest.raises(tj.InputError, match=message):
        tj.report(frames, truth, path, model=model, **options)
    assert path.read_text() == "earlier"


def test_the_command_finds_the_model_beside_the_tracks(crossing, tmp_path, monkeypatch, read):
    model, truth, frames = crossing
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", frames)
    truth.save("found.csv")
    tj.save_model(model, "found.model.toml")
    words = ["report", "frames.npy", "found.csv", "--set", "noise.sigma=2.5", "-q", "-o"]
    assert main([*words, "r.html"]) == 0
    made = read(tmp_path / "r.html")
    assert "sigma = 2.5" in made.data["model"] and made.data["files"]["Model"] == "found.model.toml"
    assert main([*words, "found.csv"]) == 1 and len(tj.load_tracks("found.csv")) == len(truth)


@given(st.floats(-1e6, 1e6), st.floats(-12, 12), st.integers(1, 6000))
def test_a_picture_is_within_half_a_step_of_its_values(level, exponent, size):
    values = (level + noise(size).astype(float)) * 10**exponent
    own = pictures.picture(values)
    cells = np.frombuffer(zlib.decompress(base64.b64decode(own["cells"])), np.uint8)
    assert np.abs(own["low"] + cells * own["step"] - values).max() <= 0.501 * own["step"]
    assert size == 1 or own["step"] < 0.2 * 10**exponent


def test_a_hot_cell_is_clipped_and_the_others_keep_their_detail():
    values = noise(100, 100)
    values[0, 0] = 1e9
    own = pictures.picture(values)
    assert own["step"] < 0.2 and own["clipped"][0] == -1 and own["clipped"][1] > 0


def test_merged_cells_are_means_of_those_that_are_there():
    image = np.array([[1, 2, 7], [np.nan, 6, 9], [np.nan, np.nan, 5]])
    np.testing.assert_array_equal(pictures.merged(image, 2), [[3, 8], [np.nan, 5]])


def test_a_value_for_each_cell_does_not_hide_the_rest_of_the_model(spots, no_tracks, report):
    model = dataclasses.replace(spots, noise=tj.GaussianNoise(sigma=5 + noise(100, 100)))
    text = report(noise(1, 100, 100), no_tracks, model=model, axes="TYX").data["model"]
    assert "cut short" in text and "[birth]" in text and len(text) < 1000

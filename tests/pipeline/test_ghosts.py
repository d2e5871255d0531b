import logging

import numpy as np
import pytest
from scipy import ndimage

import tiemb_jax as tj
from benchmarks.hard.__main__ import ghosts, stated
from benchmarks.hard.targets import drawn
from tiemb_jax._background import follow
from tiemb_jax._cli.main import main
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline import job
from tiemb_jax._pipeline.ghosts import Decoys

COUNT, SIDE = 40, 48
PLACES = np.arange(COUNT)[:, None, None] * [[0.5, 0.1], [-0.2, 0.5]] + [[12, 10], [36, 18]]
MODEL = tj.Model(
    signal=tj.GaussianSpot(amplitude=4.0, width=1.3),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.Brownian(intensity=0.3),
    birth=tj.DataBirth(rate=0.1),
    filter=tj.Filter(false_share=0.05, capacity=64),
)
FOLLOWED = {"background.method": "static"} | {
    f"background.{key}": True for key in ("follow", "register", "carried", "measure_noise")
}


def spots(places, peak=4.0):
    places = np.broadcast_to(places, (COUNT, *places.shape[-2:]))
    return drawn(places, np.full(places.shape[:2], peak), np.full(places.shape[:2], 1.3), SIDE)


def truth_of(places):
    frame, track = np.indices(places.shape[:2]).reshape(2, -1)
    x, y = places.reshape(-1, 2).T
    return tj.Tracks({"track": track, "frame": frame, "x": x, "y": y})


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=(COUNT, SIDE, SIDE))


def clutter(size):
    """It lasts for a few frames, and the model knows nothing of it."""
    values = ndimage.gaussian_filter(noise(1), (1.5, 1.3, 1.3), mode="wrap")
    return size * values / values.std()


@pytest.fixture(autouse=True)
def listening(caplog):
    caplog.set_level(logging.INFO, "tiemb_jax")


def test_where_the_model_holds_all_tracks_stay_and_nothing_warns(caplog):
    tracks = tj.track(spots(PLACES) + noise(), MODEL)
    assert (tracks.count, ghosts(truth_of(PLACES), tracks)) == (2, 0)
    assert stated(tracks) < 0.02
    assert "Expected false tracks: 0.0" in caplog.text
    assert not [record for record in caplog.records if record.levelno > logging.INFO]


def test_the_stated_number_of_ghosts_is_near_the_true_one_and_they_are_left_out(caplog):
    frames = spots(PLACES) + noise() + clutter(0.9)
    every = tj.track(frames, tj.changed(MODEL, {"filter.false_share": 1.0}))
    false = ghosts(truth_of(PLACES), every)
    assert false > 10 and false / 2 < stated(every) < 2 * false
    tracks = tj.track(frames, MODEL)
    assert len(tracks) > 1.5 * COUNT and ghosts(truth_of(PLACES), tracks) == 0
    assert "polarity" not in caplog.text
    assert "about as many tracks as the recording" in caplog.text
    assert "--false-share" in caplog.text


def test_clutter_of_one_sign_is_counted_by_the_shifted_decoy():
    places = np.random.default_rng(2).uniform(0, SIDE, (COUNT, 6, 2))
    frames = spots(PLACES) + spots(places, 2.6) + noise()
    every = tj.track(frames, tj.changed(MODEL, {"filter.false_share": 1.0}))
    assert ghosts(truth_of(PLACES), every) > 5
    assert stated(every) > ghosts(truth_of(PLACES), every) / 2
    assert ghosts(truth_of(PLACES), tj.track(frames, MODEL)) <= ghosts(truth_of(PLACES), every) / 2


def test_an_iterator_gets_its_decoys_from_its_first_frames():
    tracks = tj.track(iter(spots(PLACES) + noise() + clutter(0.9)), MODEL)
    assert len(tracks) > 1.5 * COUNT and ghosts(truth_of(PLACES), tracks) == 0


def test_a_residual_that_is_not_noise_is_named(caplog):
    places = np.random.default_rng(2).uniform(0, SIDE, (COUNT, 2, 2))
    tj.track(spots(PLACES) - spots(places, 3) + noise(), MODEL)
    assert "The model does not fit" in caplog.text


def test_spots_of_the_other_sign_are_named_and_cost_no_tracks(caplog):
    assert tj.track(spots(PLACES) - spots(np.array([[8.0, 40]]), 6) + noise(), MODEL).count == 2
    assert "signal.polarity=both" in caplog.text


def test_frames_that_were_left_out_are_named_and_an_empty_table_says_why(caplog):
    frames = noise()
    frames[[3, 7, 8, 9]] = np.nan
    tracks = tj.track(frames, MODEL)
    assert not len(tracks) and "false_probability" in tracks.columns
    assert "Left out frames 3, 7 to 9" in caplog.text
    assert "Found no targets" in caplog.text


@pytest.mark.slow
def test_dropped_and_spoilt_frames_are_named_and_break_no_track(caplog):
    frames = 50 + spots(PLACES) + noise()
    frames[10:13], frames[25] = 0, 50 + 9 * noise(1)[0]
    followed = {"background.method": "auto", "background.follow": True}
    model = tj.changed(MODEL, followed | {"background.measure_noise": True})
    assert tj.track(frames, model).count == 2
    assert "Left out frames 10 to 12" in caplog.text
    assert "little weight to frame 25" in caplog.text


def test_a_filter_that_has_no_decoys_reports_every_track():
    assert checked(tj.changed(MODEL, {"filter.method": "iemb"})).filter.false_share is None


def test_each_track_of_a_decoy_stands_for_its_weight_in_ghosts():
    decoys = Decoys({"turned": np.array([12.0, 15, 60])}, {"turned": 2.0}, 0, 0.0)
    expected = [decoys.expected(np.array([evidence]), 8.0)[0] for evidence in (30, 1e4)]
    assert expected == pytest.approx([2, 0], abs=0.1)


def test_a_dim_track_is_suspect_among_bright_ones_and_not_alone():
    decoys = Decoys({"turned": np.zeros(0)}, {"turned": 1.0}, 0, 0.0)
    assert decoys.expected(np.array([30.0]), 8.0) < 0.001
    assert decoys.expected(np.array([900, 800, 30.0]), 8.0)[2] > 0.3


@pytest.fixture(scope="module")
def shaken():
    random = np.random.default_rng(4)
    shifts = np.outer(np.arange(COUNT), [0.1, 0]) + random.normal(0, 1, (COUNT, 2))
    shifts = (shifts - shifts[0])[:, None]
    stars = spots(random.uniform(-4, SIDE + 4, (16, 2)) + shifts, 10)
    return 50 + stars + spots(PLACES + shifts) + noise(), shifts


@pytest.mark.slow
def test_positions_are_in_each_frame_and_in_the_scene(shaken):
    frames, shifts = shaken
    tracks = tj.track(frames, tj.changed(MODEL, FOLLOWED))
    scene = tj.Tracks(tracks.to_dict() | {"x": tracks["scene_x"], "y": tracks["scene_y"]})
    for table, places in ((tracks, PLACES + shifts), (scene, PLACES)):
        assert tj.score(truth_of(places), table, cutoff=2).total ** 2 < 0.25 * 2 * COUNT


@pytest.mark.slow
def test_a_followed_job_resumes_to_the_same_table(shaken, tmp_path, monkeypatch):
    monkeypatch.setattr(follow, "_SPAN_FRAMES", (8, 50))
    frames, model = np.concatenate([shaken[0], shaken[0][::-1]] * 2), tj.changed(MODEL, FOLLOWED)
    whole, finish = tj.track(frames, model), job.Tables.add

    def failing(self, records, chunk):
        if chunk.start:
            raise RuntimeError("stopped")
        finish(self, records, chunk)

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="stopped"):
        patch.setattr(job.Tables, "add", failing)
        tj.track(frames, model, checkpoint=tmp_path / "job")
    resumed = tj.track(frames, model, checkpoint=tmp_path / "job")
    assert resumed.columns == whole.columns and len(whole) > 200
    for name in whole.columns:
        np.testing.assert_allclose(resumed[name], whole[name], rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_command_learns_all_that_and_its_model_repeats_the_run(
    shaken, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", shaken[0])
    assert main(["track", "a.npy", "--moving-only", "-o", "a.csv"]) == 0
    assert "Expected false tracks" in capsys.readouterr().err
    tracks = tj.load_tracks("a.csv")
    assert (tracks.count, ghosts(truth_of(PLACES + shaken[1]), tracks)) == (2, 0)
    assert tj.load_model("a.model.toml").background.carried
    assert main(["track", "a.npy", "-c", "a.model.toml", "-o", "b.csv"]) == 0
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    assert main(["report", "a.npy", "a.csv", "-o", "a.html"]) == 0
    page = (tmp_path / "a.html").read_text("utf-8")
    assert all(f'"title":"{title}"' in page for title in ("Scene", "Drift", "Evidence"))
    assert main(["track", "a.npy", "--false-share", "5", "-o", "c.csv"]) == 1
    assert "at most 1" in capsys.readouterr().err

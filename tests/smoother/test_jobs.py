"""Blinking, modes and turns through the filter, the commands and long recordings."""

import csv
import dataclasses
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import tiemb_jax as tj
from benchmarks.motion import circling
from tests.smoother.films import CORNERS, assert_follows, film, walks
from tiemb_jax._cli.main import main
from tiemb_jax._pipeline import spans
from tiemb_jax._pipeline.checkpoint import Checkpoint
from tiemb_jax._pipeline.timeline import Timeline

MODEL = tj.Model(
    signal=tj.GaussianSpot(amplitude=120.0, width=1.3, blinking=(0.1, 0.5)),
    noise=tj.GaussianNoise(sigma=12.6, mismatch=0.2),
    motion=tj.Switching(intensity=0.2, shares=(1, 1, 1, 0), speed=1.0, still=1e-3),
    birth=tj.DataBirth(rate=0.05),
    background=tj.Background(method="constant", level=250.0),
    filter=tj.Filter(settle=True),
)


def mixed(frames=40):
    """One that is stuck, one that diffuses and blinks, and one that is carried."""
    time, places = (
        np.arange(frames),
        walks(step=[[0], [0.45], [0]], starts=CORNERS[:3], frames=frames),
    )
    places[:, 2] += time[:, None] * [0.9, 0.3]
    peaks = np.full((frames, 3), 120.0)
    peaks[time % 10 > 7, 1] = peaks[-2:, 1] = 0
    return film(places, peaks, side=64)


@pytest.mark.slow
@pytest.mark.parametrize("settle", [False, True])
def test_dark_frames_are_marked_and_each_state_has_its_mode(settle):
    frames, truth = mixed()
    tracks = tj.track(frames, tj.changed(MODEL, {"filter.settle": settle}))
    lit = tracks["dark"] < 0.5
    assert_follows(truth, tj.Tracks(tracks.to_dict() | {"dark": 1.0 * ~lit}))
    assert tracks["frame"][~lit][:6].tolist() == [8, 9, 18, 19, 28, 29]
    for number, mode in enumerate(("still", "diffusing", "carried")):
        true = truth[(truth["track"] == number) & (truth["frame"] == 20)]
        row = np.argmin(np.hypot(tracks["x"] - true["x"], tracks["y"] - true["y"]))
        assert tracks[f"p_{mode}"][tracks["track"] == tracks["track"][row]].mean() > 0.7


@pytest.mark.slow
def test_identities_pass_between_the_spans_of_an_iterator(monkeypatch):
    frames, truth = mixed()
    monkeypatch.setattr(spans, "_FRAMES", (13, 13))
    tracks = tj.track(iter(frames), MODEL)
    assert_follows(truth, tracks)
    assert tj.score(truth, tracks, cutoff=2).summary()["switch"] == 0


def lasting():
    """300 frames, which are three chunks. One target stays, and two leave and come back."""
    peaks = np.full((300, 3), 120.0)
    peaks[90:200, 1] = peaks[:100, 2] = peaks[255:, 2] = 0
    return film(walks(step=0.2, starts=CORNERS[:3], frames=300), peaks, side=64)


@pytest.mark.slow
@pytest.mark.parametrize("saves", [1, 2])
def test_a_job_that_stops_between_spans_resumes_to_the_same_table(tmp_path, monkeypatch, saves):
    monkeypatch.setattr(spans, "_FRAMES", (40, 40))
    monkeypatch.setattr("tiemb_jax._pipeline.to_files._INTERVAL", 0)
    monkeypatch.setattr("tiemb_jax._pipeline.to_files._SHARE", np.inf)
    (frames, truth), save, left = lasting(), Checkpoint.save, [saves]
    whole = tj.track(frames, MODEL)
    assert whole.count == truth.count + 1

    def save_and_stop(*arguments):
        save(*arguments)
        left[0] -= 1
        if not left[0]:
            raise MemoryError

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(Checkpoint, "save", save_and_stop)
        tj.track(frames, MODEL, checkpoint=tmp_path / "job")
    smoothed, smooth = [], spans.Spans.smoothed
    monkeypatch.setattr(spans.Spans, "smoothed", lambda *a: smoothed.append(a[1]) or smooth(*a))
    resumed = tj.track(frames, MODEL, checkpoint=tmp_path / "job")
    assert smoothed[0].start == {1: 80, 2: 200}[saves] - 5
    np.testing.assert_equal(resumed.to_dict(), whole.to_dict())


@pytest.mark.slow
@pytest.mark.parametrize("command", [False, True])
def test_a_stopped_job_does_not_learn_its_model_again(tmp_path, monkeypatch, capsys, command):
    frames, truth = film(walks())
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", frames)

    def tracks():
        if not command:
            return tj.track(frames, progress=True, checkpoint="job")
        assert main(["track", "frames.npy", "-o", "tracks.csv", "--checkpoint", "job"]) == 0
        return tj.load_tracks("tracks.csv")

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Timeline, "chunks", lambda *_: 1 / 0)
        tracks()
    assert "Learning: 100%" in capsys.readouterr().err
    monkeypatch.setattr("tiemb_jax._track.estimate_model", None)
    assert_follows(truth, tracks())
    assert not Path("job").exists()


@pytest.mark.slow
def test_each_frame_is_read_once_also_for_the_decoys(monkeypatch):
    monkeypatch.setattr(spans, "_FRAMES", (40, 40))
    starts, chunks = [], Timeline.chunks
    monkeypatch.setattr(Timeline, "chunks", lambda *a: starts.append(a[2]) or chunks(*a))
    tracks = tj.track(lasting()[0], tj.changed(MODEL, {"filter.false_share": 0.05}))
    assert (tracks.count, starts) == (4, [0])


def cone(parameters, state, coordinates):
    squares = (coordinates[0] - state[0]) ** 2 + (coordinates[1] - state[1]) ** 2
    return parameters * (1 + squares / 8) ** -4


def orbit(parameters, state, elapsed):
    """Round the point (24, 24), at a rate that falls with the distance from it."""
    offset = state - 24
    angle = parameters * elapsed / jnp.hypot(*offset)
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return 24 + jnp.stack(
        [cosine * offset[0] - sine * offset[1], sine * offset[0] + cosine * offset[1]]
    )


@pytest.mark.slow
def test_your_own_signal_and_motion_are_smoothed_in_a_radars_noise():
    model = tj.Model(
        geometry=tj.Grid(cells=(48, 48)),
        signal=tj.CustomSignal(mean=cone, parameters=5.0, reach=6.0),
        noise=tj.RiceNoise(sigma=1.0),
        motion=tj.CustomMotion(
            mean=orbit,
            covariance=lambda _, state, elapsed: 0.003 * elapsed * jnp.eye(2),
            names=("x", "y"),
            parameters=0.8,
        ),
        birth=tj.DataBirth(rate=0.02, depth=1),
        filter=tj.Filter(settle=True),
    )
    frame, track = np.indices((40, 2)).reshape(2, -1)
    radius = np.array([8, 17])[track]
    places = 24 + 24j + radius * np.exp(1j * (0.8 * frame / radius + track))
    truth = tj.Tracks({"track": track, "frame": frame, "x": places.real, "y": places.imag})
    frames = tj.simulate(model, truth)
    tracks, filtered = (tj.track(frames, model, table=name) for name in ("tracks", "filtered"))
    assert "dark" in tracks.columns
    assert_follows(truth, tracks)
    errors = [tj.score(truth, own, cutoff=1).total for own in (tracks, filtered)]
    assert errors[0] < 0.8 * errors[1]


def test_settled_tracks_must_exceed_the_report_threshold():
    frames = mixed(4)[0]
    assert tj.track(frames, MODEL).count == 3
    # In float32 this is 1, which no probability exceeds.
    assert not len(tj.track(frames, tj.changed(MODEL, {"filter.report_threshold": 1 - 1e-9})))


def test_a_key_that_has_no_effect_says_so(caplog):
    with caplog.at_level("INFO", "tiemb_jax"):
        tj.track(mixed(2)[0], tj.changed(MODEL, {"filter.trajectories": "alive"}))
    assert "rule out filter.settle" in caplog.text


def test_the_command_writes_the_summary_and_the_displacements(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", mixed()[0])
    tj.save_model(MODEL, "model.toml")
    line = "track frames.npy -q -c model.toml -o tracks.csv --summary each.csv --msd msd.csv"
    assert main(line.split()) == 0
    with Path("each.csv").open(newline="") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: float(row["speed"]))
    assert [(row["first"], row["last"]) for row in rows] == [("0", "39"), ("0", "37"), ("0", "39")]
    assert [float(row["brightness"]) for row in rows] == pytest.approx([120] * 3, rel=0.05)
    assert [float(row["diffusion"]) for row in rows[:2]] == pytest.approx([0, 0.1], abs=0.04)
    assert np.genfromtxt("msd.csv", delimiter=",", names=True)["lag"][:3].tolist() == [1, 2, 3]


def test_drawn_targets_blink_and_switch_as_the_model_says():
    model = dataclasses.replace(MODEL, geometry=tj.Grid(cells=(900, 900)))
    truth = tj.draw_truth(tj.changed(model, {"birth.rate": 3}), 60)
    same, steps = np.diff(truth["track"]) == 0, np.diff(truth["x"])
    was, now = truth["dark"][:-1][same], truth["dark"][1:][same]
    assert [now[was == 0].mean(), 1 - now[was == 1].mean()] == pytest.approx([0.1, 0.5], rel=0.1)
    for mode, variance in {"still": 1e-3, "diffusing": 0.2, "carried": 1}.items():
        own = steps[same & (truth[f"p_{mode}"][1:] == 1)]
        assert np.mean(own**2) == pytest.approx(variance, rel=0.25)
    small = dataclasses.replace(MODEL, geometry=tj.Grid(cells=(9, 9)))
    target = tj.Tracks({"track": [0, 0], "frame": [0, 1], "x": [4, 4], "y": [4, 4], "dark": [0, 1]})
    assert tj.simulate(small, target)[:, 4, 4] == pytest.approx([370, 250], abs=60)


@pytest.mark.slow
def test_coordinated_turn_finds_the_rates_of_circling_targets():
    frames, truth = circling(0, 2.5)
    model = tj.Model(
        signal=tj.GaussianSpot(amplitude=2.5, width=1.5),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.CoordinatedTurn(intensity=0.003, turn_intensity=1e-5),
        birth=tj.DataBirth(rate=0.06, speed=1.2),
    )
    tracks = tj.track(frames, model)
    assert_follows(truth, tracks)
    steps = np.diff((truth["x"] + 1j * truth["y"]).reshape(-1, 6), axis=0)
    rates = np.sort(np.angle(steps[1] / steps[0]))
    assert np.sort(tracks["turn_rate"][tracks["frame"] == 30]) == pytest.approx(rates, abs=0.02)

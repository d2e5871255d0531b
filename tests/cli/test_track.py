"""`tiemb track`: its inputs, its outputs, and what is left when it is stopped."""

import errno
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import tiemb_jax as tj
from tests.files.forms import forms_of
from tiemb_jax._cli.main import main
from tiemb_jax._files.tracks import TableWriter
from tiemb_jax._pipeline import to_files
from tiemb_jax._pipeline.tables import Tables

MODEL = tj.Model(
    geometry=tj.Grid(cells=(24, 16)),
    signal=tj.GaussianSpot(amplitude=20.0, width=1.5),
    noise=tj.GaussianNoise(sigma=10.0),
    motion=tj.Brownian(intensity=0.05, survival=0.98),
    birth=tj.DataBirth(rate=0.04),
    background=tj.Background(method="constant", level=100.0),
    filter=tj.Filter(capacity=16),
)
TRACK = "track frames.npy -q -c model.toml -o tracks.csv"
SAVED = f"{TRACK} --checkpoint saved"
OFTEN = """from tiemb_jax._pipeline import to_files
from tiemb_jax._cli.main import main
to_files._INTERVAL, to_files._SHARE = 0, float("inf")
main()"""


def scene(steps, seed=1):
    frames = tj.simulate(MODEL, tj.draw_truth(MODEL, steps, seed=seed), steps=steps, seed=seed)
    return frames.round().astype(np.uint8)


@pytest.fixture
def tiemb(tmp_path, monkeypatch, capsys):
    """Runs a command beside a model and 600 frames. Returns its code and its messages."""
    jax.devices()  # Once JAX has started, a command cannot change the devices of later tests.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(to_files, "_INTERVAL", 0)
    monkeypatch.setattr(to_files, "_SHARE", np.inf)
    tj.save_model(MODEL, "model.toml")
    np.save("frames.npy", scene(600))
    return lambda line: (main(shlex.split(line)), capsys.readouterr().err)


def text(name="tracks.csv"):
    return Path(name).read_text()


def stop_at(monkeypatch, frames, stop):
    """Call `stop` once, just after the chunk that holds a frame is taken."""
    add, pending = Tables.add, [stop]

    def interrupted(self, *arguments):
        add(self, *arguments)
        if self.frames > frames and pending:
            pending.pop()()

    monkeypatch.setattr(Tables, "add", interrupted)


def crash():
    raise MemoryError


def test_one_scene_gives_the_same_tracks_in_every_form(tiemb):
    frames = scene(11)
    np.save("frames.npy", frames)
    assert tiemb(TRACK)[0] == 0
    expected = tj.load_tracks("tracks.csv")
    assert expected.count > 1
    names = ",".join(f"s{n}" for n in range(frames[0].size))
    np.savetxt("rows.csv", frames.reshape(11, -1), "%d", ",", header=names, comments="")
    np.save("power.npy", frames.astype(float) ** 2)
    np.save("db.npy", 20 * np.log10(frames.astype(float)))
    np.save("last.npy", frames.transpose(1, 2, 0))
    inputs = ["rows.csv", "power.npy --scale power", "db.npy --scale db", "last.npy"]
    for name, save in forms_of(frames).items():
        save(Path(name))
        inputs.append(shlex.quote(name))
    for words in inputs:
        assert tiemb(f"track {words} -q -c model.toml -o other.csv") == (0, ""), words
        found = tj.load_tracks("other.csv").to_dict()
        found.pop("time_s", None)  # Videos and dated frames add it.
        np.testing.assert_equal(found, expected.to_dict(), words)
    streamed = tj.track(iter(frames), MODEL)
    np.testing.assert_allclose(np.sort(streamed["x"]), np.sort(expected["x"]), rtol=1e-7)


def test_the_table_has_the_documented_columns_and_leaves_nothing_else_behind(tiemb):
    assert tiemb(f"{TRACK} --online online.csv --ends ends.csv")[0] == 0
    columns = "track,frame,x,y,sigma_x,sigma_y,existence,correlation,observed"
    measured = "measured_x,measured_y,measured_sigma_x,measured_sigma_y"
    assert text().partition("\n")[0] == f"{columns},{measured}"
    assert text("online.csv").partition("\n")[0] == f"at,{columns}"
    tracks, ends = tj.load_tracks("tracks.csv"), np.loadtxt("ends.csv", delimiter=",", skiprows=1)
    assert ends[:, 2].sum() == pytest.approx(tracks.count)
    assert len(list(Path().iterdir())) == 5


@pytest.mark.slow
@pytest.mark.parametrize("changes", ["", "--set filter.smooth=false --ends ends.csv"])
@pytest.mark.parametrize("frames", [0, 200, 599])
def test_a_job_that_crashes_resumes_to_the_same_tracks(tiemb, monkeypatch, frames, changes):
    tiemb(f"{TRACK} {changes}")
    expected = text()
    Path("tracks.csv").write_text("earlier")
    stop_at(monkeypatch, frames, crash)
    assert tiemb(f"{SAVED} {changes}")[0] == 1
    assert text() == "earlier"
    code, messages = tiemb(f"{SAVED} {changes}".replace("-q", ""))
    assert (code, text()) == (0, expected)
    assert (f"Resuming after {frames // 128 * 128} frames" in messages) == (frames > 0)
    assert not Path("saved").exists()


@pytest.mark.slow
def test_a_job_that_is_killed_again_and_again_gives_the_same_tracks(tiemb, cases):
    np.save("frames.npy", scene(4000))
    tiemb(TRACK)
    expected = text()
    Path("tracks.csv").unlink()
    environment = os.environ | {"PYTHONPATH": str(cases.parents[1])}
    state, rows, seen = Path("saved/state.npz"), Path("saved/tracks.rows"), 0
    for share in (0.2, 0.6):
        with subprocess.Popen(
            [sys.executable, "-c", OFTEN, *SAVED.split()], env=environment
        ) as job:
            while job.poll() is None and not (
                state.exists()
                and state.stat().st_mtime_ns != seen
                and rows.stat().st_size > share * len(expected)
            ):
                time.sleep(0.002)
            job.kill()
        seen = state.stat().st_mtime_ns
        assert not Path("tracks.csv").exists()
    assert (tiemb(SAVED)[0], text()) == (0, expected)


@pytest.mark.slow
def test_a_batch_resumes_after_its_finished_runs(tiemb, monkeypatch):
    np.save("frames.npy", scene(600).reshape(6, 100, 16, 24))
    tiemb(f"{TRACK} --axes RTYX --online online.csv")
    expected, finish, calls = text() + text("online.csv"), Tables.finish, iter(range(99))
    monkeypatch.setattr(
        Tables, "finish", lambda self: crash() if next(calls) == 3 else finish(self)
    )
    assert tiemb(f"{SAVED} --axes RTYX --online online.csv")[0] == 1
    assert "after 3 runs" in tiemb(f"{SAVED} --axes RTYX --online online.csv".replace("-q", ""))[1]
    assert text() + text("online.csv") == expected


@pytest.mark.slow
@pytest.mark.parametrize("line", [TRACK, SAVED])
def test_ctrl_c_keeps_what_was_done_and_spares_the_earlier_file(tiemb, monkeypatch, line):
    tiemb(TRACK)
    expected = text()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell ignores it.
    stop_at(monkeypatch, 200, lambda: signal.raise_signal(signal.SIGINT))
    code, message = tiemb(line)
    assert (code, text()) == (130, expected)
    assert "256 frames are in tracks.partial.csv" in message
    assert 240 < tj.load_tracks("tracks.partial.csv")["frame"].max() < 256
    assert (tiemb(line)[0], text()) == (0, expected)


def change_a_late_cell():
    frames = np.load("frames.npy")
    frames[-1, 0, 0] += 1
    np.save("frames.npy", frames)


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (change_a_late_cell, "", "different input"),
        (None, "--set noise.sigma=9", "different model"),
        (None, "--saturation 200", "different way of reading"),
        (None, "--ends ends.csv", "different set of tables"),
        (lambda: Path("saved/state.npz").write_bytes(b"PK\3\4"), "", "is damaged"),
        (lambda: Path("saved/tracks.rows").write_text("track"), "", "has lost rows"),
        (lambda: np.savez("saved/state.npz", header='{"format": 99}'), "", "has format 99"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused(tiemb, monkeypatch, change, flags, message):
    stop_at(monkeypatch, 400, crash)
    tiemb(SAVED)
    change and change()
    code, printed = tiemb(f"{SAVED} {flags}")
    assert code == 1
    assert message in printed
    assert Path("saved/state.npz").exists()


def test_a_full_disk_leaves_the_earlier_file(tiemb, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("tracks.csv").write_text("earlier")
    monkeypatch.setattr(TableWriter, "__call__", full)
    assert tiemb(TRACK) == (1, "tiemb: error: Cannot write tracks.csv: No space left on device.\n")
    assert text() == "earlier"
    assert len(list(Path().iterdir())) == 3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tracks.csv", "nowhere/tracks.csv", "the folder nowhere does not exist"),
        ("tracks.csv", "frames.npy", "would be overwritten"),
        ("frames.npy", "absent.tif", "absent.tif does not exist"),
        ("-q", "--set grid.cells=[8,8]", "grid.cells"),
        ("-q", "--set noise.sigma=-1", "noise.sigma must be above 0"),
        ("-q", "--set noise.model=rice", "--scale db"),
        ("-q", "--set signal.widht=2", "Did you mean 'width'"),
        ("-q", "--checkpoint model.toml", "Cannot keep a checkpoint"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(tiemb, old, new, message):
    code, printed = tiemb(TRACK.replace(old, f"{new} -q"))
    assert (code, printed.count("\n")) == (1, 1)
    assert message in printed
    assert len(list(Path().iterdir())) == 2


def test_a_folder_takes_a_table_beside_its_frames_but_not_in_place_of_one(tiemb):
    Path("movie").mkdir()
    for number, frame in enumerate(scene(5)):
        np.save(f"movie/f{number}.npy", frame)
    code, printed = tiemb("track movie -c model.toml -o movie/f0.npy")
    assert code == 1
    assert "would be overwritten" in printed
    np.testing.assert_array_equal(np.load("movie/f0.npy"), scene(5)[0])
    for _ in range(2):
        assert tiemb("track movie -q -c model.toml -o movie/tracks.csv") == (0, "")


@pytest.mark.slow
def test_with_no_model_file_one_is_estimated_saved_and_repeatable(tiemb):
    Path("tracks.model.toml").write_text("edited")
    np.save("frames.npy", np.load("frames.npy")[:120])
    code, messages = tiemb("track frames.npy -o tracks.csv --set signal.width=1.5")
    assert code == 0
    assert "Saved the model as tracks.model.toml" in messages
    assert text("tracks.model.1.toml") == "edited"
    assert tj.load_model("tracks.model.toml").signal.width == 1.5
    tiemb("track frames.npy -c tracks.model.toml -o again.csv")
    assert text().count("\n") > 100
    assert text("again.csv") == text()


def test_with_no_model_file_noise_gives_an_empty_table_and_says_so(tiemb):
    np.save("noise.npy", np.random.default_rng(0).normal(100, 5, (40, 48, 48)))
    code, messages = tiemb("track noise.npy -o tracks.csv")
    assert (code, len(tj.load_tracks("tracks.csv"))) == (0, 0)
    assert "Found no targets" in messages

"""Several recordings in one command."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import tiemb_jax as tj
from tiemb_jax._cli import many
from tiemb_jax._cli.batch import Job, _stems
from tiemb_jax._cli.main import main
from tiemb_jax._cli.recording import track_one

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = np.load(STORED / "frames.npy")
    np.save("a.npy", frames[:60])
    np.save("=b.npy", frames[60:130])
    Path("bad.tif").write_bytes(b"II*\0 not a movie")
    shutil.copy(STORED / "model-1.toml", "model.toml")


@pytest.fixture
def here(monkeypatch):
    """Jobs run in this process, and the inputs that they tracked are listed."""
    tracked = []

    def counted(arguments):
        tracked.append(Path(arguments.input).name)
        return track_one(arguments)

    monkeypatch.setattr("tiemb_jax._cli.channels.track_one", counted)
    monkeypatch.setattr(many, "_locally", lambda jobs, _: ((job, job.run()) for job in jobs))
    return tracked


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_done_but_for_the_bad_one():
    summary = rows("out/summary.csv")
    assert [(row["recording"], row["status"], row["frames"]) for row in summary] == [
        ("a.npy", "done", "60"),
        ("bad.tif", "failed", ""),
        ("'=b.npy", "done", "70"),
    ]
    assert "bad.tif" in summary[1]["message"]
    for name, row in (("a", summary[0]), ("=b", summary[2])):
        found = tj.load_tracks(f"out/{name}.csv")
        alone = tj.track(f"{name}.npy", tj.load_model("model.toml"))
        assert found.count == alone.count == int(row["tracks"]) > 0
        np.testing.assert_allclose(np.sort(found["x"]), np.sort(alone["x"]), atol=1e-4)


LINE = ["track", "a.npy", "bad.tif", "=b.npy", "-c", "model.toml", "-o", "out"]


@pytest.mark.slow
def test_a_bad_file_stops_no_other(recordings, capsys):
    assert main([*LINE, "--jobs", "2", "--summary", "each.csv"]) == 1
    assert "Tracked 2 of 3" in capsys.readouterr().err
    assert_done_but_for_the_bad_one()
    assert {row["recording"] for row in rows("each.csv")} == {"a.npy", "'=b.npy"}


@pytest.mark.slow
def test_workers_of_a_real_scheduler_give_the_same(recordings):
    pytest.importorskip("distributed")
    from tests.studies.test_cluster import local_cluster

    with local_cluster(2) as cluster:
        assert main([*LINE, "--cluster", cluster.scheduler_address]) == 1
    assert_done_but_for_the_bad_one()


def test_a_rerun_does_only_what_is_missing_or_has_changed(recordings, here):
    def again(*more):
        here.clear()
        main([*LINE, *more])
        return [name for name in here if name != "bad.tif"]

    assert again() == ["a.npy", "=b.npy"]
    assert again("-q") == [] and here == ["bad.tif"]
    assert_done_but_for_the_bad_one()
    Path("out/a.csv").unlink()
    assert again() == ["a.npy"]
    np.save("=b.npy", np.load("a.npy"))
    assert again() == ["=b.npy"]
    assert again("--set", "birth.rate=0.05") == ["a.npy", "=b.npy"]


def test_one_model_is_estimated_for_all(recordings, here, monkeypatch):
    model, asked = tj.load_model("model.toml"), []
    monkeypatch.setattr(many, "model_for", lambda own, _: (asked.append(own.name) or model, own))
    for _ in range(2):
        assert main(["track", "bad.tif", "a.npy", "=b.npy", "-o", "out", "--shared-model"]) == 1
    assert [Path(name).name for name in asked] == ["a.npy"]
    assert [path.name for path in Path("out").glob("*.toml")] == ["shared.model.toml"]
    assert [row["status"] for row in rows("out/summary.csv")] == ["failed", "done", "done"]


class Dying:
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_a_process_that_dies_fails_its_own_recording_alone(monkeypatch):
    monkeypatch.setattr(Job, "run", lambda job: (0, 0))
    outcomes = dict(many._locally([Job("dies", Dying()), Job("lives", None)], 1))
    errors = {job.name: getattr(outcome, "error", "") for job, outcome in outcomes.items()}
    assert "died" in errors["dies"] and errors["lives"] == ""


def test_no_two_recordings_share_a_table():
    names = ["/d/a/x.tif", "/d/b/X.tif", "/d/y.tif", "/d/y.npy", "/d/summary.tif", "/d/z.tif"]
    stems = _stems(list(map(Path, names)))
    assert stems == ["a_x", "b_X", "y.tif", "y.npy", "d_summary", "z"]


def test_several_inputs_need_a_folder(recordings, capsys):
    assert main(["track", "a.npy", "=b.npy", "-o", "tracks.csv"]) == 1
    assert "must name a folder" in capsys.readouterr().err
    assert not Path("tracks.csv").exists()

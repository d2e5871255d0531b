"""A part of a recording, its channels and its units, through the command."""

import csv
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import tiemb_jax as tj
from tests.pipeline.test_compiled import SPOTS, spots
from tiemb_jax._cli.main import main

FRAMES, TRUTH = spots((24, 96, 120), 12)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    details = {"axes": "TYX", "unit": "um", "finterval": 0.05}
    tifffile.imwrite("a.tif", FRAMES, imagej=True, resolution=(5, 5), metadata=details)
    tj.save_model(SPOTS, "model.toml")


def tracked(*words, source="a.tif"):
    assert main(["track", source, "-c", "model.toml", "-o", "t.csv", *words]) == 0
    return tj.load_tracks("t.csv")


def error(truth, tracks):
    assert len(truth) > 40
    return tj.score(truth, tracks, cutoff=2).total ** 2 / len(truth)


def columns(path):
    with Path(path).open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {name: np.array([row[name] for row in rows], float) for name in rows[0]}


@pytest.mark.slow
def test_a_part_keeps_the_coordinates_and_times_of_the_whole():
    tracks = tracked("--frames", "5:20", "--region", "30:,10:90")
    x, y, k = (TRUTH[name] for name in ("x", "y", "frame"))
    assert error(TRUTH[(k >= 5) & (k < 20) & (x > 29.5) & (y > 9.5) & (y < 89.5)], tracks) < 0.4
    np.testing.assert_allclose(tracks["time_s"], 0.05 * tracks["frame"])
    np.testing.assert_allclose(tracks["y_um"], 0.2 * tracks["y"], rtol=1e-5)


@pytest.mark.slow
def test_binned_cells_give_the_positions_of_the_whole():
    tracks = tracked("--bin", "2", "--region", "3:,1:", "--set", "noise.sigma=0.55")
    assert error(TRUTH, tracks) < 0.4


@pytest.mark.slow
def test_an_estimated_model_of_a_part_is_in_the_cells_of_the_whole():
    frames = FRAMES.copy()
    frames[:, 50, 61] += 200
    model = tj.estimate_model(tj.open_recording(frames, region=[(20, None), (8, None)]))
    assert [61, 50] in np.asarray(model.background.bad_cells).tolist()
    model = tj.estimate_model(tj.open_recording(FRAMES, binning=2))
    assert np.mean(model.signal.width) == pytest.approx(1.87, rel=0.1)
    assert np.all(np.asarray(model.geometry.spacing) == 1)


@pytest.mark.slow
def test_a_mask_keeps_its_cells():
    Image.fromarray(np.indices((96, 120))[1] >= 60).save("mask.png")
    tracks = tracked("--mask", "mask.png")
    assert tracks["x"].min() > 55 and error(TRUTH[TRUTH["x"] > 63], tracks[tracks["x"] > 63]) < 0.4


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--frames 30:", "none of the 24 frames"),
        ("--bin 0", "--bin must"),
        ("--mask a.tif", "mask is"),
    ],
)
def test_a_part_that_is_not_there_is_refused(words, cause, capsys):
    assert main(["track", "a.tif", "-o", "t.csv", *words.split()]) == 1
    assert cause in capsys.readouterr().err


def test_channels_are_tracked_apart_and_joined():
    both = np.stack([FRAMES, FRAMES[:, ::-1]], axis=1)
    tifffile.imwrite("b.tif", both, imagej=True, metadata={"axes": "TCYX"})
    tracks = tracked("--channel", "all", "--summary", "s.csv", source="b.tif")
    first, second = (tracks[tracks["channel"] == c] for c in (0, 1))
    turned = tj.Tracks(TRUTH.to_dict() | {"y": 95 - TRUTH["y"]})
    assert max(error(TRUTH, first), error(turned, second)) < 0.4
    assert sorted(columns("s.csv")["track"]) == sorted(set(tracks["track"]))
    assert tracks.count == first.count + second.count


def test_the_summary_has_physical_units():
    tracked("--summary", "s.csv", "--msd", "m.csv")
    summary, msd = columns("s.csv"), columns("m.csv")
    np.testing.assert_allclose(summary["speed_um_s"], summary["speed"] * 4, rtol=1e-3)
    np.testing.assert_allclose(summary["diffusion_um2_s"], summary["diffusion"] * 0.8, rtol=1e-2)
    np.testing.assert_allclose(msd["msd_um2"], msd["msd"] * 0.04, rtol=1e-2)
    np.testing.assert_allclose(msd["time_s"], msd["lag"] * 0.05)


def test_a_report_warns_of_tracks_from_another_recording_even_when_quiet(capsys):
    tracked()
    np.save("other.npy", FRAMES[:, ::-1, ::-1])
    for source, warned in (("a.tif", False), ("other.npy", True)):
        assert (
            main(["report", source, "t.csv", "-c", "model.toml", "-o", f"{warned}.html", "-q"]) == 0
        )
        assert ("fit better without" in capsys.readouterr().err) == warned
    assert "0.2 \\u00d7 0.2 \\u00b5m" in Path("False.html").read_text("utf-8")


@pytest.mark.slow
def test_a_terminated_job_leaves_nothing_hidden():
    words = [sys.executable, "-m", "tiemb_jax", "track", "a.tif", "-c", "model.toml", "-o", "t.csv"]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as job:
        while not list(Path().glob(".*/*")):
            assert job.poll() is None
            time.sleep(0.01)
        time.sleep(0.1)
        job.terminate()
    assert job.returncode == -signal.SIGTERM and not list(Path().glob(".*"))

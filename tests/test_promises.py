"""What users' programs and files rely on. Add to `stored/`; never edit what is there."""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest

import tiemb_jax as tj
from tiemb_jax._cli.arguments import COMMANDS
from tiemb_jax._cli.main import main

STORED = Path(__file__).parent / "stored"
# Each release adds a file with what it added or extended.
SURFACES = [
    json.loads(path.read_text(encoding="utf-8")) for path in sorted(STORED.glob("surface*.json"))
]
PINNED = [(name, words) for pinned in SURFACES for name, words in pinned.items()]


def parameters(function):
    """Each as `name`, with `*` before it if it must be named and `=` after it if it is optional."""
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Every public name with its parameters, and every command with its flags."""
    found = {}
    for name in tj.__all__:
        value = getattr(tj, name)
        raised = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = [] if raised or value is tj.State else parameters(value)
    for kind in (
        tj.Tracks,
        tj.Score,
        tj.Fit,
        tj.Geometry,
        tj.Signal,
        tj.Noise,
        tj.Motion,
        tj.Birth,
    ):
        for name, member in vars(kind).items():
            if not name.startswith("_") and (callable(member) or isinstance(member, property)):
                found[f"{kind.__name__}.{name}"] = parameters(getattr(member, "fget", member))
    for command in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"tiemb_jax._cli.arguments.{command}").add_arguments(parser)
        found[f"tiemb {command}"] = [
            "*" * bool(action.option_strings) + flag + "=" * (not action.required)
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        ]
    return found


@pytest.mark.parametrize(("name", "old"), PINNED, ids=[name for name, _ in PINNED])
def test_a_call_that_worked_still_does(name, old):
    new = surface()[name]
    placed = [word.rstrip("=") for word in old if not word.startswith("*")]
    assert [word.rstrip("=") for word in new[: len(placed)]] == placed
    assert all(word in new or f"{word}=" in new for word in old)
    assert all(word in old or word.endswith("=") for word in new)


def test_every_public_name_is_pinned_and_documented():
    assert set(surface()) == {name for name, _ in PINNED}
    page = (STORED.parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    assert set(tj.__all__) <= set(re.findall(r"`(\w+)`", page))


def test_a_model_file_of_format_1_opens_whole():
    model = tj.load_model(STORED / "model-1.toml")
    assert (model.geometry.cells, model.signal.width, model.noise.sigma) == ((24, 16), 1.5, 10)
    assert dataclasses.astuple(model.score) == (3, 2, 2)
    assert (model.birth.rate, model.background.level, model.filter.capacity) == (0.04, 100, 16)


def test_a_track_table_opens_whole():
    tracks = tj.load_tracks(STORED / "tracks-1.csv")
    plain = np.genfromtxt(STORED / "tracks-1.csv", delimiter=",", names=True)
    assert tracks.columns == plain.dtype.names
    for name in tracks.columns:
        np.testing.assert_allclose(np.sort(tracks[name]), np.sort(plain[name]))


@pytest.fixture
def stored(tmp_path, monkeypatch):
    jax.devices()  # Once JAX has started, a command cannot change the devices of later tests.
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_a_checkpoint_of_format_1_resumes(stored, capsys):
    line = "track frames.npy -c model-1.toml -o tracks.csv --checkpoint checkpoint-1"
    assert main(line.split()) == 0
    assert "Resuming after 128 frames" in capsys.readouterr().err
    expected, tracks = tj.load_tracks("tracks-1.csv"), tj.load_tracks("tracks.csv")
    assert tj.score(expected, tracks, cutoff=1).total ** 2 / len(expected) < 0.05


def test_the_finished_runs_of_a_study_of_format_1_are_used(stored):
    (path,) = Path("study-1").iterdir()
    np.save(path, 4 * (costs := np.load(path)))
    score = tj.montecarlo(tj.load_model("model-1.toml"), runs=2, steps=10, checkpoint="study-1")
    assert score.total == pytest.approx(2 * costs.sum(axis=2).mean() ** 0.5)
    assert score.total > 0


PARTICLES = [
    "filter.method=gpp-mb",
    "filter.particles=50",
    "birth.components=[{probability=0.01,mean=[12,8],variance=[40,20]}]",
]


@pytest.mark.parametrize(
    ("folder", "changes", "tables"),
    [
        ("checkpoint-1-online", ["filter.smooth=false"], ["--online", "online.csv"]),
        ("checkpoint-1-particles", PARTICLES, []),
        ("checkpoint-2", [], []),
    ],
)
def test_every_kind_of_job_resumes_to_the_table_that_its_release_gave(
    stored, capsys, folder, changes, tables
):
    line = f"track frames.npy -c model-1.toml -o tracks.csv --checkpoint {folder}".split()
    assert main([*line, *(word for change in changes for word in ("--set", change)), *tables]) == 0
    assert "Resuming after 128 frames" in capsys.readouterr().err
    expected, tracks = tj.load_tracks(f"{folder}.csv"), tj.load_tracks("tracks.csv")
    assert tracks.columns[: len(expected.columns)] == expected.columns
    assert expected["frame"].max() > 140
    assert tj.score(expected, tracks, cutoff=1).total ** 2 / len(expected) < 0.05


@pytest.mark.slow
def test_a_job_of_format_2_that_settles_and_follows_a_scene_resumes(stored, capsys):
    folder = "checkpoint-2-settled"
    line = f"track scene.npy -c model-1-settled.toml -o tracks.csv --checkpoint {folder}"
    assert main(line.split()) == 0
    assert "Resuming after 128 frames" in capsys.readouterr().err
    expected, tracks = tj.load_tracks(f"{folder}.csv"), tj.load_tracks("tracks.csv")
    assert (tracks.columns, tracks.count) == (expected.columns, expected.count)
    assert tj.score(expected, tracks, cutoff=1).total ** 2 / len(expected) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("saved", [True, False])
def test_a_job_of_format_2_that_had_learnt_its_model_is_finished(
    stored, capsys, monkeypatch, saved
):
    folder = "checkpoint-2-settled"
    learnt = None if saved else lambda *_: tj.load_model("model-1-settled.toml")
    monkeypatch.setattr("tiemb_jax._track.estimate_model", learnt)
    if saved:
        shutil.copy("model-1-settled.toml", "tracks.model.toml")
    assert main(f"track scene.npy -o tracks.csv --checkpoint {folder}".split()) == 0
    assert ("Resuming after 128 frames" if saved else "Starting again") in capsys.readouterr().err
    expected, tracks = tj.load_tracks(f"{folder}.csv"), tj.load_tracks("tracks.csv")
    assert tj.score(expected, tracks, cutoff=1).total ** 2 / len(expected) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "flags", "words"),
    [
        ("deep", "", "Resuming after 128 frames"),
        ("wrapped", "--set grid.wrap=[true,false]", "Resuming after 128 frames"),
        ("wrapped", "--set grid.wrap=[true,false] --ends ends.csv", "kept no ends"),
        ("wrapped", "--set grid.wrap=[true,false] --ends ends.csv", "Resuming after 128 frames"),
    ],
)
def test_a_job_of_format_2_that_adds_up_frames_is_finished(stored, capsys, kind, flags, words):
    folder = f"checkpoint-2-{kind}"
    line = f"track frames.npy -c model-1.toml --set birth.depth=8 {flags} -o"
    assert main(f"{line} tracks.csv --checkpoint {folder}".split()) == 0
    assert words in capsys.readouterr().err
    if kind == "wrapped":  # There the release lost a quarter of the rows, so it is no guide.
        assert main(f"{line} {folder}.csv".split()) == 0
    expected, tracks = tj.load_tracks(f"{folder}.csv"), tj.load_tracks("tracks.csv")
    assert tracks.columns[: len(expected.columns)] == expected.columns
    assert tj.score(expected, tracks, cutoff=1).total ** 2 / len(expected) < 0.05
    assert not Path(folder).exists()


def test_a_model_file_with_a_table_and_a_series_opens_whole():
    model = tj.load_model(STORED / "model-1-volume.toml")
    assert (model.geometry.wrap, model.signal.table.shape) == ((True, False, False), (3, 3, 3))
    assert model.motion.intensity.tolist() == [0.2, 0.2, 0.05]
    assert model.per_frame["noise.sigma"].tolist() == [1, 2, 1.5]


def test_a_model_file_with_a_followed_scene_opens_whole():
    model = tj.load_model(STORED / "model-1-scene.toml")
    scene = model.background
    assert scene.follow and scene.register and scene.carried and scene.measure_noise
    assert (scene.usual_sigma, scene.whitening[1, 1], model.filter.false_share) == (3, 1.4, 0.05)


def test_a_model_file_of_the_first_release_follows_no_scene_and_drops_no_track():
    model = tj.load_model(STORED / "model-1.toml")
    assert not (model.background.follow or model.background.measure_noise)
    assert model.filter.false_share is None


def test_a_model_file_of_unlike_targets_opens_whole():
    model = tj.load_model(STORED / "model-1-targets.toml")
    signal, motion = model.signal, model.motion
    assert (signal.polarity, signal.amplitude_scale, signal.flatness) == ("both", "log", 0.8)
    assert (signal.blinking.tolist(), motion.jitter.tolist()) == ([0.05, 0.4], [0.02, 0])
    assert (model.noise.shot, model.birth.flashes, model.filter.settle) == (1.5, 0.3, True)


@pytest.mark.parametrize("name", ["model-1-targets.toml", "model-1-radar.toml"])
def test_every_key_of_a_stored_model_is_kept(name, tmp_path):
    tj.save_model(tj.load_model(STORED / name), tmp_path / name)
    old, new = (tomllib.loads((own / name).read_text("utf-8")) for own in (STORED, tmp_path))
    assert all(old[name].items() <= new[name].items() for name in old if name != "format")


@pytest.mark.slow
def test_a_job_of_format_2_starts_again_for_ends_that_only_the_filter_has(
    stored, capsys, monkeypatch
):
    monkeypatch.setattr("tiemb_jax._pipeline.timeline.can_smooth", lambda _: False)
    line = "track frames.npy -c model-1.toml --set birth.depth=8 --set grid.wrap=[true,false]"
    assert main(f"{line} --ends ends.csv -o a.csv --checkpoint checkpoint-2-wrapped".split()) == 0
    assert "Starting again" in capsys.readouterr().err
    ends = np.loadtxt("ends.csv", delimiter=",", skiprows=1)
    assert set(ends[:, 0]) == set(tj.load_tracks("a.csv")["track"])

"""`tiemb demo`, `simulate`, `score` and `montecarlo`, as a user types them."""

import csv
import json
import math
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

import tiemb_jax as tj
from tests.scenes import STEPS, error_share, line_model, line_truth
from tiemb_jax._cli.main import main
from tiemb_jax._studies import compare as studies

STUDY = "montecarlo -q -c model.toml --truth truth.csv"
SCORE = "score truth.csv tracks.csv --cutoff 2"


@pytest.fixture
def tiemb(tmp_path, monkeypatch, capsys):
    """Runs a command beside a model, a truth and some tracks. Returns its code and its text."""
    jax.devices()  # Once JAX has started, a command cannot change the devices of later tests.
    monkeypatch.chdir(tmp_path)
    tj.save_model(line_model(), "model.toml")
    line_truth().save("truth.csv")
    first = line_truth()[line_truth()["track"] == 0]
    tj.Tracks(first.to_dict() | {"x": first["x"] + 0.01}).save("tracks.csv")

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def printed(result):
    code, out, error = result
    assert code == 0, error
    return json.loads(out)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("line", ["--help", "montecarlo --help", SCORE])
def test_help_and_scoring_do_not_import_jax(tiemb, cases, monkeypatch, line):
    monkeypatch.setenv("PYTHONPATH", str(cases.parents[1]))
    words = [sys.executable, "-X", "importtime", "-m", "tiemb_jax", *line.split()]
    result = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {entry.rpartition("|")[2].strip() for entry in result.stderr.splitlines()}
    assert result.stdout
    assert "argparse" in imported
    assert "jax" not in imported


@pytest.mark.slow  # .ci/run tries the installed command's demo.
def test_the_demo_finds_dim_targets_with_no_model_and_its_files_serve_other_commands(tiemb):
    assert tiemb("demo -o d --seed 3")[0] == 0
    truth, tracks = (tj.load_tracks(f"d/{name}.csv") for name in ("truth", "tracks"))
    assert tracks.count == truth.count and error_share(truth, tracks) < 0.25
    assert Path("d/report.html").stat().st_size > 100_000
    assert tiemb("simulate -c d/model.toml --truth d/truth.csv --seed 3 -o f.npy")[0] == 0
    np.testing.assert_array_equal(np.load("f.npy"), np.load("d/frames.npy"))
    assert tj.load_model("d/tracks.model.toml").signal.width == pytest.approx(1.5, rel=0.15)


def test_the_papers_demo_finds_its_targets_and_leaves_what_repeats_it(tiemb):
    code, out, _ = tiemb("demo --paper")
    assert code == 0
    truth, tracks = (tj.load_tracks(f"tiemb-demo/{name}.csv") for name in ("truth", "tracks"))
    assert f"Found {tracks.count} tracks" in out
    assert tj.score(truth, tracks, cutoff=10).total / 80**0.5 < 6
    with Image.open("tiemb-demo/tracks.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 20
    assert tiemb("track tiemb-demo/frames.npy -c tiemb-demo/model.toml -o again.csv")[0] == 0
    again = tj.load_tracks("again.csv")
    assert tj.score(tracks, again, cutoff=10).total < 1e-3


def test_simulate_writes_the_frames_of_the_python_call(tiemb):
    line = "simulate -c model.toml --truth truth.csv --seed 5 --set signal.amplitude=3"
    assert tiemb(f"{line} -o one.npy")[:2] == (0, "")
    assert tiemb(f"{line} --runs 2 --steps 130 -o two.npy -q") == (0, "", "")
    model = tj.changed(line_model(), {"signal.amplitude": 3})
    expected = [tj.simulate(model, line_truth(), steps=130, seed=5, run=run) for run in range(2)]
    np.testing.assert_array_equal(np.load("two.npy"), expected)
    np.testing.assert_array_equal(np.load("one.npy"), expected[0][:STEPS])


def test_simulate_track_and_score_of_drawn_truths_add_up_to_montecarlo(tiemb):
    model = "-q -c model.toml --set birth.components.0.probability=0.1"
    size = "--runs 3 --steps 20 --seed 2"
    assert tiemb(f"simulate {model} {size} -o drawn.npy")[0] == 0
    assert tiemb(f"track drawn.npy --axes RTS {model} -o final.csv --online online.csv")[0] == 0
    apart = printed(tiemb("score drawn.truth.csv online.csv --cutoff 2 --steps 20 --runs 3 --json"))
    together = printed(tiemb(f"montecarlo {model} {size} --json"))
    for name in ("total", "localisation", "missed", "false", "switch", "standard_error"):
        assert together[name] == pytest.approx(apart[name], abs=1e-4)
    assert together["total"] > 0


def test_score_prints_the_parts_and_saves_each_frame(tiemb):
    result = printed(tiemb(f"{SCORE} --order 1 --switch-penalty 1 --json --by-frame frames.csv"))
    expected = {"localisation": 0.18, "missed": 21, "false": 0, "switch": 0, "total": 21.18}
    expected |= {"frames": STEPS}
    assert {name: result[name] for name in expected} == pytest.approx(expected)
    assert 0 < result["beta"] <= result["alpha"] < result["jaccard"] < 1
    assert [float(row["missed"]) for row in rows("frames.csv")] == [0] * 3 + [1] * 21
    names, values = (line.split() for line in tiemb(SCORE)[1].splitlines())
    assert float(values[names.index("missed")]) == pytest.approx(math.sqrt(42), abs=1e-3)


def test_a_table_with_no_rows_is_an_empty_set(tiemb):
    Path("tracks.csv").write_text("track,frame,x\n")
    assert printed(tiemb(f"{SCORE} --json"))["missed"] == pytest.approx(math.sqrt(2 * 39))


@pytest.mark.parametrize(
    ("head", "row", "encoding"),
    [
        ("", "0.5\n", "utf-8"),
        ("Weight\r\n", "0,5\r\n", "utf-16"),
        ("frame;weight\n", "7;0,5\n", "utf-8-sig"),
        ("# halves\n", "5e-1\n\n", "utf-8"),
    ],
)
def test_time_weights_are_read_however_they_were_saved(tiemb, head, row, encoding):
    Path("weights.txt").write_bytes((head + row * STEPS).encode(encoding))
    result = printed(tiemb(f"{SCORE} --time-weights weights.txt --json"))
    assert result["missed"] == pytest.approx(math.sqrt(21))


def test_a_weight_that_is_left_empty_does_not_shift_the_others(tiemb):
    Path("weights.txt").write_text("1\n\n" + "2\n" * STEPS)
    code, _, error = tiemb(f"{SCORE} --time-weights weights.txt")
    assert code == 1
    assert "25 weights, but there are 24 frames" in error


def test_each_comparison_meets_each_value_of_a_sweep_on_the_same_noise(tiemb):
    result = printed(
        tiemb(
            f"{STUDY} --runs 3 --seed 4 --json -o runs.csv --by-frame frames.csv "
            "--compare '' --compare 'motion.survival=0.9 motion.intensity=0.01' "
            "--sweep birth.components.0.mean=[2,0.4],[3,0]"
        )
    )
    other = {"motion.survival": 0.9, "motion.intensity": 0.01}
    variants = [c | {"birth.components.0.mean": m} for c in ({}, other) for m in ([2, 0.4], [3, 0])]
    studies = [
        tj.montecarlo(tj.changed(line_model(), v), line_truth(), runs=3, seed=4) for v in variants
    ]
    for row, variant, study in zip(result["variants"], variants, studies, strict=True):
        assert row.items() >= (variant | study.summary()).items() and row["seconds"] > 0
        assert row.get("difference", 0) == study.total - studies[0].total
    assert len({study.total for study in studies}) == 4
    for path, by in (("runs.csv", tj.Score.by_run), ("frames.csv", tj.Score.by_frame)):
        expected = [total for study in studies for total in by(study)["total"]]
        assert [float(row["total"]) for row in rows(path)] == expected
    assert [row["motion.survival"] for row in rows("runs.csv")] == [""] * 6 + ["0.9"] * 6
    assert not Path("runs.csv.partial").exists()


def test_the_table_of_a_comparison_begins_with_what_differs(tiemb):
    _, out, _ = tiemb(f"{STUDY} --runs 2 --compare '' --compare signal.amplitude=4")
    head, first, second = (line.split() for line in out.splitlines())
    assert head[:2] == ["signal.amplitude", "total"]
    assert (len(first), second[0]) == (len(head) - 4, "4")


OWN = """
import numpy as np

def brightest(frames):
    return frames.argmax(axis=1)[:, None, None] + 0.0

def still(seed):
    x = np.full((24, 1, 1), 2.0)
    noise = np.random.default_rng(seed).normal(size=(24, 16))
    return 5 * np.exp(-((np.arange(16) - x[:, 0]) ** 2) / 2.9) + noise, x
"""


def test_your_own_filter_and_scenario_get_a_row_a_table_and_a_plot(tiemb):
    Path("my_own.py").write_text(OWN)
    line = "montecarlo -q -c model.toml --runs 3 --filter my_own.py:brightest"
    assert "another table" in tiemb(f"{line} --truth truth.csv")[2]
    line += " --table tracks --json --latex t.tex --plot p.png"
    for source in ("--truth truth.csv", "--scenario my_own.py:still"):
        ours, theirs = printed(tiemb(f"{line} {source}"))["variants"]
        assert (ours["filter"], theirs["filter"]) == ("tiemb", "my_own.py:brightest")
        assert theirs["low"] < theirs["total"] - ours["total"] < theirs["high"]
    assert r"my\_own.py" in Path("t.tex").read_text()
    with Image.open("p.png") as picture:
        assert np.asarray(picture.convert("L")).std() > 10


def test_scores_come_with_the_bound_and_the_consistency(tiemb):
    tj.track(tj.simulate(line_model(), line_truth()), line_model(), table="filtered").save("f.csv")
    line = "score truth.csv f.csv --cutoff 2 --json --bound model.toml --by-frame k.csv"
    causal, smoothed = printed(tiemb(f"{line} --causal")), printed(tiemb(line))
    assert causal["bound"] > 1.2 * smoothed["bound"] and 0.6 < causal["over_bound"] < 1.6
    assert 0.4 < causal["nees"] < 2.5 and len(rows("k.csv")) == STEPS
    assert "sigma_x" in tiemb(f"{SCORE} --consistency")[2]


def test_one_run_has_no_standard_error(tiemb):
    assert printed(tiemb(f"{STUDY} --runs 1 --json"))["standard_error"] is None


def test_an_interrupted_command_keeps_its_finished_runs(tiemb, monkeypatch):
    def interrupted(*arguments, **options):
        tj.montecarlo(*arguments, **options | {"runs": 16})
        raise KeyboardInterrupt

    line = f"{STUDY} --runs 20 -o runs.csv"
    with monkeypatch.context() as patch:
        patch.setattr(studies, "montecarlo", interrupted)
        assert tiemb(line) == (130, "", "Interrupted. Repeat the command to resume.\n")
    (kept,) = Path("runs.csv.partial").iterdir()
    np.save(kept, 0 * np.load(kept))
    assert tiemb(line)[0] == 0
    assert [float(row["total"]) > 0 for row in rows("runs.csv")] == [False] * 16 + [True] * 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("simulat", "invalid choice"),
        ("demo -o truth.csv", "Name another"),
        ("demo --seed -1 -o .", "seed must be"),
        ("simulate -c none.toml -o f.npy", "none.toml does not exist"),
        ("simulate -c truth.csv -o f.npy", "not valid TOML"),
        ("simulate -c model.toml -o f.tif", "should end in .npy"),
        ("simulate -c model.toml -o none/f.npy", "does not exist"),
        ("simulate -c model.toml -o f.npy --runs 0", "--runs must be"),
        ("simulate -c model.toml -o f.npy --steps 0", "steps must be"),
        ("simulate -c model.toml -o f.npy --set noise.sigm=1", "Did you mean 'sigma'"),
        ("simulate -c model.toml -o f.npy --set noise.sigma", "section.key=value"),
        ("simulate -c model.toml -o f.npy --truth model.toml", "model.toml"),
        ("score truth.csv tracks.csv", "--cutoff"),
        ("score truth.csv none.csv --cutoff 1", "none.csv does not exist"),
        ("score truth.csv tracks.csv --cutoff nan", "cutoff must be"),
        (f"{SCORE} --order 0.5", "order must be"),
        (f"{SCORE} --switch_penalty 1", "did you mean --switch-penalty"),
        (f"{SCORE} --steps 3", "at least 24"),
        (f"{SCORE} --runs 0", "at least 1"),
        (f"{SCORE} --runs 2", "no column `run`"),
        (f"{SCORE} --columns x,y", "no column 'y'"),
        (f"{SCORE} --trajectories alive", "column `at`"),
        (f"{SCORE} --time-weights tracks.csv", "one weight on each line"),
        (f"{SCORE} --by-frame truth.csv", "overwritten"),
        ("montecarlo -c model.toml", "number of steps"),
        (f"{STUDY} --runs many", "invalid int"),
        (f"{STUDY} --runs 0 -o runs.csv", "runs must be"),
        (f"{STUDY} --sweep signal.amplitude", "section.key=A,B,C"),
        (f"{STUDY} --sweep signal.amplitude=5,-1", "above 0"),
        (f"{STUDY} --compare ukf", "section.key=value"),
        (f"{STUDY} --compare filter.update=ufk", "Did you mean 'ukf'"),
        (f"{STUDY} --filter none.py:mine", "FILE.py:FUNCTION"),
        (f"{STUDY} --plot errors.txt", ".png"),
        (f"{STUDY} --world model.toml --scenario a.py:b", "Give one"),
        (f"{STUDY} -o model.toml", "overwritten"),
        (f"{STUDY} --checkpoint truth.csv", "Cannot make the folder"),
    ],
)
def test_bad_input_gives_one_message_and_changes_no_file(tiemb, line, message):
    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    before = files()
    code, out, error = tiemb(line)
    assert code in (1, 2)
    assert out == ""
    assert error.count("\n") == 1
    assert message in error
    assert files() == before

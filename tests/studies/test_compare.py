import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import tiemb_jax as tj
from tests.scenes import STEPS, line_frames, line_model, line_truth


@jax.jit
def brightest(frames):
    return jnp.where(frames.max(axis=1) > 3, frames.argmax(axis=1), jnp.nan)[:, None, None]


def scenario(seed):
    return line_frames(seed), line_truth()


def test_all_filters_see_the_frames_of_simulate_and_any_kind_of_table_is_scored_alike():
    seen = []

    def as_pandas(frames):
        seen.append(frames.copy())
        columns = tj.track(frames, line_model()).to_dict()
        frames[:] = 0
        return pd.DataFrame(columns).rename(columns={"track": "particle"})

    filters = {"pandas": as_pandas, "model": line_model(), "jax": brightest}
    result = tj.compare(filters, line_model(), line_truth(), runs=4, seed=2)
    frames = tj.simulate(line_model(), line_truth(), seed=2, run=3)
    np.testing.assert_array_equal(seen[3], frames)
    by_hand = tj.score(line_truth(), tj.track(frames, line_model()), cutoff=2)
    np.testing.assert_array_equal(result["model"].costs[3], by_hand.costs[0])
    _, same, worse = result.rows()
    assert (same["low"], same["high"]) == (0, 0) and worse["low"] > 0
    assert result.seconds.keys() == filters.keys() and len(repr(result).splitlines()) == 4
    ax = tj.plot_comparison(result, kind="differences", ax=Figure().subplots())
    assert ax.lines[1].get_xdata()[2] == worse["difference"]


def test_the_online_table_gives_the_figures_of_montecarlo_by_either_road():
    filters = {"batch": line_model(), "own": lambda z: tj.track(z, line_model(), table="online")}
    result = tj.compare(filters, line_model(), line_truth(), runs=3, table="online")
    expected = tj.montecarlo(line_model(), line_truth(), runs=3)
    for score in result.values():
        assert score.online and score.total == pytest.approx(expected.total, rel=1e-3)


def test_a_checkpoint_tells_functions_apart_and_is_used(tmp_path):
    options = {"runs": 3, "metric": tj.Metric(cutoff=2), "checkpoint": tmp_path}
    first = tj.compare({"f": brightest}, scenario, **options)["f"]
    (path,) = tmp_path.iterdir()
    np.save(path, 4 * np.load(path))
    assert tj.compare({"f": brightest}, scenario, **options)["f"].total == 2 * first.total
    other = tj.compare({"f": lambda z: brightest(z) + 1}, scenario, **options)["f"]
    assert other.total not in (first.total, 2 * first.total)
    assert len(np.unique(first.by_run()["total"])) == 3


def test_a_scenario_that_ignores_its_seed_is_warned_of():
    with pytest.warns(tj.TrackingWarning, match="same frames"):
        tj.compare({"f": brightest}, lambda _: scenario(0), runs=2, metric=tj.Metric(cutoff=2))


def scores_of(costs, order):
    return {n: tj.Score(np.tile(own[:, None, None] / 4, 4), order) for n, own in costs.items()}


@given(st.integers(0, 1000), st.integers(2, 30), st.sampled_from([0.5, 0.95]))
def test_for_order_1_the_interval_is_that_of_the_paired_t_test(seed, runs, level):
    a, b = np.random.default_rng(seed).gamma(4, size=(2, runs))
    row = tj.Comparison(scores_of({"b": b, "a": a}, 1.0)).rows("a", level)[0]
    expected = stats.ttest_rel(b, a).confidence_interval(level)
    np.testing.assert_allclose([row["low"], row["high"]], expected, atol=1e-9)


def test_the_interval_of_rms_figures_covers_the_true_difference_as_often_as_it_says():
    random, covered = np.random.default_rng(0), 0
    for _ in range(400):
        shared = random.gamma(4, size=30)
        costs = {"a": shared + random.gamma(5, size=30), "b": shared + random.gamma(12, size=30)}
        row = tj.Comparison(scores_of(costs, 2.0)).rows()[1]
        covered += row["low"] < 16**0.5 - 9**0.5 < row["high"]
    assert 0.92 < covered / 400 < 0.98


def test_names_stay_text_in_latex():
    table = tj.Comparison(scores_of({"[a]": np.ones(2), r"5% \input{x} & $_": np.ones(2)}, 1.0))
    lines = table.to_latex().splitlines()
    assert lines[4].startswith("{[a]} & $1.00 \\pm 0.00$") and "95\\% interval" in lines[2]
    assert lines[5].startswith(r"{5\% \textbackslash{}input\{x\} \& \$\_} & ")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"filters": [brightest]}, "named filters"),
        ({"filters": {"a": 3}}, "'a' must be"),
        ({"filters": {"a": lambda z: None}}, "result of 'a' is a NoneType"),
        ({"filters": {"a": lambda z: {"track": [0], "frame": [0], "y": [1]}}}, "no column 'x'"),
        (
            {"scenario": lambda seed: (np.random.default_rng().random((STEPS, 16)), line_truth())},
            "same noise",
        ),
        ({"scenario": lambda seed: line_frames()}, "two things"),
        ({"filters": {"a": lambda z: np.zeros((1, STEPS, 1))}}, r"shape \(1, 24, 1\)"),
        ({"filters": {"a": lambda z: {"track": [0], "frame": [STEPS], "x": [1]}}}, "from 0 to 23"),
        ({"scenario": "model.toml"}, "Model or a function"),
        ({"truth": line_truth()}, "its own truth"),
        ({"steps": 5}, "24 frames"),
        ({"metric": None}, "cutoff"),
        ({"table": "online"}, "another table"),
        ({"table": "ends"}, "table"),
    ],
)
def test_bad_input_is_refused(changes, words):
    usual = {"filters": {"a": brightest}, "scenario": scenario, "metric": tj.Metric(cutoff=2)}
    with pytest.raises(tj.InputError, match=words):
        tj.compare(**usual | changes, runs=2)

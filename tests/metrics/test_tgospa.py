import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from benchmarks import plain_tgospa
from tests.metrics.scenes import random_walks, rows, tracked
from tiemb_jax._metrics.rows import Rows
from tiemb_jax._metrics.tgospa import tgospa

CASES = json.loads((Path(__file__).parents[1] / "cases" / "tgospa.json").read_text())


@pytest.mark.parametrize("metric", [tgospa, plain_tgospa.tgospa], ids=["fast", "plain"])
@pytest.mark.parametrize("case", CASES)
def test_reproduces_the_code_of_the_metrics_authors(metric, case):
    costs = metric(
        rows(case["truth"]),
        rows(case["estimate"]),
        cutoff=case["cutoff"],
        order=case["order"],
        switch_penalty=case["switch_penalty"],
        frames=len((case["truth"] + case["estimate"])[0]),
        time_weights=case.get("time_weights"),
    )
    root = 1 / case["order"]
    assert np.sum(costs) ** root == pytest.approx(case["total"], abs=1e-6)
    for part, cost in costs._asdict().items():
        assert cost.sum() ** root == pytest.approx(case[part], abs=1e-6), part


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("switch_penalty", [0, 0.3, 1, 2, 5])
def test_equals_the_plain_programme_on_random_scenes(switch_penalty, weighted):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        frames, dimensions, side = rng.integers(1, 12), rng.integers(1, 4), rng.choice([2, 5, 12])
        truth = random_walks(rng, frames, dimensions, side)
        estimate = (
            tracked(rng, truth, 0.7) if seed % 2 else random_walks(rng, frames, dimensions, side)
        )
        settings = {
            "cutoff": 3,
            "order": rng.choice([1, 2, 2.5]),
            "switch_penalty": switch_penalty,
            "frames": frames,
            "time_weights": rng.choice([0, 0.3, 1, 2], frames) if weighted else None,
        }
        expected = np.sum(plain_tgospa.tgospa(truth, estimate, **settings))
        assert np.sum(tgospa(truth, estimate, **settings)) == pytest.approx(expected), seed


@pytest.mark.parametrize("switch_penalty", [1, 4])
def test_equals_the_plain_programme_in_a_crowd(switch_penalty):
    rng = np.random.default_rng(0)
    paths = rng.uniform(0, 40, (20, 1, 2)) + rng.normal(0, 1.5, (20, 30, 2)).cumsum(axis=1)
    truth = rows(paths)
    estimate = tracked(rng, truth, 1.5)
    settings = {"cutoff": 10, "order": 2, "switch_penalty": switch_penalty}
    expected = np.sum(plain_tgospa.tgospa(truth, estimate, **settings))
    assert np.sum(tgospa(truth, estimate, **settings)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("metric", [tgospa, plain_tgospa.tgospa], ids=["fast", "plain"])
def test_a_fractional_optimum_is_not_rounded(metric):
    truth = rows([[3, 4, 3], [0, 2, 1], [2, 1, 1]])
    estimate = rows([[3, 1, 1], [2, 2, 1], [0, 2, 4], [0, 0, 0]])
    costs = metric(truth, estimate, cutoff=4, order=1, switch_penalty=2)
    # Every cost here is a whole number, so no assignment of 0s and 1s has this total.
    assert np.sum(costs) == pytest.approx(14.5)


def test_a_tie_for_one_estimate_does_not_hide_a_better_assignment():
    truth, estimate = rows([[-2], [1], [1]]), rows([[0], [2.5], [2.75]])
    assert np.sum(tgospa(truth, estimate, cutoff=3, order=1, switch_penalty=0)) == pytest.approx(
        2 + 1.5 + 1.75
    )


def test_a_swap_is_booked_in_the_frame_after_it():
    truth = rows([[0, 0, 0, 0], [20, 20, 20, 20]])
    estimate = rows([[1, 1, 20, 20], [20, 20, 0, None]])
    costs = tgospa(truth, estimate, cutoff=10, order=2, switch_penalty=3, frames=5)
    assert_allclose(costs, [[1, 1, 0, 0, 0], [0, 0, 0, 50, 0], [0] * 5, [0, 0, 18, 0, 0]])


def test_a_switch_in_a_hole_waits_for_the_lightest_frame():
    truth, estimate = rows([[0] * 5]), rows([[0], [None] * 4 + [0]])
    weights = np.array([1, 1, 0.25, 1, 1])
    costs = tgospa(truth, estimate, cutoff=10, order=1, switch_penalty=2, time_weights=weights)
    assert_allclose(costs.switch, [0, 0, 0.5, 0, 0])


def test_a_pair_at_the_cutoff_is_missed_and_false():
    costs = tgospa(rows([[0]]), rows([[2]]), cutoff=2, order=2, switch_penalty=1)
    assert_allclose(costs, [[0], [2], [2], [0]])


def test_an_empty_set_fits_any_dimension():
    costs = tgospa(rows([[[0, 0], [1, 1]]]), rows([]), cutoff=2, order=2, switch_penalty=1)
    assert_allclose(costs, [[0, 0], [2, 2], [0, 0], [0, 0]])


def test_two_empty_sets_have_no_frames():
    assert np.shape(tgospa(rows([]), rows([]), cutoff=2, order=2, switch_penalty=1)) == (4, 0)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_length_only_scales_the_costs(unit):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 5, (2, 4, 10))
    expected = np.sum(tgospa(rows(x), rows(y), cutoff=3, order=2, switch_penalty=1))
    costs = tgospa(rows(x * unit), rows(y * unit), cutoff=3 * unit, order=2, switch_penalty=unit)
    assert np.sum(costs) / unit**2 == pytest.approx(expected)


def test_gospa_is_the_best_assignment_in_each_frame():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 12, (6, 50)), rng.uniform(0, 12, (8, 50))
    expected = []
    for k in range(50):
        cost = np.minimum(np.abs(x[:, k, None] - y[:, k]), 3) ** 2
        expected.append(cost[linear_sum_assignment(cost)].sum() + 2 * 3**2 / 2)
    assert_allclose(
        np.sum(tgospa(rows(x), rows(y), cutoff=3, order=2, switch_penalty=0), axis=0), expected
    )


def test_memory_is_not_quadratic_in_trajectories():
    rng = np.random.default_rng(0)
    count, frames = 8000, 2
    position = rng.uniform(0, 2000, (count, 2)).repeat(frames, axis=0)
    truth = Rows(np.arange(count).repeat(frames), np.tile(np.arange(frames), count), position)
    estimate = truth._replace(position=position + rng.normal(0, 1, position.shape))
    tracemalloc.start()
    try:
        tgospa(truth, estimate, cutoff=10, order=2, switch_penalty=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < count**2 / 2

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import stats

import tiemb_jax as tj
from tests.scenes import STEPS, line_model, line_truth, spots


def still(steps, **columns):
    """One target that does not move."""
    frame = np.arange(steps)
    return tj.Tracks(
        {"track": 0 * frame, "frame": frame}
        | {k: np.broadcast_to(v, steps) for k, v in columns.items()}
    )


def camera(random, level, size):
    return 10 + 2 * random.poisson((3 + level) / 2, size) + 0.5 * random.normal(size=size)


def sea(random, level, size):
    scale = 2 * np.sqrt(random.gamma(1.5, 1 / 1.5, size))
    return stats.rice.rvs(level / scale, scale=scale, random_state=random)


@pytest.mark.parametrize(
    ("noise", "draw"),
    [
        (
            tj.GaussianNoise(sigma=2.0, mismatch=0.5),
            lambda r, h, n: r.normal(h, np.hypot(2, h / 2), n),
        ),
        (tj.RiceNoise(sigma=2.0), lambda r, h, n: stats.rice.rvs(h / 2, 0, 2, n, random_state=r)),
        (tj.RayleighNoise(sigma=2.0), lambda r, h, n: r.rayleigh(2 * np.sqrt(1 + h), n)),
        (tj.PoissonNoise(read_noise=0.5, gain=2.0, background=3.0, offset=10.0), camera),
        (tj.KNoise(sigma=2.0, shape=1.5), sea),
    ],
    ids=["gaussian", "rice", "rayleigh", "poisson", "k"],
)
def test_frames_follow_the_law_of_each_noise_model(noise, draw):
    frames = tj.simulate(dataclasses.replace(line_model(), noise=noise), still(3000, x=0.0))
    assert frames.shape == (3000, 16)
    assert frames.dtype == np.float32
    for sensor in (0, 2, 15):
        expected = draw(np.random.default_rng(0), spots(0.0)[sensor], 20_000)
        assert stats.ks_2samp(frames[:, sensor], expected).pvalue > 1e-3


def test_signals_add_on_a_grid_with_x_along_columns_and_each_its_own_amplitude():
    model = tj.changed(
        tj.crossing_model(),
        {"grid.cells": (60, 45), "grid.spacing": [10, -8], "noise.model": "gaussian"}
        | {"noise.sigma": 1e-6, "background.method": "constant", "background.level": 7},
    )
    random = np.random.default_rng(0)
    x, y, amplitude = random.uniform([-80, -430, 1], [560, -30, 9], (20, 3)).T
    columns = {"track": np.arange(20), "frame": np.ones(20), "x": x, "y": y, "amplitude": amplitude}
    cell_y, cell_x = -55 - 8 * np.arange(45)[:, None, None], -55 + 10 * np.arange(60)[:, None]
    expected = (amplitude * np.exp(-((cell_x - x) ** 2 + (cell_y - y) ** 2) / 200)).sum(axis=-1)
    frames = tj.simulate(model, tj.Tracks(columns), steps=3)
    np.testing.assert_allclose(frames - 7, [0 * expected, expected, 0 * expected], atol=1e-4)


def test_noise_depends_only_on_the_seed_the_run_and_the_frame():
    def noise(truth, **options):
        quiet = tj.simulate(tj.changed(line_model(), {"noise.sigma": 1e-9}), truth, **options)
        return tj.simulate(line_model(), truth, **options) - quiet

    long = noise(still(1, x=3.0), steps=300, seed=4, run=2)
    np.testing.assert_allclose(noise(line_truth(), seed=4, run=2), long[:STEPS], atol=1e-5)
    for seed, run in ((4, 3), (5, 2), (2, 4)):
        other = noise(still(1, x=3.0), steps=300, seed=seed, run=run)
        assert abs(np.corrcoef(long.ravel(), other.ravel())[0, 1]) < 0.05
    assert len(np.unique(long[:, 0])) == 300


def test_a_drawn_truth_has_the_births_motion_and_deaths_of_the_model():
    changes = {"birth.components.0.probability": 0.6, "birth.components.1.probability": 0.2}
    truth = tj.draw_truth(tj.changed(line_model(), changes | {"motion.survival": 0.8}), 5000)
    same = np.diff(truth["track"]) == 0
    states = np.c_[truth["x"], truth["vx"]]
    newborn = states[np.r_[True, ~same]]
    left = newborn[newborn[:, 0] < 7.5]
    assert (np.diff(truth["frame"])[same] == 1).all()
    assert [len(left), len(newborn)] == pytest.approx([3000, 4000], rel=0.04)
    assert same.mean() == pytest.approx(0.8, abs=0.01)
    assert [*left.mean(axis=0), *left.var(axis=0)] == pytest.approx([2, 0.4, 1, 0.04], rel=0.08)
    kicks = (states[1:] - states[:-1] @ [[1, 0], [1, 1]])[same]
    np.testing.assert_allclose(np.cov(kicks.T) / 0.002, [[1 / 3, 1 / 2], [1 / 2, 1]], rtol=0.05)


def test_targets_that_are_drawn_at_a_rate_fill_the_region_and_end_at_its_edge():
    changes = {"birth.rate": 3, "birth.initial": 500, "birth.speed": 1, "motion.region": [[2, 10]]}
    truth = tj.draw_truth(tj.changed(line_model(), changes), 400)
    newborn = truth[np.diff(truth["track"], prepend=-1) != 0]
    assert np.bincount(newborn["frame"] > 0) == pytest.approx([500, 1197], rel=0.12)
    assert stats.kstest(newborn["x"], stats.uniform(2, 8).cdf).pvalue > 1e-3
    assert newborn["vx"].std() == pytest.approx(1, rel=0.05)
    assert 2 <= truth["x"].min() < truth["x"].max() <= 10


def test_a_model_that_rarely_gives_birth_draws_no_targets_and_frames_of_noise():
    truth = tj.draw_truth(line_model(), 5)
    assert len(truth) == 0
    assert tj.simulate(line_model(), truth, steps=100).std() == pytest.approx(1, abs=0.05)


def test_the_built_in_crossing_follows_the_description_in_the_paper(cases):
    truth = tj.crossing_truth()
    spans = [truth["frame"][truth["track"] == n][[0, -1]] + 1 for n in range(4)]
    np.testing.assert_array_equal(spans, [(3, 74), (16, 64), (17, 57), (20, 64)])
    meeting = truth[truth["frame"] == 39]
    assert np.hypot(meeting["x"], meeting["y"]).max() < 4
    stored = tj.load_model(cases / "crossing" / "model.toml")
    np.testing.assert_array_equal(*(tj.simulate(m, truth) for m in (stored, tj.crossing_model())))


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        (still(3, y=1.0), {}, "needs a column 'x'"),
        (still(3, x=np.nan), {}, "a number in every row"),
        (still(3, x="left"), {}, "a number in every row"),
        (still(3, x=1.0, run=np.arange(3)), {}, "several values of 'run'"),
        (tj.Tracks({"track": [0, 0], "frame": [-1, 1], "x": [1, 1]}), {}, "negative frame"),
        (tj.Tracks({"track": [0, 0], "frame": [1, 1], "x": [1, 2]}), {}, "two rows in frame 1"),
        (still(0, x=1.0), {}, "Give the number of steps"),
        ("truth.csv", {}, "load_tracks"),
        (still(3, x=1.0), {"steps": 0}, "steps must be"),
        (still(3, x=1.0), {"seed": -1}, "seed must be"),
        (still(3, x=1.0), {"run": 2**32}, "run must be"),
    ],
)
def test_bad_input_is_refused(truth, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.simulate(line_model(), truth, **options)


@pytest.mark.parametrize("changes", [{}, {"noise.model": "rice", "signal.swerling": 1}])
def test_vmap_over_runs_seeds_and_models_gives_the_same_frames(changes):
    model, truth = tj.changed(line_model(), changes), line_truth()

    def draw(run, seed, amplitude):
        signal = dataclasses.replace(model.signal, amplitude=amplitude)
        return tj.simulate(dataclasses.replace(model, signal=signal), truth, seed=seed, run=run)

    arguments = np.array([0, 7]), np.array([3, 1]), np.array([5.0, 2.0])
    expected = np.array([draw(*own) for own in zip(*arguments, strict=True)])
    np.testing.assert_allclose(jax.jit(jax.vmap(draw))(*arguments), expected, atol=1e-5)
    by_run = jax.vmap(lambda run: draw(run, 1, 2.0))(arguments[0])
    np.testing.assert_allclose(by_run[1], expected[1], atol=1e-5)


def test_positions_may_be_an_array_that_is_traced_and_has_a_gradient():
    positions = np.array([[[4.0], [np.nan]], [[4.5], [9.0]]], "f4")
    table = tj.Tracks({"track": [0, 0, 1], "frame": [0, 1, 1], "x": [4, 4.5, 9]})
    draw, expected = functools.partial(tj.simulate, line_model()), tj.simulate(line_model(), table)
    np.testing.assert_array_equal(draw(positions), expected)
    np.testing.assert_allclose(jax.vmap(draw)(positions[None])[0], expected, atol=1e-5)
    slope = jax.grad(lambda x: draw(x)[0, 5])(positions)[0, 0, 0]
    assert slope == pytest.approx(5 / 1.44 * np.exp(-1 / 2.88), rel=1e-4)

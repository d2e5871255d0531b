import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

import tiemb_jax as tj
from tests.scenes import line_model, line_truth, walkers
from tests.tuning.test_objectives import SENSORS, line
from tiemb_jax._files.tracks import joined, of_run


def spots(noise, **signal):
    """A newborn has no useful prior, so its bound is that of one frame."""
    return tj.Model(
        geometry=tj.Grid(cells=(24, 24)),
        signal=tj.GaussianSpot(amplitude=5.0, width=1.5, **signal),
        noise=noise,
        motion=tj.Brownian(intensity=0.05),
        birth=tj.DataBirth(rate=0.01),
    )


ONE = tj.Tracks({"track": [0], "frame": [0], "x": [12.3], "y": [11.6]})


def test_a_spot_in_white_noise_has_the_textbook_bound():
    bound = tj.cramer_rao_bound(spots(tj.GaussianNoise(sigma=2.0)), ONE)
    assert bound["sigma_x"][0] == pytest.approx((2 / np.pi) ** 0.5 * 2 / 5, rel=2e-3)


def test_rice_noise_has_the_information_of_its_density_by_quadrature():
    y, x = np.indices((24, 24)).reshape(2, -1, 1)
    signal, z = 5 * np.exp(-((x - 12.3) ** 2 + (y - 11.6) ** 2) / 4.5), np.linspace(0.01, 12, 300)
    up, down = (stats.rice.logpdf(z, abs(signal + step)) for step in (1e-4, -1e-4))
    each = integrate.trapezoid(stats.rice.pdf(z, signal) * ((up - down) / 2e-4) ** 2, z)
    expected = (each @ (signal * (x - 12.3) / 2.25) ** 2).item() ** -0.5
    bound = tj.cramer_rao_bound(spots(tj.RiceNoise(sigma=1.0)), ONE)
    assert bound["sigma_x"][0] == pytest.approx(expected, rel=0.02)


def test_a_dark_frame_adds_only_the_motions_variance():
    columns = {"track": [0, 0], "frame": [0, 1], "x": [12.0] * 2, "y": [12.0] * 2, "dark": [0, 1]}
    bound = tj.cramer_rao_bound(spots(tj.GaussianNoise(sigma=2.0)), tj.Tracks(columns))
    assert np.diff(bound["sigma_x"] ** 2) == pytest.approx(0.05, rel=1e-4)


def test_targets_that_overlap_raise_each_others_bound():
    pair = joined([ONE, tj.Tracks(ONE.to_dict() | {"track": [1], "x": [13.3]})])
    alone, close = (tj.cramer_rao_bound(spots(tj.GaussianNoise(sigma=2.0)), t) for t in (ONE, pair))
    assert close["sigma_x"][0] > 1.3 * alone["sigma_x"][0]


@pytest.mark.parametrize("smoothed", [False, True])
def test_in_a_linear_model_it_is_the_deviation_of_the_joint_gaussian(smoothed):
    frame = np.r_[0:5, 2:8]
    truth = tj.Tracks({"track": [0] * 5 + [1] * 6, "frame": frame, "x": 0.0 * frame})
    age, same = frame - 2 * truth["track"], np.equal.outer(truth["track"], truth["track"])
    prior, each = same * (2 + 0.3 * np.minimum.outer(age, age)), (1.5 * SENSORS / 0.7) ** 2

    def variance(row):
        seen = np.equal.outer(frame, frame) * (frame <= (99 if smoothed else frame[row]))
        return np.linalg.inv(np.linalg.inv(prior) + each.sum() * seen)[row, row]

    bound = tj.cramer_rao_bound(line(), truth, smoothed=smoothed)
    np.testing.assert_allclose(bound["sigma_x"] ** 2, list(map(variance, range(11))), rtol=1e-6)


def test_the_filter_of_a_plain_scene_is_honest_and_at_the_bound():
    model = dataclasses.replace(line_model(), motion=tj.Brownian(intensity=0.02, dimensions=1))
    birth = tj.BirthComponent(probability=0.01, mean=[8.0], variance=[0.1])
    model = dataclasses.replace(model, birth=tj.FixedBirth(components=(birth,)))
    truths = [walkers([[8]], 24, 0.02**0.5, seed=run) for run in range(24)]
    frames = np.array([tj.simulate(model, truth, run=n) for n, truth in enumerate(truths)])
    truth = joined([of_run(*pair) for pair in enumerate(truths)])
    tracks = tj.track(frames, model, axes="RTS", table="filtered")
    for average in (False, True):
        bound = tj.cramer_rao_bound(model, truth, average=average)
        found = tj.consistency(truth, tracks, cutoff=2, bound=bound)
        assert found["matched"] > 0.99 and found["inside"] == pytest.approx(0.95, abs=0.03)
        assert (found["nees"], found["over_bound"]) == pytest.approx((1, 1), abs=0.15)


def test_the_nees_of_errors_with_a_known_covariance_is_1_and_of_halved_sigmas_4():
    random, size = np.random.default_rng(0), 4000
    index = {"run": np.arange(size) // 10, "track": np.zeros(size), "frame": np.arange(size) % 10}
    x, y = random.multivariate_normal([0, 0], [[4, 1.6], [1.6, 1]], size).T
    truth = tj.Tracks(index | {"x": 0 * x, "y": 0 * y})

    def found(scale, **options):
        spread = {
            "sigma_x": 2 * scale + 0 * x,
            "sigma_y": scale + 0 * x,
            "correlation": 0.8 + 0 * x,
        }
        return tj.consistency(
            truth, tj.Tracks(index | {"x": x, "y": y} | spread), cutoff=50, **options
        )

    assert (found(1)["nees"], found(0.5)["nees"]) == pytest.approx((1, 4), rel=0.05)
    assert (found(1)["inside"], found(1)["rmse"]) == pytest.approx((0.95, 5**0.5), rel=0.02)
    curves = found(1, by_frame=True)
    assert curves["nees_high"][0] == pytest.approx(stats.chi2.ppf(0.975, 800) / 800)
    assert (
        (curves["nees_low"] < curves["nees"]) & (curves["nees"] < curves["nees_high"])
    ).sum() > 7


def test_pairs_are_the_best_assignment_and_no_tracks_match_nothing(caplog):
    truth = tj.Tracks({"track": [0, 1], "frame": [0, 0], "x": [0.0, 1.0]})
    tracks = tj.Tracks(truth.to_dict() | {"x": [1.8, 0.8], "sigma_x": [1, 1]})
    assert tj.consistency(truth, tracks, cutoff=3)["rmse"] == pytest.approx(0.8)
    assert "comes out too low" in caplog.text
    empty = tj.consistency(truth, tracks[:0], cutoff=3)
    assert empty["matched"] == 0 and np.isnan(empty["nees"])


@pytest.mark.parametrize(
    ("changes", "truth", "words"),
    [
        ({"signal.blinking": [0.1, 0.5]}, line_truth(), "blink"),
        ({}, line_truth()[:0], "some rows"),
        ({}, tj.Tracks(ONE.to_dict() | {"amplitude": [3.0]}), "amplitude_spread"),
        ({}, tj.Tracks({"track": [0], "frame": [0], "y": [1.0]}), "column 'x'"),
        ({}, joined([of_run(0, line_truth()), of_run(1, line_truth()[:3])]), "same tracks"),
    ],
)
def test_what_has_no_bound_is_refused(changes, truth, words):
    with pytest.raises(tj.InputError, match=words):
        tj.cramer_rao_bound(tj.changed(line_model(), changes), truth, average=True)

import numpy as np
import optax
import pytest

import tiemb_jax as tj
from tests.tuning.test_objectives import SPOTS as WORLD
from tiemb_jax._cli.main import main
from tiemb_jax._files.tracks import joined, of_run

WRONG = {"signal.amplitude": 4.5, "signal.width": 1.55, "noise.sigma": 1.3, "motion.intensity": 0.5}


def walk(seed):
    x, y = 8 + np.random.default_rng(seed).normal(0, 0.1**0.5, (2, 20)).cumsum(axis=1)
    return tj.Tracks({"track": np.zeros(20, int), "frame": np.arange(3, 23), "x": x, "y": y})


@pytest.fixture(scope="module")
def runs():
    return np.array([tj.simulate(WORLD, walk(run), steps=26, run=run) for run in range(8)])


@pytest.mark.slow
def test_the_command_recovers_the_parameters_from_several_files(runs, tmp_path, capsys):
    for name, part in zip("ab", np.split(runs, 2), strict=True):
        np.save(tmp_path / f"{name}.npy", part)
    tj.save_model(tj.changed(WORLD, WRONG), tmp_path / "start.toml")
    a, b, start, fitted, curve = (
        str(tmp_path / name) for name in ("a.npy", "b.npy", "start.toml", "out.toml", "loss.csv")
    )
    assert main(["fit", a, b, "-c", start, "--axes", "RTYX", "-o", fitted, "--curve", curve]) == 0
    model = tj.load_model(fitted)
    found = model.signal.amplitude, model.signal.width, model.noise.sigma
    np.testing.assert_allclose(found, [6.0, 1.3, 1.0], rtol=0.06)
    assert model.motion.intensity == pytest.approx(0.1, rel=0.3)
    held_out = np.genfromtxt(curve, delimiter=",", names=True)["held_out"]
    assert np.nanmin(held_out) < held_out[0] and len(held_out) < 61
    assert "signal.amplitude" in capsys.readouterr().out


@pytest.mark.slow
def test_an_optimiser_that_climbs_leaves_the_start_unchanged(runs):
    result = tj.fit(runs, WORLD, axes="RTYX", free=["noise"], optimiser=optax.adam(-1.0), steps=5)
    assert result.model is WORLD and result.loss == result.start_loss
    assert result.curve["held_out"][-1] > result.curve["held_out"][0]


@pytest.mark.slow
def test_the_loss_is_the_public_objective_and_only_free_numbers_move(runs):
    start = tj.changed(WORLD, WRONG)
    result = tj.fit(runs, start, axes="RTYX", free=["noise.sigma"], steps=5)
    total = sum(float(tj.log_likelihood(result.model, run)) for run in runs)
    assert result.loss == pytest.approx(-total / (8 * 26), rel=1e-5)
    assert result.model.signal == start.signal and result.model.noise.sigma < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1 / 4, 4])
def test_an_amplitude_that_is_wrong_fourfold_is_recovered(runs, factor):
    start = tj.changed(WORLD, {"signal.amplitude": 6 * factor, "birth.depth": 1})
    result = tj.fit(runs, start, axes="RTYX", free=["signal.amplitude"], steps=10)
    assert result.converged and result.values["signal.amplitude"] == pytest.approx(6, rel=0.06)


@pytest.mark.slow
def test_a_fit_that_cannot_recover_says_so(runs, caplog):
    start = tj.changed(WORLD, {"signal.amplitude": 500.0})
    result = tj.fit(runs, start, axes="RTYX", free=["signal.amplitude"], steps=2)
    assert not result.converged and "did not converge" in caplog.text


@pytest.mark.slow
def test_with_truth_the_error_on_other_runs_falls_to_that_of_the_true_model(runs):
    def table(numbers):
        return joined([of_run(place, walk(run)) for place, run in enumerate(numbers)])

    def error(model):
        return tj.score(table(range(4, 8)), tj.track(runs[4:], model, axes="RTYX"), cutoff=2).total

    start = tj.changed(WORLD, WRONG | {"signal.amplitude": 24.0, "score.cutoff": 2})
    result = tj.fit(runs[:4], start, truth=table(range(4)), axes="RTYX", steps=8)
    assert result.converged and result.loss < 0.1 * result.start_loss
    assert error(result.model) < 1.2 * error(WORLD)


@pytest.mark.slow
def test_frames_with_no_target_determine_only_the_noise():
    frames = np.random.default_rng(0).normal(0, 0.9, (8, 26, 16, 16))
    result = tj.fit(frames, WORLD, axes="RTYX")
    assert set(result.values) - set(result.undetermined) == {"noise.sigma"}
    assert result.model.noise.sigma == pytest.approx(0.9, rel=0.02)
    assert result.model.signal.amplitude == 6.0


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (2, {}, "needs 4 or more"),
        (9, {"steps": 0}, "steps"),
        (9, {"clip": 0}, "clip"),
        (9, {"truth": [walk(0)] * 2}, "2 truths for 1"),
        (9, {"truth": tj.Tracks({"track": [0], "frame": [0], "x": [1.0]})}, "column 'y'"),
        (9, {"truth": tj.Tracks(walk(0).to_dict() | {"run": [3] * 20})}, "has 0 to 0"),
    ],
)
def test_what_cannot_be_fitted_is_refused(count, options, words):
    with pytest.raises(tj.InputError, match=words):
        tj.fit(np.zeros((count, 16, 16)), WORLD, axes="TYX", **options)

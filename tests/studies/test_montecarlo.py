import dataclasses

import numpy as np
import pytest

import tiemb_jax as tj
from tests.scenes import STEPS, line_model, line_truth
from tiemb_jax._studies.study import Study


def study(model=None, **options):
    return tj.montecarlo(model or line_model(), line_truth(), **options)


def by_hand(model, world, truth, **options):
    frames = tj.simulate(world, truth, steps=STEPS, **options)
    online = tj.track(frames, model, table="online")
    kind = model.filter.trajectories
    return tj.score(truth, online, cutoff=2, steps=STEPS, trajectories=kind).costs[0]


def test_a_run_is_simulate_then_track_then_score():
    world = tj.changed(line_model(), {"signal.amplitude": 4})
    result = study(runs=10, seed=3, world=world)
    for run in (0, 9):
        expected = by_hand(line_model(), world, line_truth(), seed=3, run=run)
        np.testing.assert_allclose(result.costs[run], expected, atol=1e-4)
    assert result.total == pytest.approx(np.sqrt(result.costs.sum() / (10 * STEPS)))


def test_without_a_truth_each_run_draws_its_own():
    model = tj.changed(line_model(), {"birth.components.0.probability": 0.2})
    result = tj.montecarlo(model, runs=3, steps=STEPS, seed=1)
    for run in (1, 2):
        truth = tj.draw_truth(model, STEPS, seed=1, run=run)
        assert len(truth)
        expected = by_hand(model, model, truth, seed=1, run=run)
        np.testing.assert_allclose(result.costs[run], expected, atol=1e-4)


def test_a_run_does_not_depend_on_how_many_others_there_are():
    many = study(runs=35).costs
    np.testing.assert_array_equal(study(runs=11).costs, many[:11])
    assert len(np.unique(many.sum(axis=(1, 2)))) == 35
    assert not np.allclose(study(runs=11, seed=1).costs, many[:11])


def test_the_standard_error_is_that_of_a_bootstrap():
    result = study(runs=32)
    squares = np.random.default_rng(0).choice(result.by_run()["total"] ** 2, (4000, 32))
    expected = np.sqrt(squares.mean(axis=1)).std()
    assert result.summary()["standard_error"] == pytest.approx(expected, rel=0.1)


def test_an_interrupted_study_resumes_and_repeats_only_what_is_missing(tmp_path, monkeypatch):
    expected, costs, asked = study(runs=32).costs, Study.costs, []

    def interrupted(self, runs, scorers=None):
        asked.append(list(runs))
        for run, result in zip(runs, costs(self, runs, scorers), strict=True):
            if run == 20 and len(asked) == 1:
                raise KeyboardInterrupt
            yield result

    monkeypatch.setattr(Study, "costs", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study(runs=32, checkpoint=tmp_path)
    for _ in range(2):
        np.testing.assert_array_equal(study(runs=32, checkpoint=tmp_path).costs, expected)
    assert asked[1:] == [list(range(16, 32))]


def test_a_checkpoint_that_is_cut_short_or_of_another_study_is_not_used(tmp_path):
    expected = study(runs=2, checkpoint=tmp_path).costs
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:200])
    np.testing.assert_array_equal(study(runs=2, checkpoint=tmp_path).costs, expected)
    dimmer = tj.changed(line_model(), {"signal.amplitude": 4})
    for change in ({"seed": 1}, {"model": dimmer}, {"world": dimmer}):
        assert not np.allclose(study(runs=2, checkpoint=tmp_path, **change).costs, expected)
    moved = tj.Tracks(line_truth().to_dict() | {"x": line_truth()["x"] + 0.1})
    other = tj.montecarlo(line_model(), moved, runs=2, checkpoint=tmp_path)
    assert not np.allclose(other.costs, expected)


@pytest.mark.slow
def test_the_crossing_scores_as_the_transcription_of_the_paper_does(cases):
    folder = cases / "crossing"
    model, truth = tj.load_model(folder / "model.toml"), tj.load_tracks(folder / "truth.csv")
    expected = np.genfromtxt(folder / "expected_rms.csv", delimiter=",", names=True)["total"][0]
    assert tj.montecarlo(model, truth, runs=32, steps=80).total == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "birth", "most"), [("gpp-mb", 1e-6, 5.5), ("lmb-gom", 0.01, 8.5)]
)
def test_the_particle_filters_follow_the_crossing(cases, method, birth, most):
    changes = {f"birth.components.{index}.probability": birth for index in range(3)}
    changes |= {"filter.method": method, "filter.particles": 300}
    model = tj.load_model(cases / "crossing" / "informative.toml", changes)
    truth = tj.load_tracks(cases / "crossing" / "truth.csv")
    assert tj.montecarlo(model, truth, runs=2, steps=80).total < most


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be"),
        ({"runs": 2.5}, "runs must be"),
        ({"steps": -1}, "steps must be"),
        ({"seed": -1}, "seed must be"),
        ({"cluster": ""}, "address is empty"),
        ({"checkpoint": __file__}, "Cannot make the folder"),
        ({"world": tj.crossing_model()}, "shape"),
        ({"model": dataclasses.replace(tj.crossing_model(), geometry=tj.Grid())}, "grid.cells"),
        ({"model": tj.changed(tj.crossing_model(), {"background.method": "auto"})}, "background"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(tj.InputError, match=message):
        study(**{"runs": 1} | options)

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linear_sum_assignment

import tiemb_jax as tj
from tiemb_jax._models.parameters import choose, values_at
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._models.validate import checked
from tiemb_jax._tuning.descent import _Clipper
from tiemb_jax._tuning.determination import undetermined
from tiemb_jax._tuning.sample import Clip, draw_sample, on_clip
from tiemb_jax._tuning.search import searched
from tiemb_jax._tuning.surrogate import _soft_matching
from tiemb_jax._tuning.sweep import Run
from tiemb_jax._tuning.truth import truth_array

CROSSING = checked(tj.crossing_model())
VIDEO = checked(
    tj.Model(
        signal=tj.GaussianSpot(amplitude=5.0, width=1.5),
        noise=tj.GaussianNoise(sigma=1 + np.arange(60000).reshape(200, 300) / 60000),
        motion=tj.Brownian(intensity=0.5),
        birth=tj.DataBirth(rate=2.0),
    )
)


@given(arrays(np.float32, 14, elements=st.floats(-50, 50, width=32)))
def test_every_step_gives_a_valid_model(steps):
    parameters = choose(CROSSING, ["signal", "noise", "motion", "birth"])
    moved = checked(with_values(CROSSING, values_at(parameters, steps)))
    assert 0 < moved.birth.components[0].probability < 1 and moved.motion.survival <= 1
    assert (moved.signal.width > 10.001) == (steps[1] > 1e-4) or abs(steps[1]) < 1e-3


def test_by_default_the_births_and_numbers_at_a_bound_are_held():
    names = {parameter.name for parameter in choose(VIDEO, None) + choose(CROSSING, None)}
    assert names == {
        *("signal.amplitude", "signal.width", "noise.sigma"),
        *("motion.intensity", "motion.survival", "birth.rate"),
    }


@pytest.mark.parametrize(
    ("free", "words"),
    [(["signal.widht"], "signal.width"), (["noise.mismatch"], "inside the range"), ([], "Name")],
)
def test_a_parameter_that_cannot_be_free_is_refused(free, words):
    with pytest.raises(tj.InputError, match=words):
        choose(VIDEO, free)


def test_your_own_parameters_are_named_by_their_place():
    signal = tj.CustomSignal(mean=max, parameters={"gains": [2.0, 0.0], "index": 3})
    model = checked(dataclasses.replace(CROSSING, signal=signal))
    values = values_at(choose(model, ["signal.parameters.gains"]), np.float32([0.5, 0.25]))
    assert with_values(model, values).signal.parameters == {"gains": [3.0, 0.25], "index": 3}


def test_a_large_recording_is_sampled_in_tiles_that_keep_their_place():
    cells = np.arange(60000, dtype=np.float32).reshape(200, 300)
    frames = np.broadcast_to(cells, (3000, 200, 300))
    truth = tj.Tracks(
        {"track": [0] * 3000, "frame": range(3000), "x": [280.0] * 3000, "y": [10.0] * 3000}
    )
    sample = draw_sample(VIDEO, [tj.open_recording(frames, axes="TYX")], [truth])
    assert sum(clip.run.frames.size for clip in sample.clips) <= 1 << 22
    assert max(clip.first for clip in sample.clips) > 2900
    assert len(sample.training) + len(sample.held_out) == len(sample.clips)
    assert len({clip.corner for clip in sample.clips}) == 6
    for clip in sample.clips:
        own, first = on_clip(VIDEO, clip), clip.run.frames[0, 0, 0]
        x, y = own.geometry.first_centre
        assert first == 300 * y + x and own.noise.sigma[0, 0] == pytest.approx(1 + first / 60000)
        assert own.birth.rate == pytest.approx(2 * 96**2 / 60000)
        assert np.isfinite(clip.run.truth).any() == (clip.corner == (0, 204))


def test_one_short_recording_holds_out_its_end_and_keeps_its_times_and_background():
    model = checked(tj.changed(CROSSING, {"background.method": "constant", "background.level": 2}))
    times = np.r_[0:10, 12:22]
    recording = tj.open_recording(np.full((20, 12, 12), 3.0), axes="TYX", times=times)
    (training,), (held_out,) = draw_sample(model, [recording], None)[1:]
    assert training.run.length == 15 and np.flatnonzero(held_out.run.weights).min() == 15
    assert held_out.run.gaps[10] == 3 and np.all(training.run.frames == 1)


def test_a_later_trajectory_takes_over_a_column_only_after_a_gap():
    frame = np.array([0, 1, 2, 3, 3, 4])
    truth = tj.Tracks({"track": [7, 7, 5, 5, 9, 9], "frame": frame, "x": frame + 0.0, "y": frame})
    present = np.isfinite(truth_array(CROSSING, truth, 0, 5)[..., 0])
    assert present.T.tolist() == [[1, 1, 0, 1, 1], [0, 0, 1, 1, 0]]


@given(arrays(np.float32, (3, 4), elements=st.sampled_from([0.0, 0.5, 1.0])))
def test_soft_matching_gains_nearly_what_the_best_assignment_does(gains):
    matches = np.asarray(jax.jit(_soft_matching)(gains))
    best = gains[linear_sum_assignment(gains, maximize=True)].sum()
    assert (matches * gains).sum() == pytest.approx(best, abs=0.15)


def test_one_chaotic_gradient_is_cut_to_the_limit_and_the_others_are_left():
    gradients = np.array([[1.0, 100], [1.0, 100], [1.0, 100], [-1e9, -1e11], [np.nan, 0]])
    np.testing.assert_allclose(_Clipper(2.0).mean(gradients), [0.25, 25])
    np.testing.assert_allclose(_Clipper(None).mean(gradients), gradients[:4].mean(axis=0))


def test_the_search_finds_the_floor_of_a_valley_that_is_all_steps_and_noise():
    best, scales = np.array([0.2, -0.1, 0, 1.0, -1.5]), np.array([0.2, 0.1, 0.5, 1, 2])

    class Rough:
        parameters = choose(CROSSING, None)

        def total(self, point, _):
            jitter = np.random.default_rng(point.view("u4")).normal(0, 0.3)
            return 10 + np.floor(2 * (((point - best) / scales) ** 2).sum()) / 2 + jitter

        def resize(self, *_):
            pass

    found = searched(Rough(), np.zeros(5, "f4"), [], 15, lambda: None)
    assert (((found - best) / scales) ** 2).sum() < 0.4


def test_parameters_that_trade_off_or_are_unfelt_are_undetermined():
    a, b, c = np.random.default_rng(0).normal(size=(3, 100))

    class Scores:
        parameters = choose(CROSSING, None)

        def gradient(self, _, clip):
            return 0.0, np.array([a, -2 * a, b, 0 * c, c]) @ clip.run.weights

    clips = [Clip(Run(None, 100, np.ones(100)), (), (), 0)] * 8
    found = undetermined(Scores(), np.zeros(5), clips)
    assert found == ["signal.amplitude", "signal.width", "motion.survival"]

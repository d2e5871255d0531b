import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tiemb_jax as tj
from tests.scenes import walkers
from tiemb_jax._tuning.derivatives import held_step
from tiemb_jax._tuning.likelihood import run_likelihood
from tiemb_jax._tuning.objectives import NEVER, differentiable
from tiemb_jax._tuning.sweep import Run, _in_blocks, _Progress

SENSORS = np.array([[1.0], [2.0], [-1.0]])


def line(count=1, **settings):
    """Targets that are certain to be born at once, seen linearly: a Kalman filter is exact."""
    births = [
        tj.BirthComponent(probability=1 - 1e-12, mean=np.array([m]), variance=np.array([2.0]))
        for m in (1.0, -3.0)[:count]
    ]
    return tj.Model(
        geometry=tj.Sensors(positions=SENSORS),
        signal=tj.CustomSignal(mean=linear, parameters={"gain": 1.5}),
        noise=tj.CustomNoise(mean=same, covariance=level, parameters=0.7, cellwise=True),
        motion=tj.Brownian(intensity=0.3, dimensions=1, survival=1.0),
        birth=tj.FixedBirth(components=tuple(births)),
        filter=tj.Filter(precision="float64", lscan=1, capacity=2, neighbours=1, **settings),
    )


def linear(parameters, state, coordinates):
    return parameters["gain"] * state[0] * coordinates[0]


def same(_, signal):
    return signal


def level(sigma, spread):
    return sigma**2 + 0 * spread


def with_no_more_births(model):
    birth = dataclasses.replace(model.birth.components[0], probability=1e-30)
    return dataclasses.replace(model, birth=tj.FixedBirth(components=(birth,)))


def test_two_targets_in_one_frame_have_their_joint_gaussian_likelihood():
    frame, slope = np.array([-2.0, np.nan, 3.5]), 1.5 * SENSORS[::2, 0]
    expected = stats.multivariate_normal(-2 * slope, 4 * np.outer(slope, slope) + 0.49 * np.eye(2))
    found = tj.log_likelihood(line(2), frame[None])
    assert float(found) == pytest.approx(expected.logpdf(frame[::2]), abs=1e-6)


class TestAgainstKalman:
    frames = np.random.default_rng(0).normal(size=(6, 3)) + SENSORS.T
    elapsed = np.array([1.0, 2.0, 0.5, 1.0, 3.0, 1.0])

    def exact(self, gain=1.5, sigma=0.7, intensity=0.3):
        """log p(the frames | a first one of zeros), from the joint Gaussian of them all."""
        times, slope = np.r_[0, np.cumsum(self.elapsed)], gain * SENSORS[:, 0]
        slope_and_noise = np.outer(slope, slope), sigma**2 * np.eye(18)
        variance = 1 / (1 / 2 + (1.5 * SENSORS[:, 0]) @ (1.5 * SENSORS[:, 0]) / 0.49)
        walk = variance + intensity * np.minimum.outer(times[1:], times[1:])
        covariance = np.kron(walk, slope_and_noise[0]) + slope_and_noise[1]
        joint = stats.multivariate_normal(np.tile(variance / 2 * slope, 6), covariance)
        return joint.logpdf(self.frames.ravel())

    def slopes(self):
        start = {"gain": 1.5, "sigma": 0.7, "intensity": 0.3}
        return [
            (self.exact(**{key: value + 1e-6}) - self.exact(**{key: value - 1e-6})) / 2e-6
            for key, value in start.items()
        ]

    def started(self, solver):
        model = line(solver=solver)
        state, _ = tj.step(model, tj.init(model), np.zeros(3))
        return with_no_more_births(model), state

    @pytest.mark.parametrize("solver", ["fast", "dense"])
    def test_value_and_gradient_reach_your_own_parameters(self, solver):
        model, state = self.started(solver)
        with jax.enable_x64(True):
            value, gradient = jax.value_and_grad(tj.log_likelihood)(
                model, self.frames, state=state, elapsed=self.elapsed
            )
        found = gradient.signal.parameters["gain"], gradient.noise.parameters
        assert float(value) == pytest.approx(self.exact(), abs=1e-6)
        np.testing.assert_allclose([*found, gradient.motion.intensity], self.slopes(), rtol=1e-5)

    def test_the_held_gradient_of_the_motion_is_exact(self):
        model, state = self.started("fast")
        run = Run(self.frames, np.int32(6), np.ones(6), self.elapsed)
        with jax.enable_x64(True):
            gradient = jax.jit(
                jax.grad(lambda m, r: run_likelihood(m, state, r, NEVER, held_step).value)
            )(differentiable(model), run)
        assert float(gradient.motion.intensity) == pytest.approx(self.slopes()[2], rel=1e-5)


@pytest.mark.slow
def test_the_stand_in_agrees_with_finite_differences_through_births_and_deaths():
    model = tj.Model(
        geometry=tj.Grid(cells=(20, 20)),
        signal=tj.GaussianSpot(amplitude=6.0, width=1.1, amplitude_spread=1.0, amplitude_drift=0.2),
        noise=tj.GaussianNoise(sigma=1.0, mismatch=0.1),
        motion=tj.Brownian(intensity=0.2, survival=0.9),
        birth=tj.DataBirth(rate=0.1),
        filter=tj.Filter(precision="float64", lscan=2, neighbours=1),
    )
    frame = np.r_[0:5, 2:9]
    columns = {"x": np.r_[[6.0] * 5, [9.0] * 7] + 0.2 * frame, "y": np.full(12, 9.3)}
    truth = tj.Tracks({"track": np.r_[[0] * 5, [1] * 7], "frame": frame} | columns)
    frames = tj.simulate(model, truth, steps=11)
    frames[3, 9, 6] = frames[6] = np.nan
    model, state = differentiable(model), tj.init(model)

    @jax.jit
    @jax.value_and_grad
    def objective(model):
        return tj.smooth_tgospa(model, frames, truth, state=state)

    with jax.enable_x64(True):
        gradient = objective(model)[1]
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
        for section, key in [
            *(("signal", key) for key in ("amplitude", "width", "amplitude_spread")),
            *[("noise", "sigma"), ("noise", "mismatch"), ("birth", "rate")],
            *[("motion", "intensity"), ("motion", "survival")],
        ]:
            value = float(getattr(getattr(model, section), key))
            up, down = (
                objective(differentiable(tj.changed(model, {f"{section}.{key}": value + step})))[0]
                for step in (1e-6, -1e-6)
            )
            found = float(getattr(getattr(gradient, section), key))
            assert found != 0 and found == pytest.approx(float(up - down) / 2e-6, rel=1e-4)


@pytest.mark.slow
def test_a_shortage_of_slots_is_made_good_or_else_is_not_a_number():
    model, frames = line(2), np.ones((1, 3))
    short = tj.changed(model, {"filter.capacity": 1})
    with jax.enable_x64(True):
        assert np.isnan(jax.jit(tj.log_likelihood)(short, frames))
    expected = float(tj.log_likelihood(model, frames))
    assert float(tj.log_likelihood(short, frames)) == pytest.approx(expected)


SPOTS = tj.Model(
    geometry=tj.Grid(cells=(16, 16)),
    signal=tj.GaussianSpot(amplitude=6.0, width=1.3),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.Brownian(intensity=0.1, survival=0.95),
    birth=tj.DataBirth(rate=0.03),
    filter=tj.Filter(lscan=1, repeats=0, neighbours=1, window=16),
)


def test_spikes_bad_cells_and_masks_count_as_missing_as_they_do_in_track(tmp_path):
    frames = tj.simulate(SPOTS, walkers([[8, 8]], 26, 0.3))
    spoilt, missing = frames.copy(), frames.copy()
    spoilt[5, 2, 3], spoilt[:, 12, 1] = 80, 3
    missing[5, 2, 3] = missing[:, 12, 1] = np.nan
    np.savez(tmp_path / "a.npz", frames=spoilt, mask=np.isnan(missing[0]))
    expected = pytest.approx(float(tj.log_likelihood(SPOTS, missing)), rel=1e-6)
    assert (
        tj.log_likelihood(tj.changed(SPOTS, {"background.bad_cells": [[1, 12]]}), spoilt)
        == expected
    )
    assert tj.log_likelihood(SPOTS, tmp_path / "a.npz") == expected


@pytest.mark.slow
def test_the_scene_is_removed_as_in_track_also_inside_jit():
    truth = walkers([[5, 8]], 26, 0.1, velocity=[0.25, 0])
    frames = tj.simulate(SPOTS, truth) + 100 + np.arange(16) * np.linspace(2, 3, 26)[:, None, None]
    scene = {"method": "auto", "follow": True, "measure_noise": True, "usual_sigma": 1.0}
    model = tj.changed(SPOTS, {f"background.{key}": value for key, value in scene.items()})
    real = tj.score(truth, tj.track(frames, model, table="filtered"), cutoff=10).total
    smooth = float(tj.smooth_tgospa(model, frames, truth))
    assert real < 3 and smooth == pytest.approx(real, rel=0.25)
    inside = jax.jit(lambda m, z: tj.smooth_tgospa(m, z, truth, state=tj.init(SPOTS)))
    assert inside(model, frames) == pytest.approx(smooth, rel=1e-3)


def test_a_gradient_keeps_far_fewer_states_than_there_are_frames():
    def last(scale):
        start = _Progress(jnp.int32(0), jnp.ones(1000), 0.0, 0, 0)
        return _in_blocks(
            lambda p: p.number < 2500,
            lambda p: p._replace(number=p.number + 1, state=p.state * scale),
            start,
            2500,
        ).state[0]

    compiled = jax.jit(jax.grad(last)).lower(1.0).compile()
    assert compiled(1.0) == 2500
    assert compiled.memory_analysis().temp_size_in_bytes < 4000 * 2500 / 10


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"filter.method": "gpp-mb"}, {}, "no gradient"),
        ({}, {"elapsed": [1, 0]}, "2 times above 0"),
        ({}, {"truncation": 0}, "truncation"),
    ],
)
def test_what_has_no_objective_is_refused(changes, options, words):
    with pytest.raises(tj.InputError, match=words):
        tj.log_likelihood(tj.changed(tj.crossing_model(), changes), np.ones((2, 12, 12)), **options)


def test_births_from_the_data_ask_for_a_state_under_jit():
    model = tj.changed(tj.crossing_model(), {"birth.rate": 0.1})
    with pytest.raises(tj.InputError, match="`state`"):
        jax.jit(tj.log_likelihood)(model, np.ones((2, 12, 12)))

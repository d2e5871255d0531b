"""Motion of any form, over any time."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.linalg import expm

import tiemb_jax as tj
from tests.scenes import assert_same_table, error_share, line_frames, line_model
from tiemb_jax._maths.powers import repeated

compiled = jax.jit(repeated)


def discretised(drift, power, time):
    noise = quad_vec(lambda t: expm(drift * t) @ power @ expm(drift * t).T, 0, time)[0]
    return expm(drift * time), noise


@given(st.floats(0, 2.5), st.floats(0, 1), st.floats(0, 40))
def test_any_power_of_a_transition_is_that_of_its_continuous_process(rate, damping, time):
    drift, power = np.array([[0, 1], [-(rate**2), -damping]]), np.diag([0.0, 1])
    step = tuple(matrix.astype("f4") for matrix in discretised(drift, power, 1))
    for found, expected in zip(
        compiled(step, np.float32(time)), discretised(drift, power, time), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=5e-4 * max(np.abs(expected).max(), 1))


def test_noise_that_enters_in_one_kick_stays_positive_over_part_of_a_step():
    step = np.array([[1, 1], [0, 1]], "f4"), np.array([[0.25, 0.5], [0.5, 1]], "f4")
    transition, noise = compiled(step, np.float32(0.4))
    np.testing.assert_allclose(transition, [[1, 0.4], [0, 1]], atol=1e-5)
    assert np.linalg.eigvalsh(noise).min() > -1e-6


def test_each_axis_has_its_own_intensity():
    model = tj.changed(
        tj.crossing_model(),
        {"motion.model": "brownian", "motion.intensity": [4, 0.25], "birth.rate": 1},
    )
    truth = tj.draw_truth(model, 100)
    steps = np.diff([truth["x"], truth["y"]])[:, np.diff(truth["track"]) == 0]
    np.testing.assert_allclose(steps.std(axis=1), [2, 0.5], rtol=0.06)


def moved(_, state, elapsed):
    return jnp.stack([state[0] + elapsed * state[1], state[1]])


def shaken(power, state, t):
    return power * jnp.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])


LINEAR = tj.LinearMotion(
    transition=[[1, 1], [0, 1]], noise=shaken(0.002, None, 1.0), names=("x", "vx"), survival=0.98
)
OWN = tj.CustomMotion(
    mean=moved, covariance=shaken, parameters=0.002, names=("x", "vx"), survival=0.98
)


@pytest.mark.parametrize("motion", [LINEAR, OWN], ids=["matrices", "functions"])
def test_every_motion_takes_uneven_times(motion):
    times = np.cumsum(np.random.default_rng(0).uniform(0.6, 1.5, 24))
    recording = tj.open_recording(line_frames(), times=times)
    model = line_model(smooth=True)
    found = tj.track(recording, dataclasses.replace(model, motion=motion))
    assert_same_table(found, tj.track(recording, model), 2e-3)


def test_a_transition_with_no_root_refuses_part_of_a_period():
    model = dataclasses.replace(
        line_model(), motion=dataclasses.replace(LINEAR, transition=[[1, 1], [0, 0]])
    )
    with pytest.raises(tj.InputError, match="no meaning over part of a period"):
        tj.step(model, tj.init(model), line_frames()[0], 0.5)


def test_a_motion_of_the_wrong_shape_is_refused():
    motion = dataclasses.replace(OWN, covariance=lambda *_: jnp.ones(2))
    with pytest.raises(tj.InputError, match=r"needs \(2,\) and \(2, 2\)"):
        tj.init(dataclasses.replace(line_model(), motion=motion))


@pytest.mark.slow
def test_nonlinear_motion_learns_a_turn_and_is_smoothed():
    def turn(_, state, t):
        x, vx, y, vy, rate = state
        along, across = (
            t * jnp.sinc(rate * t / np.pi),
            rate * t**2 / 2 * jnp.sinc(rate * t / 2 / np.pi) ** 2,
        )
        cos, sin = jnp.cos(rate * t), jnp.sin(rate * t)
        return jnp.stack(
            [
                x + along * vx - across * vy,
                cos * vx - sin * vy,
                y + across * vx + along * vy,
                sin * vx + cos * vy,
                rate,
            ]
        )

    names = ("x", "vx", "y", "vy", "rate")
    model = tj.Model(
        geometry=tj.Grid(cells=(32, 32)),
        signal=tj.GaussianSpot(amplitude=2.0, width=1.5),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.CustomMotion(
            mean=turn, covariance=lambda p, x, t: 1e-5 * t * jnp.eye(5), names=names
        ),
        birth=tj.DataBirth(rate=0.01, variance=[1, 0.5, 1, 0.5, 0.03]),
    )
    angle = 0.15 * np.arange(50)
    circle = {"x": 16 + 6 * np.cos(angle), "y": 16 + 6 * np.sin(angle)}
    truth = tj.Tracks({"track": 0 * angle, "frame": np.arange(50)} | circle)[6:]
    tracks = tj.track(tj.simulate(model, truth), model)
    assert tracks.count == 1
    np.testing.assert_allclose(tracks["rate"], 0.15, atol=0.02)
    assert error_share(truth, tracks) < 0.2
    drawn = tj.draw_truth(tj.changed(model, {"birth.initial": 20}), 2)
    first, second = (
        drawn[(drawn["frame"] == k) & np.isin(drawn["track"], drawn["track"][drawn["frame"] == 1])]
        for k in (0, 1)
    )
    turned = np.angle(
        (second["vx"] + 1j * second["vy"])[: len(first)] / (first["vx"] + 1j * first["vy"])
    )
    assert np.median(np.abs(turned - first["rate"])) < 0.02

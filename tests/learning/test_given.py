"""Learning the numbers of parts that the user wrote."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import tiemb_jax as tj
from tests.smoother.films import assert_follows


def moffat(parameters, state, coordinates):
    squares = (coordinates[0] - state[0]) ** 2 + (coordinates[1] - state[1]) ** 2
    return parameters["peak"] * (1 + squares / parameters["core"] ** 2) ** -4


def model_of(peak, core, dark, gain, flow, step):
    return tj.Model(
        signal=tj.CustomSignal(mean=moffat, parameters={"peak": peak, "core": core}, reach=8.0),
        noise=tj.CustomNoise(
            mean=lambda _, signal: signal,
            covariance=lambda own, signal: own["dark"] + own["gain"] * signal,
            parameters={"dark": dark, "gain": gain},
            cellwise=True,
        ),
        motion=tj.CustomMotion(
            mean=lambda own, state, time: state + own["flow"] * time * jnp.array([1.0, 0.0]),
            covariance=lambda own, _, time: own["step"] * time * jnp.eye(2),
            names=("x", "y"),
            parameters={"flow": flow, "step": step},
        ),
        birth=tj.DataBirth(rate=0.05, depth=1),
    )


def flowing(seed, peak=8.0):
    """Eight spots that drift along x, drawn in NumPy."""
    random, (y, x) = np.random.default_rng(seed), np.ogrid[:96, :80]
    starts = np.column_stack([random.uniform(8, 36, 8), 9 + 11 * np.arange(8)])
    places = starts + np.cumsum(random.normal([0.5, 0], 0.3, (64, 8, 2)), axis=0)
    state = np.moveaxis(places, -1, 0)[..., None, None]
    light = moffat({"peak": peak, "core": 3.5}, state, (x, y)).sum(axis=1)
    frame, track = np.indices((64, 8)).reshape(2, -1)
    columns = dict(zip("xy", places.reshape(-1, 2).T, strict=True))
    frames = random.normal(light, np.sqrt(1.2 + 0.5 * light)).astype(np.float32)
    return frames, tj.Tracks({"track": track, "frame": frame} | columns)


@pytest.mark.slow
@pytest.mark.parametrize(
    "guess", [(5.0, 2.7, 2.0, 0.2, 0.0, 0.5), (12.0, 4.2, 0.8, 1.0, 0.2, 0.03)]
)
def test_your_own_signal_noise_and_motion_are_learnt(guess):
    frames, truth = flowing(0)
    model = tj.estimate_model(frames, start=model_of(*guess))
    assert model.signal.parameters == pytest.approx({"peak": 8, "core": 3.5}, rel=0.04)
    assert model.noise.parameters["dark"] == pytest.approx(1.2, rel=0.01)
    assert model.noise.parameters["gain"] == pytest.approx(0.5, rel=0.15)
    assert model.motion.parameters == pytest.approx({"flow": 0.5, "step": 0.09}, rel=0.2)
    assert model.motion.survival > 0.99
    assert not model.filter.settle
    assert_follows(
        truth, tj.track(frames, dataclasses.replace(model, filter=tj.Filter(settle=True)))
    )


@pytest.mark.slow
def test_what_is_given_stays_and_an_empty_recording_is_refused():
    start, known = model_of(6.0, 3.0, 1.2, 0.5, 0.5, 0.1), {"signal.parameters.core": 3.5}
    model = tj.estimate_model(flowing(1)[0], known | {"motion.survival": 0.9}, start=start)
    assert (model.signal.parameters["core"], model.motion.survival) == (3.5, 0.9)
    assert model.signal.parameters["peak"] == pytest.approx(8, rel=0.04)
    with pytest.raises(tj.NothingFound, match="nearer to the recording's"):
        tj.estimate_model(flowing(1, 0.0)[0], start=start)


@pytest.mark.slow
def test_a_built_in_spot_is_learnt_beside_your_own_motion():
    parts = {
        "signal": tj.GaussianSpot(amplitude=5.0, width=1.8),
        "noise": tj.GaussianNoise(sigma=2.0, shot=0.2),
    }
    start = dataclasses.replace(model_of(1, 1, 1, 1, 0.1, 0.3), **parts)
    model = tj.estimate_model(flowing(2)[0], start=start)
    # The Gaussian that is nearest to the true spot, by least squares.
    assert (model.signal.amplitude, model.signal.width) == pytest.approx((7.47, 1.41), rel=0.06)
    assert model.motion.parameters == pytest.approx({"flow": 0.5, "step": 0.09}, rel=0.2)


def test_a_model_that_cannot_be_settled_is_sent_to_fit():
    start = dataclasses.replace(model_of(*[1.0] * 6), filter=tj.Filter(trajectories="alive"))
    with pytest.raises(tj.InputError, match="Use `fit`"):
        tj.estimate_model(np.zeros((4, 16, 16)), start=start)

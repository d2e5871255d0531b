import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tiemb_jax as tj
from tests.scenes import error_share, line_model, line_truth
from tiemb_jax._models.validate import checked


def rice(sigma, key, signal, spread):
    real, imaginary = jax.random.normal(key, (2, *signal.shape))
    return jnp.hypot(signal + sigma * real, sigma * imaginary)


def counts(_, key, signal, spread):
    return jnp.where(signal < 0, jnp.nan, jax.random.poisson(key, signal))


def with_noise(sampler, parameters=None):
    noise = tj.SampledNoise(sampler=sampler, parameters=parameters)
    return checked(dataclasses.replace(line_model(), noise=noise))


@pytest.mark.parametrize("sigma", [2.0, 3e-7, 5e4])
def test_the_moments_of_rice_are_right_within_monte_carlo_error_in_any_units(sigma):
    noise, ratios = with_noise(rice, sigma).noise, np.r_[np.linspace(0, 12, 50), 25]
    mean, variance = stats.rice.stats(ratios)
    signals, error = (sigma * ratios).astype("f4"), noise.samples**-0.5
    np.testing.assert_allclose(noise.mean_of(signals) / sigma, mean, atol=3 * error)
    np.testing.assert_allclose(noise.covariance_of(signals) / sigma**2, variance, rtol=5 * error)
    exact = tj.RiceNoise(sigma=np.float32(sigma))
    slopes = (jax.vmap(jax.grad(own.mean_of))(signals) for own in (noise, exact))
    np.testing.assert_allclose(*slopes, atol=0.03)
    assert noise.mean_of(jnp.float32(1e5 * sigma)) == pytest.approx(1e5 * sigma, rel=1e-3)


@pytest.mark.slow
def test_a_sampler_of_counts_gives_a_slope_and_a_variance_above_zero():
    noise, rates = with_noise(counts).noise, np.array([0.0, 0.5, 3, 40], "f4")
    np.testing.assert_allclose(jax.vmap(jax.grad(noise.mean_of))(rates[1:]), 1, atol=0.1)
    np.testing.assert_allclose(noise.covariance_of(rates)[1:], rates[1:], rtol=0.06)
    assert (noise.covariance_of(rates - 1e-3) > 0).all()


def test_it_tracks_as_the_closed_form_does_and_follows_new_parameters():
    exact = dataclasses.replace(line_model(), noise=tj.RiceNoise(sigma=0.7))
    stale = with_noise(rice, 3.0)
    sampled = dataclasses.replace(stale, noise=dataclasses.replace(stale.noise, parameters=0.7))
    frames = tj.simulate(sampled, line_truth())
    assert error_share(tj.track(frames, exact), tj.track(frames, sampled)) < 0.02


@pytest.mark.parametrize(
    ("sampler", "parameters", "words"),
    [(rice, np.ones(16), "cell to cell"), (lambda p, key, h, r: h, None, "vary with its key")],
)
def test_a_sampler_that_cannot_be_tabulated_is_refused(sampler, parameters, words):
    with pytest.raises(tj.InputError, match=words):
        with_noise(sampler, parameters)

"""The pieces that births from the data use in place of the paper's."""

import jax.numpy as jnp
import numpy as np
import pytest

import tiemb_jax as tj
from tiemb_jax._filter.births.pieces import Pieces
from tiemb_jax._filter.births.undetected import mean_wait, undetected_count
from tiemb_jax._filter.iplf import Iterate, next_divergence
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.regression import combine, compact
from tiemb_jax._models.validate import checked
from tiemb_jax._tracking.planning import make_plan


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_compact_points_give_a_quadratic_its_mean_and_slope(d):
    random, rule = np.random.default_rng(d), compact(d, jnp.float32)
    slope, curve = random.normal(size=d).astype("f4"), random.normal(size=(d, d)).astype("f4")
    standard = Gaussian(jnp.zeros(d), jnp.eye(d))
    samples, _ = rule.sample(lambda x: (3 + slope @ x + x @ curve @ x, None), standard)
    assert rule.expect(samples) == pytest.approx(3 + np.trace(curve), abs=1e-5)
    np.testing.assert_allclose(combine(rule.slopes, samples), slope, atol=1e-5)
    assert 1.7 < np.linalg.norm(rule.points, axis=1).max() < 2.01


@pytest.mark.parametrize(
    ("done", "before", "now", "expected"),
    [(0, np.inf, 3, 3), (1, 4, 1, 0.25), (1, 900, 3, 0.3), (1, 2, 3, 3), (3, 3.1, 3, 0)],
    ids=["the first", "closing in", "a sudden drop", "moving away", "swinging"],
)
def test_the_next_divergence_is_extrapolated_from_the_last_two(done, before, now, expected):
    last = Iterate(None, jnp.float32(before), jnp.int32(done))
    assert next_divergence(last, jnp.float32(now)) == pytest.approx(expected)


def wait_of(amplitude):
    model = checked(
        tj.Model(
            signal=tj.GaussianSpot(amplitude=amplitude, width=1.5),
            noise=tj.GaussianNoise(sigma=1.0),
            motion=tj.Brownian(intensity=0.05),
            birth=tj.DataBirth(rate=0.02, initial=3),
        )
    )
    template = Pieces(model, make_plan(model, (40, 40))).template()
    return mean_wait(model, template, model.birth.rate, model.motion.survival)


def test_dimmer_targets_wait_longer_to_be_detected_but_not_for_ever():
    waits = [float(wait_of(amplitude)) for amplitude in (10, 1.5, 1, 0.01)]
    assert waits[0] == pytest.approx(1)
    assert 1.1 < waits[1] < waits[2] < waits[3] <= 8


@pytest.mark.parametrize("amplitude", [10, 1])
def test_the_undetected_fall_from_the_first_frames_count_to_a_steady_one(amplitude):
    wait = wait_of(amplitude)
    counts = np.array([undetected_count(3.0, 0.02, wait, jnp.int32(k)) for k in (0, 1, 2, 200)])
    assert (np.diff(counts) <= 0).all()
    assert counts[[0, -1]] == pytest.approx([3, 0.02 * float(wait)], rel=1e-4)

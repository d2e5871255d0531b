"""The pieces that births from the data use in place of the paper's."""

import jax.numpy as jnp
import numpy as np
import pytest

from tiemb_jax._filter.iplf import Iterate, next_divergence
from tiemb_jax._maths.gaussian import Gaussian
from tiemb_jax._maths.regression import combine, compact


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

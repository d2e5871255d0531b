import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from tiemb_jax._maths.small import separable_term
from tiemb_jax._maths.splines import interpolate


def spot(rank):
    offsets = np.indices((15, 17, 13)[:rank]).T - np.array([7, 8, 6])[:rank]
    return np.exp(-(offsets**2).sum(axis=-1).T / 4).astype("f4")


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_values_are_those_of_scipys_spline(rank):
    places = np.random.default_rng(rank).uniform(2, 11, (rank, 50)).astype("f4")
    expected = ndimage.map_coordinates(spot(rank), places, mode="grid-constant")
    np.testing.assert_allclose(interpolate(spot(rank), list(places)), expected, atol=1e-5)
    assert not interpolate(spot(rank), list(places + 30)).any()


def test_slopes_are_those_of_the_spot_and_reach_the_samples():
    by_sample, by_place = jax.grad(lambda s, x: interpolate(s, [x]), (0, 1))(
        spot(1), jnp.float32(8.3)
    )
    assert by_place == pytest.approx(-1.3 / 2 * np.exp(-(1.3**2) / 4), rel=0.01)
    assert (by_sample.argmax(), by_sample.sum()) == (8, pytest.approx(1, abs=1e-3))


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_gaussian_is_one_separable_term(rank):
    np.testing.assert_allclose(separable_term(jnp.asarray(-spot(rank)))[1], -spot(rank), atol=1e-6)

"""A track against what its path gathers when moved aside."""

import numpy as np
import pytest
from scipy import ndimage

from tests.smoother.films import FRAMES, SIDE, film, gaussian, walks
from tiemb_jax._learning.known import Known
from tiemb_jax._learning.learn import states_on, wide_open
from tiemb_jax._learning.paths import Paths
from tiemb_jax._learning.search import Guess
from tiemb_jax._smoother.clutter import against_lumps
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.update import updated


def odds(frames, places):
    frames, noise = frames - 250, np.full(frames.shape, 12.6, np.float32)
    span = Span(frames, noise, {"noise.sigma": noise}, None, np.zeros((FRAMES, 2)))
    paths = Paths(np.zeros(FRAMES, int), np.arange(FRAMES), places[:, 0], np.full(FRAMES, 10.0))
    prior = wide_open(span, Guess(1.0, 1.3, 1, 10.0, paths), Known({}, 2))
    states = updated(span, prior, states_on(span, prior, paths, 1, 0), 5)
    return against_lumps(span, prior, states)[0]


PLACES = walks(step=0.1, starts=np.full((1, 2), SIDE / 2))


def test_a_spots_own_dark_ring_is_no_clutter():
    def ringed(squares):
        return gaussian(squares) - 0.3 * gaussian((np.sqrt(squares) - 3.2) ** 2)

    assert odds(film(PLACES, profile=ringed)[0], PLACES) > 0


@pytest.mark.parametrize(("peak", "target"), [(30, False), (600, True)])
def test_among_lumps_only_a_spot_that_stands_out_is_a_target(peak, target):
    lumps = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIDE, SIDE)), 1.3)
    frames = film(PLACES, peak, light=150 + 15 * lumps / lumps.std())[0]
    assert (odds(frames, PLACES) > 0) == target

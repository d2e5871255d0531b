"""The settler's arithmetic, against plain Gaussian formulas and differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tiemb_jax as tj
from tiemb_jax._learning.motion import refitted_movement, with_movement
from tiemb_jax._models.validate import checked
from tiemb_jax._settling.fit import fitted
from tiemb_jax._settling.light import Light, peaks_of
from tiemb_jax._settling.link import chained, relinked
from tiemb_jax._settling.models import population_of
from tiemb_jax._settling.spots import Footage, Spots


def population(rank=2, intensity=0.3, **signal):
    model = tj.Model(
        signal=tj.GaussianSpot(amplitude=10.0, width=1.5, **signal),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.Brownian(intensity=intensity, dimensions=rank),
        birth=tj.DataBirth(rate=0.1),
    )
    return population_of(checked(model), (32,) * rank)


def sighted(kind, places, error, gaps=None):
    """Blank footage, and plain spots that were measured at places [tracks, frames, 2]."""
    track, frame = np.indices(places.shape[:2]).reshape(2, -1)
    spots = Spots.guessed(kind, frame, track, 1 + 0 * frame, places.reshape(-1, 2))
    errors = np.full_like(spots.values, 0.01)
    errors[:, :2] = error
    footage = Footage.of(np.zeros((places.shape[1], 32, 32)), 1.0, gaps)
    return footage, spots._replace(error=errors, evidence=np.full(len(frame), 50.0))


@given(st.integers(0, 99), st.integers(1, 3))
def test_the_slopes_of_the_light_are_its_differences(seed, rank):
    random, kind = np.random.default_rng(seed), population(rank)
    footage, zero = Footage.of(np.zeros((1, *(15,) * rank)), 1.0), np.zeros(1, int)
    spot = Spots.guessed(kind, zero, zero, zero + 1, random.uniform(6.6, 7.4, (1, rank)))
    spot = spot._replace(values=spot.values + random.normal(0, 0.1, spot.values.shape))
    cells = np.indices((15,) * rank, np.float32).reshape(1, rank, -1)
    slopes = Light(footage, spot, kind.halo).slopes(zero, cells)[0]
    for slope, move in zip(slopes, 0.01 * np.eye(len(slopes)), strict=True):
        moved = (spot._replace(values=spot.values + side * move) for side in (1, -1))
        high, low = (Light(footage, own, kind.halo).image().flatten() for own in moved)
        assert np.linalg.norm((high - low) / 0.02 - slope) < 0.12 * np.linalg.norm(slope)


def test_fitted_spots_reach_the_bound_of_cramer_and_rao_and_say_so():
    random, kind, frame = np.random.default_rng(0), population(), np.arange(400)
    y, x = np.ogrid[:16, :16]
    frames = 10 * np.exp(-((x - 7.3) ** 2 + (y - 8.1) ** 2) / 4.5) + random.normal(
        size=(400, 16, 16)
    )
    start = Spots.guessed(kind, frame, frame, 1 + 0 * frame, np.full((400, 2), 8.0))
    spots = fitted(Footage.of(frames, 1.0), kind, start, 6)
    bound = 2 / (np.pi * 10**2)
    assert np.mean((spots.measured[:, :2] - [8.1, 7.3]) ** 2) == pytest.approx(bound, rel=0.15)
    assert spots.error[:, :2].mean() == pytest.approx(bound, rel=0.1)
    assert peaks_of(spots.traits, 2).mean() == pytest.approx(10, rel=0.02)


@given(st.integers(0, 99))
def test_a_tracks_likelihood_is_that_of_one_large_gaussian(seed):
    random, scores = np.random.default_rng(seed), []
    places, gaps = 16 + random.normal(size=(1, 9, 2)), random.uniform(0.3, 3, 9)
    differences = np.diff(np.eye(9), axis=0)
    for intensity in (0.1, 2.0):
        kind = population(intensity=intensity)
        footage, spots = sighted(kind, places, 0.2, gaps)
        covariance = np.diag(intensity * gaps[1:]) + 0.2 * differences @ differences.T
        dense = stats.multivariate_normal(cov=covariance).logpdf((differences @ places[0]).T).sum()
        chains = chained(footage, kind, spots)
        scores.append([chains.forward.score[-1] - dense, chains.backward.score[0] - dense])
    np.testing.assert_allclose(scores, scores[0][0], atol=1e-3)


@pytest.mark.parametrize("intensity", [0.01, 1.0])
def test_the_step_is_learnt_also_where_the_errors_are_far_larger(intensity):
    random, kind = np.random.default_rng(0), population(intensity=0.1)
    places = np.cumsum(random.normal(0, intensity**0.5, (300, 40, 2)), axis=1)
    footage, spots = sighted(kind, places + random.normal(0, 0.5, places.shape), 0.25)
    chains, steps = chained(footage, kind, spots), []
    for _ in range(7):
        chains = with_movement(chains, refitted_movement(chains))
        steps.append(chains.population.movement.intensity[0])
    assert steps[-2:] == pytest.approx([intensity] * 2, rel=0.12)


def test_brightness_settles_who_is_who_after_a_meeting():
    kind = population(amplitude_spread=5.0, amplitude_scale="log")
    offsets = np.abs(np.arange(-6, 7))[:, None] * [0, 0.4]
    footage, spots = sighted(kind, 16 + np.stack([offsets, -offsets]), 0.01)
    bright = (spots.track == 0) ^ (spots.frame > 6)
    spots.measured[:, 2] += bright
    track = relinked(footage, kind, spots).spots.track
    assert len(set(track[bright])) == len(set(track[~bright])) == 1 and len(set(track)) == 2


@given(st.integers(0, 99))
def test_an_image_that_is_touched_up_equals_one_drawn_afresh(seed):
    random, kind = np.random.default_rng(seed), population(halo=[0.05, -0.02, 0.01])
    frame, frames = random.integers(3, size=40), np.zeros((3, 32, 32))
    spots = Spots.guessed(kind, frame, frame, 1 + 0 * frame, random.uniform(-1, 32, (40, 2)))
    used, moved = Footage.of(frames, 1.0), spots.values + (np.arange(40) < 4)[:, None] * 0.2
    Light(used, spots.rows(slice(36)), kind.halo).image()
    later = spots._replace(values=moved).rows(slice(2, None))
    images = (Light(own, later, kind.halo).image() for own in (used, Footage.of(frames, 1.0)))
    np.testing.assert_allclose(*images, atol=1e-4)

"""The smoother's arithmetic, against plain Gaussian formulas, SciPy and the filter's own model."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage, special, stats

import tiemb_jax as tj
from tests.smoother.spans import WALK, model_of, prior_of, sighted, span_of, states_at
from tiemb_jax._learning.motion import MODES, refitted_motion, simplest_motion, with_motion
from tiemb_jax._maths.programs import Program
from tiemb_jax._maths.small import eliminated
from tiemb_jax._models.validate import checked
from tiemb_jax._smoother.chains import smoothed
from tiemb_jax._smoother.drawing import draw, images
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.propose import peaks
from tiemb_jax._smoother.residuals import residual
from tiemb_jax._smoother.rounds import best_tracks
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import covariance_of, in_general_form, peaks_of, traits_of
from tiemb_jax._smoother.tables import measured
from tiemb_jax._smoother.update import updated


def dense(prior, steps, places, error):
    """The log density of places [frames, 2] and the posterior, from F and Q of each step."""
    size, count = len(prior.newborn[0]), len(places)
    weights = [np.eye(size, size * count)]
    for number, (transition, _) in enumerate(steps, 1):
        weights.append(transition @ weights[-1] + np.eye(size, size * count, size * number))
    weights = np.vstack(weights)
    noises = np.diag(prior.newborn[1]), *(noise for _, noise in steps)
    covariance = weights @ linalg.block_diag(*noises) @ weights.T
    seen = np.kron(np.eye(count), np.eye(size)[prior.entries])
    mean = weights[:, :size] @ seen[:2, :size].T @ places[0]
    total = seen @ covariance @ seen.T + error * np.eye(2 * count)
    gain = np.linalg.solve(total, seen @ covariance).T
    density = stats.multivariate_normal(seen @ mean, total).logpdf(places.ravel())
    spread = np.diag(covariance - gain @ seen @ covariance)
    return density, mean + gain @ (places.ravel() - seen @ mean), spread


@given(st.integers(0, 99), st.integers(1, 3))
def test_elimination_solves_and_leaves_the_schur_complement(seed, count):
    root = np.random.default_rng(seed).normal(size=(5, 8)).astype(np.float32)
    matrix = root @ root.T
    rest, determinant = jax.jit(eliminated, static_argnums=1)(matrix, count)
    solution = np.linalg.solve(matrix[:count, :count], matrix[:count, count:])
    expected = np.vstack([solution, matrix[count:, count:] - matrix[count:, :count] @ solution])
    np.testing.assert_allclose(rest, expected, atol=1e-4)
    assert determinant == pytest.approx(np.linalg.det(matrix[:count, :count]), rel=1e-4)


@pytest.mark.parametrize("motion", [WALK, tj.ConstantVelocity(intensity=0.2)])
@given(seed=st.integers(0, 99))
def test_a_tracks_likelihood_and_states_are_those_of_one_large_gaussian(motion, seed):
    random, prior = np.random.default_rng(seed), prior_of(motion)
    # More frames than one call takes, and a second track that must not disturb the first.
    places, gaps = 16 + random.normal(size=(2, 19, 2)), random.uniform(0.3, 3, 19)
    span, states = sighted(prior, places, 0.2, gaps)
    tracks, own = smoothed(span, prior, states), slice(19)
    with jax.enable_x64(True):
        steps = [jax.device_get(prior.dynamics.motion.matrices(gap)) for gap in gaps[1:]]
    density, mean, spread = dense(prior, steps, places[0], 0.2)
    assert tracks.score[18] == pytest.approx(density, abs=0.01)
    np.testing.assert_allclose(tracks.posterior.score[own], density, atol=0.01)
    np.testing.assert_allclose(tracks.posterior.mean[own].ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(tracks.posterior.variance[own].ravel(), spread, rtol=1e-6)


def test_modes_come_near_to_the_sum_over_all_their_sequences():
    motion = tj.Switching(intensity=1.0, still=1e-3, shares=(1, 1, 0, 0), switching=0.2)
    prior, random = prior_of(motion), np.random.default_rng(0)
    places = 16 + np.cumsum(random.normal(size=(7, 2)) * np.c_[[0, 0, 0, 0, 1, 1, 1]], axis=0)
    span, states = sighted(prior, places[None], 0.02)
    tracks = smoothed(span, prior, states)
    with jax.enable_x64(True):
        switches, *matrices = jax.device_get(prior.dynamics.motion.modes(None))
    sequences = np.array(list(itertools.product((0, 1), repeat=6)))
    logs = np.log(switches[sequences[:, :-1], sequences[:, 1:]]).sum(axis=1) + np.log(0.5)
    logs += [
        dense(prior, [[m[k] for m in matrices] for k in own], places, 0.02)[0] for own in sequences
    ]
    np.testing.assert_allclose(tracks.posterior.score, special.logsumexp(logs), atol=0.3)
    np.testing.assert_allclose(
        tracks.posterior.modes[1:, 1], special.softmax(logs) @ sequences, atol=0.05
    )


@given(st.integers(0, 99), st.integers(1, 3))
def test_traits_give_back_the_covariance_that_they_were_made_from(seed, rank):
    root = np.random.default_rng(seed).normal(size=(rank, rank + 2))
    traits = traits_of(7.0, root @ root.T)
    np.testing.assert_allclose(covariance_of(traits, rank), root @ root.T, atol=1e-9)
    assert peaks_of(traits, rank) == pytest.approx(7)


def test_the_general_form_draws_the_spot_that_the_model_does():
    shape = {"width": [1.2, 2.0], "skew": [0.4], "flatness": 1.3, "halo": [0.05, -0.02, 0.01]}
    shape["amplitude"] = 100.0
    signal, prior = model_of(**shape).signal, prior_of(shape=(48, 40), **shape)
    span, zero = span_of(np.zeros((1, 48, 40))), np.zeros(1, int)
    light = images(span, prior, states_at(span, prior, zero, zero, np.array([[22.3, 18.6]])))
    y, x = np.indices((48, 40), np.float32)
    np.testing.assert_allclose(light[0], signal.mean_of(np.array([18.6, 22.3]), (x, y)), atol=0.15)


@pytest.mark.parametrize("shape", [(3, 200), (3, 40, 57), (2, 14, 20, 25)])
@pytest.mark.parametrize("width", [0.9, 1.5, 3.0])
def test_the_matched_filter_is_scipys_gaussian_with_unit_noise(shape, width):
    rank, frames = len(shape) - 1, np.random.default_rng(0).normal(size=shape)
    prior, span = (
        prior_of(tj.Brownian(intensity=1.0, dimensions=rank), shape[1:], width=width),
        span_of(frames),
    )
    none = states_at(span, prior, np.zeros(0, int), np.zeros(0, int), np.zeros((0, rank)))
    for scale in (1, 2):
        ours = residual(span, prior, none, scale)
        expected = ndimage.gaussian_filter(frames, (0, *[scale * width] * rank), mode="constant")
        expected *= (2 * np.pi**0.5 * scale * width) ** (rank / 2)
        # Near the border the filter has fewer cells, and the squares of its weights are Gaussian.
        widths = 0, *[scale * width / 2**0.5] * rank
        expected /= ndimage.gaussian_filter(np.ones(shape), widths, mode="constant") ** 0.5
        assert np.std(ours.host() - expected) < 0.25


def test_updated_states_reach_the_bound_of_cramer_and_rao_and_say_so():
    random, prior, frame = np.random.default_rng(0), prior_of(shape=(16, 16)), np.arange(400)
    y, x = np.ogrid[:16, :16]
    spot = 10 * np.exp(-((x - 7.3) ** 2 + (y - 8.1) ** 2) / 4.5)
    span = span_of(spot + random.normal(size=(400, 16, 16)))
    states = updated(span, prior, states_at(span, prior, frame, frame, np.full((400, 2), 8.0)), 6)
    states = updated(span, prior, states, 1)
    (places, errors), bound = measured(prior, states), 2 / (np.pi * 10**2)
    assert np.mean((places - [7.3, 8.1]) ** 2) == pytest.approx(bound, rel=0.15)
    assert np.mean(errors**2) == pytest.approx(bound, rel=0.1)
    assert peaks_of(states.measured, 2).mean() == pytest.approx(10, rel=0.02)
    assert states.ratio.mean() == pytest.approx(np.sum(spot**2) / 2, rel=0.1)


def test_two_that_overlap_are_placed_together_and_say_that_they_are_less_sure():
    random, prior, frame = np.random.default_rng(0), prior_of(shape=(16, 20)), np.arange(300)
    y, x = np.ogrid[:16, :20]
    # Brightness and width differ as the prior has it, since not knowing them is part of the error.
    deviations = np.sqrt(prior.traits.spread + prior.traits.flicker)[:2]
    bright, wide = np.exp(random.normal(0, deviations, (2, 300, 1, 1, 2))).transpose(4, 0, 1, 2, 3)
    squares = (x - np.reshape([8.2, 11.4], (2, 1, 1, 1))) ** 2 + (y - 8) ** 2
    spots = np.sum(10 * bright / wide * np.exp(-squares / (4.5 * wide**2)), axis=0)
    span = span_of(spots + random.normal(size=(300, 16, 20)))
    starts = [[8, 8]] * 300 + [[8, 12]] * 300
    states = states_at(span, prior, np.r_[frame, frame], np.arange(600), np.array(starts))
    places, errors = measured(prior, updated(span, prior, states, 8))
    away = places[:, 0] - np.repeat([8.2, 11.4], 300)
    assert np.mean((away / errors[:, 0]) ** 2) == pytest.approx(1, abs=0.25)
    assert errors[:, 0].mean() > 1.3 * errors[:, 1].mean()


@pytest.mark.parametrize("intensity", [0.01, 1.0])
def test_the_step_is_learnt_also_where_the_errors_are_far_larger(intensity):
    random = np.random.default_rng(0)
    prior = prior_of(tj.Switching(intensity=0.1, shares=(0, 1, 0, 0)))
    places = np.cumsum(random.normal(0, intensity**0.5, (300, 40, 2)), axis=1)
    span, states = sighted(prior, places + random.normal(0, 0.5, places.shape), 0.25)
    tracks, steps = smoothed(span, prior, states), []
    for _ in range(7):
        tracks = with_motion(tracks, refitted_motion(tracks))
        steps.append(tracks.prior.model.motion.intensity)
    assert steps[-2:] == pytest.approx([intensity] * 2, rel=0.12)


@pytest.mark.parametrize(("kind", "sums"), [("brownian", 1), ("constant-velocity", 2)])
def test_a_velocity_must_last_to_be_taken_for_constant(kind, sums):
    random = np.random.default_rng(0)
    prior, places = prior_of(tj.Switching(intensity=0.1)), random.normal(size=(30, 60, 2))
    for _ in range(sums):
        places = np.cumsum(0.5 * places, axis=1)
    # Errors that are overstated make any walk look smooth from one frame to the next.
    span, states = sighted(prior, places + random.normal(0, 0.3, places.shape), 0.3)
    assert simplest_motion(smoothed(span, prior, states), list(MODES)[:2])[1] == kind


@given(st.integers(0, 99))
def test_light_that_is_touched_up_equals_that_drawn_afresh(seed):
    random, prior = np.random.default_rng(seed), prior_of(halo=[0.05, -0.02, 0.01])
    frame, used = random.integers(3, size=40), span_of(np.zeros((3, 32, 32)))
    states = states_at(used, prior, frame, np.arange(40), random.uniform(-1, 32, (40, 2)))
    draw(used, prior, states.rows(np.arange(36)))
    moved = states._replace(values=states.values + (np.arange(40) < 4)[:, None] * 0.2)
    later = moved.rows(np.arange(2, 40))
    drawn = [images(own, prior, later) for own in (used, span_of(np.zeros((3, 32, 32))))]
    assert drawn[0].max() > 5
    np.testing.assert_allclose(*drawn, atol=1e-4)


def test_frames_of_another_size_and_other_spots_compile_nothing(monkeypatch):
    def tracked(shape, **signal):
        prior, y, x = prior_of(shape=shape[1:], **signal), *np.ogrid[: shape[1], : shape[2]]
        width = signal["width"]
        spots = sum(
            np.exp(-((x - a) ** 2 + (y - 14) ** 2) / (2 * width**2)) for a in (10, 10 + 5 * width)
        )
        span = span_of(10 * spots + np.random.default_rng(0).normal(size=shape))
        none = states_at(span, prior, np.zeros(0, int), np.zeros(0, int), np.zeros((0, 2)))
        return best_tracks(span, prior, peaks(span, prior, none)).states.last.sum()

    assert tracked((6, 32, 32), width=1.3) == 2
    monkeypatch.setattr(Program, "_loaded", lambda self, *_: pytest.fail(f"{self.name} compiled"))
    assert tracked((9, 150, 201), width=3.0, halo=[0.001, 0, 0], blinking=[0.1, 0.5]) == 2


def test_a_late_birth_has_the_odds_of_the_birth_rate_whatever_the_survival():
    def odds(rate, survival):
        model = model_of(tj.Brownian(intensity=0.3, survival=survival))
        model = dataclasses.replace(model, birth=tj.DataBirth(rate=rate, initial=2.0, speed=0.8))
        prior = Prior.of_spots(in_general_form(model), (32, 32))
        span, states = sighted(prior, np.full((1, 30, 2), 16.0), 0.3)
        return smoothed(span, prior, states.rows(states.frame == 29)).odds()[0]

    assert odds(0.5, 0.9) - odds(0.05, 0.999) == pytest.approx(np.log(10), abs=0.01)


def test_the_evidence_in_skewed_noise_is_that_of_its_own_density():
    model = checked(dataclasses.replace(model_of(amplitude=2.0), noise=tj.RiceNoise(sigma=1.0)))
    prior, frame = Prior(model, (32, 32), np.full(2, 1.5), 4.0), np.arange(8)
    y, x = np.ogrid[:32, :32]
    spot = 2 * np.exp(-((x - 15) ** 2 + (y - 16) ** 2) / 4.5)
    frames = stats.rice.rvs(spot, size=(8, 32, 32), random_state=0).astype(np.float32)
    span = Span(frames, np.ones((), np.float32), {}, None, np.zeros((8, 2)))
    states = states_at(span, prior, frame, frame, np.tile([16.0, 15], (8, 1)))
    states = updated(span, prior, states._replace(cavity_variance=1e-8 * states.cavity_variance), 1)
    exact = (stats.rice.logpdf(frames, spot) - stats.rayleigh.logpdf(frames)).sum(axis=(1, 2))
    np.testing.assert_allclose(states.ratio, exact, atol=0.01)

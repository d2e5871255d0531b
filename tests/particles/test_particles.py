"""The particle filters against exact posteriors on a grid, for targets on a line."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tiemb_jax._errors import InputError
from tiemb_jax._filter.state import Failure
from tiemb_jax._models.birth import BirthComponent, FixedBirth
from tiemb_jax._models.geometry import Sensors
from tiemb_jax._models.model import Model, as_arrays
from tiemb_jax._models.motion import Brownian
from tiemb_jax._models.noise import CustomNoise, GaussianNoise, RiceNoise
from tiemb_jax._models.settings import Filter
from tiemb_jax._models.signal import CustomSignal, GaussianSpot
from tiemb_jax._particles.step import (
    advance_particles,
    check_particles,
    empty_particles,
    grown_particles,
)
from tiemb_jax._pipeline.planning import make_plan

SENSORS = np.linspace(-3, 3, 7)
GRID = np.linspace(-8, 8, 321)
EDGE = 1.025
BOTH = pytest.mark.parametrize("method", ["gpp-mb", "lmb-gom"])
EACH = pytest.mark.parametrize("method", ["gpp-mb", "lmb-gom", "smc-t-iemb"])
compiled = jax.jit(advance_particles)


@pytest.fixture(autouse=True)
def strict():
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield


def line(method, births=(0, 0), precision="float32", **parts):
    """A model with births at -1 and 1, of the given probabilities."""
    components = tuple(
        BirthComponent(probability=p, mean=[x], variance=[1.0])
        for p, x in zip(births, (-1, 1), strict=True)
    )
    exact = {"existence": "exact", "trajectories": "alive"}
    model = Model(
        signal=GaussianSpot(amplitude=2.0, width=1.0),
        noise=RiceNoise(sigma=1.0),
        motion=Brownian(intensity=0.3, dimensions=1, survival=0.9, region=[[-9, EDGE]]),
        birth=FixedBirth(components=components),
        geometry=Sensors(positions=SENSORS[:, None]),
        filter=Filter(method=method, particles=10_000, precision=precision, **exact),
    )
    return as_arrays(dataclasses.replace(model, **parts))


def begin(model, run=0, shape=(7,)):
    return empty_particles(model, make_plan(model, shape), 4, run)


def step(model, state, frame):
    return jax.device_get(compiled(model, state, np.asarray(frame, model.filter.precision), None))


def spot(x):
    return 2 * np.exp(-((np.asarray(x)[..., None] - SENSORS) ** 2) / 2)


def likelihood(frame, signal):
    return np.exp(np.nansum(stats.rice.logpdf(frame, signal), axis=-1))


def gaussian(mean, variance=1.0):
    return stats.norm.pdf(GRID, mean, variance**0.5) * (GRID[1] - GRID[0])


def assert_matches(info, slot, mass):
    """`mass` is the existence times the probability of each point of the grid."""
    mean = np.average(GRID, weights=mass)
    assert info.existence[slot] == pytest.approx(mass.sum(), abs=0.02)
    assert info.mean[slot, 0, 0] == pytest.approx(mean, abs=0.05)
    variance = np.average((GRID - mean) ** 2, weights=mass)
    assert info.covariance[slot, 0, 0, 0] == pytest.approx(variance, rel=0.12)


@EACH
def test_one_target_follows_the_exact_posterior(method):
    frames = stats.rice.rvs(spot([-1, -0.5, 0, 0.4, 0.8, 0.9, 20]), random_state=1)
    frames[2, 2:4] = frames[4] = np.nan
    state, mass = begin(line(method)), 0.3 * gaussian(-1)
    for k, frame in enumerate(frames):
        state, info = step(line(method, (0.3 * (k == 0), 0)), state, frame)
        present = mass * likelihood(frame, spot(GRID))
        mass = present / (present.sum() + (1 - mass.sum()) * likelihood(frame, 0))
        assert_matches(info, 0, mass)
        assert info.valid.tolist() == [True, False, False, False]
        assert (info.start[0], info.end[0], info.reported[0]) == (0, k, mass.sum() > 0.5)
        mass = (0.9 * (GRID < EDGE) * mass) @ gaussian(GRID[:, None], 0.3)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(info)} == {"bool", "int32", "float32"}


@BOTH
def test_two_overlapping_targets_have_the_exact_marginals(method):
    frame = stats.rice.rvs(spot(-0.5) + 0.5 * spot(0.5), random_state=2)
    first, second = np.append(0.4 * gaussian(-1), 0.6), np.append(0.7 * gaussian(1), 0.3)
    signals = spot(np.append(GRID, np.inf))
    joint = np.outer(first, second) * likelihood(frame, signals[:, None] + signals)
    model = line(method, (0.4, 0.7))
    _, info = step(model, begin(model), frame)
    for slot in (0, 1):
        assert_matches(info, slot, joint.sum(axis=1 - slot)[:-1] / joint.sum())


@EACH
def test_a_clear_target_is_born_against_long_odds(method):
    model = line(method, (1e-9, 0), noise=RiceNoise(sigma=0.2))
    _, info = step(model, begin(model), spot(-3) + 0.2)
    assert (info.reported[0], info.track[0]) == (True, 0)
    assert info.mean[0, 0, 0] == pytest.approx(-3, abs=0.2)


@EACH
def test_a_frame_that_cannot_be_weighed_ends_the_labels_and_not_the_run(method):
    model = line(method, (0.5, 0.5))
    state, info = step(model, begin(model), np.full(7, np.inf))
    assert info.failure.tolist() == [Failure.UPDATE] * 2 + [Failure.NONE] * 2
    assert not info.valid.any()
    _, info = step(model, state, spot(-1) + spot(1) + 0.5)
    assert info.track.tolist() == [0, 1, -1, -1]
    assert not info.failure.any()


def test_draws_depend_on_the_seed_and_run_but_not_on_the_capacity():
    model, frame = line("lmb-gom", (0.6, 0.6)), np.full(7, np.nan)
    state, first = step(model, begin(model), frame)
    reseeded = dataclasses.replace(model, filter=dataclasses.replace(model.filter, seed=1))
    for other in (begin(model, run=1), begin(reseeded)):
        assert step(model, other, frame)[1].mean[0] != first.mean[0]
    _, small = step(model, state, frame)
    state, large = step(model, grown_particles(model, state, 5), frame)
    np.testing.assert_allclose(large.mean[:4], small.mean, atol=1e-5)
    assert step(model, state, frame)[1].slots_needed == 6


def test_a_constant_amplitude_in_the_state_is_learnt_without_collapsing():
    signal = GaussianSpot(amplitude=2.0, width=1.0, amplitude_spread=1.0)
    settings = Filter(method="gpp-mb", particles=300, precision="float64")
    parts = {"signal": signal, "noise": GaussianNoise(sigma=0.5), "filter": settings}
    state, frames = begin(line("gpp-mb", **parts)), 40
    for k in range(frames):
        state, info = step(line("gpp-mb", (0.5 * (k == 0), 0), **parts), state, 1.5 * spot(-1))
    deviation = 0.5 / np.sqrt(frames * np.sum((spot(-1) / 2) ** 2))
    assert info.mean.dtype == np.float64
    assert info.mean[0, 0, 1] == pytest.approx(3, abs=0.15)
    assert info.covariance[0, 0, 1, 1] ** 0.5 == pytest.approx(deviation, rel=0.5)


def pairs(density):
    """Sensors that give two values each, and a signal that is undefined above 6."""
    signal = CustomSignal(mean=lambda _, x, c: jnp.full((7, 2), x[0] + 0 * jnp.log(6 - x[0])))
    noise = CustomNoise(mean=lambda _, h: h, covariance=lambda _, r: 1 + 0 * r, density=density)
    components = tuple(BirthComponent(probability=0.5, mean=[x], variance=[1]) for x in (0, 6))
    settings = Filter(method="lmb-gom", particles=10_000, solver="dense")
    birth = FixedBirth(components=components)
    model = line("lmb-gom", signal=signal, noise=noise, birth=birth, filter=settings)
    return model, begin(model, shape=(7, 2))


def test_own_functions_are_served_and_a_signal_that_fails_ends_only_its_label():
    model, state = pairs(lambda _, z, h, r: -((z - h) ** 2).sum(axis=-1) / 2)
    check_particles(model, state.plan)
    frame = np.ones((7, 2))
    frame[2:, 0] = np.nan
    _, info = step(model, state, frame)
    assert info.failure[:2].tolist() == [Failure.NONE, Failure.SIGNAL]
    present = gaussian(0) * np.exp(-2 * (1 - GRID) ** 2)
    assert_matches(info, 0, present / (present.sum() + np.exp(-2)))


def test_models_that_cannot_be_served_are_refused():
    model, state = pairs(None)
    with pytest.raises(InputError, match="cellwise"):
        check_particles(dataclasses.replace(model, filter=Filter(method="smc-t-iemb")), state.plan)
    for density, message in ((None, "need the noise's"), (lambda _, z, h, r: z.sum(), "shape")):
        model, state = pairs(density)
        with pytest.raises(InputError, match=message):
            check_particles(model, state.plan)

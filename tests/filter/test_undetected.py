"""The intensity of undetected targets, against what can be worked out by hand."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import stats

import tiemb_jax as tj
from tiemb_jax._filter.births.pieces import Pieces
from tiemb_jax._filter.births.ratios import likelihood_ratios
from tiemb_jax._filter.births.undetected import Lattice, predicted, returned
from tiemb_jax._models.footprint import nothing
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.planning import make_plan, with_bank

DIM = tj.Model(
    signal=tj.GaussianSpot(amplitude=0.8, width=1.5),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.ConstantVelocity(intensity=0.002, survival=0.98),
    birth=tj.DataBirth(rate=0.01, initial=2, speed=0.4),
)
SHAPE = 40, 48


def bank_of(changes, shape=SHAPE, gaps=None):
    model = checked(tj.changed(DIM, changes))
    return with_bank(model, make_plan(model, shape), gaps).bank


def test_only_dim_targets_get_a_bank_and_dimmer_ones_a_deeper_one():
    assert bank_of({"signal.amplitude": 4}) is bank_of({"birth.depth": 1}) is None
    assert bank_of({"signal.amplitude": 0.4}).depth > bank_of({}).depth
    assert bank_of({"signal.amplitude": 4, "birth.depth": 20}).depth == 20


def test_a_wait_between_nights_calls_for_more_velocities():
    straight, gaps = {"motion.intensity": 0, "birth.speed": 0.1}, np.r_[[1] * 8, 100, [1] * 7]
    assert bank_of(straight, gaps=gaps).speeds[0] > 4 * bank_of(straight).speeds[0]


def test_a_depth_beyond_the_limit_is_refused_and_one_that_nobody_gave_is_lowered():
    faint = {"motion.intensity": 0, "signal.amplitude": 0.3}
    with pytest.raises(tj.InputError, match=r"limit is 134,217,728.*--depth"):
        bank_of(faint | {"birth.depth": 128}, (1024, 1024))
    assert np.prod(bank_of(faint, (1024, 1024)).shape) <= 1 << 24


def moments(lattice, undetected, axis):
    """The mass, and the mean and variance of the place and of the velocity along an axis."""
    mass, own = np.asarray(undetected.mass, float), lattice.axes[axis]
    weights = mass.sum(axis=(2, 3) if axis == 0 else (0, 1)) / mass.sum()
    places, speeds = (
        np.asarray(own.places(undetected.origins[axis])),
        np.asarray(own.speeds)[:, None],
    )
    means = [(weights * values).sum() for values in (places, speeds)]
    return (
        mass.sum(),
        means,
        [(weights * (v - m) ** 2).sum() for v, m in zip((places, speeds), means, strict=True)],
    )


@pytest.mark.parametrize("gaps", [[1.0] * 8, [0.5, 3.0, 0.5, 4.0]])
def test_a_returned_component_moves_and_fades_as_the_motion_says(gaps):
    model = checked(tj.changed(DIM, {"birth.rate": 1e-12, "birth.initial": 0}))
    state = tj.init(model, SHAPE)
    lattice, components = Lattice(model, state.plan), state.components
    mean, covariance, cross = (np.array(own) for own in components.trajectory)
    mean[0, 0], covariance[0, 0] = [20, 0.5, 22, -0.25], np.diag([1, 0.02, 1, 0.02])
    components = components._replace(
        trajectory=components.trajectory._make((mean, covariance, cross)),
        existence=components.existence._replace(alive=np.full(state.capacity, np.log(0.3), "f4")),
    )
    step = jax.jit(lambda old, gap: predicted(Lattice(model, state.plan), old, 1, gap))
    undetected = step(state.undetected, np.float32(1))
    undetected = jax.jit(functools.partial(returned, lattice))(
        undetected, components, np.arange(state.capacity) == 0
    )
    before = moments(lattice, undetected, 1)
    assert before[0] == pytest.approx(0.3, rel=1e-4)
    assert before[1] == pytest.approx([20, 0.5], abs=0.1)
    for gap in gaps:
        undetected = step(undetected, np.float32(gap))
    mass, (place, speed), (_, variance) = moments(lattice, undetected, 1)
    assert mass == pytest.approx(0.3 * 0.98**8, rel=1e-3)
    assert (place, speed) == pytest.approx(
        (before[1][0] + 8 * before[1][1], before[1][1]), abs=0.15
    )
    assert variance - before[2][1] == pytest.approx(8 * 0.002, rel=0.2)
    assert moments(lattice, undetected, 0)[1][0] == pytest.approx(20, abs=0.4)


@pytest.mark.parametrize(
    ("noise", "peak", "law"),
    [
        (tj.GaussianNoise(sigma=1.0), 0.8, stats.norm),
        (tj.RiceNoise(sigma=1.0), 1.5, stats.rice),
        (tj.RayleighNoise(), 1.0, lambda power: stats.rayleigh(scale=np.sqrt(1 + power))),
    ],
    ids=["gaussian", "rice", "rayleigh"],
)
def test_the_ratios_are_those_of_the_exact_density_and_ignore_what_is_missing(noise, peak, law):
    model = checked(dataclasses.replace(tj.changed(DIM, {"signal.amplitude": peak}), noise=noise))
    plan, (y, x) = make_plan(model, SHAPE), np.indices(SHAPE)
    frame = law(np.zeros(SHAPE)).rvs(random_state=0).astype("f4")
    frame[:, 36:] = np.nan

    @jax.jit
    def ratios(model, frame):
        return likelihood_ratios(
            model, plan, Pieces(model, plan).template(), nothing(model, plan.footprint), frame
        )

    logs = np.log(ratios(model, frame))
    for row, column in [(10, 12), (20.5, 15), (25.5, 20.5), (12, 35)]:
        spot = peak * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 4.5)
        exact = np.nansum(law(spot).logpdf(frame) - law(0 * spot).logpdf(frame))
        assert logs[int(2 * row), int(2 * column)] == pytest.approx(exact, abs=0.12)
    assert not logs[:, 86:].any()

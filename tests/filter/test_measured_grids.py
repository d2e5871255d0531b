"""Your own signals on grids whose axes are not the state's: range, rate and angle."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import tiemb_jax as tj
from tests.filter.test_open_models import CAUSAL, SPOTS, gaussian, plan_of
from tests.scenes import error_share


def range_and_rate(_, state):
    distance = jnp.hypot(state[0], state[2])
    return distance, (state[0] * state[1] + state[2] * state[3]) / distance


def echo(centre, state, coordinates):
    (distance, rate), (ranges, rates) = centre(None, state), coordinates
    return 6 * jnp.exp(-((ranges - distance) ** 2 + ((rates - rate) / 0.1) ** 2) / (2 * 1.2**2))


def cartesian_echo(_, state, coordinates):
    return echo(range_and_rate, state, coordinates)


def radial_echo(_, state, coordinates):
    return echo(lambda _, x: x, state, coordinates)


RANGE_DOPPLER = tj.Grid(cells=(64, 32), spacing=[1, 0.1], first_centre=[40, -1.6])


def straight(starts, velocities, steps=25):
    frame, columns = np.tile(np.arange(steps), len(starts)), {}
    for axis, start, velocity in zip(
        "xy", np.transpose(starts), np.transpose(velocities), strict=False
    ):
        columns[f"v{axis}"] = np.repeat(velocity, steps)
        columns[axis] = np.repeat(start, steps) + frame * columns[f"v{axis}"]
    return tj.Tracks({"track": np.repeat(np.arange(len(starts)), steps), "frame": frame} | columns)


@pytest.mark.parametrize("centre", [None, range_and_rate], ids=["found", "stated"])
def test_a_window_follows_a_cartesian_state_on_a_range_doppler_grid(centre):
    birth = tj.BirthComponent(probability=1e-4, mean=[40, 0.5, 30, 0.5], variance=[1, 0.01] * 2)
    model = tj.Model(
        geometry=RANGE_DOPPLER,
        signal=tj.CustomSignal(mean=cartesian_echo, centre=centre),
        noise=tj.GaussianNoise(sigma=1.0),
        motion=tj.ConstantVelocity(intensity=1e-4),
        birth=tj.FixedBirth(components=(birth,)),
        filter=tj.Filter(window=9),
    )
    truth = straight([(40.5, 30)], [(0.55, 0.45)])
    tracks = tj.track(tj.simulate(model, truth), model)
    assert (tracks.count, len(tracks), plan_of(model).window) == (1, 25, (9, 9))
    np.testing.assert_allclose(*(np.hypot(t["x"], t["y"]) for t in (tracks, truth)), atol=0.4)


RADIAL = tj.Model(
    geometry=RANGE_DOPPLER,
    signal=tj.CustomSignal(mean=radial_echo),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.ConstantVelocity(intensity=1e-4, dimensions=1),
    birth=tj.DataBirth(rate=0.05, speed=0.7),
    filter=CAUSAL,
)


@pytest.mark.slow
def test_births_are_found_at_any_velocity_that_h_reads():
    truth = straight([(50,), (95,), (70,)], [(1.1,), (-0.9,), (0.0,)])
    tracks = tj.track(tj.simulate(RADIAL, truth), RADIAL)
    assert (tracks.count, plan_of(RADIAL).lattice) == (3, None)
    assert error_share(truth, tracks) < 0.1
    with pytest.warns(tj.TrackingWarning, match="depends on vx.*Set birth.speed"):
        plan_of(dataclasses.replace(RADIAL, birth=tj.DataBirth(rate=0.05)))


@pytest.mark.slow
def test_a_folding_rate_needs_a_centre_and_is_then_followed_unfolded():
    folding = tj.changed(
        RADIAL, {"grid.wrap": [False, True], "birth.mean": [0, 1.7], "birth.speed": 0.3}
    )
    with pytest.raises(tj.InputError, match="`centre`"):
        plan_of(folding)
    model = dataclasses.replace(
        folding, signal=tj.CustomSignal(mean=radial_echo, centre=lambda _, x: x)
    )
    truth = straight([(45,)], [(1.9,)])
    frames = tj.simulate(model, truth)
    assert np.unravel_index(frames[0].argmax(), (32, 64))[0] in (2, 3, 4)
    np.testing.assert_allclose(tj.track(frames, model)["vx"], np.full(25, 1.9), atol=0.05)


def test_a_wrong_centre_is_refused():
    signal = tj.CustomSignal(mean=gaussian, parameters=4.0, centre=lambda _, state: state[::-1])
    with pytest.raises(tj.InputError, match="does not lie around its `centre`"):
        plan_of(dataclasses.replace(SPOTS, signal=signal))


@pytest.mark.slow
def test_a_signal_whose_shape_depends_on_the_velocity_is_searched_on_a_lattice():
    def chirp(_, state, coordinates):
        offset = coordinates[0] - state[0]
        return 5 * jnp.exp(-(offset**2) / 18) * jnp.sin(state[1] * offset)

    model = dataclasses.replace(
        RADIAL, geometry=tj.Grid(cells=(120,)), signal=tj.CustomSignal(mean=chirp)
    )
    truth = straight([(20,), (100,)], [(1.2,), (-0.8,)])
    tracks = tj.track(tj.simulate(model, truth), model)
    assert min(plan_of(model).lattice) > 5
    assert tracks.count == 2
    assert error_share(truth, tracks) < 0.2


@tj.part
class Polar(tj.Geometry):
    rank, shape, periodic = 2, (24, 60), (False, True)

    def position(self, row, column):
        distance, angle = 10 + row.astype("f4"), column.astype("f4") * (2 * np.pi / 60)
        return distance * jnp.sin(angle), distance * jnp.cos(angle)

    def cell(self, position):
        return jnp.stack([jnp.hypot(*position) - 10, jnp.arctan2(*position) * (60 / 2 / np.pi)])


@pytest.mark.slow
def test_your_own_polar_geometry_is_followed_across_its_seam():
    def beam(_, state, coordinates):
        x, y = coordinates
        turn = jnp.arctan2(x * state[2] - y * state[0], x * state[0] + y * state[2]) / 0.12
        return 5 * jnp.exp(-((jnp.hypot(x, y) - jnp.hypot(state[0], state[2])) ** 2 + turn**2) / 2)

    model = dataclasses.replace(
        RADIAL,
        geometry=Polar(),
        signal=tj.CustomSignal(mean=beam),
        motion=tj.ConstantVelocity(intensity=1e-3),
    )
    truth = straight([(-10, 20), (20, -5)], [(0.8, 0), (0, 0.5)])
    tracks = tj.track(tj.simulate(model, truth), model)
    assert (tracks.count, plan_of(model).windowed, plan_of(model).lattice) == (2, True, None)
    assert error_share(truth, tracks) < 0.2

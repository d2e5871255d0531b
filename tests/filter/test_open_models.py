"""Parts that users write get all that the built-in ones do."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiemb_jax as tj
from tests.scenes import assert_same_table, error_share, walkers
from tiemb_jax._models.validate import checked
from tiemb_jax._tracking.planning import make_plan
from tiemb_jax._tracking.tables import Tables

SPOTS = tj.Model(
    geometry=tj.Grid(cells=(48, 40)),
    signal=tj.GaussianSpot(amplitude=4.0, width=1.5),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.Brownian(intensity=0.05),
    birth=tj.DataBirth(rate=0.02),
    filter=tj.Filter(capacity=16),
)
CAUSAL = tj.Filter(capacity=16, smooth=False)


def plan_of(model):
    model = checked(model)
    return make_plan(model, model.geometry.shape)


def gaussian(peak, state, coordinates):
    x, y = coordinates
    return peak * jnp.exp(-((x - state[0]) ** 2 + (y - state[1]) ** 2) / (2 * 1.5**2))


def test_the_filter_never_asks_for_the_class_of_a_part():
    files = list((Path(tj.__file__).parent / "_filter").rglob("*.py"))
    asking = [
        f.name for f in files if re.search(r"isinstance|issubclass|\btype\(", f.read_text("utf-8"))
    ]
    assert len(files) > 10
    assert asking == []


@tj.part
class Pixels(tj.Geometry):
    columns: int = dataclasses.field(metadata={"static": True})
    rank = 2

    @property
    def shape(self):
        return 40, self.columns

    def position(self, row, column):
        return column.astype("f4"), row.astype("f4")

    def cell(self, position):
        return position[::-1]


@tj.part
class Spot(tj.Signal):
    peak: float

    def reads(self, names):
        return "x", "y"

    def mean_of(self, state, coordinates):
        return gaussian(self.peak, state, coordinates)


@tj.part
class White(tj.Noise):
    sigma: float
    spike_level = 4.5

    def mean_of(self, signal):
        return signal

    def covariance_of(self, spread):
        return self.sigma**2 + 0 * spread


@tj.part
class Walk(tj.Motion):
    intensity: float
    state_names = ("x", "y")

    def mean_after(self, state, elapsed):
        return state

    def covariance_after(self, state, elapsed):
        return self.intensity * elapsed * jnp.eye(2)


@tj.part
class LeftOf(tj.Birth):
    edge: float

    def poisson(self):
        return tj.DataBirth(rate=0.02)

    def relative_density(self, state):
        return jnp.where(state[0] < self.edge, 1.0, 0.0)


OWN = tj.Model(
    geometry=Pixels(columns=48),
    signal=Spot(peak=4.0),
    noise=White(sigma=1.0),
    motion=Walk(intensity=0.05),
    birth=LeftOf(edge=100.0),
    filter=SPOTS.filter,
)


@pytest.fixture(scope="module")
def scene():
    truth = walkers([(8, 9), (20, 20), (22.5, 21), (40, 30)], 40, 0.2, first=[0, 0, 9, 4])
    frames = tj.simulate(SPOTS, truth)
    frames[:, 5, 30] += 100
    return truth, frames


def test_five_parts_of_your_own_give_the_smoothed_and_despiked_tracks_of_ours(scene):
    ours, own = (tj.track(scene[1], model) for model in (SPOTS, OWN))
    assert (own.count, len(own)) == (4, len(ours))
    for name in ("frame", "x", "y", "sigma_x"):
        np.testing.assert_allclose(own[name], ours[name], atol=0.05)  # σ is 0.15.
    plan = plan_of(OWN)
    assert (plan.window, plan.lattice) == (plan_of(SPOTS).window, None)


def test_your_own_birth_density_says_where_tracks_can_start(scene):
    tracks = tj.track(scene[1], dataclasses.replace(OWN, birth=LeftOf(edge=30.0)))
    assert (tracks.count, tracks["x"].max() < 30) == (3, True)
    world = dataclasses.replace(OWN, birth=LeftOf(edge=10.0))
    truth = tj.draw_truth(world, 2000)
    births = truth["x"][np.unique(truth["track"], return_index=True)[1]]
    assert len(births) > 2
    assert births.max() < 10


@pytest.mark.slow
def test_the_gradient_reaches_your_own_parts(scene):
    model = tj.changed(OWN, {"filter.repeats": 0, "filter.neighbours": 1, "filter.lscan": 1})
    frames, state = scene[1][:5, ::1].copy(), tj.init(model)
    frames[:, 5, 30] = 0
    slopes = jax.jit(jax.value_and_grad(lambda m: tj.log_likelihood(m, frames, state=state)))
    gradient = slopes(model)[1]
    for key, step in (("signal.peak", 0.05), ("noise.sigma", 0.01)):
        section, name = key.split(".")
        value = getattr(getattr(model, section), name)
        up, down = (slopes(tj.changed(model, {key: value + s}))[0] for s in (step, -step))
        found = getattr(getattr(gradient, section), name)
        assert found == pytest.approx(float(up - down) / (2 * step), rel=0.05, abs=0.05)


def test_a_part_that_is_no_pytree_or_holds_a_word_is_told_what_to_do():
    class Plain(tj.Birth):
        pass

    with pytest.raises(tj.InputError, match=r"Decorate the class with `tiemb_jax.part`"):
        tj.init(dataclasses.replace(SPOTS, birth=Plain()))
    with pytest.raises(tj.InputError, match=r"signal.peak is not a number.*static"):
        tj.init(dataclasses.replace(SPOTS, signal=Spot(peak="high")))


def test_the_entries_that_h_reads_and_a_gain_among_them_are_found():
    def spot(_, state, coordinates):
        return state[3] * gaussian(1.0, state[::2], coordinates)

    names = ("x", "vx", "y", "a")
    model = dataclasses.replace(
        SPOTS,
        signal=tj.CustomSignal(mean=spot),
        motion=tj.LinearMotion(transition=np.eye(4), noise=0.01 * np.eye(4), names=names),
        birth=tj.DataBirth(rate=0.1, mean=[0, 0, 0, 5], variance=[1, 1, 1, 4]),
    )
    plan = plan_of(model)
    assert (plan.footprint.entries, plan.footprint.gain, plan.lattice) == ((0, 2, 3), 3, None)


def test_an_h_that_uses_an_array_of_the_whole_frame_gets_no_window():
    signal = tj.CustomSignal(mean=gaussian, parameters=np.full((40, 48), 4.0))
    model = dataclasses.replace(SPOTS, signal=signal)
    assert not plan_of(model).windowed
    with pytest.raises(tj.InputError, match="part of a frame"):
        plan_of(tj.changed(model, {"filter.window": 9}))


def test_a_complex_h_is_refused():
    signal = tj.CustomSignal(mean=gaussian, parameters=4j)
    with pytest.raises(tj.InputError, match="h is complex"):
        tj.track(np.zeros((3, 40, 48)), dataclasses.replace(SPOTS, signal=signal))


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


def test_births_are_found_at_any_velocity_that_h_reads():
    truth = straight([(50,), (95,), (70,)], [(1.1,), (-0.9,), (0.0,)])
    tracks = tj.track(tj.simulate(RADIAL, truth), RADIAL)
    assert (tracks.count, plan_of(RADIAL).lattice) == (3, None)
    assert error_share(truth, tracks) < 0.1
    with pytest.warns(tj.TrackingWarning, match="depends on vx.*Set birth.speed"):
        plan_of(dataclasses.replace(RADIAL, birth=tj.DataBirth(rate=0.05)))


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


def two_lobes(step):
    y, x = np.mgrid[-8:8.01:step, -8:8.01:step]
    return sum(np.exp(-((x - side) ** 2 + (y - side) ** 2) / (2 * 1.2**2)) for side in (-2, 2))


def test_a_table_gives_one_track_for_a_spot_of_two_lobes(tmp_path):
    import tifffile

    tifffile.imwrite(tmp_path / "spot.tif", (1000 * two_lobes(0.5)).astype(np.uint16))
    changes = {
        "signal.shape": "table",
        "signal.table": str(tmp_path / "spot.tif"),
        "signal.spacing": 0.5,
    }
    tj.save_model(tj.changed(SPOTS, changes | {"filter.smooth": False}), tmp_path / "model.toml")
    model, truth = tj.load_model(tmp_path / "model.toml"), walkers([(12, 12), (30, 25)], 20, 0.2)
    y, x, frames = *np.mgrid[:40, :48], np.random.default_rng(0).normal(size=(20, 40, 48))
    for frame, *place in zip(truth["frame"], truth["x"], truth["y"], strict=True):
        for side in (-2, 2):
            frames[frame] += 4 * np.exp(
                -((x - place[0] - side) ** 2 + (y - place[1] - side) ** 2) / 2.88
            )
    tracks = tj.track(frames, model)
    assert (tracks.count, plan_of(model).windowed, plan_of(model).lattice) == (2, True, None)
    assert error_share(truth, tracks) < 0.12


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"signal.table": two_lobes(1) + 1}, "Subtract its background"),
        ({"signal.table": -two_lobes(1)}, "turn its sign"),
        ({"signal.table": [0, 1, 0]}, "has 1 axes, but the motion has 2"),
        ({"grid.spacing": [0.1, 0.1]}, "Set signal.spacing"),
    ],
)
def test_a_table_that_would_mislead_is_refused(changes, words):
    model = dataclasses.replace(SPOTS, signal=tj.TabulatedSpot(amplitude=4.0, table=two_lobes(1)))
    with pytest.raises(tj.InputError, match=words):
        tj.init(tj.changed(model, changes))


def test_a_job_with_your_own_parts_resumes_from_its_checkpoint(tmp_path, monkeypatch, caplog):
    frames = tj.simulate(SPOTS, walkers([(8, 9), (30, 20)], 200, 0.1))
    expected, add = tj.track(frames, OWN), Tables.add

    def crash(self, *arguments):
        if self.frames:
            raise MemoryError
        add(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(Tables, "add", crash)
        tj.track(frames, OWN, checkpoint=tmp_path / "job")
    with pytest.raises(tj.InputError, match="different model"):
        tj.track(frames, tj.changed(OWN, {"signal.peak": 5}), checkpoint=tmp_path / "job")
    with caplog.at_level("INFO", "tiemb_jax"):
        assert_same_table(tj.track(frames, OWN, checkpoint=tmp_path / "job"), expected)
    assert "Resuming after 128 frames" in caplog.text
    assert not (tmp_path / "job").exists()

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
from tiemb_jax._pipeline.planning import make_plan
from tiemb_jax._pipeline.tables import Tables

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

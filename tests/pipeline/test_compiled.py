"""What is compiled, how often, and for which devices."""

import contextlib
import os
import re
import subprocess
import sys
import threading
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import tiemb_jax as tj
from benchmarks import lanes
from benchmarks.movies import noisy, spot_movie
from benchmarks.radar import scenes
from tests.scenes import STEPS, line_frames, line_model, line_truth
from tiemb_jax._maths.programs import COMPILING, FOR_PAGES, program, stored
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.drivers import one_frame, scan_runs
from tiemb_jax._studies.simulator import Simulator, draw_frames


@contextlib.contextmanager
def compilations():
    """A list of each program that is lowered, whether or not the disk has it already."""
    seen = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def finish_compiling():
    for thread in threading.enumerate():
        if thread.name == COMPILING:
            thread.join()


def every_job(model, steps, runs, seed):
    frames = tj.simulate(model, line_truth(), steps=steps, seed=seed, run=runs)
    tj.track(frames, model)
    tj.track(np.stack([frames] * runs), model, axes="RTS")
    tj.montecarlo(model, line_truth(), runs=runs, steps=steps, seed=seed)
    state = tj.init(model)
    for frame in frames[:3]:
        state, _ = tj.step(model, state, frame)


def test_new_values_lengths_and_numbers_of_runs_compile_nothing():
    every_job(line_model(), STEPS, 2, 0)
    changes = {"signal.amplitude": 6, "signal.width": 1, "noise.sigma": 0.9, "motion.period": 2}
    changes |= {"birth.components.0.mean": [3, 0], "filter.prune_threshold": 0.02}
    with compilations() as seen:
        every_job(tj.changed(line_model(), changes), 150, 9, 1)
        assert seen == []
        jax.jit(lambda x: x + 1)(1.0)
        assert len(seen) == 1


SPOTS = tj.Model(
    signal=tj.GaussianSpot(amplitude=8.0, width=1.8),
    noise=tj.GaussianNoise(sigma=1.0),
    motion=tj.Brownian(intensity=0.2),
    birth=tj.DataBirth(rate=0.1),
)


def spots(shape, count, width=1.8):
    signal, truth = spot_movie(shape=shape, count=count, width=width, peak=8, step=0.45)
    return noisy(signal) - 10, truth


def test_another_size_of_frame_width_or_crowd_compiles_no_step():
    tj.track(spots((12, 64, 64), 3)[0], SPOTS)
    frames, truth = spots((12, 90, 120), 30, 2.1)
    with compilations() as seen:
        tracks = tj.track(frames, tj.changed(SPOTS, {"signal.width": 2.1, "birth.rate": 0.4}))
    assert [own for own in seen if re.search("scan_runs|frame_back", own["fun_name"])] == []
    assert tj.score(truth, tracks, cutoff=2).total ** 2 / len(truth) < 0.4


def test_frames_that_are_filled_up_give_the_tracks_of_their_own_size():
    """Some spots lie across the far edges, and a hot cell is on each."""
    frames = spots((12, 64, 64), 14)[0][:, :44, :50].copy()
    frames[:, -1, 7] = frames[:, 9, -1] = 40
    model = tj.changed(SPOTS, {"filter.capacity": 128})
    padded, own = tj.track(frames, model), tj.track(frames[None], model, axes="RTYX")
    assert len(padded) == len(own) > 50
    assert (padded["y"] > 40).any() or (padded["x"] > 46).any()
    for name in ("x", "y", "existence"):
        np.testing.assert_allclose(np.sort(padded[name]), np.sort(own[name]), atol=0.01)


def test_more_slots_are_compiled_before_they_are_needed():
    model = tj.changed(line_model(), {"filter.capacity": 2, "filter.lscan": 2})
    state = tj.init(model)
    for frame in line_frames(0):
        state, info = tj.step(model, state, frame)
        if info.slots_needed == 2:
            break
    assert state.capacity == 2
    for thread in set(threading.enumerate()):
        if thread.name == COMPILING:
            thread.join()
    with compilations() as seen:
        for frame in line_frames(0)[int(state.frame) :]:
            state, _ = tj.step(model, state, frame)
    assert state.capacity > 2 and seen == []


def operations(jaxpr):
    inner = (own for equation in jaxpr.eqns for own in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(operations, inner))


@pytest.mark.parametrize(
    ("model", "shape", "budget"),
    [(tj.crossing_model(), (12, 12), 4000), (SPOTS, (64, 64), 5800), (SPOTS, (512, 512), 7600)],
    ids=["the paper", "spots", "a wide scene"],
)
def test_the_traced_step_stays_within_its_budget(model, shape, budget):
    """Compiling takes about as long as the step has operations."""
    traced = jax.make_jaxpr(tj.step)(checked(model), tj.init(model, shape), np.ones(shape, "f4"))
    assert budget / 2 < operations(traced.jaxpr) < budget


@pytest.mark.slow
def test_a_kept_program_is_not_traced_again(tmp_path):
    script = (
        "import pathlib, sys, jax, numpy; from tiemb_jax._maths import programs\n"
        "programs.keep_in(pathlib.Path(sys.argv[1]))\n"
        "def root(a): print('traced'); return jax.lax.linalg.cholesky(a)\n"
        "print(programs.program()(root)(4 * numpy.eye(9, dtype='f4')).sum())"
    )

    def run():
        words = [sys.executable, "-c", script, tmp_path]
        return subprocess.run(words, capture_output=True, text=True, check=True).stdout.split()

    assert run() == ["traced", "18.0"]
    assert run() == ["18.0"]
    (kept,) = (path for path in tmp_path.glob("*/*") if path.is_file() and not path.suffix)
    kept.write_bytes(b"cut short")
    assert run() == ["traced", "18.0"]
    assert run()[-1] == "18.0"


@pytest.mark.slow
def test_most_lanes_of_an_accelerator_do_useful_work():
    assert lanes.counted(64)["useful share"] > 0.6


@pytest.mark.slow
def test_several_devices_give_the_runs_of_one(tmp_path, cases):
    script = (
        "import sys, jax, numpy, tiemb_jax; from tests.scenes import line_model, line_truth\n"
        "assert jax.device_count() == 3\n"
        "numpy.save(sys.argv[1], tiemb_jax.montecarlo(line_model(), line_truth(), runs=29).costs)"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "costs.npy"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"},
        cwd=cases.parents[1],
        check=True,
    )
    expected = tj.montecarlo(line_model(), line_truth(), runs=29).costs
    np.testing.assert_allclose(np.load(tmp_path / "costs.npy"), expected, atol=1e-4)


def batch_of(model, frames):
    """The arguments of `scan_runs`, for frames [runs, steps, ...]."""
    states = jax.tree.map(lambda leaf: np.stack([leaf] * len(frames)), tj.init(model))
    counts = np.full(len(frames), frames.shape[1], np.int32)
    return checked(model), states, frames.astype(np.float32), counts, None, (None,)


def test_the_form_for_accelerators_gives_the_same_states():
    frames = np.array([line_frames(seed) for seed in range(2)])
    _, infos = jax.device_get(scan_runs(*batch_of(line_model(), frames), "gpu"))
    for run in range(2):
        online = tj.track(frames[run], line_model(), table="online")
        now = online[online["at"] == online["frame"]]
        found = infos.mean[:, run][infos.reported[:, run]][:, 0, 0]
        assert len(found) > STEPS
        np.testing.assert_allclose(np.sort(found), np.sort(now["x"]), atol=1e-4)


def assert_fit_for_cuda(function, *arguments, products=True):
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert all(
        name.startswith(("cu", "Sharding")) for name in re.findall(r"custom_call @(\w+)", text)
    )
    assert "callback" not in text
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert lines or not products
    assert [line for line in lines if "HIGHEST" not in line] == []


@pytest.mark.parametrize(
    "changes",
    [
        {"filter.solver": "dense"},
        {"birth.rate": 0.05, "grid.cells": (40, 40)},
        {"filter.method": "gpp-mb"},
    ],
    ids=["dense", "windows and births from the data", "particles"],
)
def test_the_step_lowers_for_cuda(changes):
    model = checked(tj.changed(tj.crossing_model(), changes))
    frame = np.ones(model.geometry.shape, np.float32)
    step = jax.jit(lambda z: jax.tree.leaves(one_frame(model, tj.init(model), z, None, "gpu")))
    assert_fit_for_cuda(step, frame)


def test_a_batch_lowers_for_cuda():
    model, states, frames, *rest = batch_of(tj.crossing_model(), np.ones((4, 8, 12, 12)))
    batch = jax.jit(lambda z: jax.tree.leaves(scan_runs(model, states, z, *rest, "gpu")))
    assert_fit_for_cuda(batch, frames)


@pytest.mark.parametrize(("backend", "kept"), [("cpu", True), ("gpu", False)])
def test_only_a_cpu_is_asked_to_keep_barriers(backend, kept, monkeypatch):
    """XLA for CUDA fails on one with "Unsupported instruction opcode: opt-barrier"."""
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    compiled = program(options=FOR_PAGES)(lambda x: stored(x + 1) * 2).compiled(np.ones(4, "f4"))
    assert ("opt-barrier" in compiled.as_text()) == kept


class Device(NamedTuple):
    platform: str


def test_the_simulator_lowers_for_cuda():
    simulator = Simulator(checked(tj.crossing_model()), 0)
    clock = simulator.seed, np.arange(8, dtype=np.uint32)
    by_run = np.arange(4, dtype=np.uint32), np.ones((4, 8, 8, 2), "f4"), np.ones((4, 8, 8), bool)
    draw = jax.jit(
        lambda r: draw_frames(simulator.model, clock, r, simulator.plan, (Device("gpu"),))
    )
    assert_fit_for_cuda(draw, by_run, products=False)


@pytest.mark.slow
@pytest.mark.parametrize("peaks", [(8, -6), (1.5, -0.9)], ids=["bright", "dim"])
def test_a_second_recording_with_no_model_compiles_nothing(peaks):
    def tracked(shape, **spots):
        frames, truth = spot_movie(2, shape=shape, count=5, **spots)
        assert tj.track(noisy(frames, slope=9)).count == truth.count

    tracked((40, 60, 70), width=1.3, peak=peaks[0], step=0.5)
    finish_compiling()
    with compilations() as seen:
        tracked((32, 150, 300), width=2.8, peak=peaks[1])
    assert seen == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["range-doppler", "polar"])
def test_a_second_radar_with_no_model_compiles_nothing(kind, monkeypatch):
    def tracked(amplitude, **grid):
        monkeypatch.setitem(scenes.GRIDS, kind, grid := scenes.GRIDS[kind] | grid)
        keys = {f"grid.{key}": own for key, own in (grid | {"kind": kind}).items()}
        frames, truth = scenes.scene(kind, 4202, amplitude)
        assert scenes.error(truth, tj.track(frames, tj.estimate_model(frames, keys))) < 0.3

    tracked(5)
    finish_compiling()
    with compilations() as seen:
        tracked(7, spacing=(3.0, 10.0) if kind == "polar" else (8.0, 0.4), cells=(120, 60))
    assert seen == []

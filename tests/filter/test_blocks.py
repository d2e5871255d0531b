"""Every device runs one program, whose results do not depend on its size of block."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import tiemb_jax as tj
from benchmarks.movies import noisy, spot_movie
from tiemb_jax._filter.step import advance
from tiemb_jax._models.validate import checked


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "step", "blocks"),
    [(200, 0.5, (1, 8, 1024)), (48, 1.5, (1, 8))],
    ids=["a wide scene", "steps that need a coarse search"],
)
def test_windows_and_births_from_the_data_give_the_same_states_in_any_blocks(side, step, blocks):
    spots, _ = spot_movie(shape=(6, 48, 48), count=30, peak=5, width=1.2, step=step)
    frames = np.pad(noisy(spots) - 10, ((0, 0), (0, side - 48), (0, side - 48))).astype(float)
    model = checked(
        tj.Model(
            signal=tj.GaussianSpot(amplitude=5, width=1.2),
            noise=tj.GaussianNoise(sigma=1.0),
            motion=tj.Brownian(intensity=step**2),
            birth=tj.DataBirth(rate=0.5),
            filter=tj.Filter(capacity=128, precision="float64", lscan=1, neighbours=2),
        )
    )
    start = tj.init(model, (side, side))
    assert (start.plan.wide, start.plan.coarse is None) == (side > 48, step < 1)

    def run(block, frames):
        return jax.lax.scan(lambda s, z: advance(model, s, z, None, block), start, frames)[1]

    with jax.enable_x64(True):
        first, *others = (
            jax.device_get(jax.jit(functools.partial(run, b))(frames)) for b in blocks
        )
    assert first.reported[-1].sum() > 10
    assert first.iterations.max() > 4
    for other in others:
        np.testing.assert_array_equal(other.iterations, first.iterations)
        np.testing.assert_array_equal(other.track, first.track)
        np.testing.assert_allclose(other.mean[first.valid], first.mean[first.valid], atol=1e-7)
        np.testing.assert_allclose(other.evidence, first.evidence, atol=1e-6)


RADAR = tj.changed(tj.crossing_model(), {"grid.cells": [40, 40], "birth.rate": 0.1})


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        tj.crossing_model(),
        tj.changed(tj.crossing_model(), {"filter.solver": "dense"}),
        tj.changed(
            RADAR, {"filter.capacity": 128, "signal.amplitude_spread": 2, "birth.speed": 20}
        ),
        tj.changed(RADAR, {"grid.wrap": [True, False], "noise.model": "gaussian"}),
        dataclasses.replace(
            RADAR, geometry=tj.Sensors(positions=10 * np.indices((5, 5)).reshape(2, -1).T)
        ),
        tj.changed(
            RADAR,
            {
                "signal.shape": "table",
                "signal.table": np.outer(*[np.hanning(7)] * 2),
                "signal.spacing": 10,
            },
        ),
    ],
    ids=["the paper", "dense", "windows", "wrap", "lattice", "table"],
)
def test_the_step_needs_no_silent_promotion_of_types_or_ranks(model, x64):
    state, frame = tj.init(model), np.ones(model.geometry.shape, np.float32)
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        after, info = jax.eval_shape(tj.step, checked(model), state, frame, np.float32(2))
    assert info.mean.dtype == after.components.existence.alive.dtype == np.float32

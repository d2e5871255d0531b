"""`jax.grad` of a user's own loss, through `step` and `scan`, against central differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import tiemb_jax as tj
from tiemb_jax._maths.differentiation import in_both_modes
from tiemb_jax._maths.gram import gram_of, last_of_factor
from tiemb_jax._maths.loops import repeat
from tiemb_jax._maths.pytrees import dotted
from tiemb_jax._models.validate import checked

STEPS = 6
FRAME = np.r_[0:STEPS, 2:STEPS]
TRUTH = tj.Tracks(
    {"track": [0] * STEPS + [1] * (STEPS - 2), "frame": FRAME}
    | {"x": np.r_[[3.0] * STEPS, [6.0] * (STEPS - 2)] + 0.2 * FRAME, "y": 4.3 - 0.1 * FRAME}
)


def dragged(parameters, state, elapsed):
    return state + parameters["pull"] * elapsed * jnp.tanh(5 - state)


def wandering(parameters, state, elapsed):
    return parameters["noise"] * elapsed * jnp.diag(1 + 0.01 * state**2)


def speckled(sigma, key, signal, spread):
    return signal + sigma * (1 + 0.1 * signal) * jax.random.logistic(
        key, signal.shape, signal.dtype
    )


NOISES = {
    "k": tj.KNoise(sigma=1.0, shape=1.5),
    "gaussian": tj.GaussianNoise(sigma=1.0, mismatch=0.1, shot=0.2),
    "rice": tj.RiceNoise(sigma=1.0),
    "rayleigh": tj.RayleighNoise(sigma=1.1),
    "poisson": tj.PoissonNoise(read_noise=0.6, gain=0.7, background=1.0, offset=2.0),
    "sampled": tj.SampledNoise(sampler=speckled, parameters=0.5, samples=512),
    "own": tj.CustomNoise(
        mean=lambda p, h: p * jnp.arcsinh(h / p),
        covariance=lambda p, r: 1 + r**2 / p**2,
        sampler=lambda p, key, h, r: h + jax.random.normal(key, h.shape, h.dtype),
        parameters=20.0,
        cellwise=True,
    ),
}
MOTIONS = {
    "brownian": tj.Brownian(intensity=0.1),
    "constant velocity": tj.ConstantVelocity(intensity=0.02),
    "turn": tj.CoordinatedTurn(intensity=0.02, turn_intensity=0.001),
    "switching": tj.Switching(
        intensity=0.1, shares=[1.0, 1, 1, 1], still=0.01, jitter=[0.01, 0.02]
    ),
    "linear": tj.LinearMotion(
        transition=[[1.0, 0.02], [-0.02, 1.0]], noise=[[0.1, 0.0], [0.0, 0.2]], names=("x", "y")
    ),
    "own": tj.CustomMotion(
        mean=dragged, covariance=wandering, names=("x", "y"), parameters={"pull": 0.1, "noise": 0.1}
    ),
}


def model_of(noise, motion, birth=None, **signal):
    noise, motion = NOISES[noise], MOTIONS[motion]
    place = np.isin(motion.state_names, ("x", "y"))
    listed = tj.BirthComponent(probability=0.01, mean=4.5 * place, variance=0.05 + 2.0 * place)
    exact = "exact" if noise.has_density else "auto"
    model = tj.Model(
        geometry=tj.Grid(cells=(10, 9)),
        signal=tj.GaussianSpot(**{"amplitude": 7.0, "width": 1.2} | signal),
        noise=noise,
        motion=motion,
        birth=birth or tj.FixedBirth(components=(listed,)),
        filter=tj.Filter(precision="float64", lscan=2, neighbours=1, existence=exact, capacity=8),
    )
    return checked(model)


def loss_of(state, names):
    """The existences and the positions after each frame, and the variances."""
    x, y = names.index("x"), names.index("y")

    def loss(model, frames):
        infos = jax.lax.scan(lambda state, frame: tj.step(model, state, frame), state, frames)[1]
        misses = (infos.mean[..., x] - 4) ** 2 + infos.mean[..., y] + infos.covariance[..., x, x]
        return jnp.where(infos.valid, infos.alive * (1 + misses.sum(axis=-1)), 0).sum()

    return loss


def assert_matches_differences(function, model, frames, jumps=()):
    value, gradient = (both := jax.jit(jax.value_and_grad(function, (0, 1))))(model, frames)
    leaves, structure = jax.tree.flatten_with_path((model, frames))
    random, felt = np.random.default_rng(0), set()
    for place, ((path, leaf), slope) in enumerate(
        zip(leaves, jax.tree.leaves(gradient), strict=True)
    ):
        name = dotted(path[1:]) or "frames"
        assert np.isfinite(slope).all(), name
        if name.startswith(("filter.", "score.", "noise.moments", *jumps)):
            continue
        # A probability near 1 has little room to move.
        direction = (
            1 - leaf if name == "motion.survival" else np.nan_to_num(leaf)
        ) * random.uniform(0.5, 1, leaf.shape)

        def moved(size, place=place, direction=direction):
            own = [a + size * direction if i == place else a for i, (_, a) in enumerate(leaves)]
            return float(both(*structure.unflatten(own))[0])

        # Rounding spoils the short step if a number is barely felt, and curvature the long one.
        differences = ((moved(step) - moved(-step)) / (2 * step) for step in (1e-6, 1e-5))
        found = float(np.sum(slope * direction))
        expected = min(differences, key=lambda own, found=found: abs(own - found))
        assert found == pytest.approx(expected, rel=1e-5, abs=2e-9 * abs(float(value))), name
        felt |= {name.partition(".")[0]} if abs(expected) > 2e-8 * abs(value) else set()
    assert felt >= {"signal", "noise", "motion", "birth", "frames"}


def check_own_loss(model, jumps=()):
    frames, state = tj.simulate(model, TRUTH, seed=1), tj.init(model)
    frames[3, 4, 3] = np.nan
    with jax.enable_x64(True):
        assert_matches_differences(loss_of(state, model.state_names), model, frames, jumps)
    return state


@pytest.mark.parametrize(
    ("noise", "motion"),
    [
        pytest.param("k", "brownian", marks=pytest.mark.slow),
        pytest.param("rice", "constant velocity", marks=pytest.mark.slow),
        pytest.param("gaussian", "turn", marks=pytest.mark.slow),
        pytest.param("poisson", "switching", marks=pytest.mark.slow),
        pytest.param("rayleigh", "linear", marks=pytest.mark.slow),
        pytest.param("own", "own", marks=pytest.mark.slow),
        pytest.param("sampled", "brownian", marks=pytest.mark.slow),
    ],
)
def test_every_noise_and_motion_has_the_gradient_of_its_differences(noise, motion):
    check_own_loss(model_of(noise, motion))


@pytest.mark.slow
def test_so_do_births_from_the_data_of_unequal_targets():
    birth = tj.DataBirth(rate=0.1, depth=1)
    check_own_loss(
        model_of("gaussian", "brownian", birth, amplitude_spread=3.0, amplitude_scale="log")
    )


@pytest.mark.slow
def test_so_does_the_search_over_many_frames():
    model = model_of("gaussian", "brownian", tj.DataBirth(rate=0.1, depth=4), amplitude=2.5)
    # The lattice lies exactly half way between cells, so any change of their spacing is a jump.
    assert check_own_loss(model, ["geometry.spacing"]).plan.bank is not None


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "motion"), [("k", "turn"), ("poisson", "switching")])
def test_so_does_the_likelihood(noise, motion):
    model = model_of(noise, motion)
    frames, state = tj.simulate(model, TRUTH, seed=1), tj.init(model)
    with jax.enable_x64(True):
        assert_matches_differences(lambda m, z: tj.log_likelihood(m, z, state=state), model, frames)


@pytest.mark.slow
def test_forward_mode_and_batches_agree_with_the_gradient_in_float32():
    model = checked(tj.changed(model_of("gaussian", "brownian"), {"filter.precision": "float32"}))
    runs = np.array([tj.simulate(model, TRUTH, run=run) for run in range(2)])
    loss = loss_of(tj.init(model), model.state_names)

    def total(width):
        own = dataclasses.replace(model, signal=dataclasses.replace(model.signal, width=width))
        return jax.vmap(loss, (None, 0))(own, runs).sum()

    slope = float(jax.grad(total)(1.2))
    assert abs(slope) > 0.1 and slope == pytest.approx(float(jax.jacfwd(total)(1.2)), rel=1e-3)


@pytest.mark.parametrize("size", [7, 8, 9, 10, 17])
def test_the_factor_of_a_gram_matrix_of_any_size_has_the_right_derivative(size):
    with jax.enable_x64(True):
        rows = np.random.default_rng(size).normal(size=(size, 30))
        check_grads(lambda rows: last_of_factor(gram_of(jnp.asarray(rows)), 3), (rows,), 1)


def test_a_loop_in_both_modes_has_second_derivatives_under_vmap():
    def power(reversible):
        def raised(x):
            return repeat(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, x), 5, reversible)

        return raised

    def fourth(x):
        return in_both_modes(power(False), power(True), x)[1]

    x = jnp.array([1.0, 2.0])
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.vmap(derivative(fourth))(x), 4 * x**3)
        np.testing.assert_allclose(derivative(lambda x: jax.vmap(fourth)(x).sum())(x), 4 * x**3)
        np.testing.assert_allclose(jax.vmap(jax.jacfwd(derivative(fourth)))(x), 12 * x**2)

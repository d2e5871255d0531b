"""Trajectories drawn from a model's own births, motion and deaths."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks, in_order
from tiemb_jax._filter.plan import round_capacity
from tiemb_jax._models.birth import FixedBirth
from tiemb_jax._models.extent import birth_box, in_view, initial_count, newborn_variance
from tiemb_jax._models.model import Model, position_entries, survival
from tiemb_jax._models.signal import PointSignal
from tiemb_jax._models.validate import checked
from tiemb_jax._tracking.assemble import state_columns
from tiemb_jax._tracking.drivers import host_dynamics
from tiemb_jax._tracking.engine import padded_to
from tiemb_jax._tracking.guards import check_count, precision_of, sensors_of

MOST_TARGETS = 10_000_000


def draw_truth(model: Model, steps: int, *, seed: int = 0, run: int = 0) -> Tracks:
    """Draw the targets of `steps` frames from the model. They depend only on `seed` and `run`."""
    model = checked(model)
    for name, value, least in (("steps", steps, 1), ("seed", seed, 0), ("run", run, 0)):
        check_count(name, value, least)
    shape, random = sensors_of(model), np.random.default_rng([seed, run])
    transition, noise = host_dynamics(model)
    root = _root(noise)
    frame, state = _births(model, shape, steps, random)
    track, rows = np.arange(len(frame)), []
    while True:
        rows.append((track, frame, state))
        lasts = (random.random(len(track)) < model.motion.survival) & (frame + 1 < steps)
        if not lasts.any():
            break
        track, frame, state = track[lasts], frame[lasts] + 1, state[lasts] @ transition.T
        state = state + random.standard_normal(state.shape) @ root.T
    track, frame, state = (np.concatenate(part) for part in zip(*rows, strict=True))
    # The part of survival that depends on the state is drawn for all rows at once.
    with precision_of(model):
        states = padded_to(round_capacity(max(len(state), 1024)), state)
        chance = np.asarray(_chance(model, states.astype(model.filter.precision), shape))
    dies = random.random(len(state)) >= chance[: len(state)]
    dies[: len(rows[0][0])] = False
    death = np.full(len(rows[0][0]), steps)
    np.minimum.at(death, track[dies], frame[dies])
    truth = Tracks({"track": track, "frame": frame} | state_columns(model, state, None))
    return in_order(truth[frame < death[track]])


@functools.partial(jax.jit, static_argnames="shape")
def _chance(model: Model, states: Array, shape: tuple[int, ...]) -> Array:
    model = dataclasses.replace(model, motion=dataclasses.replace(model.motion, survival=1.0))
    return jax.vmap(lambda x: survival(model, x) * in_view(model, shape, x))(states)


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _births(
    model: Model, shape: tuple[int, ...], steps: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first frame and the first state of each target."""
    birth, signal, size = model.birth, model.signal, len(model.motion.state_names)
    state: Any
    if isinstance(birth, FixedBirth):
        parts = birth.components
        frame, which = np.nonzero(
            random.random((steps, len(parts))) < [c.probability for c in parts]
        )
        variances = (np.asarray(c.variance, float) for c in parts)
        roots = np.array([_root(v if v.ndim == 2 else np.diag(v)) for v in variances])
        state = np.einsum("tij,tj->ti", roots[which], random.standard_normal((len(frame), size)))
        state += np.array([c.mean for c in parts])[which]
    else:
        rates = np.r_[float(initial_count(model, birth)), np.full(steps - 1, birth.rate)]
        if rates.sum() > MOST_TARGETS:
            raise InputError(f"birth.rate gives over {MOST_TARGETS:,} targets. Lower it.")
        frame = np.repeat(np.arange(steps), random.poisson(rates))
        mean = 0 if birth.mean is None else birth.mean
        state = random.normal(mean, np.sqrt(newborn_variance(model, birth)), (len(frame), size))
        entries = list(position_entries(model))
        state[:, entries] = random.uniform(*birth_box(model, shape), (len(frame), len(entries)))
    if isinstance(signal, PointSignal) and signal.amplitude_spread is not None:
        amplitude = random.normal(signal.amplitude, signal.amplitude_spread, len(frame))
        state = np.c_[state, np.maximum(amplitude, signal.amplitude_floor * signal.amplitude)]
    return frame, state

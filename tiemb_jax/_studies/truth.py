"""Trajectories drawn from a model's own births, motion and deaths."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tiemb_jax._errors import InputError
from tiemb_jax._files.tracks import Tracks, in_order
from tiemb_jax._filter.plan import round_capacity
from tiemb_jax._models.dynamics import survival
from tiemb_jax._models.footprint import Footprint
from tiemb_jax._models.model import Model, position_entries
from tiemb_jax._models.newborn import birth_box, initial_count, newborn_moments, spread_newborns
from tiemb_jax._models.per_frame import at_frame, check_frame_count
from tiemb_jax._models.protocols import Birth
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.assemble import folded_table, state_columns
from tiemb_jax._pipeline.drawing import drawing_plan
from tiemb_jax._pipeline.engine import padded_to
from tiemb_jax._pipeline.guards import check_count, precision_of, sensors_of
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._studies.habits import Habits, fluctuations

MOST_TARGETS = 10_000_000


def draw_truth(model: Model, steps: int, *, seed: int = 0, run: int = 0) -> Tracks:
    """Draw the targets of `steps` frames from the model. They depend only on `seed` and `run`."""
    model = checked(model)
    for name, value, least in (("steps", steps, 1), ("seed", seed, 0), ("run", run, 0)):
        check_count(name, value, least)
    shape, random = sensors_of(model), np.random.default_rng([seed, run])
    for key in model.per_frame or ():
        if key.startswith(("birth.", "motion.survival", "motion.region")):
            raise InputError(f"Targets cannot be drawn while {key} is in per_frame. Give a truth.")
    check_frame_count(model, steps, "the truth")
    if (flicker := getattr(signal := cast(Any, model.signal), "flicker", None)) is not None:
        spread = signal.amplitude_spread or 1e-6 * flicker
        signal = dataclasses.replace(signal, flicker=None, amplitude_spread=spread)
        model = dataclasses.replace(model, signal=signal)
    if swerling := getattr(signal, "swerling", 0):
        model = dataclasses.replace(model, signal=dataclasses.replace(signal, swerling=0))
    motion, footprint = Steps(model, None), drawing_plan(model, shape).footprint
    model = at_frame(model, 0)
    with precision_of(model):
        frame, state = _births(model, shape, steps, random)
    track, rows = np.arange(len(frame)), []
    habits, marks = Habits(model, len(frame), random), []
    while True:
        rows.append((track, frame, state))
        marks.append(habits.columns())
        lasts = (random.random(len(track)) < model.motion.survival) & (frame + 1 < steps)
        if not lasts.any():
            break
        track, frame, state = track[lasts], frame[lasts] + 1, state[lasts]
        mean, _, noise = motion.forward(frame, state, np.zeros((*state.shape, state.shape[1])))
        habits.advance(lasts)
        noise = habits.steer(state, mean, noise)
        state = mean + (_root(noise) @ random.standard_normal(state.shape)[..., None])[..., 0]
    track, frame, state = (np.concatenate(part) for part in zip(*rows, strict=True))
    # The part of survival that depends on the state is drawn for all rows at once.
    with precision_of(model):
        states = padded_to(round_capacity(max(len(state), 1024)), state)
        chance = np.asarray(_chance(model, states.astype(model.filter.precision), footprint))
    dies = random.random(len(state)) >= chance[: len(state)]
    dies[: len(rows[0][0])] = False
    death = np.full(len(rows[0][0]), steps)
    np.minimum.at(death, track[dies], frame[dies])
    columns = state_columns(model, state, None)
    columns |= {name: np.concatenate([own[name] for own in marks]) for name in marks[0]}
    if flicker is not None:
        columns["amplitude"] = columns["amplitude"] * random.lognormal(0, flicker, len(track))
    if swerling:
        columns["amplitude"] = columns.get("amplitude", signal.amplitude) * fluctuations(
            swerling, len(track), random
        )
    truth = Tracks({"track": track, "frame": frame} | columns)
    return folded_table(model, footprint, in_order(truth[frame < death[track]]))


@functools.partial(jax.jit, static_argnames="footprint")
def _chance(model: Model, states: Array, footprint: Footprint) -> Array:
    model = dataclasses.replace(model, motion=dataclasses.replace(model.motion, survival=1.0))
    return jax.vmap(lambda x: survival(model, footprint, x))(states)


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def _births(
    model: Model, shape: tuple[int, ...], steps: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first frame and the first state of each target."""
    birth, size, parts = model.birth.poisson(), len(model.motion.state_names), []
    if listed := model.birth.bernoulli():
        chances = [component.probability for component in listed]
        frame, which = np.nonzero(random.random((steps, len(listed))) < chances)
        variances = (np.asarray(c.variance, float) for c in listed)
        roots = np.array([_root(v if v.ndim == 2 else np.diag(v)) for v in variances])
        state = np.einsum("tij,tj->ti", roots[which], random.standard_normal((len(frame), size)))
        parts.append((frame, state + np.array([c.mean for c in listed])[which]))
    if birth is not None:
        rates = np.r_[float(initial_count(model, birth)), np.full(steps - 1, birth.rate)]
        parts.append(_poisson_births(model, shape, rates, random))
    frame, state = map(np.concatenate, zip(*parts, strict=True))
    for entry in model.signal.own_entries().values():
        values = random.normal(entry.mean, entry.spread, len(frame))
        if entry.kind.endswith("scale"):
            values = entry.mean * np.exp(values / entry.mean - 1)
        signs = random.choice([1, -1], len(frame)) if entry.kind == "signed scale" else 1
        state = np.c_[state, signs * np.maximum(values, entry.least)]
    return frame, state


def _poisson_births(
    model: Model, shape: tuple[int, ...], rates: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Drawn uniformly at the greatest density, and then thinned."""
    size, entries = len(model.motion.state_names), list(position_entries(model))
    mean, variance, box, most = jax.device_get(_newborns(model, shape))
    if most * rates.sum() > MOST_TARGETS:
        raise InputError(f"birth.rate gives over {MOST_TARGETS:,} targets. Lower it.")
    frame = np.repeat(np.arange(len(rates)), random.poisson(most * rates))
    state = random.normal(mean[:size], np.sqrt(variance[:size]), (len(frame), size))
    state[:, entries] = random.uniform(box[0], box[1], (len(frame), len(entries)))
    if type(model.birth).relative_density is Birth.relative_density:
        return frame, state
    whole = np.c_[state, np.tile(mean[size:], (len(state), 1))].astype(mean.dtype)
    kept = most * random.random(len(frame)) < np.asarray(_densities(model, whole))
    return frame[kept], state[kept]


def _densities(model: Model, states: Any) -> Array:
    return jax.vmap(lambda x: jnp.asarray(model.birth.relative_density(x), x.dtype))(states)


@functools.partial(jax.jit, static_argnames="shape")
def _newborns(model: Model, shape: tuple[int, ...]) -> tuple[Any, ...]:
    most = _densities(model, spread_newborns(model, shape, 4096)).max()
    return *newborn_moments(model, shape), birth_box(model, shape), most

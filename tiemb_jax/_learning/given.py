"""Learning the numbers of a model whose parts the user gave, through their protocols alone.

The sample is tracked and the model is refitted, in turn. What the frames depend on is fitted to
them, given states that are drawn from the smoother's. What only the tracks depend on is fitted to
the likelihood that the smoother's messages give.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.model_keys import changed
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._filter.density import log_density_given
from tiemb_jax._filter.plan import Plan, round_capacity
from tiemb_jax._learning.gain import with_gain
from tiemb_jax._learning.known import NothingFound
from tiemb_jax._learning.motion import life_shown, log_likelihood
from tiemb_jax._learning.sample import places_in
from tiemb_jax._maths.programs import program
from tiemb_jax._models.model import Model, position_entries
from tiemb_jax._models.parameters import Parameter, choose, names_of, values_at
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._models.settings import unsettled
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.engine import padded_to
from tiemb_jax._pipeline.excerpt import smoothed_tracks
from tiemb_jax._pipeline.frames import recording_for
from tiemb_jax._pipeline.guards import precision_of
from tiemb_jax._pipeline.planning import make_plan
from tiemb_jax._pipeline.stretches import Stretch
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._pipeline.whole import check_whole
from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.spot import in_general_form
from tiemb_jax._smoother.tables import table_of

# In steps, which are logarithms or shares of a number: how far one round may move it, since the
# tracks were found with the old one, and the move that calls for no further round.
_FURTHEST, _SETTLED = 0.75, 0.02
# The most rounds, in which a number can change a hundredfold, and the most evaluations in one.
_ROUNDS, _EVALUATIONS = 10, 30
# The values after which no further stretch is read, and the frames of one call.
_VALUES, _FRAMES = 1 << 22, 16
# In steps: a difference that float32 resolves to a part in 10,000.
_DIFFERENCE = 1e-3


def learnt_with(start: Model, frames: Any, changes: Mapping[str, Any], axes: str | None) -> Model:
    """A model with the parts of `start`, and the numbers that a recording shows."""
    numbers = {key: value for key, value in changes.items() if key in names_of(checked(start))}
    model = changed(start, {key: changes[key] for key in changes if key not in numbers})
    model, fixed = with_values(model, numbers), {key.lower() for key in changes}
    recording = recording_for(checked(model), frames, axes=axes)
    check_whole(recording, "`start`")
    stretches, doubt = list(_sample(_timeline(model, recording))), _FURTHEST
    for _ in range(_ROUNDS):
        timeline, plain = _timeline(with_gain(model, doubt), recording), checked(model)
        found = [(own, smoothed_tracks(timeline, own)) for own in stretches]
        if not (found := [pair for pair in found if len(pair[1].states.frame)]):
            raise NothingFound(
                f"Found no targets in {recording.name} with the model to start from. Give it a "
                "signal and a noise that are nearer to the recording's, or use `fit`."
            )
        free = [own for own in choose(plain, None) if own.name.lower() not in fixed]
        with precision_of(plain):
            values, moves = _refitted(plain, doubt, free, found)
        model = with_values(model, values)
        if (doubt := max(moves.values(), default=0)) < _SETTLED:
            break
    else:
        moving = ", ".join(name for name, move in moves.items() if move >= _SETTLED)
        log.warning(f"These were still changing: {moving}. Start again from the result.")
    count = sum(tracks.states.last.sum() for _, tracks in found)
    log.info(f"Estimated {', '.join(values)} from {count:,} tracks.")
    return model


def _timeline(model: Model, recording: Recording) -> Timeline:
    settings = dataclasses.replace(unsettled(model.filter), settle=True, false_share=None)
    timeline = Timeline(checked(dataclasses.replace(model, filter=settings)), recording)
    if not timeline.whole.filter.settle:
        raise InputError(
            "`start` needs a model whose tracks can be settled: compact spots on a grid, "
            "with births from the data. Use `fit` for any other."
        )
    return timeline


def _sample(timeline: Timeline) -> Iterator[Stretch]:
    values = 0
    for run, start, length in places_in(timeline.source):
        source, unknown = timeline.source, timeline.frames is None
        if values >= _VALUES or (start and unknown and not _has_frame(source, start)):
            return
        yield (own := timeline.stretch(range(start, start + length), run))
        values += own.frames.size


def _has_frame(recording: Recording, number: int) -> bool:
    return next(recording.chunks(0, number, 1), None) is not None


def _refitted(
    model: Model, doubt: float, free: Sequence[Parameter], found: list[tuple[Stretch, Smoothed]]
) -> tuple[dict[str, Any], dict[str, float]]:
    """The M-step: new values, and how far those that were searched for have moved."""
    tracks = [own for _, own in found]
    weights, lives = [len(own.states.frame) for own in tracks], list(map(life_shown, tracks))
    counted = {own.name for own in free} & set(lives[0])
    values = {key: np.average([own[key] for own in lives], 0, weights) for key in sorted(counted)}
    free, moves = [own for own in free if own.name not in counted], dict[str, float]()
    of_frames = _of_frames(
        model, found, [table_of(with_gain(model, doubt), own, 0) for own in tracks]
    )
    slopes = of_frames({own.name: own.start for own in free})[1]
    shown = [own for own in free if np.any(slopes[own.name])]
    rest = [own for own in free if not np.any(slopes[own.name])]
    for parameters, best in (
        (shown, _best_by_slopes(of_frames, shown, sum(weights))),
        (rest, _best_by_differences(model, doubt, rest, tracks)),
    ):
        values |= values_at(parameters, best) if parameters else {}
        steps = iter(np.abs(best))
        moves |= {own.name: max(itertools.islice(steps, own.size)) for own in parameters}
    arrays = {key: np.asarray(own, model.filter.precision) for key, own in values.items()}
    return {key: own if own.ndim else float(str(own)) for key, own in arrays.items()}, moves


def _lowest(loss: Callable[..., Any], free: Sequence[Parameter], **options: Any) -> np.ndarray:
    if not len(steps := np.zeros(sum(own.size for own in free))):
        return steps
    limits = {"maxiter": _EVALUATIONS, "ftol": 0, "gtol": 1e-5, "eps": _DIFFERENCE}
    limits |= {"maxfun": _EVALUATIONS} if options else {}
    bounds = optimize.Bounds(-_FURTHEST, _FURTHEST)
    found = optimize.minimize(loss, steps, bounds=bounds, options=limits, **options)
    return found.x if np.isfinite(found.fun) else steps


def _best_by_slopes(
    density: Callable[..., Any], free: Sequence[Parameter], count: int
) -> np.ndarray:
    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        values, back = jax.vjp(lambda own: values_at(free, own), jnp.asarray(steps))
        total, slopes = density(values)
        slopes = {key: jnp.asarray(slopes[key], own.dtype) for key, own in values.items()}
        return -total / count, -np.asarray(back(slopes)[0], float) / count

    return _lowest(loss, free, jac=True)


def _best_by_differences(
    model: Model, doubt: float, free: Sequence[Parameter], found: list[Smoothed]
) -> np.ndarray:
    def likelihood(tracks: Smoothed, model: Model) -> float:
        span, prior, states = tracks[:3]
        prior = dataclasses.replace(prior, model=in_general_form(model) if prior.spot else model)
        return log_likelihood(smoothed(span, prior, states))

    def loss(steps: np.ndarray) -> float:
        own = with_gain(with_values(model, jax.device_get(values_at(free, steps))), doubt)
        return -sum(likelihood(t, own) for t in found) / sum(len(t.states.frame) for t in found)

    return _lowest(loss, free)


def _of_frames(
    model: Model, found: list[tuple[Stretch, Smoothed]], tables: list[Tracks]
) -> Callable[..., Any]:
    """A function of some values: the log density of the frames, and its slopes by them."""
    plan = make_plan(model, found[0][1].prior.shape, quiet=True)
    plan, dtype = dataclasses.replace(plan, reversible=True), model.filter.precision
    slots = round_capacity(max(np.bincount(own.states.frame).max() for _, own in found))
    calls = []
    for (stretch, _), table in zip(found, tables, strict=True):
        rows = stretch.frames, _drawn_states(model, table, len(stretch.frames), slots).astype(dtype)
        for first in range(0, len(stretch.frames), _FRAMES):
            part = slice(first, first + _FRAMES)
            changes = {k: padded_to(_FRAMES, own[part], 1) for k, own in stretch.changes.items()}
            calls.append((*(padded_to(_FRAMES, own[part], np.nan) for own in rows), changes))

    def density(values: dict[str, Any]) -> tuple[float, dict[str, np.ndarray]]:
        values = {key: np.asarray(own, dtype) for key, own in values.items()}
        parts = jax.device_get([_log_density(values, model, plan, call) for call in calls])
        totals, slopes = jax.tree.map(lambda *own: np.sum(own, axis=0, dtype=float), *parts)
        return total if math.isfinite(total := totals.sum()) else -math.inf, slopes

    return density


def _drawn_states(model: Model, table: Tracks, count: int, slots: int) -> np.ndarray:
    """[frames, slots, entries]. At their means, unsure states would pass for wider, dimmer ones."""
    entries = model.signal.own_entries()
    table = table[(table["dark"] == 0) & ~np.isnan(table["measured_x"])]
    table = table[np.argsort(table["frame"], kind="stable")]
    usual = {name: np.full(len(table), own.mean) for name, own in entries.items()}
    states = np.column_stack([(usual | table.to_dict())[name] for name in model.state_names])
    random, frame = np.random.default_rng(0), table["frame"]
    draws = random.standard_normal((len(position_entries(model)), len(table)))
    if len(draws) > 1:
        alike = np.clip(table["correlation"], -1, 1)
        draws[1] = alike * draws[0] + np.sqrt(1 - alike**2) * draws[1]
    for entry, own in zip(position_entries(model), draws, strict=True):
        states[:, entry] += own * table[f"sigma_{model.state_names[entry]}"]
    whole = np.full((count, slots, states.shape[1]), np.nan)
    whole[..., len(model.motion.state_names) :] = [own.mean for own in entries.values()]
    whole[frame, np.arange(len(frame)) - np.searchsorted(frame, frame)] = states
    return whole


@program("plan")
def _log_density(values: Any, model: Model, plan: Plan, rows: Any) -> tuple[Array, Any]:
    """That of each frame, since float32 cannot hold their sum, and the slopes of the sum."""

    def one(row: Any) -> tuple[Array, Any]:
        def density(values: Any) -> Array:
            return log_density_given(with_values(model, values | row[2]), plan, *row[:2])

        return jax.value_and_grad(density)(values)

    totals, slopes = jax.lax.map(one, rows)
    return totals, jax.tree.map(lambda own: own.sum(axis=0), slopes)

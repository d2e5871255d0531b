"""Fitting a model's parameters to recordings."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import optax
from tqdm import tqdm

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.recording import Recording
from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.birth import DataBirth, FixedBirth
from tiemb_jax._models.geometry import Grid
from tiemb_jax._models.model import Model, as_arrays
from tiemb_jax._models.parameters import Parameter, choose, split, values_at
from tiemb_jax._models.per_frame import with_values
from tiemb_jax._models.signal import GaussianSpot
from tiemb_jax._models.table import TabulatedSpot
from tiemb_jax._pipeline.frames import recording_for
from tiemb_jax._pipeline.guards import check_count, precision_of
from tiemb_jax._pipeline.whole import check_whole
from tiemb_jax._tuning.descent import default_optimiser, descend, scored_frames
from tiemb_jax._tuning.determination import undetermined
from tiemb_jax._tuning.losses import Losses
from tiemb_jax._tuning.objectives import differentiable, warn_of
from tiemb_jax._tuning.sample import Sample, draw_sample
from tiemb_jax._tuning.search import searched
from tiemb_jax._tuning.starts import better_amplitude, first_point

_MOST_DESCENTS = 4
_HARDLY_BETTER = 0.9
_STEPS_PER_ROUND = 4


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A fitted model, and how it was reached.

    A loss is a mean over frames: minus the log likelihood or, with truth, the p-th power of
    T-GOSPA.
    """

    model: Model
    """The fitted model, or the start if nothing did better."""
    loss: float
    """The loss of `model` on the whole sample. It is never above `start_loss`."""
    start_loss: float
    values: dict[str, Any]
    """The value in `model` of each free parameter."""
    undetermined: tuple[str, ...]
    """The free parameters that the data do not pin down."""
    curve: dict[str, np.ndarray]
    """After 0, 1, ... steps: the `training` loss of a batch, and the `held_out` loss or NaN."""
    converged: bool = True
    """False if other amplitudes kept doing clearly better, or if it finds next to no targets."""


def fit(
    frames: Any,
    model: Model,
    *,
    truth: Tracks | Sequence[Tracks] | None = None,
    free: Sequence[str] | None = None,
    axes: str | None = None,
    steps: int = 60,
    truncation: int | None = 20,
    clip: float | None = 2.0,
    optimiser: optax.GradientTransformation | None = None,
    progress: bool = False,
) -> Fit:
    """Tune a model to `frames`, which is what `track` takes, or a list of paths or recordings.

    Without `truth` it raises `log_likelihood`. With a table, or one for each recording, it lowers
    T-GOSPA. `free` lists keys such as "signal.width", or whole sections. It takes at most
    `steps` steps, and stops once held-out frames no longer improve. Gradients look back at most
    `truncation` frames, and each is cut to `clip` times their usual size. With truth, a
    search without gradients follows, of one round for every four `steps`. If a very different
    amplitude then does better, all that is repeated from there, up to three times.
    """
    if model.background.carried:
        log.info("Motion is fitted in the frames' own cells, so background.carried becomes false.")
        background = dataclasses.replace(model.background, carried=False)
        model = dataclasses.replace(model, background=background)
    start = differentiable(model)
    _check_settings(steps, truncation, clip)
    parameters = choose(start, free)
    recordings = [recording_for(start, source, axes=axes) for source in _sources(frames)]
    for recording in recordings:
        check_whole(recording, "`fit`")
    with precision_of(start):
        sample = draw_sample(start, recordings, _truths(truth, len(recordings)))
        _describe(sample, parameters)
        own = Losses(start, parameters, truncation)
        start_loss = _loss_as_tracked(own, own.origin, sample)
        warn_of(own.failures if start_loss < np.inf else 0)
        search = own if truth is not None else _with_steadier_filter(own, truncation)
        optimiser = default_optimiser(steps) if optimiser is None else optimiser
        rounds = 0 if truth is None else -(-steps // _STEPS_PER_ROUND)
        with tqdm(total=steps + rounds, unit="step", desc="Fitting", disable=not progress) as bar:

            def advance(held_out: float) -> None:
                bar.set_postfix_str(f"held out {held_out * _unit(start, truth):.5g}", False)
                bar.update()

            curves: list[np.ndarray] = []
            point: np.ndarray | None = first_point(search, sample.clips)
            while point is not None and len(curves) < _MOST_DESCENTS:
                bar.total = bar.n + steps + rounds
                best, curve = descend(search, point, sample, optimiser, steps, clip, advance)
                best = searched(search, best, sample.clips, rounds, bar.update)
                curves.append(curve)
                point = better_amplitude(search, best, sample.clips)
        best = best if point is None else point
        curve, loose = np.concatenate(curves), set(undetermined(search, best, sample.clips))
        if trouble := _trouble(search, best, sample, loose, stuck=point is not None):
            log.warning(
                f"The fit did not converge: {trouble}. Fit again from the result, or start from "
                "the model that `tiemb track` estimates."
            )
        best, loss = _no_worse(own, best[: len(own.origin)], loose, start_loss, sample)
        values = _plain(parameters, best)
    unit, count = _unit(start, truth), scored_frames(sample.clips)
    return Fit(
        model=with_values(model, values) if best.any() else model,
        loss=unit * loss / count,
        start_loss=unit * start_loss / count,
        values=values,
        converged=not trouble,
        undetermined=tuple(name for name in values if name in loose),
        curve={"training": unit * curve[:, 0], "held_out": unit * curve[:, 1]},
    )


def _check_settings(steps: int, truncation: int | None, clip: float | None) -> None:
    check_count("steps", steps, 1)
    if truncation is not None:
        check_count("truncation", truncation, 1)
    if clip is not None and not clip > 0:
        raise InputError(f"clip must be above 0, not {clip}.")


def _trouble(
    losses: Losses, point: np.ndarray, sample: Sample, loose: set[str], *, stuck: bool
) -> str | None:
    """Why the fit cannot be trusted, if it cannot."""
    if stuck:
        return "other amplitudes kept doing clearly better"
    runs = [clip.run for clip in sample.clips]
    if runs[0].truth is None:
        return "it found too few targets to measure" if "signal.amplitude" in loose else None
    states = sum(run.weights @ np.isfinite(run.truth[..., 0]).sum(axis=1) for run in runs)
    useless = states and losses.total(point, sample.clips) > _HARDLY_BETTER * states / 2
    return "its tracks are hardly better than none" if useless else None


def _sources(frames: Any) -> list[Any]:
    """A list of arrays is one recording's frames, as it is for `track`."""
    listed = isinstance(frames, list | tuple) and len(frames) > 0
    if listed and all(isinstance(entry, str | os.PathLike | Recording) for entry in frames):
        return list(frames)
    return [frames]


def _truths(truth: Any, count: int) -> list[Tracks] | None:
    if truth is None:
        return None
    truths = list(truth) if isinstance(truth, list | tuple) else [truth]
    if len(truths) not in (1, count):
        raise InputError(
            f"There are {len(truths)} truths for {count} inputs. Give one for each, or one for all."
        )
    return truths * (count // len(truths))


def _unit(model: Model, truth: Any) -> float:
    return 1.0 if truth is None else float(model.score.cutoff) ** float(model.score.order)


def _describe(sample: Sample, parameters: Sequence[Parameter]) -> None:
    clips = sample.clips
    cropped = next((clip.shape for clip in clips if clip.shape != clip.whole), None)
    tiles = f", cropped to {' × '.join(map(str, cropped))}" if cropped else ""
    log.info(
        f"Fitting {', '.join(p.name for p in parameters)} to {scored_frames(clips):,.0f} frames "
        f"in {len(clips)} clip{'s' * (len(clips) > 1)}{tiles}, of which "
        f"{scored_frames(sample.held_out):,.0f} frames are held out. The first step compiles."
    )


def _with_steadier_filter(losses: Losses, truncation: int | None) -> Losses:
    """The losses of the same signal, noise and motion under a filter that loses fewer targets.

    Fixed births find targets late, and one round of exchange is unstable at crossings under a wrong
    model. Such frames would pass for more noise, other spots and other motion.
    """
    model, birth, parameters = losses.start, losses.start.birth, list(losses.parameters)
    if not isinstance(birth, FixedBirth):
        return losses
    spots = (
        isinstance(model.signal, GaussianSpot | TabulatedSpot)
        and not model.per_frame
        and isinstance(model.geometry, Grid)
    )
    if spots and model.noise.cellwise and not any(p.name.startswith("birth") for p in parameters):
        log.info("While fitting, births come from the data. The fitted model keeps its own.")
        model = as_arrays(dataclasses.replace(model, birth=_anywhere(birth)))
        return Losses(model, parameters + choose(model, ["birth.rate"]), truncation)
    if model.filter.repeats is not None or not model.filter.exchanges:
        return losses
    model = dataclasses.replace(model, filter=dataclasses.replace(model.filter, repeats=1))
    return Losses(model, parameters, truncation)


def _anywhere(birth: FixedBirth) -> DataBirth:
    """Births from the data, with the rate and the newborns' moments of fixed ones."""
    parts = birth.components
    means = [part.mean for part in parts]
    variances = [
        np.diag(part.variance) if part.variance.ndim == 2 else part.variance for part in parts
    ]
    return DataBirth(
        rate=sum(part.probability for part in parts),
        mean=np.mean(means, axis=0),
        variance=np.mean(variances, axis=0) + np.var(means, axis=0),
    )


def _loss_as_tracked(losses: Losses, steps: np.ndarray, sample: Sample) -> float:
    """The loss with the windows that tracking would choose for these parameters."""
    losses.resize(steps, sample.clips, exactly=True)
    return losses.total(steps, sample.clips)


def _no_worse(
    losses: Losses, best: np.ndarray, loose: set[str], start_loss: float, sample: Sample
) -> tuple[np.ndarray, float]:
    """The point to return and its loss. Loose parameters go back if that costs next to nothing."""
    loss, held = _loss_as_tracked(losses, best, sample), best.copy()
    for name, steps in split(losses.parameters, held).items():
        steps *= name not in loose
    if np.any(held != best):
        # Fitting one parameter to pure noise seldom gains more than 2 in the log likelihood.
        slack = 2.0 * len(loose) if sample.clips[0].run.truth is None else 0.005 * loss
        if (other := _loss_as_tracked(losses, held, sample)) <= min(loss + slack, start_loss):
            best, loss = held, other
    return (best, loss) if loss < start_loss else (losses.origin, start_loss)


def _plain(parameters: Sequence[Parameter], steps: Any) -> dict[str, Any]:
    """The values as floats and NumPy arrays, with no digits that their precision lacks."""
    values, moved = values_at(parameters, steps), split(parameters, steps)
    arrays = {
        p.name: np.asarray(values[p.name] if moved[p.name].any() else p.start) for p in parameters
    }
    return {name: array if array.ndim else float(str(array)) for name, array in arrays.items()}

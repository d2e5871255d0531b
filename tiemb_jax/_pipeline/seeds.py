"""The states that the smoother starts from, out of what the filter found."""

from collections.abc import Callable

import numpy as np

from tiemb_jax._pipeline.records import Records, lasting_rows, together
from tiemb_jax._pipeline.steps import Steps
from tiemb_jax._pipeline.timeline import Timeline
from tiemb_jax._smoother.chains import smoothed
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.span import Span
from tiemb_jax._smoother.spot import BRIGHTNESS, peaks_of
from tiemb_jax._smoother.states import States

# Each of the filter's states repeats what those before it knew, so it counts this many times less.
_SHARED = 4.0
# The least share of the usual brightness that a state starts with, which keeps a logarithm finite.
_FAINTEST = 0.01


def seeds_of(timeline: Timeline, records: Records, span: Span, prior: Prior, first: int) -> States:
    """The lit states of the tracks on whole frames, in a span that begins at frame `first`."""
    model, rows, read = timeline.model, lasting_rows(records), prior.entries

    def doubt(rows: Records) -> np.ndarray:
        state = rows.mean[:, 0, read].astype(float), rows.covariance[:, read, read]
        return span.doubt(prior, rows.at - first, *state)

    if timeline.depth:
        rows = carried_back(rows, Steps(model, timeline.gaps), timeline.depth, first, doubt)
    if model.signal.blinking is not None:
        rows = rows.rows(rows.chances[:, 0] < 0.5)
    mean = rows.mean[:, 0].astype(float)
    sign, traits = _traits(prior, dict(zip(model.state_names, mean.T, strict=True)), len(mean))
    motion = mean[:, : len(model.motion.state_names)]
    frame, track = rows.at.astype(int) - first, rows.track.astype(int)
    states = States.guessed(prior, frame, track, sign, motion, traits)
    if not timeline.depth:
        return states.in_order()
    return held_by_tracks(span, prior, states, rows.covariance[:, read, read])


def carried_back(
    rows: Records, steps: Steps, depth: int, first: int, doubt: Callable[[Records], np.ndarray]
) -> Records:
    """The rows, with each track carried back over the frames whose sum found it.

    That ends at frame `first`, or where the `doubt` of its place exceeds a squared width.
    """
    pasts = [rows.rows(np.diff(rows.track, prepend=-1) != 0)]
    for _ in range(depth):
        own = pasts[-1].rows(pasts[-1].at > first)
        if not len((own := own.rows(doubt(own) < 1)).at):
            break
        mean, transition, noise = steps.backward(own.at, own.mean[:, 0], own.covariance)
        covariance = transition @ own.covariance @ transition.mT + noise
        pasts.append(own._replace(at=own.at - 1, mean=mean[:, None], covariance=covariance))
    return together([rows, *pasts[1:]])


def held_by_tracks(span: Span, prior: Prior, states: States, variances: np.ndarray) -> States:
    """Dim states in order, each where its whole track puts it, given the filter's `variances`."""
    own = np.arange(len(prior.entries))
    states.curvature[:, own, own] = 1 / np.maximum(_SHARED * variances.astype(float), 1e-12)
    states = smoothed(span, prior, states.in_order()).states
    states.values[:, own] = states.motion[:, prior.entries]
    return states


def traits_of(prior: Prior, shares: np.ndarray) -> np.ndarray:
    """Those of spots in general form with some shares of the usual peak."""
    traits = np.tile(prior.traits.mean, (len(shares), 1))
    traits[:, BRIGHTNESS] += np.log(shares.clip(_FAINTEST))
    return traits


def _traits(prior: Prior, entries: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, ...]:
    """The signs and the traits of some of the filter's states."""
    usual, sign = prior.traits.mean, np.full(count, prior.signs[0])
    traits = np.tile(usual, (count, 1))
    if len(prior.signs) > 1:
        sign = np.where(entries["amplitude"] < 0, -1, 1)
    if prior.spot is None:
        for index, name in enumerate(prior.model.signal.own_entries()):
            own = entries[name]
            traits[:, index] = np.log(np.abs(own) + 1e-30) if prior.logged[index] else own
    elif "amplitude" in entries:
        traits = traits_of(prior, np.abs(entries["amplitude"]) / peaks_of(usual, prior.rank))
    return sign, traits

"""The states that the smoother starts from, out of what the filter found on whole frames."""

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


def seeds_of(timeline: Timeline, records: Records, span: Span, prior: Prior, first: int) -> States:
    """The lit states of the filter's tracks, in a span that begins at frame `first`.

    A frame says little of a dim target, so such a state starts with what its track says of it.
    """
    model, rows = timeline.model, lasting_rows(records)
    if timeline.plan.bank is not None:
        rows = together([rows, *_pasts(timeline, rows, span, prior, first)])
    if model.signal.blinking is not None:
        rows = rows.rows(rows.chances[:, 0] < 0.5)
    mean, own = rows.mean[:, 0].astype(float), np.arange(len(prior.entries))
    sign, traits = _traits(prior, dict(zip(model.state_names, mean.T, strict=True)), len(mean))
    motion = mean[:, : len(model.motion.state_names)]
    frame, track = rows.at.astype(int) - first, rows.track.astype(int)
    states = States.guessed(prior, frame, track, sign, motion, traits)
    if timeline.plan.bank is None:
        return states.in_order()
    variances = _SHARED * rows.covariance[:, prior.entries, prior.entries].astype(float)
    states.curvature[:, own, own] = 1 / np.maximum(variances, 1e-12)
    states = smoothed(span, prior, states.in_order()).states
    states.values[:, : len(prior.entries)] = states.motion[:, prior.entries]
    return states


def _pasts(
    timeline: Timeline, rows: Records, span: Span, prior: Prior, first: int
) -> list[Records]:
    """Each track, carried back over the frames whose sum found it, while its course is known."""
    bank, steps, read = timeline.plan.bank, Steps(timeline.model, timeline.gaps), prior.entries
    assert bank is not None
    pasts = [rows.rows(np.diff(rows.track, prepend=-1) != 0)]
    for _ in range(bank.depth):
        own = pasts[-1].rows(pasts[-1].at > first)
        state = own.mean[:, 0, read].astype(float), own.covariance[:, read, read]
        if not len((own := own.rows(span.doubt(prior, own.at - first, *state) < 1)).at):
            break
        mean, transition, noise = steps.backward(own.at, own.mean[:, 0], own.covariance)
        covariance = transition @ own.covariance @ transition.mT + noise
        pasts.append(own._replace(at=own.at - 1, mean=mean[:, None], covariance=covariance))
    return pasts[1:]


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
        share = np.abs(entries["amplitude"]) / peaks_of(usual, prior.rank)
        traits[:, BRIGHTNESS] += np.log(np.maximum(share, 0.01))
    return sign, traits

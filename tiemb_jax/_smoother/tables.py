"""From smoothed tracks to the rows of a table."""

import numpy as np
from scipy import special

from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.model import Model, own_kinds, position_entries
from tiemb_jax._models.protocols import AXES
from tiemb_jax._smoother.chains import Smoothed, smoothed
from tiemb_jax._smoother.gaps import with_sure_links
from tiemb_jax._smoother.prior import Prior
from tiemb_jax._smoother.propose import beside
from tiemb_jax._smoother.spot import SIZE, peaks_of
from tiemb_jax._smoother.states import FLAT, States

# A site that keeps this share of its curvature changes no deviation by over 1%.
_FULL = 0.98
LINK = "link_probability"
END_ODDS, SUPPORT = "end_odds", "support"
"""Columns that the user does not get: the log odds if the track ended there, less a constant, and
the log likelihood ratio of the row's own frame, if the row is inside that."""


def table_of(model: Model, tracks: Smoothed, first: int) -> Tracks:
    """The rows of smoothed tracks, in the coordinates of the filter."""
    tracks, links = with_sure_links(tracks)
    if tracks.prior.spiky and len(tracks.span.times) > 1:
        lasting = ~(tracks.states.first & tracks.states.last)
        tracks, links = tracks.rows(lasting), links[lasting]
    (span, prior, states), (off, on) = tracks[:3], tracks.prior.blinking
    ends = tracks.if_ended()
    odds, evidence, gaps = tracks.odds(), tracks.evidence(), np.roll(states.gaps, -1)
    lit = np.ones(len(ends), bool)
    # Sites that are mostly dark only flash, and a row for every frame would bury the flashes.
    if off < on and gaps.max(initial=0) > 1:
        rows, steps = np.nonzero(np.arange(1, gaps.max()) < gaps[:, None])
        lit = np.insert(lit, rows + 1, False)
        dark = beside(prior, states, rows, states.frame[rows] + 1 + steps)
        tracks = smoothed(span, prior, states.plus(dark))
    states, posterior, own = tracks.states, tracks.posterior, np.cumsum(lit) - 1
    names, places = model.motion.state_names, list(position_entries(model))
    entries = dict(zip(names, posterior.mean.T, strict=True))
    errors = _with_fair_errors(tracks).posterior
    sigma = np.sqrt(np.maximum(errors.variance[:, places], 1e-30))

    def named(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
        return {prefix + axis: column for axis, column in zip(AXES, values.T, strict=False)}

    columns = {n: entries.pop(n) for n in (*AXES, *(f"v{axis}" for axis in AXES)) if n in names}
    columns |= named("sigma_", sigma) | {"existence": special.expit(odds[own])}
    columns |= entries | _traits(model, prior, states, lit)
    if len(places) > 1:
        whole = errors.across / (sigma[:, 0] * sigma[:, 1])
        columns["correlation"] = states.correlation if prior.separable else whole
    cells = span.cells(prior, states._replace(values=states.motion[:, prior.entries]))
    shown = ~np.isnan(span.frames[span.nearest(states.frame, cells)])
    columns["observed"] = np.where(lit, states.observed, shown)
    for prefix, values in zip(
        ("measured_", "measured_sigma_"), measured(prior, states), strict=True
    ):
        columns |= named(prefix, np.where(lit[:, None], values, np.nan))
    columns["dark"] = ~lit & shown
    if model.filter.settle:
        columns[LINK] = np.where(lit, links[own], np.nan)
    modes = zip(model.motion.mode_names, posterior.modes.T, strict=False)
    columns |= {f"p_{name}": np.where(chance > 1e-20, chance, 0) for name, chance in modes}
    columns |= {"evidence": evidence[own], END_ODDS: np.where(lit, ends[own], -np.inf)}
    columns[SUPPORT] = np.where(lit & span.shows(cells), states.support, 0)
    for axis, own in zip(AXES, (span.given_origins - span.origins)[states.frame].T, strict=False):
        columns |= {key: columns[key] + own for key in (axis, f"measured_{axis}") if own.any()}
    columns = {name: values.astype(model.filter.precision) for name, values in columns.items()}
    return Tracks({"track": states.track, "frame": states.frame + first} | columns)


def _with_fair_errors(tracks: Smoothed) -> Smoothed:
    """The tracks with each site worth what it tells of a place that is only roughly known.

    A spot pulls less on a guess that is a good part of its width away, and the noise pulls as
    hard. For Gaussians in d axes, an error of v squared widths leaves the share (1 + v / 2) to the
    power -(d / 2 + 1) of the pull, and so the square of that share of the information.
    """
    span, prior, states = tracks[:3]
    steps = np.zeros_like(states.values)
    steps[:, : len(prior.entries)] = tracks.posterior.variance[:, prior.entries].clip(0) ** 0.5
    moves = span.moves(prior, states.frame, states.values, steps) / prior.widths
    errors = np.square(moves).mean(axis=2).sum(axis=1) / prior.scales(states.traits)[0] ** 2
    shares = (1 + errors / 2) ** -(prior.rank + 2)
    if shares.min(initial=1) > _FULL:
        return tracks
    slope, curvature = ((own.T * shares).T for own in (states.slope, states.curvature))
    return smoothed(span, prior, states._replace(slope=slope, curvature=curvature))


def measured(prior: Prior, states: States) -> tuple[np.ndarray, np.ndarray]:
    """Each position as its own frame measures it, and the deviation of that."""
    floor = np.diag(1 / (FLAT * prior.newborn[1][prior.entries]))
    covariance, places = np.linalg.inv(states.curvature + floor), prior.positions
    mean = states.values[:, places] + (covariance @ states.slope[..., None])[:, places, 0]
    return mean, np.sqrt(np.abs(covariance[:, places, places]))


def _traits(model: Model, prior: Prior, states: States, lit: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of the signal's own entries."""
    size, sign = len(prior.entries), states.sign if len(prior.signs) > 1 else 1
    mean, variance = states.cavity_mean[:, size:], states.cavity_variance[:, size:]
    variance = np.maximum(variance, (states.measured - mean) ** 2 / 9 - states.error)
    traits = mean + (states.measured - mean) * variance / (variance + states.error)
    if prior.spot is None:
        values = np.where(prior.logged, np.exp(np.where(prior.logged, traits, 0)), traits)
        values *= np.where(own_kinds(model, "signed scale"), states.sign[:, None], 1)
        return dict(zip(model.signal.own_entries(), values.T, strict=True))
    unit = np.exp(np.log(np.abs(prior.grid.spacing)).mean())
    peaks = sign * lit * peaks_of(traits, prior.rank)
    return {"width": unit * np.exp(traits[:, SIZE]), "amplitude": peaks}

"""Whole trajectories, given all the frames: smoothed states, and ends placed by the evidence."""

import numpy as np

from tiemb_jax._files.tracks import Tracks
from tiemb_jax._models.model import Model, position_entries
from tiemb_jax._pipeline.assemble import estimate_columns, measured_columns
from tiemb_jax._pipeline.chains import Chains, smoothed
from tiemb_jax._pipeline.ends import end_probabilities
from tiemb_jax._pipeline.records import Records, chance_names, summary_of
from tiemb_jax._pipeline.steps import Steps

# The log likelihood ratio that a track needs apart from its best frame. A flash has none.
_LEAST_SUPPORT = 2.0
# A frame that told nothing of a position counts as telling this share of what was known.
_LEAST_GAIN = 1e-3


def smoothed_estimate(model: Model, records: Records, frames: int, steps: Steps) -> Tracks:
    """The estimate after `frames` frames, from all the records of some components."""
    records = records.by_component()
    chains = Chains(records.component)
    last = chains.last[chains.of_row]
    if model.filter.keeps_ended:
        wanted = (records.existence > model.filter.report_threshold) & (records.track >= 0)
    else:
        wanted = records.reported & (records.at == frames - 1)
    # Tracks are written as they end, and that order should not depend on the size of a chunk.
    rows = np.flatnonzero(wanted[last])
    rows = rows[np.lexsort((records.track[last[rows]], records.at[last[rows]]))]
    records = records._replace(track=records.track[last], existence=records.existence[last])
    records = records.rows(rows)
    if model.filter.keeps_ended:
        records = records.rows(_before_the_end(records))
    records = records.rows(_between_sightings(records))
    if model.birth.poisson() is not None and frames > 1:
        chains, evidence = Chains(records.component), records.evidence.astype(float)
        support = chains.reduce(np.add, evidence) - chains.reduce(np.maximum, evidence)
        records = records.rows(support > _LEAST_SUPPORT)
    mean, covariance = _states(records, steps)
    precision = model.filter.precision
    spread = summary_of(model, covariance.astype(precision))
    columns = estimate_columns(
        model, mean.astype(precision), spread, records.existence, records.observed
    )
    columns |= _measured(model, records, steps)
    columns |= dict(zip(chance_names(model), records.chances.T, strict=True))
    return Tracks({"track": records.track, "frame": records.at} | columns)


def _measured(model: Model, records: Records, steps: Steps) -> dict[str, np.ndarray]:
    """Each position as its own frame measures it: the filter's posterior over its prediction."""
    mean, covariance = records.mean[:, 0].astype(float), records.covariance.astype(float)
    entries, rows = list(position_entries(model)), np.arange(len(mean))
    place, variance = mean[:, entries], covariance[:, entries, entries]
    expected, doubt = place.copy(), np.full_like(place, np.inf)
    for side, move, wanted in (
        (-1, steps.forward, records.at > records.start),
        (1, steps.backward, records.at < records.start),
    ):
        own = rows[wanted & (np.roll(records.component, -side) == records.component)]
        other = (own + side) % max(len(rows), 1)
        moved, transition, noise = move(
            records.at[own] + (side > 0), mean[other], covariance[other]
        )
        expected[own] = moved[:, entries]
        doubt[own] = (transition @ covariance[other] @ transition.mT + noise)[:, entries, entries]
    return measured_columns(model, *_frame_alone(place, variance, expected, doubt))


def _frame_alone(
    place: np.ndarray, variance: np.ndarray, expected: np.ndarray, doubt: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The measurement, and its variance, that turned what was expected into a posterior."""
    with np.errstate(all="ignore"):
        error = np.nan_to_num(variance / np.maximum(1 - variance / doubt, _LEAST_GAIN))
        return place + np.nan_to_num((place - expected) * error / doubt), error


def _before_the_end(records: Records) -> np.ndarray:
    """The rows up to the median of β, which gives fewer wrong states than its peak."""
    kept = records.at < records.start
    forward = records.rows(~kept)
    chains = Chains(forward.component)
    kept[~kept] = chains.reached(end_probabilities(forward, chains))
    return kept


def _between_sightings(records: Records) -> np.ndarray:
    """The rows from the first to the last in which a frame could have shown the target."""
    chains, seen = Chains(records.component), records.supported.astype(float)
    so_far = chains.running_sum(seen)
    return (so_far > 0) & (so_far - seen < chains.reduce(np.add, seen))


def _states(records: Records, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """Rows before a component's birth were filtered backwards, so they are smoothed forwards."""
    mean, covariance = records.mean[:, 0].astype(float), records.covariance.astype(float)
    later = np.flatnonzero(records.at >= records.start)
    earlier = np.flatnonzero(records.at < records.start)[::-1]
    for rows, move, ahead in ((later, steps.forward, 1), (earlier, steps.backward, 0)):
        step = move(records.at[rows] + ahead, mean[rows], covariance[rows])
        chains = Chains(records.component[rows])
        mean[rows], covariance[rows] = smoothed(chains, mean[rows], covariance[rows], step)
    return mean, covariance

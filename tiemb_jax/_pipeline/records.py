"""What the filter said of each component at each frame, without the padding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tiemb_jax._filter.plan import MOST_SLOTS
from tiemb_jax._models.model import Model, position_entries

# A row is only predicted if less than this share of its signal was seen.
_LEAST_OBSERVED = 0.25
# Even so, a frame that gives this log likelihood ratio has shown the target.
_LEAST_EVIDENCE = 1.0


def were_seen(observed: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Whether each frame showed its target, as it does around a saturated core."""
    return (observed >= _LEAST_OBSERVED) | (evidence > _LEAST_EVIDENCE)


class Records(NamedTuple):
    """One row for each component and frame of a run. Most fields are those of `Info`."""

    component: np.ndarray
    """A number that is unique in the run, and rises with the frame of birth."""
    at: np.ndarray
    track: np.ndarray
    start: np.ndarray
    end: np.ndarray
    reported: np.ndarray
    existence: np.ndarray
    alive: np.ndarray
    evidence: np.ndarray
    survival: np.ndarray
    observed: np.ndarray
    mean: np.ndarray
    """[rows, L, n]"""
    spread: np.ndarray
    """[rows, L, 4]: see `summary_of`."""
    covariance: np.ndarray
    """[rows, n, n]: of the newest state."""
    chances: np.ndarray
    """[rows, ...]: the probabilities that `chance_names` names."""

    @property
    def supported(self) -> np.ndarray:
        """Whether a frame showed the target, or had the cells to. If not, it is only predicted."""
        return were_seen(self.observed, self.evidence)

    def rows(self, index: np.ndarray | slice) -> "Records":
        """Some of the rows."""
        if isinstance(index, slice):
            return Records._make(field[index] for field in self)
        index = np.flatnonzero(index) if index.dtype == bool else index
        return Records._make(field.take(index, axis=0) for field in self)

    def newest(self) -> "Records":
        """Without the past states, which a smoother finds again."""
        return self._replace(mean=self.mean[:, :1].copy(), spread=self.spread[:, :0].copy())

    def by_component(self) -> "Records":
        """Each component's rows together. They stay in order of time."""
        return self.rows(np.argsort(self.component, kind="stable"))


def summary_of(model: Model, covariance: np.ndarray) -> np.ndarray:
    """What a table shows of covariances [..., n, n]: the entries xx, yy, zz and xy."""
    x, y, z = (position_entries(model) * 3)[:3]
    return covariance[..., [x, y, z, x], [x, y, z, y]]


def chance_names(model: Model) -> list[str]:
    """The columns for being dark and for each mode of motion, where the model has those."""
    if model.filter.uses_particles:
        return []
    modes = [f"p_{name}" for name in model.motion.mode_names]
    return ["dark"] * (model.signal.blinking is not None) + modes


def records_of(model: Model, infos: Any) -> Records:
    """The records in the `Info` of a chunk of frames, as NumPy arrays."""
    frame, slot = place = np.nonzero(infos.valid)
    covariance = infos.covariance[place]
    copied = {name: getattr(infos, name)[place] for name in Records._fields[2:-3]}
    chances = [np.zeros((len(slot), 0), covariance.dtype)]
    chances += [] if infos.lit is None else [1 - infos.lit[place][:, None]]
    chances += [] if infos.modes is None else [infos.modes[place]]
    return Records(
        component=copied["start"].astype(np.int64) * MOST_SLOTS + slot,
        at=infos.frame[frame],
        spread=summary_of(model, covariance),
        covariance=covariance[:, 0].copy(),
        chances=np.concatenate(chances, axis=1),
        **copied,
    )


def no_records(model: Model) -> Records:
    """Those of frames that were not filtered."""
    size, whole, real = (
        len(model.state_names),
        np.zeros(0, np.int32),
        np.zeros(0, model.filter.precision),
    )
    shapes = (1, size), (1, 4), (size, size), (len(chance_names(model)),)
    rows = whole.astype(np.int64), *[whole] * 4, whole > 0, *[real] * 5
    return Records._make([*rows, *(real.reshape(0, *own) for own in shapes)])


def together(parts: Sequence[Records]) -> Records:
    """The rows of several parts."""
    return (
        parts[0]
        if len(parts) == 1
        else Records._make(map(np.concatenate, zip(*parts, strict=True)))
    )


def lasting_rows(records: Records) -> Records:
    """Those of the components that became tracks, up to their likeliest ends, by component."""
    records = records.by_component()
    last = np.searchsorted(records.component, records.component, side="right") - 1
    wanted = (records.track[last] >= 0) & (records.at <= records.end[last])
    return records._replace(track=records.track[last]).rows(wanted)


class Backlog:
    """Holds the records of components until they end, so that memory does not grow with time."""

    def __init__(self, parts: Sequence[Records] = ()) -> None:
        self.parts = list(parts)

    def release(self, records: Records, frames: int) -> Records:
        """Add a chunk that ends before `frames`. Returns the records of all that have ended."""
        live = records.component[(records.at == frames - 1) & (records.alive > 0)]
        self.parts.append(records)
        recent = np.concatenate([part.component for part in self.parts[-2:]])
        earliest = np.setdiff1d(recent, live).min(initial=frames * MOST_SLOTS) // MOST_SLOTS
        ended = [records.rows(slice(0))]
        for index, part in enumerate(self.parts):
            if part.at[-1:].max(initial=-1) >= earliest:
                stays = np.isin(part.component, live)
                ended.append(part.rows(~stays))
                self.parts[index] = part.rows(stays)
        self.parts = [part for part in self.parts if len(part.at)] or ended[:1]
        return together(ended)

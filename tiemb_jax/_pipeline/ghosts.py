"""How likely each track is to be false, from the evidence that decoys earn."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from tqdm import tqdm

from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._background.level import width_in_cells
from tiemb_jax._files.tracks import Parts, Tracks, joined
from tiemb_jax._maths.pages import free_spare_pages
from tiemb_jax._pipeline.decoys import (
    decoy_tracks,
    near_tracks,
    tail_of,
)
from tiemb_jax._pipeline.timeline import Timeline

# A decoy's track stands for ghosts whose evidence is within about this share of its own.
_SPREAD = 0.15
# A track with this much evidence in each frame, 7 deviations, is plain to the eye.
_PLAIN = 25.0
# A track of no more frames than this shows no motion.
_BRIEF = 2
# Where only what moves is a target, it must move by so many of its widths.
_LEAST_MOVE = 2.0
# Gaussian noise has 6 values in 100,000 beyond this many deviations.
TAIL = 4.0


class Decoys(NamedTuple):
    """What clutter alone earns."""

    evidence: dict[str, np.ndarray]
    """For each kind of decoy, that of each of its tracks."""
    weights: dict[str, float]
    """How many tracks of the whole recording one of those stands for."""
    opposite: int
    """How many plain spots have the other polarity. They are not counted as clutter."""
    tail: float
    """The share of the matched filter, away from the tracks, that is beyond `TAIL` deviations."""

    def expected(self, evidence: np.ndarray, least: float, *, wary: bool = True) -> np.ndarray:
        """The ghosts with as much as each track's evidence. None has much less than `least`."""
        evidence = np.maximum(evidence, 1)
        # An empty decoy does not rule ghosts out. Those of noise earn little, and those of
        # clutter may earn much, but seldom as much as the stronger targets.
        weakness = wary * np.maximum(1 - evidence / np.quantile(evidence, 0.75), 0) ** 2
        unseen = np.maximum(
            0.5 * np.exp(np.minimum(least - evidence, 0) / 3),
            weakness * np.minimum(least / evidence, 1) ** 0.75,
        )
        logs, counts = np.log(evidence), []
        for kind, own in self.evidence.items():
            known = np.log(np.maximum(own, 1))
            near = (special.expit((value - logs) / _SPREAD) for value in known)
            # If the unseen grew with the recording, a long one would lose its brief tracks.
            counts.append(self.weights[kind] * sum(near) + min(self.weights[kind], 1) * unseen)
        return np.max(counts, axis=0)


class Verdict(NamedTuple):
    """On each track of a recording, in the order of their keys."""

    keys: np.ndarray
    false: np.ndarray
    kept: np.ndarray
    moving: np.ndarray
    """Whether it moves as much as a target must."""
    decoys: Decoys

    def over(self, parts: Parts) -> Parts:
        """`applied` to each piece of a table."""
        return lambda: map(self.applied, parts())

    def applied(self, table: Tracks) -> Tracks:
        """The rows of the tracks that are kept, and with positions, their `false_probability`."""
        rows = np.searchsorted(self.keys, _keys(table))
        if "evidence" in table.columns:
            false = self.false[rows].astype(table["evidence"].dtype)
            table = Tracks(table.to_dict() | {"false_probability": false})
        return table[self.kept[rows]]


def judged(timeline: Timeline, parts: Parts, frames: int, share: float, progress: bool) -> Verdict:
    """Keep the most tracks whose expected share of ghosts is within `share`."""
    keys, evidence, _, moving = _summary(timeline, parts())
    free_spare_pages()
    decoys = decoys_of(timeline, parts, frames, progress=progress)
    order = np.flatnonzero(moving)[np.argsort(-evidence[moving], kind="stable")]
    false, kept = np.ones(len(keys)), np.zeros(len(keys), bool)
    if len(order):
        # A user who sets the depth expects faint targets among the bright.
        wary = (getattr(timeline.model.birth, "depth", None) or 1) == 1
        expected = decoys.expected(evidence[order], _least_evidence(timeline), wary=wary)
        # The ghosts that each next track lets in, made to rise as the evidence falls.
        false[order] = np.minimum(optimize.isotonic_regression(np.diff(expected, prepend=0)).x, 1)
        shares = np.cumsum(false[order]) / np.arange(1, len(order) + 1)
        kept[order] = shares <= share
    return Verdict(keys, false, kept, moving, decoys)


def decoys_of(
    timeline: Timeline, parts: Parts, frames: int, run: int = 0, *, progress: bool = False
) -> Decoys:
    """Track decoys of a bounded sample of a run that has so many frames."""
    found: dict[str, list[np.ndarray]] = {}
    covered: dict[str, int] = {}
    opposite, tails = 0, []
    places = timeline.places_for_decoys(frames)
    for place in tqdm(places, "Counting false tracks", unit="stretch", disable=not progress):
        stretch = timeline.stretch(place, run)
        tracks = joined([_within(part, place, run) for part in parts()])
        # A faint glint leaves nothing else behind, so it stays in for the shifted decoys.
        keys, evidence, lengths, _ = _summary(timeline, [tracks])
        glints = keys[(lengths <= _BRIEF) & (evidence < _PLAIN * lengths)]
        near = near_tracks(timeline, stretch, tracks[~np.isin(_keys(tracks), glints)])
        tails.append(tail_of(timeline, stretch, near, TAIL))
        for kind, tables in decoy_tracks(timeline, stretch, near):
            covered[kind] = covered.get(kind, 0) + len(place)
            for table in tables:
                _, evidence, lengths, moving = _summary(timeline, [table])
                own = np.unique(table["track"], return_inverse=True)[1]
                scores = np.bincount(own, table["score"]) / lengths
                plain = (kind == "turned") & (scores**2 / 2 > _PLAIN) & (lengths > _BRIEF)
                plain &= 3 * lengths[plain].sum() > lengths.sum()  # Or they are clutter's tail.
                opposite += int(np.sum(plain & moving))
                found.setdefault(kind, []).append(evidence[moving & ~plain])
    whole = frames * (timeline.recording.runs or 1)
    evidences = {kind: np.concatenate(own) for kind, own in found.items()}
    return Decoys(evidences, {k: whole / n for k, n in covered.items()}, opposite, max(tails))


def _within(table: Tracks, place: range, run: int) -> Tracks:
    wanted = (table["frame"] >= place.start) & (table["frame"] < place.stop)
    return table[wanted & (table["run"] == run) if "run" in table.columns else wanted]


def _keys(table: Tracks) -> np.ndarray:
    return table["track"] + ((table["run"] << 32) if "run" in table.columns else 0)


def _summary(timeline: Timeline, parts: Iterable[Tracks]) -> tuple[np.ndarray, ...]:
    """Each track's key, evidence and length, and whether it moves as much as a target must."""
    model, grid = timeline.model, timeline.model.geometry
    names, pieces = [], []
    for table in parts:
        cells = cells_of(
            grid_of(model, table["frame"]), table, "scene_" * model.background.register
        )
        own, rows = np.unique(_keys(table), return_inverse=True)
        terms = np.ones(len(table)), table["evidence"], *cells.T, *(cells.T.astype(float) ** 2)
        names.append(own)
        pieces.append([np.bincount(rows, term, len(own)) for term in terms])
    keys, rows = np.unique(np.concatenate(names), return_inverse=True)
    lengths, *sums = (np.bincount(rows, term, len(keys)) for term in np.concatenate(pieces, axis=1))
    evidence, means, squares = np.split(np.array(sums) / lengths, [1, 1 + grid.rank])
    # On a straight line, this is the distance from end to end.
    extent = np.sqrt(12 * np.maximum(squares - means**2, 0).sum(axis=0))
    # A radar's clutter map has taken out all else that stays in place.
    scene = model.background
    moving_only = scene.compress or (scene.follow and scene.method == "static")
    return keys, evidence[0], lengths, extent >= moving_only * _LEAST_MOVE * width_in_cells(model)


def _least_evidence(timeline: Timeline) -> float:
    """About what it takes to report a track: the logarithm of the odds against a birth."""
    birth, shape = timeline.model.birth.poisson(), timeline.plan.sensor_shape
    assert birth is not None
    cells = math.prod(shape) / (2.5 * width_in_cells(timeline.model)) ** len(shape)
    return math.log(max(cells / float(birth.rate), math.e))

"""Passing the identities of tracks from one span to the next."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from tiemb_jax._background.coordinates import cells_of, grid_of
from tiemb_jax._background.level import width_in_cells
from tiemb_jax._files.tracks import Tracks, in_order, joined
from tiemb_jax._models.model import Model
from tiemb_jax._pipeline.chains import Chains
from tiemb_jax._pipeline.records import were_seen
from tiemb_jax._smoother.tables import END_ODDS, SUPPORT


class Seams:
    """Gives whole tracks with lasting numbers, as they end."""

    def __init__(self, model: Model) -> None:
        self.model, self.count = model, 0
        self.held: list[Tracks] = []
        """The final rows of the tracks that may go on."""
        self.last: list[Tracks] = []
        """The last span's table, once there is one."""

    def added(self, table: Tracks, core: range) -> Iterator[Tracks]:
        """Keep a span's rows in the `core` of its frames. Gives the tracks that it lacks."""
        names, firsts, rows = np.unique(table["track"], return_index=True, return_inverse=True)
        numbers, taken = np.full(len(names), -1), set[int]()
        for last in self.last:
            for old, new in self._matches(last, table, core.start):
                if numbers[rows[new]] < 0 and last["track"][old] not in taken:
                    numbers[rows[new]] = last["track"][old]
                    taken.add(last["track"][old])
        inside = (table["frame"] >= core.start) & (table["frame"] < core.stop)
        new = np.unique(rows[inside & (numbers[rows] < 0)])
        new = new[np.argsort(table["frame"][firsts[new]], kind="stable")]
        numbers[new], self.count = self.count + np.arange(len(new)), self.count + len(new)
        # A row carries its share of the evidence until its track is whole.
        evidence = table["evidence"] / np.bincount(rows)[rows]
        table = Tracks(table.to_dict() | {"track": numbers[rows], "evidence": evidence})
        parts = [(part, np.isin(part["track"], numbers)) for part in self.held]
        self.held = [part[going] for part, going in parts if going.any()] + [table[inside]]
        self.last = [table[table["track"] >= 0]]
        if parts:
            yield joined([part[~going] for part, going in parts])

    def rest(self) -> Iterator[Tracks]:
        """The tracks that are left at the end."""
        held, self.held = self.held, []
        if held:
            yield joined(held)

    def _matches(self, old: Tracks, new: Tracks, seam: int) -> np.ndarray:
        """Pairs of rows in which two spans have the same spot, those nearest to the seam first."""
        reach, pairs = width_in_cells(self.model), (old, new)
        points = [
            np.column_stack([2 * reach * t["frame"], cells_of(grid_of(self.model, t["frame"]), t)])
            for t in pairs
        ]
        distance, rows = KDTree(points[0]).query(points[1], distance_upper_bound=reach)
        order = np.lexsort((distance, np.abs(new["frame"] - seam + 0.5)))
        order = order[np.isfinite(distance[order])]
        firsts = np.unique(old["track"][rows[order]] + 1j * new["track"][order], True)[1]
        return np.column_stack([rows[order], order])[np.sort(firsts)]


def finished(model: Model, table: Tracks) -> tuple[Tracks, Tracks]:
    """The tables "tracks" and "ends" of whole tracks, which begin and end where they were seen."""
    table = in_order(table)
    seen = 1.0 * (
        were_seen(table["observed"], table[SUPPORT]) & (table.to_dict().get("dark", 0) == 0)
    )
    chains = Chains(table["track"])
    so_far = chains.running_sum(seen)
    table = table[(so_far > 0) & (so_far - seen < chains.reduce(np.add, seen))]
    chains, columns = Chains(table["track"]), table.to_dict()
    del columns[SUPPORT]
    ends = {"probability": chains.normalised(columns.pop(END_ODDS).astype(float))}
    columns["evidence"] = chains.reduce(np.add, table["evidence"]).astype(table["x"].dtype)
    if not model.filter.settle and model.filter.false_share is None:
        del columns["evidence"]
    return Tracks(columns), Tracks({name: table[name] for name in ("track", "frame")} | ends)

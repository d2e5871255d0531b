"""The measures of the particle tracking challenge (Chenouard et al., Nature Methods 2014)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from tiemb_jax._metrics.checks import check_dimensions, check_one_row_per_frame, checked_rows
from tiemb_jax._metrics.pairs import near_pairs
from tiemb_jax._metrics.rows import Rows


class Tally(NamedTuple):
    """What adds over runs. Distances are in units of the gate."""

    true: int
    """States, and so the distance of the truth from no tracks."""
    found: int
    matched: int
    spurious: int
    """The states of estimated tracks that have no partner."""
    gain: float
    """How much nearer to the truth the partners are than no tracks."""
    squares: float
    tracks: int
    """True and estimated."""
    partners: int

    def measures(self, gate: float) -> dict[str, float]:
        """Each is 1 for a perfect table, but the last, which is 0."""

        def share(part: float, whole: float) -> float:
            return float(part / whole) if whole else float(not self.found)

        return {
            "alpha": share(self.gain, self.true),
            "beta": share(self.gain, self.true + self.spurious),
            "jaccard": share(self.matched, self.true + self.found - self.matched),
            "jaccard_tracks": share(self.partners, self.tracks - self.partners),
            "rmse": gate * float(self.squares / max(self.matched, 1)) ** 0.5,
        }


def tally(truth: Rows, estimate: Rows, gate: float) -> Tally:
    """Pair whole tracks so that their distance is least. A frame that only one has costs a gate."""
    truth, estimate = checked_rows(truth, "truth"), checked_rows(estimate, "estimate")
    check_dimensions(truth, estimate)
    true, found = (np.unique(rows.track, return_inverse=True)[1] for rows in (truth, estimate))
    check_one_row_per_frame(truth, true, "truth")
    check_one_row_per_frame(estimate, found, "estimate")
    shape, lengths = (len(np.bincount(true)), len(np.bincount(found))), np.bincount(found)
    left, right, distance = near_pairs(truth, estimate, gate)
    pairs, pair = np.unique(true[left] * shape[1] + found[right], return_inverse=True)
    rows, columns = np.divmod(pairs, max(shape[1], 1))
    frames = max(truth.frame.max(initial=0), estimate.frame.max(initial=0)) + 1
    present = [
        sparse.csr_array((np.ones(len(index)), (index, own.frame)), (max(count, 1), frames))
        for index, own, count in zip((true, found), (truth, estimate), shape, strict=True)
    ]
    beyond = lengths[columns] - present[0][rows].multiply(present[1][columns]).sum(axis=1)
    gains = np.bincount(pair, 1 - distance / gate, len(pairs)) - beyond
    chosen = _best(rows, columns, gains, shape)
    return Tally(
        true=len(true),
        found=len(found),
        matched=int(chosen[pair].sum()),
        spurious=len(found) - int(lengths[columns[chosen]].sum()),
        gain=float(gains[chosen].sum()),
        squares=float(np.square(distance[chosen[pair]] / gate).sum()),
        tracks=sum(shape),
        partners=int(chosen.sum()),
    )


def _best(
    rows: np.ndarray, columns: np.ndarray, gains: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """Whether each pair is in the matching of greatest gain."""
    useful, dummies = gains > 0, np.arange(shape[0])
    if not useful.any():
        return useful
    index = np.r_[rows[useful], dummies], np.r_[columns[useful], shape[1] + dummies]
    # SciPy 1.14 matches only graphs with 32-bit indices.
    graph = sparse.csr_array((np.r_[1 + gains[useful], np.ones(shape[0])], np.array(index, "i4")))
    partner = sparse.csgraph.min_weight_full_bipartite_matching(graph, maximize=True)[1]
    return useful & (partner[rows] == columns)

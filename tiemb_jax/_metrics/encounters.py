"""What no optimum does in a frame in which a few trajectories meet, found by trying all ways."""

import functools
import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# The most true or estimated states of an encounter, and the most scores that are held at once.
_LARGEST, _SCORES = 5, 1 << 20


def decided(
    truth: np.ndarray, estimate: np.ndarray, gain: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of states that every optimum assigns, those that none does, and those not tried.

    The arguments are those of `clear_winners`. An assignment is ruled out if the frame's best one
    gains more than the `margin` of each pair that it would take to change to that.
    """
    wins, loses = np.zeros((2, len(gain)), bool)
    first = truth.max() + 1
    links = sparse.coo_array(
        (gain + 1, (truth, first + estimate)), (first + estimate.max() + 1,) * 2
    )
    count, group = connected_components(links, directed=False)
    (row, rows), (column, columns) = (_ranks(own, count) for own in np.split(group, [first]))
    sizes, group = np.maximum(rows, columns), group[truth]
    for size in range(2, _LARGEST + 1):
        chosen = sizes == size
        batch, number = np.divmod(np.cumsum(chosen) - 1, _SCORES // len(_assignments(size)))
        for index in np.unique(batch[chosen]):
            own = np.flatnonzero((chosen & (batch == index))[group])
            places = row[truth[own]] * size + column[estimate[own]], number[group[own]]
            gains, margins = np.zeros((size**2, places[1].max() + 1)), np.zeros(places[1].max() + 1)
            gains[places], margins[places[1]] = gain[own], margin[own]
            wins[own], loses[own] = (found[places] for found in _tried(gains, margins, size))
    return wins, loses, ((sizes == 1) | (sizes > _LARGEST))[group]


def _ranks(group: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each state's place in its group, and the size of each group."""
    sizes, order = np.bincount(group, minlength=count), np.argsort(group, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[group[order]]
    return ranks, sizes


@functools.cache
def _assignments(size: int) -> np.ndarray:
    """[assignments, size²]: 1 for the pairs of each."""
    return np.eye(size)[list(itertools.permutations(range(size)))].reshape(-1, size**2)


def _tried(gains: np.ndarray, margin: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The winners and losers among pairs [size², encounters]. Those not near have no gain."""
    every = _assignments(size)
    best = (every.T[:, (every @ gains).argmax(axis=0)] > 0) & (gains > 0)
    square = best.reshape(size, size, -1)
    # A state of the best assignment may be held by a far one, and letting go of that costs too.
    held = margin * (square.sum(1)[:, None] + square.sum(0)[None]).reshape(gains.shape)
    worth = np.where(best, gains - margin, (gains + margin) * (gains > 0))
    lead = every @ np.maximum(worth, held) - (worth * best).sum(axis=0)
    lead += 1e-9 * gains.max(axis=0)
    uses = every.T @ (lead >= 0)
    return best & (uses == (lead >= 0).sum(axis=0)) & (lead.max(axis=0) < worth - held), uses == 0

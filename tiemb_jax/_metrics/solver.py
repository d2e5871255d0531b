"""A linear programme split into independent blocks, each distinct one solved once by HiGHS."""

from itertools import pairwise
from typing import Any

import highspy
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# Small blocks share a call to spread its overhead, but the simplex method slows with size.
_COLUMNS_PER_CALL = 1000
# HiGHS's tolerances are absolute, so the largest cost is scaled to this.
_LARGEST_COST = 1e5
_OPTIONS: dict[str, Any] = {
    "dual_feasibility_tolerance": 1e-9,
    # The programme arrives reduced and its entries are ±1, so these two only cost time.
    "presolve": "off",
    "simplex_scale_strategy": 0,
}


def minimise(cost: np.ndarray, matrix: sparse.csr_array, limit: np.ndarray) -> np.ndarray:
    """The x in [0, 1] that minimises cost · x subject to matrix x ≤ limit. No row is empty."""
    solution = (cost < 0).astype(np.float64)
    if not len(limit):
        return solution
    rows, row_block, columns, column_block = _blocks(matrix)
    matrix, cost, limit = matrix[rows][:, columns], cost[columns], limit[rows]
    original = _first_copies(cost, matrix, limit, row_block, column_block)

    x = np.zeros(len(cost))
    sizes = np.bincount(column_block)
    distinct = original == np.arange(len(original))
    i, j = np.flatnonzero(distinct[row_block]), np.flatnonzero(distinct[column_block])
    call, kept = np.cumsum(sizes * distinct) // _COLUMNS_PER_CALL, matrix[i]
    indices = (np.cumsum(distinct[column_block]) - 1)[kept.indices]
    numbers = np.append(np.unique(call[distinct]), call[-1] + 1)
    edges = (np.searchsorted(call[own], numbers) for own in (row_block[i], column_block[j]))
    for (top, left), (bottom, right) in pairwise(zip(*edges, strict=True)):
        own, span = j[left:right], slice(*kept.indptr[[top, bottom]])
        parts = kept.data[span], indices[span] - left, kept.indptr[top : bottom + 1] - span.start
        block = sparse.csr_array(parts, (bottom - top, right - left))
        x[own] = _simplex(cost[own], block, limit[i[top:bottom]])
    starts = np.cumsum(sizes) - sizes
    solution[columns] = x[np.arange(len(x)) + (starts[original] - starts)[column_block]]
    return solution


def _blocks(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows in order of block and their blocks, then the same for the columns in use."""
    leader = matrix.indices[matrix.indptr[:-1]]
    edges = (leader.repeat(np.diff(matrix.indptr)), matrix.indices)
    graph = sparse.csr_array((np.ones(matrix.nnz), edges), shape=(matrix.shape[1],) * 2)
    count, label = connected_components(graph, directed=False)
    in_use = np.bincount(label[leader], minlength=count) > 0
    block = (np.cumsum(in_use) - 1)[label]
    rows = np.argsort(block[leader], kind="stable")
    columns = np.flatnonzero(in_use[label])
    columns = columns[np.argsort(block[columns], kind="stable")]
    return rows, block[leader[rows]], columns, block[columns]


def _first_copies(
    cost: np.ndarray,
    matrix: sparse.csr_array,
    limit: np.ndarray,
    row_block: np.ndarray,
    column_block: np.ndarray,
) -> np.ndarray:
    """For each block, the first that is identical to it. Online scoring repeats most of them."""
    blocks = np.arange(row_block[-1] + 2)
    rows, columns = np.searchsorted(row_block, blocks), np.searchsorted(column_block, blocks)
    entries, lengths = matrix.indptr[rows], np.diff(matrix.indptr)
    local = matrix.indices - columns[:-1].repeat(np.diff(entries))
    contents = (
        _cut(cost, columns),
        _cut(np.column_stack([limit, lengths]), rows),
        _cut(np.column_stack([local, matrix.data]), entries),
    )
    seen: dict[tuple[bytes, ...], int] = {}
    return np.array([seen.setdefault(key, b) for b, key in enumerate(zip(*contents, strict=True))])


def _cut(values: np.ndarray, bounds: np.ndarray) -> list[bytes]:
    return [values[start:stop].tobytes() for start, stop in pairwise(bounds.tolist())]


def _simplex(cost: np.ndarray, matrix: sparse.csr_array, limit: np.ndarray) -> np.ndarray:
    rows, columns = matrix.shape
    scaled = cost / (np.abs(cost).max() or 1.0) * _LARGEST_COST
    attempts: tuple[dict[str, Any], ...] = _OPTIONS, {}, {"solver": "ipm"}
    # About once in a thousand calls, the simplex method cannot certify its answer.
    for options in attempts:
        highs = highspy.Highs()
        for option, value in ({"output_flag": False} | options).items():
            highs.setOptionValue(option, value)
        highs.addVars(columns, np.zeros(columns), np.ones(columns))
        highs.changeColsCost(columns, np.arange(columns, dtype=np.int32), scaled)
        entries = matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        highs.addRows(rows, np.full(rows, -np.inf), limit, *entries)
        highs.run()
        status = highs.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            return np.clip(highs.getSolution().col_value, 0, 1)
    raise RuntimeError(f"HiGHS did not solve T-GOSPA: {highs.modelStatusToString(status)}.")

"""Splitting the rows into blocks, once, for a sweep.

Each block is drawn among the rows of a window that are not yet used. For volume sampling, rows
are proposed by squared norm, and row ``k`` of the block is kept with the probability
``dist(a_k, span(a_1 .. a_k-1))² / ‖a_k‖²``. These multiply to ``det(G_S) / ∏‖a_i‖²``, so starting
over at each refusal gives the exact volume law. They are also the squared pivots of the Cholesky
factor of the block's normalised Gram matrix, which the sweep needs anyway.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from ...._checks.limits import require_memory
from ...._kernels.compile import Array, inline, kernel
from ...._kernels.lanes import abs2
from ...._kernels.rows import Rows, row_inner
from ...._kernels.splitmix import uniform
from ...._linear.costs import INTERRUPT_WORK
from ...._linear.matrix import Matrix

# Blocks are drawn within windows of consecutive rows. Where the rows tend to repeat each other, the
# windows are large and are swept in random order. Otherwise the given order is worth keeping, for
# the cache and often for convergence, so they are small and stay put.
MIXED_WINDOW, ORDERED_WINDOW = 256, 16
# Rows repeat each other in a tall matrix, and where this many meet in a column, as the views of
# tomography do; unless a row spans less than this share of the columns, as on a grid.
CROWDED_COLUMN, BAND = 16, 0.25
# However large the blocks, a window has room for this many.
FEWEST_BLOCKS = 8
# Fresh starts before a block gives up the exact law and is completed row by row, and candidates
# for each row after that. More would follow the law longer where most draws are refused.
RESTARTS = 8
CANDIDATES = 8
# A row this close to the span of its block (a squared sine) starts another block instead.
DEPENDENT = 1e-11

_VOLUME, _PARTITION, _NORM, _CYCLIC = range(4)
_RULES = {"volume": _VOLUME, "partition": _PARTITION, "norm": _NORM, "cyclic": _CYCLIC}


class Blocks(NamedTuple):
    """The nonzero rows in the order of the sweep, with the factors of their blocks."""

    order: Array
    """The row at each position."""
    scales: Array
    """The reciprocal of its norm."""
    starts: Array
    """Where each block begins. A block of three or more orthogonal rows is listed as single
    rows, which is the same projection. Pairs have a path of their own, and are quickest when the
    processor can count on meeting another."""
    factors: Array
    """Row ``k`` of a block's Cholesky factor, with the reciprocal of its pivot in column ``k``."""


def draw_blocks(matrix: Matrix, s: int, sampling: str, seed: int) -> Blocks:
    m, norms2 = matrix.shape[0], matrix.row_norms2
    require_memory(m * s * matrix.dtype.itemsize, f"A sweep with s={s}", "Choose a smaller s")
    mix = _needs_mixing(matrix)
    window = s * max((MIXED_WINDOW if mix else ORDERED_WINDOW) // s, FEWEST_BLOCKS)
    window = max(m if sampling == "cyclic" else min(window, m), 1)
    windows = np.arange(-(-m // window))
    state = np.array([seed], np.uint64)
    if mix:
        _shuffle(windows, state)

    index = matrix.rows[0].dtype
    out = np.empty(m, index), np.empty(m), np.zeros(m + 1, index), np.zeros((m, s), matrix.dtype)
    tree = np.zeros(2 << (window - 1).bit_length())
    progress = np.zeros(3, np.int64)  # Windows opened, rows placed, blocks listed.
    batch = 1 + INTERRUPT_WORK // (RESTARTS * s * s * (s + matrix.nnz // max(m, 1)))
    rule = _RULES[sampling]
    while _draw(matrix.rows, norms2, rule, window, windows, batch, tree, state, progress, out):
        pass
    order, scales, starts, factors = out
    _, placed, listed = progress.tolist()
    return Blocks(order[:placed], scales[:placed], starts[: listed + 1], factors[:placed])


def _needs_mixing(matrix: Matrix) -> bool:
    (m, n), (indptr, indices, _) = matrix.shape, matrix.rows
    if m > n or indices is None or matrix.nnz <= CROWDED_COLUMN * n:
        return m > n
    starts, ends = indptr[:-1], indptr[1:]
    filled = starts < ends
    return np.mean(indices[ends[filled] - 1] - indices[starts[filled]]) > BAND * n


@kernel
def _shuffle(items: Array, state: Array) -> None:
    for k in range(len(items) - 1, 0, -1):
        other = int(uniform(state) * (k + 1))
        items[k], items[other] = items[other], items[k]


@inline
def _set_weight(tree: Array, leaf: int, weight: float) -> None:
    """Node ``k`` holds the sum of ``2k`` and ``2k+1``. Summing afresh leaves no rounding dust."""
    node = np.uint64(len(tree) // 2 + leaf)
    while node:
        tree[node] = weight
        weight += tree[node ^ np.uint64(1)]
        node >>= np.uint64(1)


@inline
def _pick_leaf(tree: Array, fraction: float) -> int:
    """The leaf at this fraction of the total weight; never one of weight zero."""
    rest, node, leaves = fraction * tree[1], np.uint64(1), np.uint64(len(tree) // 2)
    while node < leaves:
        node += node
        right = (rest >= tree[node]) & (tree[node + np.uint64(1)] > 0.0)
        rest -= right * tree[node]
        node += np.uint64(right)
    return int64(node - leaves)


@inline
def _weight(norms2: Array, row: int, rule: int) -> float:
    return norms2[row] if rule in (_VOLUME, _NORM) or norms2[row] == 0.0 else 1.0


@inline
def _append(rows: Rows, norms2: Array, row: int, first: int, k: int, out: Any) -> float:
    """Make `row` number `k` of the block at `first`, and return its squared pivot."""
    order, scales, _, factors = out
    here, scale, pivot = first + k, 1.0 / math.sqrt(norms2[row]), 1.0
    order[here], scales[here] = row, scale
    for j in range(k):
        entry = row_inner(rows, row, order[first + j]) * (scale * scales[first + j])
        for earlier in range(j):
            entry -= factors[here, earlier] * factors[first + j, earlier].conjugate()
        factors[here, j] = entry * factors[first + j, j].real
        pivot -= abs2(factors[here, j])
    factors[here, k] = 1.0 / math.sqrt(max(pivot, DEPENDENT))
    return pivot


@kernel
def _draw(
    rows: Rows,
    norms2: Array,
    rule: int,
    window: int,
    windows: Array,
    batch: int,
    tree: Array,
    state: Array,
    progress: Array,
    out: Any,
) -> bool:
    """Draw up to `batch` blocks, and say whether rows may remain."""
    order, _, starts, factors = out
    s, leaves = factors.shape[1], len(tree) // 2
    for _ in range(batch):
        while tree[1] == 0.0:
            if progress[0] == len(windows):
                return False
            base = windows[progress[0]] * window
            for leaf in range(min(window, len(norms2) - base)):
                tree[leaves + leaf] = _weight(norms2, base + leaf, rule)
            for node in range(leaves - 1, 0, -1):
                tree[node] = tree[2 * node] + tree[2 * node + 1]
            progress[0] += 1
        base, first = windows[progress[0] - 1] * window, progress[1]

        size, restarts, refusals, best_row, best_pivot = 0, 0, 0, 0, 0.0
        total = tree[1]
        while size < s and tree[1] > 0.0:
            settle = refusals == CANDIDATES
            fraction = 0.0 if rule == _CYCLIC else uniform(state)
            row = best_row if settle else base + _pick_leaf(tree, fraction)
            pivot = _append(rows, norms2, row, first, size, out)
            final = settle or rule != _VOLUME
            # The law is that of draws with replacement, in which a repeated row is refused.
            chance = pivot * tree[1] / total if restarts < RESTARTS else pivot
            if pivot > DEPENDENT and (final or size == 0 or chance > uniform(state)):
                _set_weight(tree, row - base, 0.0)
                size, refusals = size + 1, 0
            elif final:
                break
            elif restarts < RESTARTS:
                for k in range(size):
                    row = int64(order[first + k])
                    _set_weight(tree, row - base, norms2[row])
                size, restarts = 0, restarts + 1
            else:
                if refusals == 0 or pivot > best_pivot:
                    best_row, best_pivot = row, pivot
                refusals += 1

        coupled = size == 2
        for k in range(size):
            for j in range(k):
                coupled |= factors[first + k, j] != 0
        for end in range(size if coupled else 1, size + 1):
            progress[2] += 1
            starts[progress[2]] = first + end
        progress[1] += size
    return True

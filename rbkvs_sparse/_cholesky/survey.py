"""A first look at a Gram matrix, from the sizes of its cliques alone.

Either Gram matrix is ``Cᴴ C``, with ``C = A`` for the columns and ``C = Aᴴ`` for the rows. Each
row of ``C`` joins its nonzeros in a *clique* of the graph of ``G``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from .._kernels.compile import Array, kernel
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain
from .._kernels.splitmix import GOLDEN
from .._linear.matrix import Matrix
from . import costs
from .base import Side, sparse_rows
from .dense import DensePlan
from .split import split_costs

# Solves that count in the choice of route. More favour the sparse one, whose solves are quicker.
USUAL_SOLVES = 10
# Entries to expect in one triangle for each nonzero of A, where the cliques overlap.
USUAL_ENTRIES = 2
# A clique on this share of the rows leaves too little sparsity to be worth an analysis.
FULL_CLIQUE = 0.75
# The sparse route is taken if it promises to repay its analysis this many times, fill aside.
SPARSE_MARGIN = 2.1
# Rows of C that are longer than this count as dense if there are only a few. If there are more,
# they must also pass this many times the root of k, the length of a separator in a surface mesh.
SHORT_ROW, FEW_ROWS, DENSE_OVER_ROOT = 128, 32, 2.0
# Splitting must promise to be this many times cheaper, for the rest may fill in all the same.
SPLIT_MARGIN = 3.0
# Rows that are compared with the next, to judge how many repeat a pattern.
SAMPLED_ROWS = 200
# With this many products for each nonzero, and this many in all, it is worth another pass to learn
# how far the cliques overlap.
LONG_ROWS, FEWEST_PAIRS = 16, 1e6

# What the analysis allocates.
ROW_BYTES, CLIQUE_BYTES, NONZERO_BYTES = 200, 40, 16


class SparseEstimate(NamedTuple):
    pairs: float  # products of two nonzeros below the diagonal
    longest: int | None  # rows of C that are longer are split off
    kept_pairs: float  # of the other rows
    largest: int  # clique that those are expected to leave in the factor
    fixed: float  # the cost of the analysis but for the visits of the ordering
    analysis: float  # zero if another matrix of this pattern has paid for it
    factoring: float  # if there is hardly any fill
    copied: int  # bytes of C, if it is not A itself
    nbytes: int  # for the analysis


class Survey(NamedTuple):
    dense: DensePlan
    sparse: SparseEstimate | None  # None where the dense plan is the evident choice

    @property
    def least_cost(self) -> float:
        return self.sparse.analysis + self.sparse.factoring if self.sparse else self.dense.cost


def survey(matrix: Matrix, side: Side) -> Survey:
    k = matrix.shape[side == "columns"]
    most_pairs = matrix.nnz * k / 2
    if matrix.is_dense or most_pairs + k**3 * costs.FLOP < costs.ANALYSIS_CALLS / 2:
        return Survey(DensePlan(matrix, side, most_pairs), None)
    sparse = estimate_sparse(matrix, side)
    dense = DensePlan(matrix, side, sparse.pairs)
    dearest = SPARSE_MARGIN * sparse.analysis + sparse.factoring - USUAL_SOLVES * dense.solve_cost
    is_evident = sparse.largest >= FULL_CLIQUE * k or dense.cost <= dearest
    return Survey(dense, None if is_evident else sparse)


def estimate_sparse(matrix: Matrix, side: Side) -> SparseEstimate:
    indptr, indices, _ = sparse_rows(matrix)
    nnz, dtype = matrix.nnz, matrix.dtype
    if side == "rows":
        (k, count), distinct = matrix.shape, 1.0
        sizes = np.zeros(count, indptr.dtype)
        _count_columns(indices, sizes)
    else:
        (count, k), sizes = matrix.shape, indptr[1:] - indptr[:-1]
        distinct = _distinct_share(indptr, indices) if count > 50 * SAMPLED_ROWS else 1.0
    pairs, largest = _count_pairs(sizes)
    longest, kept_pairs, splitting = None, pairs, 0.0
    if split := _dense_rows(sizes, largest, k, dtype):
        longest, splitting, nnz = split[0], split[1], nnz - split[2]
        kept_pairs, largest = _count_pairs(sizes[sizes <= longest])
    degree = 0
    if kept_pairs > max(LONG_ROWS * nnz, FEWEST_PAIRS):
        degree = _low_degree(matrix, side, sizes <= largest)
    flop, entry = costs.weights(dtype)
    copies, entries = (side == "rows") + (split is not None), distinct * nnz
    fixed = costs.ANALYSIS_CALLS + (costs.PATTERN_ENTRY + costs.TRANSPOSE * copies) * nnz
    fixed += costs.ORDERING_ROW * k + costs.ORDERING_ENTRY * entries
    visits = costs.VISITS_OF_ROW * k + costs.VISITS_OF_ENTRY * entries
    filled = min(
        kept_pairs, k * k / 2, max(USUAL_ENTRIES * entries, largest**2 / 2, k * degree / 2)
    )
    factoring = splitting + costs.assembly(entries, kept_pairs, dtype) + costs.COLUMN * k
    factoring += costs.FACTOR_ENTRY * entry * filled + flop * max(largest**3, k * degree**2) / 3
    copied = matrix.nbytes * (copies > 0)
    nbytes = copied + ROW_BYTES * k + CLIQUE_BYTES * count + NONZERO_BYTES * nnz
    analysis = fixed + costs.ORDERING_VISIT * visits
    return SparseEstimate(
        pairs, longest, kept_pairs, max(largest, degree), fixed, analysis, factoring, copied, nbytes
    )


def _distinct_share(indptr: Array, indices: Array) -> float:
    """The share of the nonzeros in rows that look unlike the next, in a sample of the rows."""
    rows = _sample(len(indptr) - 2, SAMPLED_ROWS)
    begin, middle, end = (indptr[rows + step].astype(np.int64) for step in range(3))
    sizes = middle - begin
    alike = sizes == end - middle
    for offset in (0, sizes // 2, sizes - 1):
        ours, theirs = (indices.take(start + offset, mode="clip") for start in (begin, middle))
        alike &= ours == theirs
    return float((1 + sizes @ ~alike) / (1 + sizes.sum()))


def _sample(size: int, count: int) -> Array:
    """Numbers below `size`, evenly spread."""
    return (np.arange(1, count + 1) * GOLDEN % 1 * size).astype(np.int64)


def _low_degree(matrix: Matrix, side: Side, kept: Array) -> int:
    """The lower quartile of the degrees of sixteen vertices, in the graph of the kept cliques.

    Each has a bit, which is passed on to its cliques and from those to their members.
    """
    indptr, indices, _ = sparse_rows(matrix)
    k = matrix.shape[side == "columns"]
    vertices, cliques = np.zeros(k, np.uint16), np.zeros(len(kept), np.uint16)
    vertices[_sample(k, 16)] = 1 << np.arange(16)
    there, back = (_mark_rows, _mark_columns)[:: 1 if side == "columns" else -1]
    there(indptr, indices, vertices, cliques)
    back(indptr, indices, cliques * kept, vertices)
    bits = np.unpackbits(vertices[vertices > 0].view(np.uint8)).reshape(-1, 16)
    return int(np.sort(bits.sum(axis=0))[4])


def _dense_rows(
    sizes: Array, largest: int, k: int, dtype: np.dtype
) -> tuple[int, float, int] | None:
    """If rows are best split off: the length that they exceed, the cost, and their nonzeros.

    Fill is expected to join the dense rows that stay into one full block.
    """
    if largest <= SHORT_ROW or _block_cost(k, dtype) <= SPLIT_MARGIN * costs.SPLIT_CALLS:
        return None
    bar = SHORT_ROW
    if np.count_nonzero(sizes > bar) > FEW_ROWS:
        bar = max(bar, int(DENSE_OVER_ROOT * math.sqrt(k)))
    lengths = np.r_[np.sort(sizes[sizes > bar])[::-1], bar].astype(float)
    counts = np.flatnonzero(np.diff(lengths, prepend=np.inf))
    taken = np.r_[0, np.cumsum(lengths[:-1])]
    block = np.minimum(taken[-1] - taken[counts], k)
    splitting, solving = split_costs(counts, k, costs.SOLVE_COLUMN * k, dtype)
    totals = _block_cost(block, dtype) + SPLIT_MARGIN * (splitting + USUAL_SOLVES * solving)
    if not (best := int(totals.argmin())):
        return None
    return int(lengths[counts[best]]), float(splitting[best]), int(taken[counts[best]])


def _block_cost(order: Any, dtype: np.dtype) -> Any:
    """Of a full block in the factor, and in the solves."""
    flop, entry = costs.weights(dtype)
    each = entry * (costs.FACTOR_ENTRY + USUAL_SOLVES * costs.SOLVE_ENTRY)
    return order**2 * (each / 2 + flop * order / 3)


@kernel
def _mark_rows(indptr: Array, indices: Array, columns: Array, rows: Array) -> None:
    keep_loops_plain()
    for i in range(len(rows)):
        bits = rows[i]
        for p in range(get(indptr, i), get(indptr, i + 1)):
            bits |= get(columns, get(indices, p))
        rows[i] = bits


@kernel
def _mark_columns(indptr: Array, indices: Array, rows: Array, columns: Array) -> None:
    keep_loops_plain()
    for i in range(len(rows)):
        if get(rows, i) != 0:
            for p in range(get(indptr, i), get(indptr, i + 1)):
                put(columns, get(indices, p), get(columns, get(indices, p)) | get(rows, i))


@kernel
def _count_columns(indices: Array, sizes: Array) -> None:
    keep_loops_plain()
    for j in indices:
        put(sizes, j, int64(get(sizes, j)) + 1)


@kernel
def _count_pairs(sizes: Array) -> tuple[float, int]:
    keep_loops_plain()
    pairs, largest = 0.0, 0
    for c in range(len(sizes)):
        size = int64(get(sizes, c))
        pairs += size * (size - 1)
        largest = max(largest, size)
    return pairs / 2, largest

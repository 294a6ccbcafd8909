"""A first look at a Gram matrix, from the sizes of its cliques alone.

Either Gram matrix is ``B Bᴴ``, with ``B = A`` for the rows and ``B = Aᴴ`` for the columns. Each
column of ``B`` joins its nonzeros in a *clique* of the graph of ``G``.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from .._kernels.compile import Array, kernel, vector_kernel
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain
from .._linear.matrix import Matrix
from . import costs
from .base import Side, sparse_rows
from .dense import DensePlan

# Solves that count in the choice of route. More favour the sparse one, whose solves are quicker.
USUAL_SOLVES = 10
# Entries to expect in one triangle for each nonzero of A, where the cliques overlap.
USUAL_ENTRIES = 2
# A clique on this share of the rows leaves too little sparsity to be worth an analysis.
FULL_CLIQUE = 0.75
# The sparse route is taken if it promises to be this many times cheaper. Fill may yet undo that.
SPARSE_MARGIN = 2.2

# What the analysis allocates.
ROW_BYTES, CLIQUE_BYTES, NONZERO_BYTES = 200, 32, 12


class SparseEstimate(NamedTuple):
    bounds: Array  # where each clique would begin, were B stored by columns
    pairs: float  # products of two nonzeros below the diagonal
    largest: int  # clique
    fixed: float  # the cost of the analysis but for the visits of the ordering
    visit: float  # the cost of each of those
    analysis: float
    forming: float  # the cost of the entries of G
    factoring: float  # that included, if there is hardly any fill
    nbytes: int  # for the analysis


# The estimate is None where the dense plan is the evident choice.
Survey = tuple[DensePlan, SparseEstimate | None]


def survey(matrix: Matrix, side: Side) -> Survey:
    k = matrix.shape[side == "columns"]
    most_pairs = matrix.nnz * k / 2
    if matrix.is_dense or most_pairs + k**3 * costs.FLOP < costs.ANALYSIS_CALLS / 2:
        return DensePlan(matrix, side, most_pairs), None
    sparse = estimate_sparse(matrix, side)
    dense = DensePlan(matrix, side, sparse.pairs)
    promise = SPARSE_MARGIN * (sparse.analysis + sparse.factoring)
    if sparse.largest >= FULL_CLIQUE * k or dense.cost + USUAL_SOLVES * dense.solve_cost <= promise:
        return dense, None
    return dense, sparse


def estimate_sparse(matrix: Matrix, side: Side) -> SparseEstimate:
    indptr, indices, _ = sparse_rows(matrix)
    (k, count), nnz, bounds = matrix.shape, matrix.nnz, indptr
    if side == "rows":
        bounds = np.zeros(count + 1, indptr.dtype)
        _bound_columns(indices, bounds)
    else:
        k, count = count, k
    pairs, largest = _count_pairs(bounds)
    flop, entry = costs.weights(matrix.dtype)
    copied = 0 if side == "rows" else matrix.nbytes
    nbytes = copied + ROW_BYTES * k + CLIQUE_BYTES * count + NONZERO_BYTES * nnz
    slowdown = costs.slowdown(nbytes)
    fixed = costs.ORDERING_ROW * k + (costs.ORDERING_ENTRY + costs.TRANSPOSE * (copied > 0)) * nnz
    fixed, visit = costs.ANALYSIS_CALLS + slowdown * fixed, slowdown * costs.ORDERING_VISIT
    analysis = fixed + visit * (costs.VISITS_OF_ROW * k + costs.VISITS_OF_ENTRY * nnz)
    forming = slowdown * costs.ASSEMBLY_ENTRY * nnz + entry * costs.SPARSE_PRODUCT * pairs
    entries = min(pairs, k * k / 2, max(USUAL_ENTRIES * nnz, largest * largest / 2))
    factoring = forming + costs.COLUMN * k + costs.FACTOR_ENTRY * entry * entries
    factoring += flop * largest**3 / 3
    return SparseEstimate(
        bounds, pairs, largest, fixed, visit, analysis, forming, factoring, nbytes
    )


@kernel
def _bound_columns(indices: Array, bounds: Array) -> None:
    keep_loops_plain()
    for j in indices:
        put(bounds, int64(j) + 1, int64(get(bounds, int64(j) + 1)) + 1)
    total = 0
    for j in range(len(bounds)):
        total += int64(get(bounds, j))
        put(bounds, j, total)


@vector_kernel
def _count_pairs(bounds: Array) -> tuple[float, int]:
    pairs, largest = 0.0, 0
    for c in range(len(bounds) - 1):
        size = int64(get(bounds, c + 1)) - int64(get(bounds, c))
        pairs += size * (size - 1.0)
        largest = max(largest, size)
    return pairs / 2, largest

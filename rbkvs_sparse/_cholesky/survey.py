"""A first look at a Gram matrix, from the sizes of its cliques alone.

Either Gram matrix is ``Cᴴ C``, with ``C = A`` for the columns and ``C = Aᴴ`` for the rows. Each
row of ``C`` joins its nonzeros in a *clique* of the graph of ``G``.
"""

from typing import NamedTuple

import numpy as np
from numba import int64

from .._compile import Array, kernel, vector_kernel
from .._matrix import Matrix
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
SPARSE_MARGIN = 1.5


class SparseEstimate(NamedTuple):
    pairs: float  # products of two nonzeros below the diagonal
    largest: int  # clique
    entries: int  # a guess at the nonzeros below the diagonal
    fixed: float  # the part of the analysis that does not depend on that guess
    analysis: float
    factoring: float  # if there is hardly any fill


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
    if side == "rows":
        k, sizes = matrix.shape[0], np.zeros(matrix.shape[1], indptr.dtype)
        _count_columns(indices, sizes)
    else:
        k, sizes = matrix.shape[1], indptr[1:] - indptr[:-1]
    pairs, largest = _count_pairs(sizes)
    entries = int(min(pairs, k * k // 2, max(USUAL_ENTRIES * matrix.nnz, largest * largest // 2)))
    flop, entry = costs.weights(matrix.dtype)
    fixed = costs.ANALYSIS_CALLS + costs.ORDERING_ROW * k + costs.TRANSPOSE * matrix.nnz
    fixed += costs.SPARSE_PRODUCT * entry * pairs
    analysis = fixed + (costs.GRAM_ENTRY + costs.USUAL_VISITS * costs.ORDERING_VISIT) * entries
    factoring = costs.COLUMN * k + 3 * costs.FACTOR_ENTRY * entry * entries + flop * largest**3 / 3
    return SparseEstimate(pairs, largest, entries, fixed, analysis, factoring)


@kernel
def _count_columns(indices: Array, sizes: Array) -> None:
    for j in indices:
        sizes[j] += 1


@vector_kernel
def _count_pairs(sizes: Array) -> tuple[float, int]:
    pairs, largest = 0.0, 0
    for c in range(len(sizes)):
        size = int64(sizes[c])
        pairs += size * (size - 1.0)
        largest = max(largest, size)
    return pairs / 2, largest

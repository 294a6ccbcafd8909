"""A Gram matrix that has not been formed: what factoring it would cost, and by which route."""

import math
from functools import cached_property

import numpy as np
from numba import int64

from .._compile import Array, kernel
from .._lanes import abs2, get
from .._limits import memory_limit
from .._matrix import Matrix
from . import costs
from .analysis import Analysis
from .base import Plan, Side
from .dense import DensePlan

# The share of its budget that an analysis may spend while it can still come to nothing.
ANALYSIS_SHARE = 0.25
# Solves that count in the choice of route. More favour the sparse one, whose solves are quicker.
USUAL_SOLVES = 10
# Entries to expect in one triangle for each nonzero of A, where the cliques overlap.
USUAL_ENTRIES = 2
# A clique on this share of the rows leaves too little sparsity to be worth an analysis.
FULL_CLIQUE = 0.75


class Gram:
    """``G = A Aᴴ`` (side "rows") or ``Aᴴ A`` (side "columns"). For one thread at a time."""

    def __init__(self, matrix: Matrix, side: Side) -> None:
        self._matrix, self._side = matrix, side
        self._order = matrix.shape[side == "columns"]
        self._analysis: Analysis | None = None

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of ``G``. The caller must not write to it."""
        if self._side == "rows":
            return self._matrix.row_norms2
        norms2 = np.zeros(self._order)
        _, indices, data = self._matrix.rows
        _add_column_norms2(indices, data, norms2)
        return norms2

    @property
    def least_cost(self) -> float:
        """An optimistic estimate of the analysis and the factorization together."""
        if self._evidently_dense:
            return self._dense.cost
        return self._sparse_costs[1] + self._sparse_costs[2]

    @property
    def analysis_cost(self) -> float:
        """An estimate of what `analyse` costs when it goes through."""
        return 0.0 if self._evidently_dense else self._sparse_costs[1]

    def analyse(self, budget: float) -> Plan | None:
        """A plan that costs at most `budget` and keeps to the memory limit, or None.

        It also gives up rather than spend more than `ANALYSIS_SHARE` of the budget with no plan
        in sight. A later call carries on from there. The budget never changes which plan it is.
        """
        limit, dense = memory_limit(), self._dense
        fits = dense.nbytes <= limit
        fallback = dense if fits and dense.cost <= budget else None
        if self._matrix.is_dense or (fits and self._evidently_dense):
            return fallback
        # With the dense route to fall back on, the analysis cannot be in vain.
        allowance, ceiling = (math.inf,) * 2 if fallback else (ANALYSIS_SHARE * budget, budget)
        fixed_cost, analysis_cost, least_factoring = self._sparse_costs
        if analysis_cost > allowance or least_factoring > ceiling:
            return None
        if self._entries * self._matrix.dtype.itemsize > limit:
            return fallback
        if self._analysis is None:
            self._analysis = Analysis(
                self._matrix, self._side, self.diagonal, fixed_cost, self._entries
            )
        plan = self._analysis.run(allowance, ceiling, limit)
        if plan is None:
            return fallback
        return plan if plan.cost <= budget else None

    @cached_property
    def _cliques(self) -> tuple[float, int]:
        """Products of two nonzeros below the diagonal of ``G``, and the size of the largest clique."""
        indptr, indices, _ = self._matrix.rows
        if self._side == "rows":
            sizes = np.zeros(self._matrix.shape[1], indptr.dtype)
            _count_columns(indices, sizes)
        else:
            sizes = indptr[1:] - indptr[:-1]
        return _count_pairs(sizes)

    @cached_property
    def _entries(self) -> int:
        """A guess at the nonzeros below the diagonal."""
        (pairs, largest), k = self._cliques, self._order
        usual = max(USUAL_ENTRIES * self._matrix.nnz, largest * largest // 2)
        return int(min(pairs, k * k // 2, usual))

    @cached_property
    def _sparse_costs(self) -> tuple[float, float, float]:
        """The certain part of the analysis, an estimate of all of it, and the least factoring."""
        (pairs, largest), k = self._cliques, self._order
        flop, entry = costs.weights(self._matrix.dtype)
        fixed = costs.ANALYSIS_CALLS + costs.ORDERING_ROW * k + costs.TRANSPOSE * self._matrix.nnz
        fixed += costs.SPARSE_PRODUCT * entry * pairs
        per_entry = costs.GRAM_ENTRY + costs.USUAL_VISITS * costs.ORDERING_VISIT
        factoring = costs.COLUMN * k + 3 * costs.FACTOR_ENTRY * entry * self._entries
        return fixed, fixed + per_entry * self._entries, factoring + flop * largest**3 / 3

    @cached_property
    def _dense(self) -> DensePlan:
        plan = DensePlan(self._matrix, self._side)
        if self._matrix.is_dense or plan.cost <= costs.ANALYSIS_CALLS:
            return plan
        return DensePlan(self._matrix, self._side, self._cliques[0])

    @cached_property
    def _evidently_dense(self) -> bool:
        dense = self._dense
        if self._matrix.is_dense or dense.cost <= costs.ANALYSIS_CALLS:
            return True
        _, analysis, factoring = self._sparse_costs
        return self._cliques[
            1
        ] >= FULL_CLIQUE * self._order or dense.cost + USUAL_SOLVES * dense.solve_cost <= 2 * (
            analysis + factoring
        )


@kernel
def _add_column_norms2(indices: Array | None, data: Array, norms2: Array) -> None:
    if indices is None:
        for start in range(0, len(data), max(len(norms2), 1)):
            for j in range(len(norms2)):
                norms2[j] += abs2(get(data, start + j))
    else:
        for p in range(len(data)):
            norms2[indices[p]] += abs2(data[p])


@kernel
def _count_columns(indices: Array, sizes: Array) -> None:
    for j in indices:
        sizes[j] += 1


@kernel
def _count_pairs(sizes: Array) -> tuple[float, int]:
    pairs, largest = 0.0, 0
    for size in sizes:
        pairs += size * (size - 1.0)
        largest = max(largest, int64(size))
    return pairs / 2, largest

"""A Gram matrix that has not been formed: what factoring it would cost, and by which route."""

import math

import numpy as np

from .._checks.limits import memory_limit
from .._kernels.compile import Array, kernel
from .._kernels.lanes import abs2, get
from .._kernels.lazy import cached_property
from .._kernels.loops import keep_loops_plain
from .._linear.matrix import Matrix
from . import costs
from .analysis import Analysis
from .base import Plan, Side, Sparse, sparse_rows
from .dense import DensePlan
from .sparse import SparsePlan
from .split import SplitPlan, split_rows
from .survey import SparseEstimate, Survey, estimate_sparse, survey

# The share of its budget that an analysis may spend while it can still come to nothing. It is
# doubled up to the second figure, since a small analysis takes about as long as its factor.
ANALYSIS_SHARE, SLIGHT = 0.25, 3e6
# A factor is turned down if these shares of its forecast work or memory are too much. A lower share
# wastes more orderings, and a higher one misses more factors that could have been afforded.
WORK_OPTIMISM, MEMORY_OPTIMISM = 0.8, 0.6
# The sparse route numbers its rows and cliques in 32 bits.
MOST_ROWS = 2**31 - 1


class Gram:
    """``G = A Aᴴ`` (side "rows") or ``Aᴴ A`` (side "columns"). For one thread at a time."""

    def __init__(self, matrix: Matrix, side: Side) -> None:
        self._matrix, self._side = matrix, side
        self._survey: Survey | None = None
        self._analysis: Analysis | None = None
        self._parts: tuple[Sparse, Sparse | None] | None = None

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of ``G``. The caller must not write to it."""
        if self._side == "rows":
            return self._matrix.row_norms2
        return _column_norms2(*self._matrix.rows[1:], self._matrix.shape[1])

    @property
    def least_cost(self) -> float:
        """An optimistic estimate of the analysis and the factorization together.

        At first it allows for hardly any fill. It rises once `analyse` has had the budget to make
        a forecast, and is then about right for a mesh.
        """
        if (found := self._surveyed()) is None:
            return math.inf
        if found.sparse is None or self._analysis is None:
            return found.least_cost
        filled = self._forecast_cost(found.sparse, self._analysis)
        return max(found.least_cost, min(filled, found.dense.cost))

    @property
    def analysis_cost(self) -> float:
        """An estimate of what `analyse` costs when it goes through."""
        if (found := self._surveyed()) is None:
            return math.inf
        return found.sparse.analysis if found.sparse else 0.0

    def with_values(self, matrix: Matrix) -> "Gram":
        """The Gram matrix of another matrix. If the pattern is the same, so is the analysis."""
        gram = Gram(matrix, self._side)
        if not (self._survey and matrix.has_pattern_of(self._matrix)):
            return gram
        dense, sparse = self._survey
        if sparse and self._analysis and self._analysis.finished:
            gram._analysis, sparse = self._analysis, sparse._replace(analysis=0.0)
        gram._survey = Survey(DensePlan(matrix, self._side, dense.pairs), sparse)
        return gram

    def analyse(self, budget: float) -> Plan | None:
        """A plan that costs at most `budget` and keeps to the memory limit, or None.

        A large matrix is not ordered at all if its forecast is beyond a finite budget. The
        analysis also gives up rather than spend more than `ANALYSIS_SHARE` of the budget with no
        plan in sight, or when memory runs out. A later call carries on from there. The budget
        never changes which plan it is.
        """
        if (found := self._surveyed()) is None:
            return None
        dense, limit = found.dense, memory_limit()
        fits = dense.nbytes <= limit
        fallback = dense if fits and dense.cost <= budget else None
        if found.sparse is None and (fits or self._matrix.is_dense):
            return fallback
        try:
            estimate = found.sparse or estimate_sparse(self._matrix, self._side)
            # With the dense route to fall back on, the analysis cannot be in vain.
            plan = self._sparse_plan(estimate, math.inf if fallback else budget, limit)
        except MemoryError:
            return None
        if plan is None or plan.nbytes > limit:
            return fallback
        return plan if plan.cost <= budget else None

    def _sparse_plan(self, estimate: SparseEstimate, budget: float, limit: int) -> Plan | None:
        allowance = max(ANALYSIS_SHARE * budget, min(2 * ANALYSIS_SHARE * budget, SLIGHT))
        allowance = allowance if estimate.analysis else math.inf
        k = self._matrix.shape[self._side == "columns"]
        if estimate.analysis > allowance or estimate.factoring > budget:
            return None
        if estimate.nbytes > limit or max(self._matrix.shape) > MOST_ROWS:
            return None
        if self._parts is None:
            whole = self._matrix.adjoint() if self._side == "rows" else self._matrix
            self._parts = split_rows(sparse_rows(whole), estimate.longest)
        C, dense_rows = self._parts
        # Ctrl-C may leave an analysis half updated, so it is kept only once it has returned.
        analysis, self._analysis = self._analysis, None
        analysis = analysis or Analysis(C[0], C[1], k, estimate)
        structure = None
        if allowance == math.inf or self._is_promising(estimate, analysis, budget, limit):
            # A graph that can be dissected holds no surprises, so its plan is in sight.
            allowance = max(allowance, budget) if analysis.dissects else allowance
            structure = analysis.run(allowance, budget / costs.weights(C[2].dtype)[0], limit)
        self._analysis = analysis
        if structure is None:
            return None
        diagonal = self.diagonal if dense_rows is None else _column_norms2(*C[1:], k)
        plan = SparsePlan(C, diagonal, estimate.kept_pairs, structure)
        plan.nbytes += estimate.copied
        return plan if dense_rows is None else SplitPlan(plan, dense_rows, k)

    def _is_promising(
        self, estimate: SparseEstimate, analysis: Analysis, budget: float, limit: int
    ) -> bool:
        nbytes = MEMORY_OPTIMISM * self._matrix.dtype.itemsize * analysis.forecast.stored
        return self._forecast_cost(estimate, analysis) <= budget and nbytes <= limit

    def _forecast_cost(self, estimate: SparseEstimate, analysis: Analysis) -> float:
        """Of the analysis and the factorization."""
        ordering = estimate.analysis and estimate.analysis + analysis.dissecting
        filling = WORK_OPTIMISM * analysis.forecast.cost(self._matrix.dtype)
        return ordering + estimate.factoring + filling

    def _surveyed(self) -> Survey | None:
        """None if there is no memory even for that."""
        try:
            self._survey = self._survey or survey(self._matrix, self._side)
        except MemoryError:
            return None
        return self._survey


def _column_norms2(indices: Array | None, data: Array, count: int) -> Array:
    norms2 = np.zeros(count)
    _add_column_norms2(indices, data, norms2)
    return norms2


@kernel
def _add_column_norms2(indices: Array | None, data: Array, norms2: Array) -> None:
    keep_loops_plain()
    if indices is None:
        for start in range(0, len(data), max(len(norms2), 1)):
            for j in range(len(norms2)):
                norms2[j] += abs2(get(data, start + j))
    else:
        for p in range(len(data)):
            norms2[indices[p]] += abs2(data[p])

"""A Gram matrix that has not been formed: what factoring it would cost, and by which route."""

import math

import numpy as np

from .._checks.limits import memory_limit
from .._kernels.compile import Array, kernel
from .._kernels.lanes import abs2, get
from .._kernels.loops import keep_loops_plain
from .._linear.matrix import Matrix
from .analysis import Analysis
from .base import Plan, Side
from .survey import Survey, estimate_sparse, survey

# The share of its budget that an analysis may spend while it can still come to nothing.
ANALYSIS_SHARE = 0.25
# The sparse route numbers its rows and cliques in 32 bits.
MOST_ROWS = 2**31 - 1


class Gram:
    """``G = A Aᴴ`` (side "rows") or ``Aᴴ A`` (side "columns"). For one thread at a time."""

    def __init__(self, matrix: Matrix, side: Side) -> None:
        self._matrix, self._side = matrix, side
        self._diagonal: Array | None = None
        self._survey: Survey | None = None
        self._analysis: Analysis | None = None

    @property
    def diagonal(self) -> Array:
        """The diagonal of ``G``. The caller must not write to it."""
        if self._side == "rows":
            return self._matrix.row_norms2
        if self._diagonal is None:
            norms2 = np.zeros(self._matrix.shape[1])
            _add_column_norms2(*self._matrix.rows[1:], norms2)
            self._diagonal = norms2
        return self._diagonal

    @property
    def least_cost(self) -> float:
        """An optimistic estimate of the analysis and the factorization together."""
        dense, sparse = self._surveyed()
        return sparse.analysis + sparse.factoring if sparse else dense.cost

    @property
    def analysis_cost(self) -> float:
        """An estimate of what `analyse` costs when it goes through."""
        _, sparse = self._surveyed()
        return sparse.analysis if sparse else 0.0

    def analyse(self, budget: float) -> Plan | None:
        """A plan that costs at most `budget` and keeps to the memory limit, or None.

        It also gives up rather than spend more than `ANALYSIS_SHARE` of the budget with no plan
        in sight. A later call carries on from there. The budget never changes which plan it is.
        """
        (dense, sparse), limit = self._surveyed(), memory_limit()
        fits = dense.nbytes <= limit
        fallback = dense if fits and dense.cost <= budget else None
        if sparse is None:
            if fits or self._matrix.is_dense:
                return fallback
            sparse = estimate_sparse(self._matrix, self._side)
        # With the dense route to fall back on, the analysis cannot be in vain.
        allowance, ceiling = (math.inf, math.inf) if fallback else (ANALYSIS_SHARE * budget, budget)
        if sparse.analysis > allowance or sparse.factoring > ceiling:
            return None
        if sparse.nbytes > limit or max(self._matrix.shape) > MOST_ROWS:
            return fallback
        # Ctrl-C may leave an analysis half updated, so it is kept only once it has returned.
        analysis, self._analysis = self._analysis, None
        analysis = analysis or Analysis(self._matrix, self._side, self.diagonal, sparse)
        plan = analysis.run(allowance, ceiling, limit)
        self._analysis = analysis
        if plan is None:
            return fallback
        return plan if plan.cost <= budget else None

    def _surveyed(self) -> Survey:
        if self._survey is None:
            self._survey = survey(self._matrix, self._side)
        return self._survey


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

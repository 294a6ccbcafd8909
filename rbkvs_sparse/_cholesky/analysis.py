"""The analysis of a sparse Gram matrix, which can stop when it grows dear and resume later."""

from .._compile import Array
from .._matrix import Matrix
from . import costs
from .base import INTERRUPT_COST, Side, sparse_rows
from .ordering import MinimumDegree
from .sparse import SparsePlan
from .supernodes import Structure
from .survey import SparseEstimate


class Analysis:
    """Order the rows of ``B``, where ``G = B Bᴴ``, and find the supernodes.

    The work spent, the forecast and the memory only grow, and their final values do not depend on
    the pauses. So whether `run` succeeds depends on its arguments alone, not on earlier calls.
    """

    def __init__(
        self, matrix: Matrix, side: Side, diagonal: Array, estimate: SparseEstimate
    ) -> None:
        self._B = sparse_rows(matrix if side == "rows" else matrix.adjoint())
        self._diagonal, self._estimate = diagonal, estimate
        self._stage: MinimumDegree | SparsePlan = MinimumDegree(self._B, estimate.bounds)
        self._flop = costs.weights(matrix.dtype)[0]
        self._spent, self._forecast, self._nbytes = estimate.fixed, 0.0, estimate.nbytes

    def run(self, allowance: float, budget: float, limit: int) -> SparsePlan | None:
        """The plan, unless the analysis, the factorization or the memory passes its bound."""
        while self._spent <= allowance and self._forecast <= budget and self._nbytes <= limit:
            if isinstance(self._stage, SparsePlan):
                return self._stage
            if self._stage.finished:
                self._plan(self._stage)
            else:
                self._order(self._stage, min(allowance - self._spent, INTERRUPT_COST), budget)
        return None

    def _order(self, ordering: MinimumDegree, cost: float, budget: float) -> None:
        visit = self._estimate.visit
        # The margin keeps rounding from pausing the ordering while it is within the budget.
        ordering.advance(ordering.visits + cost / visit, 1.01 * budget / self._flop)
        self._spent = self._estimate.fixed + visit * ordering.visits
        self._forecast = self._flop * ordering.forecast
        self._nbytes = self._estimate.nbytes + ordering.growth

    def _plan(self, ordering: MinimumDegree) -> None:
        bounds = self._estimate.bounds
        structure = Structure(self._B, len(bounds) - 1, ordering.order, ordering.supernodes)
        plan = SparsePlan(self._B, bounds, self._estimate.forming, self._diagonal, structure)
        self._stage, self._nbytes = plan, max(self._nbytes, plan.nbytes)
        self._forecast = max(self._forecast, plan.cost)

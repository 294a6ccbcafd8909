"""The analysis of a sparse Gram matrix, which can stop when it grows dear and resume later."""

from .._kernels.compile import Array
from .._linear.matrix import Matrix
from . import costs
from .base import INTERRUPT_COST, Side, sparse_rows
from .ordering import MinimumFill
from .sparse import SparsePlan
from .supernodes import Structure
from .survey import SparseEstimate


class Analysis:
    """Order the rows of ``B``, where ``G = B Bᴴ``, and find the supernodes.

    What the analysis, the factorization and the memory are expected to take only grows, and the
    final values do not depend on the pauses. So whether `run` succeeds depends on its arguments
    alone, not on earlier calls.
    """

    def __init__(
        self, matrix: Matrix, side: Side, diagonal: Array, estimate: SparseEstimate
    ) -> None:
        self._B = sparse_rows(matrix if side == "rows" else matrix.adjoint())
        self._diagonal, self._estimate = diagonal, estimate
        self._stage: MinimumFill | SparsePlan = MinimumFill(self._B, estimate.bounds)
        self._flop = costs.weights(matrix.dtype)[0]
        self._outlook, self._forecast, self._nbytes = estimate.fixed, 0.0, estimate.nbytes

    def run(self, allowance: float, budget: float, limit: int) -> SparsePlan | None:
        """The plan, unless the analysis, the factorization or the memory passes its bound."""
        while self._outlook <= allowance and self._forecast <= budget and self._nbytes <= limit:
            if isinstance(self._stage, SparsePlan):
                return self._stage
            if self._stage.finished:
                self._plan(self._stage)
            else:
                self._order(self._stage, allowance, budget)
        return None

    def _order(self, ordering: MinimumFill, allowance: float, budget: float) -> None:
        fixed, visit = self._estimate.fixed, self._estimate.visit
        # The margins keep rounding from pausing the ordering while it is within its bounds.
        outlook, flops = (1.01 * allowance - fixed) / visit, 1.01 * budget / self._flop
        ordering.advance(ordering.visits + INTERRUPT_COST / visit, outlook, flops)
        self._outlook = fixed + visit * ordering.outlook
        self._forecast = self._flop * ordering.forecast
        self._nbytes = self._estimate.nbytes + ordering.growth

    def _plan(self, ordering: MinimumFill) -> None:
        bounds = self._estimate.bounds
        structure = Structure(self._B, len(bounds) - 1, ordering.order, ordering.supernodes)
        plan = SparsePlan(self._B, bounds, self._estimate.forming, self._diagonal, structure)
        self._stage, self._nbytes = plan, max(self._nbytes, plan.nbytes)
        self._forecast = max(self._forecast, plan.cost)

"""The analysis of a sparse Gram matrix, which can stop when it grows dear and resume later."""

from .._compile import Array
from .._matrix import Matrix
from . import costs
from .base import INTERRUPT_COST, Side, Sparse
from .graph import SparseProduct
from .ordering import MinimumDegree
from .sparse import SparsePlan
from .supernodes import Structure


class Analysis:
    """Form the graph of ``G``, order it, and find the supernodes.

    The work spent, the forecast and the memory only grow, and their final values do not depend on
    the pauses. So whether `run` succeeds depends on its arguments alone, not on earlier calls.
    """

    def __init__(
        self, matrix: Matrix, side: Side, diagonal: Array, fixed_cost: float, entries: int
    ) -> None:
        B, C = (matrix, matrix.adjoint()) if side == "rows" else (matrix.adjoint(), matrix)
        self._stage: SparseProduct | tuple[Sparse, MinimumDegree] | SparsePlan
        self._stage = SparseProduct(B, C, entries)
        self._diagonal = diagonal
        self._flop = costs.weights(matrix.dtype)[0]
        # An entry is held once by the product, twice by the graph and four times by the pool.
        self._entry_bytes = 3 * matrix.dtype.itemsize + 7 * 4
        self._spent = self._before_stage = fixed_cost
        self._forecast = 0.0
        self._nbytes = 0

    def run(self, allowance: float, budget: float, limit: int) -> SparsePlan | None:
        """The plan, unless the analysis, the factorization or the memory passes its bound."""
        while self._spent <= allowance and self._forecast <= budget and self._nbytes <= limit:
            if isinstance(self._stage, SparsePlan):
                return self._stage
            cost = min(allowance - self._spent, INTERRUPT_COST)
            if isinstance(self._stage, SparseProduct):
                self._multiply(self._stage, cost)
            else:
                self._order(*self._stage, cost, budget)
        return None

    def _multiply(self, product: SparseProduct, cost: float) -> None:
        if product.finished:
            G = product.graph()
            self._stage, self._before_stage = (G, MinimumDegree(G)), self._spent
            return
        product.advance(cost)
        self._spent = self._before_stage + costs.GRAM_ENTRY * product.entries
        self._nbytes = self._entry_bytes * product.entries

    def _order(self, G: Sparse, ordering: MinimumDegree, cost: float, budget: float) -> None:
        if ordering.finished:
            plan = SparsePlan(G, self._diagonal, Structure(G, ordering.order, ordering.supernodes))
            self._stage, self._nbytes = plan, max(self._nbytes, plan.nbytes)
            self._forecast = max(self._forecast, plan.cost)
            return
        # The margin keeps rounding from pausing the ordering while it is within the budget.
        ordering.advance(ordering.visits + cost / costs.ORDERING_VISIT, 1.01 * budget / self._flop)
        self._spent = self._before_stage + costs.ORDERING_VISIT * ordering.visits
        self._forecast = self._flop * ordering.forecast
        self._nbytes = max(self._nbytes, ordering.nbytes)

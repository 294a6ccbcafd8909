"""The analysis of a sparse Gram matrix, which can stop when it grows dear and resume later."""

import numpy as np

from .._kernels.compile import Array
from .._linear.team import both
from . import costs
from .base import INTERRUPT_COST, require_room
from .bitsets import BitsetFill, suits_bitsets
from .dissection import Dissection, dissection_cost, suits_dissection
from .forecast import NO_FORECAST, forecast
from .graph import Graph
from .ordering import MinimumFill, Ordering
from .peeling import peel, suits_peeling
from .supernodes import SUPERNODE, Structure
from .survey import SparseEstimate

# An analysis that is expected to cost less than this is too small to repay a forecast.
FORECAST_FROM = 1e7


class Analysis:
    """Order the columns of ``C``, where ``G = Cᴴ C``, and find the supernodes. It reads no value.

    What the analysis, the factorization and the memory are expected to take only grows, and the
    final values do not depend on the pauses. So whether `run` succeeds depends on its arguments
    alone, not on earlier calls.
    """

    def __init__(self, indptr: Array, indices: Array, k: int, estimate: SparseEstimate) -> None:
        require_room(estimate.nbytes)
        self._estimate, self._fixed = estimate, estimate.fixed
        self._graph = graph = Graph(indptr, indices, k)
        # An ordering on bits shows sooner than a search would that the factor is out of reach.
        is_foreseen = estimate.analysis > FORECAST_FROM and not suits_bitsets(graph)
        self.forecast = forecast(graph) if is_foreseen else NO_FORECAST
        self.dissects = suits_dissection(graph, self.forecast)
        self.dissecting = dissection_cost(graph, self.forecast) if self.dissects else 0.0
        """What that costs."""
        self._peeled = np.empty(0, np.uint32)
        self._others: Array | None = None
        self._stage: Graph | Ordering | Structure = graph
        if self.dissects:
            self._fixed += self.dissecting
        elif suits_bitsets(graph):
            self._fixed += costs.JOINING_PAIR * graph.pairs
        elif suits_peeling(graph):
            self._fixed += costs.PEELING_ENTRY * graph.entries
        self._outlook, self._flops, self._nbytes = self._fixed, 0.0, estimate.nbytes

    @property
    def finished(self) -> bool:
        """Once it is, nothing changes any more."""
        return isinstance(self._stage, Structure)

    def run(self, allowance: float, flops: float, limit: int) -> Structure | None:
        """The structure, unless the analysis, the factor's flops or the memory pass a bound."""
        while self._outlook <= allowance and self._flops <= flops and self._nbytes <= limit:
            if isinstance(self._stage, Structure):
                return self._stage
            if isinstance(self._stage, Graph):
                self._stage = self._begin(self._stage)
            elif self._stage.finished:
                self._stage = self._structure(self._stage)
            else:
                self._order(self._stage, allowance, flops)
        return None

    def _begin(self, graph: Graph) -> Ordering:
        if self.dissects:
            dissection, ordering = both(
                lambda: Dissection(graph, self.forecast), lambda: MinimumFill(graph)
            )
            ordering.admit_in(dissection.stages())
            return ordering
        if suits_peeling(graph) and not suits_bitsets(graph):
            self._peeled, self._others, graph = peel(graph)
            self._fixed += costs.JOINING_PAIR * graph.pairs * suits_bitsets(graph)
        if suits_bitsets(graph):
            return BitsetFill(graph)
        return MinimumFill(graph)

    def _order(self, ordering: Ordering, allowance: float, flops: float) -> None:
        visit = costs.ORDERING_VISIT
        # The margins keep rounding from pausing the ordering while it is within its bounds.
        outlook = (1.01 * allowance - self._fixed) / visit
        ordering.advance(ordering.visits + INTERRUPT_COST / visit, outlook, 1.01 * flops)
        self._outlook, self._flops = self._fixed + visit * ordering.outlook, ordering.forecast
        self._nbytes = self._estimate.nbytes + ordering.growth

    def _structure(self, ordering: Ordering) -> Structure:
        order, draft, count = ordering.order, ordering.supernodes, len(self._peeled)
        if self._others is not None:
            order = np.concatenate((self._peeled, self._others[order]))
            draft = np.empty(count + len(draft), SUPERNODE)
            draft["width"][:count], draft["width"][count:] = 1, ordering.supernodes["width"]
            draft["first"] = np.cumsum(draft["width"]) - draft["width"]
        return Structure(self._graph, order, draft)

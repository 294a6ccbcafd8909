"""The schemes of a distributed matrix, with answers to the cost model that all ranks share.

There is no whole block, and no sweep over columns, since each would need rows from every rank.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._adaptive.candidates import Schemes
from ..._adaptive.threaded import added_passes, sweeps_name
from ..._cholesky.base import Side
from ..._krylov.passes import SplitSimultaneous
from ..._krylov.preconditioners.base import Scheme
from ..._krylov.preconditioners.sweeps.added import AddedRowSweeps, AddedSweep
from ..._linear import costs
from ..._linear.matrix import Matrix
from .system import Distributed

# The exchanges of a pass: their latency, and each entry of x. Between machines both are larger,
# which would favour sweeps a little more.
LATENCY, EXCHANGED_ENTRY = 50 * costs.CALL, 2.0


class DistributedSchemes(Schemes):
    system: Distributed

    def __init__(self, system: Distributed, s: int, sampling: str, seed: int) -> None:
        super().__init__(system, s, sampling, seed)
        self.shape = system.all_rows, system.shape[1]
        self._ranks, self._local = system.team, Schemes(system.blocks[0], s, sampling, seed)
        counts = self._ranks.gather(system.count)
        self.parts = sum(counts)
        self.seed += sum(counts[: self._ranks.rank])
        self._exchange = LATENCY + EXCHANGED_ENTRY * system.shape[1]
        cost = self._slowest(self._local.simultaneous.cost) + self._exchange
        self.simultaneous = SplitSimultaneous(system, cost)
        self.simultaneous.name += f" in {self.parts} parts"

    def has_entries(self, budget: float) -> bool:
        if self.damp:  # The system is inconsistent, so no scheme here could use them.
            return False
        if self.system.is_stored:
            return self.system.frobenius > 0.0
        is_zero = not self._local.system.frobenius
        return all(self._ranks.gather(is_zero or self._local.has_entries(budget)))

    def sweep_setup(self) -> float:
        return self._agreed("set-up", costs.sweep_setup)

    def sweep_handicap(self) -> float:
        return self._sweep_cost() / self.simultaneous.cost * added_passes(self.parts)

    def typical_row_norm(self) -> float:
        def build() -> float:
            count = np.count_nonzero(self._local.matrix.row_norms2)
            sums = np.array([count, count / self._local.typical_row_norm()])
            count, total = self._ranks.total(sums).tolist()
            return count / total if count else math.inf

        return self.once("typical row", build)

    def whole_floor(self) -> float:
        return math.inf

    def least_factoring_cost(self, side: Side) -> float:
        return math.inf

    def plan(self, side: Side, budget: float) -> None:
        return None

    def row_sweeps(self) -> Scheme:
        def build() -> Scheme:
            A = self.system
            if not A.is_stored:
                A = Distributed([self._local.matrix], A.count, self._ranks)
            cost, rows = self._sweep_cost(), AddedSweep(A, self.s, self.sampling, self.seed)
            return AddedRowSweeps(rows, sweeps_name(self, "row"), cost)

        return self.once("row sweeps", build)

    def column_sweeps(self) -> Scheme:
        """The only scheme here that solves an inconsistent system."""
        return self.simultaneous

    def _sweep_cost(self) -> float:
        return self._agreed("pass", lambda A: costs.sweep_pass(A, self.s)) + self._exchange

    def _agreed(self, key: str, cost: Callable[[Matrix], float]) -> float:
        return self.once(key, lambda: self._slowest(cost(self._local.matrix)))

    def _slowest(self, cost: float) -> float:
        return max(self._ranks.gather(cost / self.system.count))

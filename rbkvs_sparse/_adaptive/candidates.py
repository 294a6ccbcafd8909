"""The schemes of one system, each built when it is first wanted and then kept."""

import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from .._cholesky import Gram, Plan
from .._cholesky.base import Side
from .._kernels.compile import Array, vector_kernel
from .._krylov.preconditioners import cholesky as whole
from .._krylov.preconditioners.base import Scheme
from .._krylov.preconditioners.identity import FusedSimultaneous, Simultaneous
from .._krylov.preconditioners.sweeps.sweep import Sweep
from .._krylov.preconditioners.sweeps.swept import ColumnSweeps, RowSweeps
from .._linear import costs
from .._linear.map import LinearMap
from .._linear.matrix import Matrix

# An operator is extracted unasked only if its probes hold this many entries at most, zeros too.
EXTRACTED_ENTRIES = 2**24

Built = TypeVar("Built")


class Schemes:
    """Threads may share it. What it returns never depends on what was asked before."""

    parts = 1
    """Workers that share a pass."""
    damp = 0.0
    """If not zero, the system ends in the rows of ``damp·I``, which make it inconsistent. The
    answer lies in the row space of the others, and so must every correction."""
    independent = False
    """Whether the columns are known to be independent, with a margin."""

    def __init__(self, system: LinearMap, s: int, sampling: str, seed: int) -> None:
        self.system, self.s, self.sampling, self.seed = system, s, sampling, seed
        self.shape = system.shape
        self._source: Any = system
        self._lock = threading.RLock()
        self._built: dict[Any, Any] = {}
        plain = FusedSimultaneous if isinstance(system, Matrix) else Simultaneous
        self.simultaneous: Scheme = plain(system, costs.simultaneous_pass(system))

    def once(self, key: Any, build: Callable[[], Built]) -> Built:
        """The result of `build`, which runs only the first time that `key` is asked for."""
        if key not in self._built:
            with self._lock:
                if key not in self._built:
                    self._built[key] = build()
        return self._built[key]

    @property
    def matrix(self) -> Matrix:
        """The entries. An operator's are extracted, or refused with a `ValueError`."""
        system = self._source
        return system if isinstance(system, Matrix) else self.once("matrix", lambda: system.entries)

    @property
    def built(self) -> list[Any]:
        return list(self._built.values())

    def has_entries(self, budget: float) -> bool:
        """Whether there are nonzero entries to work on, or such are worth extracting."""
        A, (m, n) = self._source, self.shape
        if isinstance(A, Matrix):
            return A.frobenius > 0.0
        products = A.extraction_products
        if products * max(m, n) > EXTRACTED_ENTRIES or products * costs.product(A) > budget:
            return False
        return self.once("extractable", self._try_extracting)

    def sweep_setup(self) -> float:
        return costs.sweep_setup(self.matrix) / self.parts

    def sweep_handicap(self) -> float:
        """How many times fewer passes sweeps must take to match the simultaneous scheme."""
        return costs.sweep_pass(self.matrix, self.s) / (self.parts * self.simultaneous.cost)

    def typical_row_norm(self) -> float:
        """The harmonic mean, which short rows pull down as they slow the simultaneous scheme."""

        def build() -> float:
            count, total = _reciprocal_norms(self.matrix.row_norms2)
            return count / total if count else math.inf

        return self.once("typical row", build)

    def whole_floor(self) -> float:
        """The cost of a pass with the whole block, if its solves were free."""
        return costs.whole_pass(self.matrix, 0.0)

    @property
    def undamped(self) -> Matrix:
        """The matrix with zeros in its damping rows."""
        A = self.matrix
        return A.keep_rows(A.shape[0] - A.shape[1]) if self.damp else A

    def sweep(self) -> Sweep:
        return self.once("sweep", lambda: Sweep(self.undamped, self.s, self.sampling, self.seed))

    def row_sweeps(self) -> Scheme:
        def build() -> Scheme:
            return RowSweeps(self.sweep(), self.sampling, costs.sweep_pass(self.matrix, self.s))

        return self.once("row sweeps", build)

    def column_sweeps(self) -> Scheme:
        """Unless the columns are known to be independent, a row stage comes with them."""

        def build() -> Scheme:
            columns = Sweep(self.matrix, self.s, self.sampling, self.seed, adjoint=True)
            cost = costs.sweep_pass(self.matrix, self.s)
            row_stage = None if self.independent else self.row_sweeps()
            return ColumnSweeps(columns, self.sampling, cost, row_stage)

        return self.once("column sweeps", build)

    def least_factoring_cost(self, side: Side) -> float:
        with self._lock:
            return self._gram(side).least_cost

    def plan(self, side: Side, budget: float) -> Plan | None:
        with self._lock:
            return self._gram(side).analyse(budget)

    def whole(self, side: Side, guarded: bool, plan: Plan) -> Scheme | None:
        def build() -> Scheme | None:
            A, diagonal = self.matrix, self._gram(side).diagonal
            cost = costs.whole_pass(A, plan.solve_cost)
            if guarded:
                return whole.guarded(A, side, plan, diagonal, 2 * cost, self.damp)
            scheme = whole.direct(A, side, plan, diagonal, cost)
            if scheme is None or side == "rows" or self.independent:
                return scheme
            independent = whole.has_independent_columns(self.undamped, scheme, diagonal)
            return scheme if independent else None

        return self.once((side, guarded), build)

    def _try_extracting(self) -> bool:
        try:
            return self.matrix.frobenius > 0.0
        except ValueError:  # Past the memory limit: products will have to do.
            return False

    def _gram(self, side: Side) -> Gram:
        return self.once(side, lambda: Gram(self.matrix, side))


@vector_kernel
def _reciprocal_norms(norms2: Array) -> tuple[int, float]:
    count, total = 0, 0.0
    for i in range(len(norms2)):
        count += norms2[i] > 0.0
        total += 1.0 / math.sqrt(norms2[i]) if norms2[i] > 0.0 else 0.0
    return count, total

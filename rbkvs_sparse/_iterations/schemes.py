"""The schemes of one system, each built when it is first wanted and then kept."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from .._cholesky import Gram, Plan
from .._cholesky.base import Side
from .._matrix import Matrix
from .._projections import whole
from .._projections.base import Scheme
from .._projections.simultaneous import FusedSimultaneous, Simultaneous
from .._projections.sweep import Sweep
from .._projections.swept import ColumnSweeps, RowSweeps
from .._system import System
from . import costs

Built = TypeVar("Built")


class Schemes:
    """Threads may share it. What it returns never depends on what was asked before."""

    def __init__(self, system: System, s: int, sampling: str, seed: int, workers: int) -> None:
        self.system, self.s, self._sampling, self._seed = system, s, sampling, seed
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
        system: Any = self.system
        return system if isinstance(system, Matrix) else self.once("matrix", lambda: system.entries)

    @property
    def built(self) -> list[Any]:
        return list(self._built.values())

    def sweep(self) -> Sweep:
        return self.once("sweep", lambda: Sweep(self.matrix, self.s, self._sampling, self._seed))

    def row_sweeps(self) -> Scheme:
        def build() -> Scheme:
            return RowSweeps(self.sweep(), self._sampling, costs.sweep_pass(self.matrix, self.s))

        return self.once("row sweeps", build)

    def column_sweeps(self, independent: bool) -> Scheme:
        """Unless the columns are known to be independent, a row stage comes with them."""

        def build() -> Scheme:
            B = self.matrix.adjoint()
            columns, cost = (
                Sweep(B, self.s, self._sampling, self._seed),
                costs.sweep_pass(B, self.s),
            )
            del B  # So that no more than two copies are held at once.
            row_stage = None if independent else self.row_sweeps()
            return ColumnSweeps(columns, self._sampling, cost, row_stage)

        return self.once("column sweeps", build)

    def least_factoring_cost(self, side: Side) -> float:
        with self._lock:
            return self._gram(side).least_cost

    def plan(self, side: Side, budget: float) -> Plan | None:
        with self._lock:
            return self._gram(side).analyse(budget)

    def whole(self, side: Side, guarded: bool, plan: Plan) -> Scheme | None:
        def build() -> Scheme | None:
            A, form = self.matrix, whole.guarded if guarded else whole.direct
            cost = costs.whole_pass(A, plan.solve_cost) * (1 + guarded)
            return form(A, side, plan, self._gram(side).diagonal, cost)

        return self.once((side, guarded), build)

    def _gram(self, side: Side) -> Gram:
        return self.once(side, lambda: Gram(self.matrix, side))

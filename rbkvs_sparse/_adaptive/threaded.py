"""The schemes of a matrix that several threads work on."""

import math

import numpy as np

from .._kernels.compile import Array
from .._krylov.passes import SplitSimultaneous
from .._krylov.preconditioners.base import ByColumns, Scheme
from .._krylov.preconditioners.sweeps.added import AddedRowSweeps, AddedSweep
from .._krylov.preconditioners.sweeps.bordered import BorderedRowSweeps, BorderedSweep, find_border
from .._linear import costs
from .._linear.matrix import Matrix
from .._linear.split import Split
from .._linear.team import Team
from .candidates import Schemes

# The least work in a part's share of a pass. With less, waking the threads costs what they save.
LEAST_SHARE = 300 * costs.CALL
# Added sweeps lose much of their gain to further passes, and need a share this many times larger.
ADDED_SHARES = 8


def useful_parts(cost: float, workers: int) -> int:
    """Among how many threads to share a pass of this cost."""
    return max(min(workers, int(cost / LEAST_SHARE)), 1)


def added_passes(parts: int) -> float:
    """The passes of added sweeps over those of a single one, if all parts overlap.

    Adding the corrections multiplies the largest eigenvalue by their number.
    """
    return math.sqrt(parts)


def sweeps_name(schemes: Schemes, side: str) -> str:
    return f"{side} sweeps (s={schemes.s}, {schemes.sampling}) in {schemes.parts} parts"


class SplitSchemes(Schemes):
    """It shares with `serial` what has no parallel form: the entries and the whole block."""

    system: Split

    def __init__(self, serial: Schemes, parts: int) -> None:
        vars(self).update(vars(serial))
        self.parts, self._serial = parts, serial
        self.system = self._split(serial.matrix)
        self.simultaneous = SplitSimultaneous(self.system, serial.simultaneous.cost / parts)
        self.simultaneous.name += f" in {parts} parts"

    def sweep_handicap(self) -> float:
        """Sweeps that stay on one thread start when they would for one worker, so none is lost."""
        is_added = self._border() is None and self._is_shared(self.matrix, None)
        return super().sweep_handicap() * (added_passes(self.parts) if is_added else 1.0)

    def typical_row_norm(self) -> float:
        if "row_norms2" not in vars(self.matrix):
            pieces = self.system.team.map(lambda part: part.row_norms2, self.system.matrices)
            self.matrix.row_norms2 = np.concatenate(pieces)
        return super().typical_row_norm()

    def row_sweeps(self) -> Scheme:
        def build() -> Scheme:
            A = self._split(self.undamped) if self.damp else self.system
            border = find_border(A) if self.damp else self._border()
            if not self._is_shared(self.matrix, border):
                return self._serial.row_sweeps()
            rows = self._sweep(A, border)
            name, cost = sweeps_name(self, "row"), self._sweep_cost(self.matrix)
            if isinstance(rows, AddedSweep):
                return AddedRowSweeps(rows, name, cost)
            return BorderedRowSweeps(rows, name, cost)

        return self.once("split row sweeps", build)

    def column_sweeps(self) -> Scheme:
        def build() -> Scheme:
            adjoint = self.matrix.adjoint()
            B = self._split(adjoint)
            if not self._is_shared(adjoint, border := find_border(B)):
                del adjoint, B
                return self._serial.column_sweeps()
            columns = self._sweep(B, border)
            scheme = ByColumns(columns, sweeps_name(self, "column"), self._sweep_cost(adjoint))
            scheme.steps, scheme.nbytes = 2 * columns.steps, columns.nbytes + adjoint.nbytes
            scheme.row_stage = None if self.independent else self.row_sweeps()
            return scheme

        return self.once("split column sweeps", build)

    def _split(self, B: Matrix) -> Split:
        return Split([B], self.parts, Team())

    def _border(self) -> Array | None:
        return self.once("border", lambda: find_border(self.system))

    def _is_shared(self, B: Matrix, border: Array | None) -> bool:
        return border is not None or self._sweep_cost(B) >= ADDED_SHARES * LEAST_SHARE

    def _sweep(self, B: Split, border: Array | None) -> AddedSweep | BorderedSweep:
        if border is None:
            return AddedSweep(B, self.s, self.sampling, self.seed)
        return BorderedSweep(B, border, self.s, self.sampling, self.seed)

    def _sweep_cost(self, B: Matrix) -> float:
        return costs.sweep_pass(B, self.s) / self.parts

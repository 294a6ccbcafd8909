"""The schemes of a matrix that several threads work on."""

import math

from .._iterations import costs
from .._iterations.schemes import Schemes
from .._projections.base import ByColumns, Scheme
from .passes import SplitRowSweeps, SplitSimultaneous
from .split import Split, SplitSweep
from .team import Team

# The least work in a part's share of a pass. With less, waking the threads costs what they save.
LEAST_SHARE = 300 * costs.CALL


def useful_parts(serial: Schemes, workers: int) -> int:
    return min(workers, int(serial.simultaneous.cost / LEAST_SHARE))


class SplitSchemes(Schemes):
    """It shares with `serial` what has no parallel form: the entries and the whole block."""

    system: Split

    def __init__(self, serial: Schemes, parts: int) -> None:
        vars(self).update(vars(serial))
        self.parts = parts
        self.system = Split(serial.matrix, parts, Team())
        self.simultaneous = SplitSimultaneous(self.system, serial.simultaneous.cost / parts)
        self.simultaneous.name += f" in {parts} parts"

    def sweep_handicap(self) -> float:
        # Adding the parts' corrections multiplies the largest eigenvalue by their number.
        return super().sweep_handicap() * math.sqrt(self.parts)

    def row_sweeps(self) -> Scheme:
        def build() -> Scheme:
            A = Split(self.undamped, self.parts, self.system.team) if self.damp else self.system
            rows = SplitSweep(A, self.s, self.sampling, self.seed)
            cost = costs.sweep_pass(self.matrix, self.s) / self.parts
            return SplitRowSweeps(rows, self._name("row"), cost)

        return self.once("split row sweeps", build)

    def column_sweeps(self) -> Scheme:
        def build() -> Scheme:
            B = Split(self.matrix.adjoint(), self.parts, self.system.team)
            columns = SplitSweep(B, self.s, self.sampling, self.seed)
            cost = costs.sweep_pass(B.matrix, self.s) / self.parts
            scheme = ByColumns(columns, self._name("column"), cost)
            scheme.steps, scheme.nbytes = 2 * columns.steps, columns.nbytes + B.matrix.nbytes
            scheme.row_stage = None if self.independent else self.row_sweeps()
            return scheme

        return self.once("split column sweeps", build)

    def _name(self, side: str) -> str:
        return f"{side} sweeps (s={self.s}, {self.sampling}) in {self.parts} parts"

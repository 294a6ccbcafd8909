"""All rows at once. Under the accelerated iteration this is CGLS, in the form of LSQR."""

from .._compile import Array, kernel
from .._iterations.krylov import FORWARD, KEEP, SQUARES, Krylov, State, accelerate
from .._lanes import abs2, get, put, zero
from .._matrix import Matrix
from .._rows import Rows, row_add, row_dot
from .._system import System
from .base import Minimises, Scheme, blend


class Simultaneous(Scheme):
    """``K = A``, from products alone."""

    name = "simultaneous (CGLS)"
    minimises = Minimises.RESIDUAL
    is_plain = True

    def __init__(self, system: System, cost: float) -> None:
        self.system, self.cost = system, cost

    def begin(self, r: Array) -> Krylov:
        A = self.system
        return Krylov(r.copy(), A.adjoint_times(r), A.data_norms(r), A.least_norm, A.eps)

    def couple(self, state: State) -> None:
        _, scalars, u, v, z, _, _ = state
        blend(scalars, self.system.times(v), u)
        z[:] = self.system.adjoint_times(u)


class FusedSimultaneous(Simultaneous):
    """The same for a stored matrix: each row is read once for both products."""

    system: Matrix

    def run(self, state: State, log: Array) -> tuple[int, bool]:
        return _run(self.system.rows, state, log)


@kernel
def couple_rows(rows: Rows, scalars: Array, u: Array, v: Array, z: Array) -> None:
    """``u = FORWARD·A v - KEEP·u``, ``SQUARES = ‖u‖²`` and ``z += Aᴴ u``."""
    forward, keep, squares = get(scalars, FORWARD), get(scalars, KEEP), zero(scalars)
    for i in range(len(u)):
        value = forward * row_dot(rows, i, v) - keep * get(u, i)
        put(u, i, value)
        squares += abs2(value)
        row_add(rows, i, value, z)
    put(scalars, SQUARES, squares)


@kernel
def _run(rows: Rows, state: State, log: Array) -> tuple[int, bool]:
    _, scalars, u, v, z, _, _ = state
    for entry in range(len(log)):
        couple_rows(rows, scalars, u, v, z)
        if accelerate(state, log, entry):
            return entry + 1, True
    return len(log), False

"""All rows at once. Under the accelerated iteration this is CGLS, in the form of LSQR."""

from ..._kernels.compile import Array, kernel
from ..._kernels.lanes import abs2, get, put, zero
from ..._kernels.rows import Rows, row_add, row_dot
from ..._linear.map import LinearMap
from ..._linear.matrix import Matrix
from ..lsqr import FORWARD, KEEP, SQUARES, Krylov, State, accelerate
from .base import Minimises, Scheme, blend

# Two vectors of more bytes than this would drive each other from the cache.
CACHED_BYTES = 2**22


class Simultaneous(Scheme):
    """``K = A``, from products alone."""

    name = "simultaneous (CGLS)"
    minimises = Minimises.RESIDUAL
    is_plain = True

    def __init__(self, system: LinearMap, cost: float) -> None:
        self.system, self.cost = system, cost

    def begin(self, r: Array) -> Krylov:
        A = self.system
        return Krylov(r.copy(), A.adjoint_times(r), A.data_norms(r), A.least_norm, A.eps)

    def couple(self, state: State) -> None:
        _, scalars, u, v, z, _, _ = state
        blend(scalars, self.system.times(v), u)
        z[:] = self.system.adjoint_times(u)


class FusedSimultaneous(Simultaneous):
    """The same for a stored matrix: where that pays, a row is read once for both products."""

    system: Matrix

    def run(self, state: State, log: Array) -> tuple[int, bool]:
        return _run(self.system.rows, should_fuse(self.system, state[3]), state, log)


def should_fuse(A: Matrix, v: Array) -> bool:
    """Reading ``A`` twice is cheaper than reaching at random into two long vectors at once."""
    return v.nbytes < CACHED_BYTES or not A.is_scattered


@kernel
def couple_rows(rows: Rows, fuse: bool, scalars: Array, u: Array, v: Array, z: Array) -> None:
    """``u = FORWARD·A v - KEEP·u``, ``SQUARES = ‖u‖²`` and ``z += Aᴴ u``."""
    forward, keep, squares = get(scalars, FORWARD), get(scalars, KEEP), zero(scalars)
    for i in range(len(u)):
        value = forward * row_dot(rows, i, v) - keep * get(u, i)
        put(u, i, value)
        squares += abs2(value)
        if fuse:
            row_add(rows, i, value, z)
    if not fuse:
        for i in range(len(u)):
            row_add(rows, i, get(u, i), z)
    put(scalars, SQUARES, squares)


@kernel
def _run(rows: Rows, fuse: bool, state: State, log: Array) -> tuple[int, bool]:
    _, scalars, u, v, z, _, _ = state
    for entry in range(len(log)):
        couple_rows(rows, fuse, scalars, u, v, z)
        if accelerate(state, log, entry):
            return entry + 1, True
    return len(log), False

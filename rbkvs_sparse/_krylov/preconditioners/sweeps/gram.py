"""Sweeps over single columns, in their order, on a stored Gram matrix.

With unit columns, write ``AᴴA = L + I + Lᴴ``. A sweep there and back is symmetric Gauss-Seidel,
and gives ``K = A (I + Lᴴ)⁻¹``. Where the rows are short, ``L`` has about as many entries as ``A``,
and ``KᴴK v`` takes just the two triangular solves (Eisenstat, SIAM J. Sci. Stat. Comput. 2, 1981).
So a pass costs no more than one of plain LSQR, and does the work of two or three.

LSQR's vector ``u`` is then never formed. The recurrence keeps ``Kᴴu`` in its place, and finds
``‖u‖`` by Pythagoras, which makes it the Lanczos process on the normal equations.
"""

import math

import numpy as np
from numba import int64

from ...._checks.limits import memory_limit
from ...._cholesky.base import Sparse, sparse_rows
from ...._kernels.compile import Array, kernel
from ...._kernels.lanes import abs2, get, put, zero
from ...._kernels.loops import keep_loops_plain
from ...._kernels.rows import Rows, row_add, row_dot
from ...._kernels.vectors import times_each
from ...._linear import costs
from ...._linear.map import LinearMap
from ...._linear.matrix import Matrix, index_type
from ...iteration import Iterate
from ...lsqr import FORWARD, KEEP, SQUARES, Limits, Run, State, finish_pass
from ..base import Candidate, Form, Preconditioner, Price
from ..workspace import Workspace

# Beyond this many products of two entries for each nonzero, the rows are not short.
MOST_PAIRS = 16
# Rows overlap, so L is expected to have at most this many entries for each nonzero.
USUAL_ENTRIES = 1.0
# The passes of LSQR on unit columns that one sweep replaces.
GAIN = 2.4


class _GramSweeps(Preconditioner):
    form = Form.RIGHT
    # Squaring halves the digits of the residual's estimate.
    limits = Limits(residual=1e-6, gradient=1e-12)

    def __init__(self, A: LinearMap, L: Matrix) -> None:
        super().__init__(A, "Kaczmarz column sweeps (stored Gram matrix)", _pass_cost(A, L.nnz))
        self._L, self._scales = L, A.columns.scales
        self.steps = 2 * A.shape[1]

    def times(self, v: Array) -> Array:
        return self.A.times(self.correction(v))

    def adjoint_times(self, u: Array) -> Array:
        return self._sweep(self.A.adjoint_times(u))

    def gradient(self, start: Iterate) -> Array:
        return self._sweep(start.gradient)

    def correction(self, y: Array) -> Array:
        x = y.copy()
        _solve_upper(self._L.rows, x)
        return times_each(self._scales, x)

    def begin(self, start: Iterate) -> Run:
        v = self.gradient(start)
        return Run(v.copy(), v, start.residuals, self.limits)

    def advance(self, run: Run, log: Array) -> tuple[int, bool]:
        return _run(self._L.rows, np.empty_like(run.y), run.state, log)

    def _sweep(self, gradient: Array) -> Array:
        z = times_each(self._scales, gradient)
        _solve_lower(self._L.rows, z)
        return z


class GramSweeps(Candidate):
    method, form = "kaczmarz", Form.RIGHT

    def applies(self, workspace: Workspace) -> bool:
        m, n = workspace.shape
        return m > n and workspace.s is None and not workspace.A.team.is_distributed

    def price(self, workspace: Workspace, budget: float, norm: float) -> Price | None:
        if (A := workspace.whole(budget)) is None or (pairs := _pairs(workspace, A)) is None:
            return None
        set_up = 20 * costs.CALL + costs.GRAM_ENTRY * A.nnz + costs.GRAM_PAIR * pairs
        if set_up > budget:
            return None
        each_pass = _pass_cost(A, min(pairs, max(USUAL_ENTRIES * A.nnz, pairs / 5)))
        return Price(set_up, each_pass, GAIN * A.columns.gain, 8.0)

    def build(self, workspace: Workspace) -> Preconditioner | None:
        if (A := workspace.whole()) is None or (pairs := _pairs(workspace, A)) is None:
            return None
        return _GramSweeps(A, workspace.once("triangle", lambda: lower_triangle(A, pairs)))


def _pairs(workspace: Workspace, A: Matrix) -> int | None:
    """The products of two entries of a row, unless they are too many."""

    def count() -> int:
        lengths = np.diff(A.rows[0]).astype(float)
        return int(np.einsum("i,i", lengths, lengths) - A.nnz) // 2

    pairs = workspace.once("pairs", count)
    nbytes = A.nbytes + (A.dtype.itemsize + 4) * min(pairs, A.shape[1] ** 2 // 2)
    return None if A.is_dense or pairs > MOST_PAIRS * A.nnz or nbytes > memory_limit() else pairs


def _pass_cost(A: LinearMap, entries: float) -> float:
    cost = 2 * costs.ENTRY * entries + (2 * costs.ROW + 3 * costs.UPDATE) * A.shape[1]
    return (costs.COMPLEX * cost if A.dtype.kind == "c" else cost) + costs.CALL / 10


def lower_triangle(A: Matrix, pairs: int) -> Matrix:
    """The strict lower triangle of the Gram matrix of the unit columns. Its rows are unsorted."""
    n, columns = A.shape[1], sparse_rows(A.adjoint())
    room = min(pairs, n * (n - 1) // 2)
    index = index_type(room, n)
    out = np.zeros(n + 1, index), np.empty(room, index), np.empty(room, A.dtype)
    places, done = np.full(n, -1), 0
    while done < n:
        done = _multiply(sparse_rows(A), columns, A.columns.scales, done, places, out)
    for part in out[1:]:
        part.resize(out[0][n], refcheck=False)
    return Matrix(out, (n, n))


@kernel
def _multiply(
    rows: Sparse,
    columns: Sparse,
    scales: Array,
    first: int,
    places: Array,
    out: Sparse,
) -> int:
    """Form some rows from `first`, by Gustavson's method. Return the next."""
    keep_loops_plain()
    (indptr, indices, data), (starts, owners, values), (ends, targets, sums) = rows, columns, out
    end, work = int64(get(ends, first)), 0
    for j in range(first, len(scales)):
        begin = end
        for q in range(get(starts, j), get(starts, j + 1)):
            p, value = int64(get(indptr, get(owners, q))), get(values, q)
            work -= p
            while get(indices, p) < j:  # The row has an entry in column j itself.
                k = get(indices, p)
                place = get(places, k)
                if place < begin:
                    put(places, k, end)
                    put(targets, end, k)
                    put(sums, end, value * get(data, p))
                    end += 1
                else:
                    put(sums, place, get(sums, place) + value * get(data, p))
                p += 1
            work += p + 1
        for t in range(begin, end):
            put(sums, t, get(scales, j) * get(scales, get(targets, t)) * get(sums, t))
        put(ends, j + 1, end)
        if work > costs.INTERRUPT_WORK:
            return j + 1
    return len(scales)


@kernel
def _solve_lower(L: Rows, x: Array) -> None:
    """Overwrite `x` with ``(I + L)⁻¹ x``."""
    for j in range(len(x)):
        put(x, j, get(x, j) - row_dot(L, j, x))


@kernel
def _solve_upper(L: Rows, x: Array) -> None:
    """Overwrite `x` with ``(I + Lᴴ)⁻¹ x``."""
    for j in range(len(x) - 1, -1, -1):
        row_add(L, j, zero(x) - get(x, j), x)


@kernel
def _run(L: Rows, s: Array, state: State, log: Array) -> tuple[int, bool]:
    table, scalars, u, v, z, _, _ = state
    for entry in range(len(log) // 2):
        for j in range(len(v)):
            put(z, j, get(v, j))
        _solve_upper(L, z)
        # With t = z, KᴴK v = t + s for s = (I + L)⁻¹(v - t), and vᴴKᴴK v = ‖v‖² - ‖v - t‖².
        forward, keep, gaps = get(scalars, FORWARD), get(scalars, KEEP), zero(scalars)
        for j in range(len(v)):
            gap = get(v, j) - get(z, j)
            gaps += abs2(gap)
            put(s, j, gap - row_dot(L, j, s))
            put(u, j, forward * (get(z, j) + get(s, j)) - keep * get(u, j))
            put(z, j, get(u, j))
        put(scalars, SQUARES, gaps)
        for lane in range(table.shape[1]):
            inverse = table[FORWARD, lane] ** 2  # 1 / alpha²
            squares = 1.0 - inverse * table[SQUARES, lane] - 1.0 / inverse if inverse else 0.0
            table[SQUARES, lane] = squares if 0.0 < squares < math.inf else 0.0
        if finish_pass(state, log, entry):
            return entry + 1, True
    return len(log) // 2, False

"""The dense route: for a Gram matrix that is small or nearly full."""

from functools import partial

import numpy as np
from numba import int64
from scipy import linalg

from .._kernels.compile import Array, kernel
from .._kernels.lanes import LANES, get, put
from .._kernels.loops import keep_loops_plain
from .._linear.matrix import Matrix
from . import costs, triangle
from .base import Factor, Plan, Side, prepare_blas, require_room
from .pipeline import Step, run_tasks, useful_workers
from .tiles import PANEL, STRIP, subtract_product, workspace
from .trapezoid import factor_columns, substitute_backward, substitute_forward

# From this density, a dense copy of a sparse matrix takes less than twice its memory.
NEARLY_FULL = 0.4
# The longest panel. A longer one would take too much memory, and fall out of the cache.
PANEL_ROWS = 2**16


class DensePlan(Plan):
    """`pairs` counts the products of two nonzeros below the diagonal, or bounds them."""

    kind = "dense"

    def __init__(self, matrix: Matrix, side: Side, pairs: float) -> None:
        self._matrix, self._side, self.pairs = matrix, side, pairs
        by_rows, nnz = side == "rows", matrix.nnz
        k, length = matrix.shape if by_rows else matrix.shape[::-1]
        flop, entry = costs.weights(matrix.dtype)
        self.nbytes = (k * k + STRIP) * matrix.dtype.itemsize
        self._form = triangle.by_blas
        forming = 2 * costs.CALL + k * length * (k + costs.SYRK_OVERHEAD) * flop
        if not matrix.is_dense:
            forming = forming + nnz * costs.SPREAD if nnz >= NEARLY_FULL * k * length else np.inf
            transposing = 2 * costs.CALL + nnz * costs.TRANSPOSE
            by_cliques = (pairs + nnz) * costs.CLIQUE_PRODUCT * entry
            by_cliques = by_cliques * costs.slowdown(self.nbytes / 2) + transposing * by_rows
            if by_cliques < forming:
                self._form, forming = triangle.by_cliques, by_cliques
            by_panels = nnz * (k / (2 * LANES) + 3) * costs.PANEL_PRODUCT + k * k + LANES * length
            by_panels = by_panels * entry + transposing * (not by_rows)
            if by_panels < forming and length <= PANEL_ROWS:
                self._form, forming = triangle.by_panels, by_panels
        factoring = k * (costs.DENSE_COLUMN + k * (costs.DENSE_ENTRY * entry / 2 + k * flop / 3))
        solving = k * entry * (costs.SOLVE_COLUMN + k * costs.SOLVE_ENTRY / 2)
        self.cost = 6 * costs.CALL + forming + factoring
        self.solve_cost = costs.CALL + solving * costs.slowdown(self.nbytes / 2 / costs.STREAMING)

    def _factor(self, shift: Array, workers: int) -> Factor | None:
        require_room(self.nbytes)
        L, k = self._form(self._matrix, self._side), len(shift)
        steps: list[Step] = [
            partial(_factor_panel, L, shift, *workspace(k, L.dtype))
            for _ in range(useful_workers(workers, k**3 * costs.FLOP / 3))
        ]
        return DenseFactor(L, k) if run_tasks(-(-k // PANEL), range, steps) else None


class DenseFactor(Factor):
    def __init__(self, L: Array, k: int) -> None:
        self._L, self._k = L, k
        self.nbytes = L.nbytes

    def forward(self, v: Array, out: Array) -> None:
        _forward(self._L, v, out)

    def backward(self, v: Array, out: Array) -> None:
        _backward(self._L, v, out)

    def inverse_diagonal(self) -> Array:
        """The squared lengths of the columns of ``L⁻¹``, a few at a time."""
        k, diagonal = self._k, np.empty(self._k)
        prepare_blas()
        require_room(2 * self.nbytes)
        L = self._L[: k * k].reshape(k, k).T
        for first in range(0, k, 2 * PANEL):
            rest = L[first:, first:].copy("F")
            np.fill_diagonal(rest, 1 / rest.diagonal().real)
            units = np.eye(len(rest), min(2 * PANEL, len(rest)))
            columns = linalg.solve_triangular(rest, units, lower=True, check_finite=False)
            diagonal[first : first + 2 * PANEL] = (abs(columns) ** 2).sum(axis=0)
        return diagonal


@kernel
def _factor_panel(
    L: Array, shift: Array, identity: Array, scratch: Array, panel: int, low: int, high: int
) -> bool:
    """Take a `Step`, where each task is `PANEL` columns."""
    keep_loops_plain()
    k, begin = len(shift), panel * PANEL
    corner, width = begin * k + begin, min(PANEL, k - begin)
    for j in range(begin, begin + width * (low == 0)):
        put(L, j * k + j, get(L, j * k + j) + get(shift, j))
    for source in range(low, min(high, panel)):
        shape = k - begin, width, int64(PANEL)
        subtract_product(L, source * PANEL * k + begin, k, shape, corner, k, identity, scratch)
    return high <= panel or factor_columns(L, corner, k, k - begin, width, identity, scratch)


@kernel
def _forward(L: Array, v: Array, out: Array) -> None:
    keep_loops_plain()
    for i in range(len(v)):
        put(out, i, get(v, i))
    substitute_forward(L, int64(0), len(v), len(v), out)


@kernel
def _backward(L: Array, v: Array, out: Array) -> None:
    keep_loops_plain()
    for i in range(len(v)):
        put(out, i, get(v, i))
    substitute_backward(L, int64(0), len(v), len(v), out)

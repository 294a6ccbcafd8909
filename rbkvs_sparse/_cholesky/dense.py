"""The dense route: for a Gram matrix that is small or nearly full."""

import numpy as np
from numba import int64

from .._compile import Array, kernel
from .._lanes import get, put
from .._matrix import Matrix
from . import costs
from .base import Factor, Plan, Side
from .blas import gemm_address
from .products import triangle_from_cliques, triangle_from_tiles
from .trapezoid import PANEL, factor_columns, substitute_backward, substitute_forward


class DensePlan(Plan):
    """`pairs` counts the products of two nonzeros below the diagonal, if that is known."""

    kind = "dense"

    def __init__(self, matrix: Matrix, side: Side, pairs: float = np.inf) -> None:
        self._matrix, self._side = matrix, side
        k, length = matrix.shape if side == "rows" else matrix.shape[::-1]
        flop, entry = costs.weights(matrix.dtype)
        by_tiles = k * length * (k * flop + costs.TILE_ENTRY * entry) + matrix.nnz * costs.SPREAD
        by_cliques = (pairs + matrix.nnz) * costs.DENSE_PRODUCT * entry
        if side == "rows":
            by_cliques += matrix.nnz * costs.TRANSPOSE
        self._by_tiles = by_tiles <= by_cliques
        factoring = k * (costs.COLUMN + k * (costs.FACTOR_ENTRY * entry / 2 + k * flop / 3))
        self.cost = 5 * costs.CALL + min(by_tiles, by_cliques) + factoring
        self.solve_cost = costs.CALL + k * (costs.SOLVE_COLUMN + k * costs.SOLVE_ENTRY * entry / 2)
        self.nbytes = k * k * matrix.dtype.itemsize

    def factor(self, shift: Array) -> Factor | None:
        matrix = self._matrix
        if self._by_tiles:
            L = triangle_from_tiles(matrix, self._side)
        else:
            L = triangle_from_cliques(matrix.adjoint() if self._side == "rows" else matrix)
        gemm = gemm_address(L.dtype)
        for begin in range(0, len(shift), PANEL):
            if not _factor_panel(gemm, L, shift, begin):
                return None
        return DenseFactor(L)


class DenseFactor(Factor):
    def __init__(self, L: Array) -> None:
        self._L = L
        self.nbytes = L.nbytes

    def forward(self, v: Array, out: Array) -> None:
        _forward(self._L, v, out)

    def backward(self, v: Array, out: Array) -> None:
        _backward(self._L, v, out)


@kernel
def _factor_panel(gemm: int, L: Array, shift: Array, begin: int) -> bool:
    k = len(shift)
    end = min(begin + PANEL, k)
    for j in range(begin, end):
        L[j * k + j] += shift[j]
    return factor_columns(gemm, L, int64(0), k, begin, end)


@kernel
def _forward(L: Array, v: Array, out: Array) -> None:
    for i in range(len(v)):
        put(out, i, get(v, i))
    substitute_forward(L, int64(0), len(v), len(v), out)


@kernel
def _backward(L: Array, v: Array, out: Array) -> None:
    for i in range(len(v)):
        put(out, i, get(v, i))
    substitute_backward(L, int64(0), len(v), len(v), out)

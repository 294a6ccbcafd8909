"""Form the Gram matrix, as a dense triangle or as a sparse graph.

Either Gram matrix is ``Cᴴ C``, with ``C = A`` for the columns and ``C = Aᴴ`` for the rows. Each
row of ``C`` joins its nonzeros in a *clique* of the graph of ``G``.
"""

import numpy as np
from numba import int64, uint64
from scipy.linalg import blas

from .._compile import Array, kernel
from .._lanes import get, put
from .._matrix import Matrix
from .._rows import Rows
from . import costs
from .base import INTERRUPT_COST, Side

# Entries in a dense tile of A: it should stay in cache between being filled and being read.
TILE_ENTRIES = 2**16
# The least depth of a tile, for the BLAS to run at full speed.
TILE_DEPTH = 128


def triangle_from_tiles(matrix: Matrix, side: Side) -> Array:
    """The lower triangle of ``G`` by columns, from the BLAS on dense tiles of ``A``."""
    m, n = matrix.shape
    by_rows, is_complex = side == "rows", matrix.dtype.kind == "c"
    order, length = (m, n) if by_rows else (n, m)
    G = np.zeros((order, order), matrix.dtype, "F")
    if not matrix.nnz:
        return G.ravel("F")
    update = blas.zherk if is_complex else blas.dsyrk
    depth = max(TILE_ENTRIES // order, TILE_DEPTH)
    indptr, indices, data = matrix.rows
    cursors = indptr[:-1].copy()
    for begin in range(0, length, depth):
        end = min(begin + depth, length)
        if indices is None:
            A = data.reshape(m, n)
            tile = A[:, begin:end] if by_rows else A[begin:end]
        else:
            tile = np.zeros((m, end - begin) if by_rows else (end - begin, n), matrix.dtype)
            top, left = (0, begin) if by_rows else (begin, 0)
            _fill_tile(indptr, indices, data, cursors, top, left, tile)
        G = update(1.0, tile.T, 1.0, G, 2 * by_rows, True, True)
    # Fortran saw the transpose of each tile, so it formed the conjugate of G.
    return (np.conjugate(G, out=G) if is_complex else G).ravel("F")


@kernel
def _fill_tile(
    indptr: Array, indices: Array, data: Array, cursors: Array, top: int, left: int, tile: Array
) -> None:
    height, width = tile.shape
    for i in range(height):
        p, end = int64(cursors[top + i]), indptr[top + i + 1]
        while p < end and get(indices, p) < left + width:
            tile[i, uint64(get(indices, p) - left)] = get(data, p)
            p += 1
        cursors[top + i] = p


def triangle_from_cliques(C: Matrix) -> Array:
    """The lower triangle of ``Cᴴ C`` by columns, as a sum of sparse outer products."""
    count, order = C.shape
    G = np.zeros(order * order, C.dtype)
    done = 0
    while done < count:
        done = _add_cliques(C.rows, done, order, G)
    return G


@kernel
def _add_cliques(C: Rows, begin: int, order: int, G: Array) -> int:
    indptr, indices, data = C
    products = 0
    for c in range(begin, len(indptr) - 1):
        start, end = int64(get(indptr, c)), int64(get(indptr, c + 1))
        for p in range(start, end):
            column, value = int64(get(indices, p)) * order, get(data, p)
            q = p
            while q < end:
                entry = column + int64(get(indices, q))
                put(G, entry, get(G, entry) + get(data, q).conjugate() * value)
                q += 1
        products += (end - start) ** 2
        if products > INTERRUPT_COST:
            return c + 1
    return len(indptr) - 1


class SparseProduct:
    """``G = B Bᴴ`` off its diagonal, formed a few rows at a time so that it can be given up."""

    def __init__(self, B: Matrix, C: Matrix, capacity: int) -> None:
        order = B.shape[0]
        self._B, self._C = B, C
        # A row is written before its length is known, so there is room for one more.
        self._indptr = np.zeros(order + 1, np.int64)
        self._indices = np.empty(capacity + order + 1, np.uint32)
        self._data = np.empty(capacity + order + 1, B.dtype)
        self._sums = np.zeros(order, B.dtype)
        self._seen = np.zeros(order, np.uint32)
        self._rows_done = 0
        self.entries = 0
        """Nonzeros found so far below the diagonal."""

    @property
    def finished(self) -> bool:
        return self._rows_done == len(self._sums)

    def advance(self, cost: float) -> None:
        """Form at least one more row, and stop once its new entries have cost about this much."""
        order = len(self._sums)
        if self.entries + order >= len(self._data):
            self._indices, self._data = (
                np.concatenate((part, np.empty_like(part))) for part in (self._indices, self._data)
            )
        most = min(self.entries + int(cost / costs.GRAM_ENTRY), len(self._data) - order - 1)
        lower = self._indptr, self._indices, self._data
        self._rows_done = _multiply_lower(
            self._B.rows, self._C.rows, self._rows_done, most, self._sums, self._seen, lower
        )
        self.entries = int(self._indptr[self._rows_done])

    def graph(self) -> Rows:
        """Both triangles by rows, unsorted, once finished."""
        size = 2 * self.entries
        G = np.zeros_like(self._indptr), np.empty(size, np.uint32), np.empty(size, self._data.dtype)
        _mirror((self._indptr, self._indices, self._data), G)
        return G


@kernel
def _multiply_lower(
    B: Rows, C: Rows, begin: int, most: int, sums: Array, seen: Array, lower: Rows
) -> int:
    """Gustavson's product, from row `begin` until there are more than `most` entries."""
    indptr, indices, data = lower
    count, products = indptr[begin], 0
    for i in range(begin, len(sums)):
        for p in range(B[0][i], B[0][i + 1]):
            value, start = get(B[2], p), int64(get(C[0], get(B[1], p)))
            # The clique is sorted and contains i, which therefore ends the loop.
            q, j = start, get(C[1], start)
            while int64(j) < i:
                sums[j] += value * get(C[2], q)
                put(indices, count, j)
                count += seen[j] != i  # A branch here could not be predicted.
                seen[j] = i
                q += 1
                j = get(C[1], q)
            products += q - start
        for p in range(indptr[i], count):
            put(data, p, sums[get(indices, p)])
            sums[get(indices, p)] = 0
        indptr[i + 1] = count
        if count > most or products > INTERRUPT_COST:
            return i + 1
    return len(sums)


@kernel
def _mirror(lower: Rows, G: Rows) -> None:
    starts, columns, values = lower
    indptr, indices, data = G
    order = len(starts) - 1
    for p in range(starts[order]):
        indptr[get(columns, p)] += 1
    total = 0
    for i in range(order):
        total += indptr[i] + starts[i + 1] - starts[i]
        indptr[i] = total
    indptr[order] = total
    # Filling each row from its end leaves `indptr` pointing at its beginning.
    for i in range(order - 1, -1, -1):
        here = indptr[i]
        for p in range(starts[i], starts[i + 1]):
            j, value = get(columns, p), get(values, p)
            here -= 1
            put(indices, here, j)
            put(data, here, value)
            there = indptr[j] - 1
            put(indices, there, i)
            put(data, there, value.conjugate())
            indptr[j] = there
        indptr[i] = here

"""Form a sparse Gram matrix off its diagonal: a graph with a value on each edge."""

import numpy as np
from numba import int64

from .._compile import Array, kernel
from .._lanes import get, put
from .._matrix import Matrix
from . import costs
from .base import INTERRUPT_COST, Sparse, sparse_rows
from .loops import keep_loops_plain


class SparseProduct:
    """``G = B C`` with ``C = Bᴴ``, formed a few rows at a time so that it can be given up."""

    def __init__(self, B: Matrix, C: Matrix, capacity: int) -> None:
        order = B.shape[0]
        self._B, self._C = sparse_rows(B), sparse_rows(C)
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
            self._B, self._C, self._rows_done, most, self._sums, self._seen, lower
        )
        self.entries = int(self._indptr[self._rows_done])

    def graph(self) -> Sparse:
        """Both triangles by rows, unsorted, once finished."""
        size = 2 * self.entries
        G = (
            np.zeros(len(self._indptr), np.int64),
            np.empty(size, np.uint32),
            np.empty(size, self._data.dtype),
        )
        _mirror((self._indptr, self._indices, self._data), G)
        return G


@kernel
def _multiply_lower(
    B: Sparse, C: Sparse, begin: int, most: int, sums: Array, seen: Array, lower: Sparse
) -> int:
    """Gustavson's product, from row `begin` until there are more than `most` entries."""
    keep_loops_plain()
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
def _mirror(lower: Sparse, G: Sparse) -> None:
    keep_loops_plain()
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

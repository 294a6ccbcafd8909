"""A checked matrix in the form that the kernels read, and its products."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.compile import Array, kernel
from .._kernels.lanes import abs2, get, put, zero
from .._kernels.rows import Rows, row_add, row_dot
from .._kernels.vectors import norm
from .map import LinearMap

# A row with a smaller squared norm counts as zero, so that no reciprocal overflows. The input
# is scaled to a norm near 1, so such a row is far below rounding.
NEGLIGIBLE = 1e-200
# Entries of x in a cache line, and consecutive entries of A from which their locality is judged.
LINE_ENTRIES, SAMPLED_ENTRIES = 8, 2048


def index_type(*sizes: int) -> type[np.unsignedinteger]:
    """The narrowest index type for these sizes. Unsigned spares Numba its wraparound check."""
    return np.uint32 if max(sizes) < 2**31 else np.uint64


class Matrix(LinearMap):
    """A finite float64 or complex128 matrix, stored by rows. Its arrays are never written to."""

    def __init__(self, rows: Rows, shape: tuple[int, int]) -> None:
        self.rows = rows
        self.shape = shape
        self.dtype = rows[2].dtype
        self.nnz = len(rows[2])
        self.is_dense = rows[1] is None

    @classmethod
    def from_dense(cls, A: Array) -> "Matrix":
        """Wrap a finite two-dimensional array of doubles."""
        m, n = A.shape
        indptr = (np.arange(m + 1) * n).astype(index_type(m * n))
        return cls((indptr, None, np.ascontiguousarray(A).reshape(-1)), (m, n))

    @classmethod
    def from_csr(cls, A: sparse.csr_array) -> "Matrix":
        """Wrap a finite CSR matrix of doubles with sorted, distinct indices."""
        index = index_type(A.nnz, *A.shape)
        indptr, indices = (
            part.view(index) if part.itemsize == index().itemsize else part.astype(index)
            for part in (A.indptr, A.indices)
        )
        return cls((indptr, indices, A.data), A.shape)

    def to_scipy(self) -> Any:
        """A CSR or dense array that shares this matrix's memory."""
        indptr, indices, data = self.rows
        if indices is None:
            return data.reshape(self.shape)
        signed = f"i{indices.itemsize}"
        return sparse.csr_array((data, indices.view(signed), indptr.view(signed)), self.shape)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.rows if part is not None)

    @cached_property
    def row_norms2(self) -> Array:
        """Squared norms of the rows, with negligible ones set to zero."""
        norms2 = np.empty(self.shape[0])
        _row_norms2(self.rows[0], self.rows[2], norms2)
        return norms2

    @cached_property
    def frobenius(self) -> float:  # type: ignore[override]
        return norm(self.rows[2])

    @cached_property
    def is_scattered(self) -> bool:
        """Whether most entries reach a cache line of ``x`` that the rows just before did not."""
        if (indices := self.rows[1]) is None:
            return False
        starts = (self.nnz * k // 4 for k in (1, 2, 3))
        lines = [indices[start : start + SAMPLED_ENTRIES] // LINE_ENTRIES for start in starts]
        return 2 * sum(len(np.unique(each)) for each in lines) > sum(map(len, lines))

    def adjoint(self) -> "Matrix":
        """A new matrix holding ``Aᴴ`` by rows."""
        m, n = self.shape
        indptr, indices, data = self.rows
        if indices is None:
            return Matrix.from_dense(np.conjugate(data.reshape(m, n).T, order="C"))
        out = np.zeros(n + 1, indptr.dtype), np.empty_like(indices), np.empty_like(data)
        _transpose(indptr, indices, data, *out)
        return Matrix(out, (n, m))

    def take_rows(self, start: int, stop: int) -> "Matrix":
        """A range of rows that shares this matrix's entries."""
        indptr, indices, data = self.rows
        entries = slice(indptr[start], indptr[stop])
        columns = None if indices is None else indices[entries]
        rows = indptr[start : stop + 1] - indptr[start], columns, data[entries]
        return Matrix(rows, (stop - start, self.shape[1]))

    def keep_rows(self, count: int) -> "Matrix":
        """A matrix of the same shape that is zero after the first `count` rows."""
        indptr, indices, data = self.rows
        end = indptr[count]
        if indices is None:
            return Matrix((indptr, None, np.pad(data[:end], (0, len(data) - end))), self.shape)
        return Matrix((np.minimum(indptr, end), indices[:end], data[:end]), self.shape)

    def times(self, x: Array) -> Array:
        """``A @ x`` for a vector or panel, which must be complex if the matrix is."""
        out = np.empty((self.shape[0], *x.shape[1:]), x.dtype)
        _times(self.rows, x, out)
        return out

    def adjoint_times(self, y: Array) -> Array:
        """``Aᴴ @ y`` for a vector or panel, which must be complex if the matrix is."""
        out = np.zeros((self.shape[1], *y.shape[1:]), y.dtype)
        _add_adjoint_times(self.rows, y, out)
        return out

    def residual(self, b: Array, x: Array) -> Array:
        out = np.empty_like(b)
        _residual(self.rows, b, x, out)
        return out


@kernel
def _times(rows: Rows, x: Array, out: Array) -> None:
    for i in range(len(out)):
        put(out, i, row_dot(rows, i, x))


@kernel
def _residual(rows: Rows, b: Array, x: Array, out: Array) -> None:
    for i in range(len(out)):
        put(out, i, get(b, i) - row_dot(rows, i, x))


@kernel
def _add_adjoint_times(rows: Rows, y: Array, out: Array) -> None:
    for i in range(len(y)):
        row_add(rows, i, get(y, i), out)


@kernel
def _row_norms2(indptr: Array, data: Array, norms2: Array) -> None:
    for i in range(len(norms2)):
        total = zero(norms2)
        for p in range(indptr[i], indptr[i + 1]):
            total += abs2(data[p])
        norms2[i] = 0.0 if total < NEGLIGIBLE else total


@kernel
def _transpose(
    indptr: Array, indices: Array, data: Array, starts: Array, owners: Array, values: Array
) -> None:
    for j in indices:
        starts[j] += 1
    for j in range(1, len(starts)):
        starts[j] += starts[j - 1]
    # Filling each column from its end leaves `starts` pointing at its beginning.
    for i in range(len(indptr) - 2, -1, -1):
        for p in range(indptr[i], indptr[i + 1]):
            j = indices[p]
            starts[j] -= 1
            owners[starts[j]] = i
            values[starts[j]] = data[p].conjugate()

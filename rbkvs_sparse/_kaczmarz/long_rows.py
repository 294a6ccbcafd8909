"""Steps that cost no more for a long row than for a short one.

Rows are drawn by their norms, so a row of ``n`` ones comes up in a fixed share of all steps, and
a pass that read it each time would be quadratic. Let ``U`` hold the ``k`` long rows, scaled to
unit norm. The iterate is kept as ``z = (y, t, c)``, with ``x = y + Uᴴc`` and ``t = U y``.
With ``g = A[i] Uᴴ``, a row is then read and added through these short forms:

======================  ======================  ======================
row ``i``               ``reads[i] @ z``        ``z += writes[i]ᴴ``
======================  ======================  ======================
short                   ``(A[i], 0, g)``        ``(A[i], g, 0)``
long, ``ν U[h]``        ``(0, ν e_h, g)``       ``(0, 0, ν e_h)``
======================  ======================  ======================

Since ``reads @ writesᴴ = A Aᴴ``, they also give the samplers their inner products. Neither the
iterates nor the law of the blocks change, except by rounding.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from .._checks.limits import memory_limit
from .._kernels.compile import Array
from .._kernels.rows import Rows
from .._linear.matrix import Matrix

# A row is long at this many times the mean length. Lower keeps more rows implicit, and each one
# adds two entries to the rows that overlap it.
LONG = 32
# The products with the long rows may cost as many passes as this, or this fraction of the pass
# that they replace. Nothing is done unless that pass is at least so much too dear.
WORTHWHILE = 4
# Once the heaviest rows are in a block, the others compete for its remaining places by their own
# norms. So this many are left out of the total against which a row's chance is judged.
HEAVIEST = 16
# Peak bytes for each entry of ``A Uᴴ``.
ENTRY_BYTES = 80


class ShortRows(NamedTuple):
    """The rows of a matrix in short form. If none is long, they are the matrix's own."""

    reads: Rows
    writes: Rows
    units: Rows
    """``U``."""
    width: int
    """The length of ``z``."""
    length: float
    """Entries in a typical row, whether rows are drawn uniformly or by squared norm."""

    def lift(self, x: Array) -> Array:
        """A new ``z`` for this ``x``."""
        if self.width == len(x):
            return x.copy()
        t = self._units().times(x)
        return np.concatenate([x, t, np.zeros_like(t)])

    def lower(self, z: Array) -> Array:
        """The ``x`` that ``z`` stands for."""
        k, n = (units := self._units()).shape
        return z[:n] + units.adjoint_times(z[n + k :]) if k else z

    def _units(self) -> Matrix:
        k = len(self.units[0]) - 1
        return Matrix(self.units, (k, self.width - 2 * k))


_known: WeakKeyDictionary[Matrix, ShortRows] = WeakKeyDictionary()


def short_rows(matrix: Matrix) -> ShortRows:
    """The short forms, which the sampler and the steps share for as long as the matrix lives."""
    if (found := _known.get(matrix)) is None:
        found = _known[matrix] = _shorten(matrix, _long_rows(matrix))
    return found


def _long_rows(matrix: Matrix) -> Array:
    """The rows worth keeping implicit: the dearest first, as far as their products are cheap."""
    (m, n), (indptr, indices, _) = matrix.shape, matrix.rows
    lengths, norms2 = np.diff(indptr), matrix.row_norms2
    long = np.flatnonzero((lengths > LONG * matrix.nnz / max(m, 1)) & (norms2 > 0))
    if indices is None or not len(long):
        return long
    rest = np.partition(norms2, -HEAVIEST)[:-HEAVIEST].sum()
    work = m * norms2[long] / np.maximum(rest, norms2[long]) * lengths[long]
    if work.sum() < WORTHWHILE * matrix.nnz:
        return long[:0]
    long, counts = (
        long[np.argsort(-work, kind="stable")],
        np.bincount(indices.astype(np.intp), None, n),
    )
    products = np.cumsum([counts[indices[indptr[i] : indptr[i + 1]]].sum() for i in long])
    budget = max(WORTHWHILE * matrix.nnz, work.sum() / WORTHWHILE)
    entries = np.minimum(products, m * np.arange(1, len(long) + 1))
    return long[(products <= budget) & (entries * ENTRY_BYTES <= memory_limit())]


def _shorten(matrix: Matrix, long: Array) -> ShortRows:
    (m, n), k = matrix.shape, len(long)
    if not k:
        length = _typical_length(matrix, matrix)
        return ShortRows(matrix.rows, matrix.rows, matrix.take_rows(0, 0).rows, n, length)
    A, norms = matrix.to_scipy(), np.sqrt(matrix.row_norms2[long])
    U = sparse.diags_array(1 / norms) @ A[long]
    G = A @ U.conj().T
    only_short = sparse.diags_array(np.isin(np.arange(m), long, invert=True).astype(float))
    S, N = only_short @ A, sparse.csr_array((norms, (long, np.arange(k))), shape=(m, k))
    reads, writes, units = (
        Matrix.from_csr(sparse.hstack(blocks, format="csr").sorted_indices())
        for blocks in ([S, N, G], [S, only_short @ G, N], [U])
    )
    length = _typical_length(reads, matrix)
    return ShortRows(reads.rows, writes.rows, units.rows, n + 2 * k, length)


def _typical_length(stored: Matrix, matrix: Matrix) -> float:
    mean = stored.nnz / max(stored.shape[0], 1)
    if stored.is_dense or not matrix.frobenius:
        return mean
    weighted = np.einsum("i,i", np.diff(stored.rows[0]), matrix.row_norms2)
    return max(mean, float(weighted) / matrix.frobenius**2)

"""The geometry of two rows. ``s = 2`` is the common case, and has a closed form."""

from typing import Any

import numpy as np

from ..._kernels.compile import Array, inline, kernel
from ..._kernels.lanes import get, put, zero
from ..._kernels.rows import Rows, row_add, row_dot, row_inner
from ..._linear.matrix import Matrix
from .blocks import CANCELLATION, DEPENDENT, drain, row_length

# The work of splitting a pair: for each entry of a sparse row or a dense one, and besides.
SPARSE_WORK, DENSE_WORK, PAIR_WORK = 1.5, 0.25, 15


def pair_work(matrix: Matrix) -> float:
    return PAIR_WORK + row_length(matrix) * (DENSE_WORK if matrix.is_dense else SPARSE_WORK)


def split_pairs(matrix: Matrix, pairs: Array, w: Array) -> tuple[Array, Array]:
    """For each pair ``(i, j)``, the ``c`` that makes ``A[j] - c A[i]`` orthogonal to ``A[i]``, and
    the squared sine of the angle between the rows: zero if row ``j`` depends on row ``i``.

    ``w`` holds ``n`` zeros, before and after.
    """
    c, sines2 = np.empty(len(pairs), matrix.dtype), np.empty(len(pairs))
    _split(matrix.rows, matrix.row_norms2, pairs.reshape(-1), w, c, sines2)
    return c, sines2


@inline
def _inner(rows: Rows, indices: Array | None, i: int, j: int, w: Array) -> Any:
    """``A[i] @ conj(A[j])`` for nonzero rows. Scattering one is quicker than merging the two."""
    if indices is None:
        return row_inner(rows, i, j)
    else:
        indptr = rows[0]
        j_after_i = get(indices, get(indptr, j)) > get(indices, get(indptr, i + 1) - 1)
        i_after_j = get(indices, get(indptr, i)) > get(indices, get(indptr, j + 1) - 1)
        if j_after_i != i_after_j:  # One test, which a banded matrix nearly always passes.
            return zero(w)
        row_add(rows, j, 1.0, w)
        inner = row_dot(rows, i, w)
        drain(rows, j, w)
        return inner


@kernel
def _split(rows: Rows, norms2: Array, pairs: Array, w: Array, cs: Array, sines2: Array) -> None:
    for t in range(len(cs)):
        i, j = get(pairs, 2 * t), get(pairs, 2 * t + 1)
        c, sine2 = zero(w), 1.0 if get(norms2, j) else 0.0
        if sine2 and get(norms2, i):
            inner = _inner(rows, rows[1], j, i, w)
            if inner != 0:
                c = inner * (1.0 / get(norms2, i))
                sine2 -= (c * inner.conjugate()).real / get(norms2, j)
            if sine2 < CANCELLATION:
                row_add(rows, j, 1.0, w)
                row_add(rows, i, -c.conjugate(), w)
                sine2 = (drain(rows, i, w) + drain(rows, j, w)) / get(norms2, j)
                sine2 = sine2 if sine2 > 2 * DEPENDENT * DEPENDENT else 0.0
        put(cs, t, c)
        put(sines2, t, sine2)

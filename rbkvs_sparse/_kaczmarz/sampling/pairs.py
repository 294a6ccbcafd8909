"""The geometry of two rows. ``s = 2`` is the common case, and has a closed form."""

from typing import Any

import numpy as np

from ..._kernels.compile import Array, inline, kernel
from ..._kernels.lanes import get, put, zero
from ..._kernels.rows import Rows, row_add, row_dot, row_inner
from ..._linear.matrix import Matrix
from .blocks import CANCELLATION, DEPENDENT, Frame, drain, row_length

# The work of splitting a pair: for each entry of a sparse row or a dense one, and besides.
SPARSE_WORK, DENSE_WORK, PAIR_WORK = 1.5, 0.25, 15


def pair_work(matrix: Matrix) -> float:
    return PAIR_WORK + row_length(matrix) * (DENSE_WORK if matrix.is_dense else SPARSE_WORK)


def split_pairs(matrix: Matrix, pairs: Array, frame: Frame) -> tuple[Array, Array]:
    """For each pair ``(i, j)``, the ``c`` that makes ``A[j] - c A[i]`` orthogonal to ``A[i]``, and
    the squared sine of the angle between the rows: zero if row ``j`` depends on row ``i``.
    """
    c, sines2 = np.empty(len(pairs), matrix.dtype), np.empty(len(pairs))
    _split(matrix.rows, matrix.row_norms2, pairs.reshape(-1), *frame[3:], c, sines2)
    return c, sines2


@inline
def _column(rows: Any, i: int, last: int) -> int:
    """The first column of a sparse row if `last` is 0, and its last if 1."""
    return get(rows[1], get(rows[0], i + last) - last)


@inline
def _inner(reads: Rows, writes: Rows, indices: Array | None, i: int, j: int, w: Array) -> Any:
    """``A[i] @ conj(A[j])`` for nonzero rows. Scattering one is quicker than merging the two."""
    if indices is None:
        return row_inner(reads, i, j)
    else:
        j_after_i = _column(writes, j, 0) > _column(reads, i, 1)
        i_after_j = _column(reads, i, 0) > _column(writes, j, 1)
        if j_after_i != i_after_j:  # One test, which a banded matrix nearly always passes.
            return zero(w)
        row_add(writes, j, 1.0, w)
        inner = row_dot(reads, i, w)
        drain(writes, j, w)
        return inner


@kernel
def _split(
    rows: Rows,
    norms2: Array,
    pairs: Array,
    w: Array,
    reads: Rows,
    writes: Rows,
    cs: Array,
    sines2: Array,
) -> None:
    for t in range(len(cs)):
        i, j = get(pairs, 2 * t), get(pairs, 2 * t + 1)
        c, sine2 = zero(w), 1.0 if get(norms2, j) else 0.0
        if sine2 and i == j:  # A heavy row is often proposed twice, and may be long.
            c, sine2 = c + 1.0, 0.0
        elif sine2 and get(norms2, i):
            inner = _inner(reads, writes, rows[1], j, i, w)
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

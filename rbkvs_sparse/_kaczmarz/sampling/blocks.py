"""The geometry of one block: Gram-Schmidt on its rows, kept as coefficients.

With ``B`` the rows appended so far, the lower triangular ``R`` makes the rows of ``R B``
orthonormal. So ``(B Bᴴ)⁻¹ = Rᴴ R``, and the volume is the product of the rows' *heights*, each
the distance from the span of those before it. Nothing of the size of a row is stored.
"""

import math

import numpy as np
from numba import uint64

from ..._checks.limits import require_memory
from ..._kernels.compile import Array, inline, kernel
from ..._kernels.lanes import abs2, get, put, zero
from ..._kernels.rows import Rows, row_add, row_dot
from ..._linear.matrix import Matrix
from ..long_rows import short_rows

# A row whose height is below this fraction of the rows that cancel to give it is dependent.
# Lower, and projecting on it would amplify rounding to the size of the step.
DEPENDENT = 1e-12
# A squared height from inner products has lost this factor to cancellation before it is
# recomputed from the rows themselves. Higher is slower and more accurate.
CANCELLATION = 1e-6

# R, the heights, room for s inner products, a vector of zeros, and the rows in the short forms
# that are read and written.
Frame = tuple[Array, Array, Array, Array, Rows, Rows]


def new_frame(matrix: Matrix, s: int) -> Frame:
    dtype = matrix.dtype
    require_memory(s * s * dtype.itemsize, f"A block of s={s} rows", "Use a smaller s, or s=None")
    short = short_rows(matrix)
    return (
        np.zeros((s, s), dtype),
        np.zeros(s),
        np.zeros(s, dtype),
        np.zeros(short.width, dtype),
        short.reads,
        short.writes,
    )


def row_length(matrix: Matrix) -> float:
    """Entries in a typical row, whether rows are drawn uniformly or by squared norm."""
    return short_rows(matrix).length


def block_work(length: float, s: int) -> float:
    """The cost of orthogonalising ``s`` rows of this length, in nonzeros touched."""
    return (length + 4) * s * (s + 1) / 2 + s**3 / 6


@inline
def _drain(indptr: Array, indices: Array | None, i: int, w: Array) -> float:
    total = 0.0
    start = uint64(get(indptr, i))
    for p in range(start, uint64(get(indptr, i + 1))):
        j = p - start if indices is None else uint64(get(indices, p))
        total += abs2(get(w, j))
        put(w, j, zero(w))
    return total


@inline
def drain(rows: Rows, i: int, w: Array) -> float:
    """Zero ``w`` on the columns of row ``i``, and return the squared norm of what was there."""
    return _drain(rows[0], rows[1], i, w)


@kernel
def append_row(rows: Rows, norms2: Array, block: Array, k: int, frame: Frame) -> float:
    """Orthogonalise row ``block[k]`` against those before it.

    Returns its height over the norm of the terms that cancel to give it: for two rows, about
    the angle between them. A dependent row returns zero and has zero height, and its ``R[k]`` is
    a combination of the rows that vanishes.
    """
    R, heights, inner, w, reads, writes = frame
    for j in range(k + 1):
        R[k, j] = j == k
    height2 = terms2 = norms2[block[k]]
    for j in range(k):
        if block[j] == block[k]:  # A heavy row is often proposed twice, and may be long.
            R[k, j], height2 = -1.0, 0.0
            break
    # The first round needs only inner products with row k. Two more, on the rows themselves,
    # restore what cancellation took from it.
    for attempt in range(3 if k and height2 else 0):
        first, added, dotted = (0, rows, rows) if attempt else (k, writes, reads)
        for j in range(first, k + 1):
            row_add(added, block[j], R[k, j].conjugate(), w)
        overlaps = False
        for j in range(k):
            inner[j] = row_dot(dotted, block[j], w)
            overlaps |= inner[j] != 0
        drained = 0.0
        for j in range(first, k + 1):
            drained += drain(added, block[j], w)
        height2 = drained if attempt else height2
        for i in range(k if overlaps else 0):
            if heights[i]:
                along = zero(inner)
                for j in range(i + 1):
                    along += R[i, j] * inner[j]
                height2 -= abs2(along)
                for j in range(i + 1):
                    R[k, j] -= along.conjugate() * R[i, j]
        terms2 = 0.0
        for j in range(k + 1):
            terms2 += abs2(R[k, j]) * norms2[block[j]]
        if height2 > CANCELLATION * terms2:
            break
    if not height2 > DEPENDENT**2 * terms2:
        heights[k] = 0.0
        return 0.0
    heights[k] = math.sqrt(height2)
    for j in range(k + 1):
        R[k, j] *= 1.0 / heights[k]
    return math.sqrt(height2 / terms2)

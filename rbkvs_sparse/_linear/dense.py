"""Dense factors, straight from LAPACK. SciPy's wrappers would take longer than a small one does."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._kernels.compile import Array, kernel, vector_kernel
from .._kernels.lanes import abs2
from .columns import UNEVEN, extremes

# Columns in a block of LAPACK's QR routines, which are given the room for that many.
BLOCK = 32
# Multiplications in one call to the BLAS or LAPACK, after which Ctrl-C is noticed.
SLAB_PRODUCTS = 4 * 10**9
# The fewest rows in such a call. With fewer it would wait for the memory.
LEAST_SLAB = 256


def adjoint(B: Array) -> Array:
    """``Bᴴ``, which is a view if `B` is real."""
    return B.conj().T


def row_lengths(B: Array) -> Array:
    _measure_rows(B, lengths := np.empty(len(B)))
    return lengths


@vector_kernel
def _measure_rows(B: Array, lengths: Array) -> None:
    for i in range(len(B)):
        total = 0.0
        for j in range(B.shape[1]):
            total += abs2(B[i, j])
        lengths[i] = math.sqrt(total)


def are_even(lengths: Array) -> bool:
    """Whether those that are not zero are of much the same size."""
    shortest, longest = extremes(lengths)
    return longest <= UNEVEN * shortest


def gram_matrix(B: Array) -> Array:
    """The upper triangle of ``Bᴴ B``, for a `B` in C order."""
    update = get_blas_funcs("herk" if B.dtype.kind == "c" else "syrk", dtype=B.dtype)
    gram = np.zeros((B.shape[1], B.shape[1]), B.dtype, order="F")
    for slab in _slabs(B):
        gram = update(1.0, slab.T, 1.0, gram, overwrite_c=True)
    return gram.conj()


def triangular_factor(B: Array) -> Array:
    """A square ``R`` with ``B = Q R``, without pivoting."""
    tpqrt, n = get_lapack_funcs("tpqrt", dtype=B.dtype), B.shape[1]
    R = np.zeros((n, n), B.dtype, order="F")
    for slab in _slabs(B):
        R = tpqrt(0, min(BLOCK, n), R, slab, overwrite_a=True)[0]
    return R


def _slabs(B: Array) -> Iterator[Array]:
    step = max(SLAB_PRODUCTS // B.shape[1] ** 2, LEAST_SLAB)
    return (B[first : first + step] for first in range(0, len(B), step))


def inverse_factor(gram: Array, scales: Array, most: float) -> Array | None:
    """An upper triangular ``W`` with ``Wᴴ gram W = I``, by Cholesky's method.

    The `scales` bring the diagonal near 1, or are zero where a row and column are to be left out.
    None says that in those units ``W`` does not exist, or has a Frobenius norm above `most`.
    """
    potrf, trtri = get_lapack_funcs(("potrf", "trtri"), dtype=gram.dtype)
    transposed = np.zeros(gram.shape, gram.dtype)
    _to_units(gram, scales, transposed)
    R, failure = potrf(transposed.T, clean=False, overwrite_a=True)
    if failure:
        return None
    W = trtri(R, overwrite_c=True)[0]
    return W if _from_units(W.T, scales) <= most else None


def independent_columns(gram: Array, scales: Array, least: float) -> Array:
    """Those that Cholesky's method with pivoting takes before the pivots fall below `least`, in the
    units of the `scales`."""
    pstrf = get_lapack_funcs("pstrf", dtype=gram.dtype)
    _, order, rank, _ = pstrf((gram * scales * scales[:, None]).T, least, overwrite_a=True)
    return order[:rank] - 1


@kernel
def _to_units(gram: Array, scales: Array, transposed: Array) -> None:
    """Copy the upper triangle, scaled on both sides, with a 1 for each scale of zero."""
    for j in range(len(scales)):
        for i in range(j + 1):
            transposed[j, i] = gram[i, j] * (scales[i] * scales[j])
        transposed[j, j] += scales[j] == 0.0


@vector_kernel
def _from_units(transposed: Array, scales: Array) -> float:
    """Scale the rows of an upper triangle, and return the Frobenius norm that it had."""
    total = 0.0
    for j in range(len(scales)):
        for i in range(j + 1):
            total += abs2(transposed[j, i])
            transposed[j, i] *= scales[i]
    return math.sqrt(total)


def solve_upper(R: Array, y: Array) -> Array:
    """``R⁻¹ y`` for a vector or a block, in C order. `R` should be in Fortran's."""
    trsm = get_blas_funcs("trsm", dtype=np.promote_types(R.dtype, y.dtype))
    if y.ndim == 1:
        return trsm(1.0, R, y[:, None])[:, 0]
    return trsm(1.0, R, y.T, side=1, trans_a=1).T


class PivotedQR:
    """``B[:, order] = Q R``, with each row accurate to its own size (Cox and Higham, 1998).

    That takes pivoted columns, and rows that are even or sorted. Only the rows that become pivots
    need be, since each reflection treats all the others alike. `B` is overwritten.
    """

    def __init__(self, B: Array) -> None:
        self._moves = None
        if not are_even(lengths := row_lengths(B)):
            self._moves = sources, targets = _longest_first(lengths, min(B.shape))
            B[targets] = B[sources]
        geqp3 = get_lapack_funcs("geqp3", dtype=B.dtype)
        self._packed, order, self._tau, _, _ = geqp3(
            B, lwork=(BLOCK + 2) * (B.shape[1] + 1), overwrite_a=True
        )
        self.order: Array = order - 1
        self.pivots: Array = abs(self._packed.diagonal())

    @property
    def has_even_rows(self) -> bool:
        return self._moves is None

    def rank(self, zero: float) -> int:
        return int(np.count_nonzero(self.pivots > zero))

    def R(self, rank: int) -> Array:
        """Its first `rank` rows, in Fortran's order."""
        transposed = np.zeros((self._packed.shape[1], rank), self._packed.dtype)
        _copy_upper(self._packed.T, transposed)
        return transposed.T

    def Q(self, rank: int) -> Array:
        """Its first `rank` columns."""
        orgqr = get_lapack_funcs("orgqr", dtype=self._packed.dtype)
        Q = orgqr(self._packed[:, :rank], self._tau[:rank], lwork=BLOCK * rank)[0]
        if self._moves is not None:
            sources, targets = self._moves
            Q[sources] = Q[targets]
        return Q


def _longest_first(lengths: Array, count: int) -> tuple[Array, Array]:
    """Which rows must move, and where to, for the longest `count` to come first and in order."""
    longest = np.argpartition(lengths, -count)[-count:]
    longest = longest[np.lexsort((longest, -lengths[longest]))]
    is_displaced = np.ones(count, bool)
    is_displaced[longest[longest < count]] = False
    sources = np.concatenate([longest, is_displaced.nonzero()[0]])
    return sources, np.concatenate([np.arange(count), longest[longest >= count]])


@kernel
def _copy_upper(source: Array, target: Array) -> None:
    """Both are transposed."""
    for j in range(len(target)):
        for i in range(min(j + 1, target.shape[1])):
            target[j, i] = source[j, i]


def graded_qr(B: Array) -> tuple[Array, Array, Array]:
    """``Q``, ``R`` and ``order`` with ``B[:, order] = Q R``, each row accurate to its own size."""
    qr, rank = PivotedQR(B.copy(order="F")), min(B.shape)
    return qr.Q(rank), qr.R(rank), qr.order


def echelon(rows: Array, sizes: Array, dust: float) -> Array:
    """The same span in reduced echelon form, without the entries below `dust`.

    The pivots go to the largest columns once each is multiplied by its size. So a vector that
    involves only small columns comes out with exact zeros in the large ones, where a rounding
    error would outweigh it.
    """
    for weights in 1.0, sizes:
        order = PivotedQR(rows * weights).order
        rows = np.linalg.solve(rows[:, order[: len(rows)]], rows)
        rows[abs(rows) < dust * np.minimum(abs(rows).max(axis=1, keepdims=True), 1.0)] = 0.0
    return rows

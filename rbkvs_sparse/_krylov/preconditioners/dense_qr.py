"""A dense factor ``A C = Q``, for a small system or for one that defeats the others.

``Q`` has orthonormal columns and those of ``C`` span the row space, so ``C Qᴴ r`` is the least-norm
correction. There are four routes to it, and the first that is safe is taken.

1. Well-conditioned columns give ``C`` by a Cholesky factor of their Gram matrix.
2. So do well-conditioned rows.
3. So do some of the columns, if the others depend on them to rounding and all units are even.
4. Householder's QR never squares the condition number, reveals the rank, and is accurate row by
   row. It solves what heavy rows and mixed units leave beyond the reach of a Gram matrix.
"""

import math

import numpy as np

from ..._checks.limits import memory_limit
from ..._cholesky.costs import weights
from ..._kernels.compile import Array
from ..._kernels.vectors import EPS
from ..._linear import costs
from ..._linear.dense import (
    adjoint,
    are_even,
    graded_qr,
    independent_columns,
    inverse_factor,
    row_lengths,
    solve_upper,
)
from ..._linear.matrix import Matrix
from ..._linear.rank import Orthogonal, is_uniform, orthogonal_factor, zero_pivot
from ..iteration import Iterate, every
from ..problem import Problem
from .base import Candidate, Form, Preconditioner, Price

# A Gram matrix serves while the inverse of the unit columns or rows has no larger a norm. Its
# first step then loses six digits at most, and the second wins them back.
GRAM_CONDITION = 1e3
# The same with damping and even columns, which lets the certificate bound the error in x. Rounding
# may then put up to the square of this many roundings into the null space.
DAMPED_CONDITION = 3e4
# Below this pivot of the Gram matrix, a unit column is taken for dependent, and then checked.
DEPENDENT_PIVOT = 1e-10
# A damped matrix with more columns than this for each row is cheaper to factor in its row space.
WIDEST = 3
# Dense copies of the matrix that exist at one time on the longest route.
COPIES = 5
# Calls into NumPy and LAPACK in the usual set-up.
SET_UP_CALLS = 40
# Those in a pass.
PASS_CALLS = 10
# The price of reading an entry for the Gram matrix.
GRAM_ENTRY = 0.8
# That of an entry on Householder's route, apart from the arithmetic.
HOUSEHOLDER_ENTRY = 6.0
# That route's arithmetic takes as long as this many flops of a product, for each of m·n·min(m, n).
HOUSEHOLDER_FLOPS = 7.0
# The share of matrices that are expected to need it.
HOUSEHOLDER_SHARE = 0.15


class _Factor(Preconditioner):
    """``K = Q``. Each method takes a vector, or a block of any number of columns."""

    form, is_direct, is_exact, resolution = Form.NEUTRAL, True, True, 0.0

    def __init__(self, A: Matrix, *arrays: Array) -> None:
        super().__init__(A, "a dense QR factor", _pass_cost(math.prod(A.shape), A.dtype))
        self.nbytes = sum([each.nbytes for each in arrays])


class _OfColumns(_Factor):
    """``Q = A C`` is never formed."""

    def __init__(self, A: Matrix, C: Array) -> None:
        super().__init__(A, C)
        self._C, self._CH = C, adjoint(C)

    def times(self, v: Array) -> Array:
        return self.A.times(self._C @ v)

    def adjoint_times(self, u: Array) -> Array:
        return self._CH @ self.A.adjoint_times(u)

    def gradient(self, start: Iterate) -> Array:
        return self._CH.dot(start.gradient)

    def correction(self, y: Array) -> Array:
        return self._C.dot(y)


class _OfRows(_Factor):
    """``Q = I`` and ``C = Bᴴ W Wᴴ``, where `B` holds the entries and ``Wᴴ B`` is orthonormal."""

    def __init__(self, A: Matrix, B: Array, W: Array) -> None:
        super().__init__(A, W)
        self._BH, self._W, self._WH = adjoint(B), W, adjoint(W)

    def times(self, v: Array) -> Array:
        return v.copy()

    def adjoint_times(self, u: Array) -> Array:
        return u.copy()

    def gradient(self, start: Iterate) -> Array:
        return start.r

    def correction(self, y: Array) -> Array:
        return self._BH @ (self._W @ (self._WH @ y))


class _Householder(_Factor):
    """``C = V R⁻¹``."""

    def __init__(self, A: Matrix, factor: Orthogonal) -> None:
        self._QH, self._R, self._V = adjoint(factor.Q()), factor.R(), factor.V
        super().__init__(A, self._QH, self._R, self._V)

    def times(self, v: Array) -> Array:
        return (self._QH.T @ v.conj()).conj()

    def adjoint_times(self, u: Array) -> Array:
        return self._QH @ u

    def correction(self, y: Array) -> Array:
        return self._V @ solve_upper(self._R, y)


class DenseQR(Candidate):
    name, method, form, is_direct = "qr", None, Form.NEUTRAL, True

    def applies(self, problem: Problem) -> bool:
        return not (problem.A.team.is_distributed or problem.A.is_streamed)

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        shape, dtype = _factored_shape(problem), problem.A.dtype
        (flop, entry), size, order = weights(dtype), shape[0] * shape[1], min(shape)
        by_gram = flop * order * (size + 2 * order**2) + entry * GRAM_ENTRY * size
        by_householder = size * (entry * HOUSEHOLDER_ENTRY + flop * HOUSEHOLDER_FLOPS * order)
        set_up = SET_UP_CALLS * costs.CALL + by_gram + HOUSEHOLDER_SHARE * by_householder
        nbytes = COPIES * size * dtype.itemsize
        if set_up > budget or nbytes > memory_limit() or not problem.whole(budget):
            return None
        return Price(set_up, _pass_cost(size, dtype), math.inf, 1.0, nbytes)

    def build(self, problem: Problem) -> Preconditioner | None:
        if (A := problem.whole()) is None or (undamped := problem.undamped.whole()) is None:
            return None
        B = undamped.as_array()
        (m, n), damp = B.shape, problem.damp
        if damp is None:
            factor = _by_columns(A, B, None) if m >= n else _by_rows(A, B, problem.A.eps)
        else:
            factor = _by_columns(A, B, damp) if n <= WIDEST * m or not is_uniform(damp) else None
        return factor or _by_householder(problem, A, undamped, B)


def _factored_shape(problem: Problem) -> tuple[int, int]:
    """Uniform damping needs no more columns than the dimension of the row space."""
    m, n = problem.shape
    return (m, min(m - n, n)) if problem.damp is not None and is_uniform(problem.damp) else (m, n)


def _pass_cost(size: int, dtype: np.dtype) -> float:
    return PASS_CALLS * costs.CALL + 3 * costs.DENSE_ENTRY * weights(dtype)[1] * size


def _by_columns(A: Matrix, B: Array, damp: Array | None) -> _Factor | None:
    gram, most = adjoint(B).dot(B), GRAM_CONDITION
    if damp is not None:
        gram.flat[:: len(gram) + 1] += damp**2
        if every(damp > 0) and not (A.is_rounded or A.columns.are_uneven):
            most = DAMPED_CONDITION
    C = inverse_factor(gram, A.columns.scales, most)
    if C is None and damp is None:
        C = _of_independent_columns(A, B, gram)
    return None if C is None else _OfColumns(A, C)


def _of_independent_columns(A: Matrix, B: Array, gram: Array) -> Array | None:
    """``C`` for some columns alone, less its part in the null space."""
    scales = A.columns.scales
    if A.is_rounded or A.columns.are_uneven or not are_even(row_lengths(B)):
        return None
    chosen = independent_columns(gram, scales, DEPENDENT_PIVOT)
    if (W := inverse_factor(gram[chosen][:, chosen], scales[chosen], GRAM_CONDITION)) is None:
        return None
    C, is_other = np.zeros((len(gram), len(W)), W.dtype), scales > 0
    C[chosen], is_other[chosen] = W, False
    Z = np.diag(scales)[:, is_other]
    Z = Z - C @ (adjoint(C) @ (gram @ Z))
    Z -= C @ (adjoint(C) @ (adjoint(B) @ (B @ Z)))  # That wins back what the squaring has lost.
    if not (is_other.any() and row_lengths((B @ Z).T).max() <= zero_pivot(A.precision, len(B))):
        return None
    Z = graded_qr(Z)[0]
    return C - Z @ (adjoint(Z) @ C)


def _by_rows(A: Matrix, B: Array, eps: float) -> _Factor | None:
    if not (scales := A.columns.scales).all():
        B = B * (scales > 0)
    gram = B @ adjoint(B)
    lengths = np.sqrt(gram.diagonal().real)
    if lengths.min() < GRAM_CONDITION * zero_pivot(eps, len(B)) * lengths.max():
        return None  # The shortest row may be nothing but noise.
    W = inverse_factor(gram, 1 / lengths, GRAM_CONDITION)
    return None if W is None else _OfRows(A, B, W)


def _by_householder(problem: Problem, A: Matrix, undamped: Matrix, B: Array) -> _Factor:
    columns = (undamped if is_uniform(problem.damp) else A).columns
    zero = zero_pivot(max(undamped.precision, problem.A.precision), len(B))
    has_precise_rows = problem.A.eps <= 100 * EPS
    return _Householder(A, orthogonal_factor(B, problem.damp, columns, zero, has_precise_rows))

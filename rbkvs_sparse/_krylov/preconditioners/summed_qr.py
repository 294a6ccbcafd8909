"""The dense factor ``A C = Q`` of a tall matrix on a disk or on several ranks.

``Q`` is never formed, and ``C`` comes from a small matrix with the same Gram matrix as ``A``. One
read sums that Gram matrix, which serves if ``A`` is well-conditioned apart from exact dependences.
If not, a second read builds ``R`` by Householder's method, a block at a time (Demmel, Grigori,
Hoemmen and Langou, SIAM J. Sci. Comput. 34, 2012). Either way ``C`` spans the row space, so the
least norm takes no further reads.
"""

import math

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..._checks.limits import memory_limit
from ..._cholesky import costs as factor_costs
from ..._cholesky.summed import dense_gram, dense_gram_cost
from ..._kernels.compile import Array
from ..._kernels.vectors import EPS, norm
from ..._linear import costs
from ..._linear.columns import Columns
from ..._linear.dense import BLOCK, inverse_factor, solve_upper
from ..._linear.map import LinearMap
from ..._linear.matrix import Matrix
from ..._linear.rank import is_uniform, null_probe, orthogonal_factor, zero_pivot
from ..problem import Problem
from .base import Candidate, Form, Preconditioner, Price
from .right_factor import RightFactor
from .sketch import _Inverse

# The Gram matrix serves while the inverse of the unit columns has no larger a norm. Each step then
# gains five digits or more.
GRAM_CONDITION = 3e5
# It shows the row space to about a rounding times the square of the condition number. So where
# columns are dependent, the others may have no smaller a pivot than this.
LEAST_GRAM_PIVOT = 1e-3
# A direction that the Gram matrix cannot tell from null is so if A shrinks it to this many zero
# pivots.
NULL_PIVOTS = 100.0
# Square arrays that exist at one time, besides one for each thread.
SQUARE_COPIES = 7
# Floating-point operations in the factoring, for each cube of the number of columns. It lies
# between those for independent and for dependent columns.
FACTORING_FLOPS = 3.0
# Householder's method is tried on a sparse matrix if it costs at most this many products.
MOST_PRODUCTS = 100
# Multiplications in one of its updates, after which Ctrl-C is noticed.
UPDATE_PRODUCTS = 2 * 10**9


class _Factor(RightFactor):
    form, is_direct, resolution = Form.NEUTRAL, True, 0.0


class SummedQR(Candidate):
    name, method, form, is_direct = "qr", None, Form.NEUTRAL, True

    def applies(self, problem: Problem) -> bool:
        return problem.is_tall and not problem.A.is_local

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        n, dtype = problem.shape[1], problem.A.dtype
        nbytes = SQUARE_COPIES * n * n * dtype.itemsize
        factoring = FACTORING_FLOPS * factor_costs.weights(dtype)[0] * n**3
        if nbytes > memory_limit() or factoring > budget:
            return None
        if (A := problem.undamped.stored(budget)) is None:
            return None
        set_up = dense_gram_cost(A) / A.shares + factoring
        return Price(set_up, _step_cost(problem.A), math.inf, 1.5, nbytes)

    def build(self, problem: Problem) -> Preconditioner | None:
        A, undamped = problem.stored(), problem.undamped.stored()
        if A is None or undamped is None or (C := _inverse(A, undamped, problem.damp)) is None:
            return None
        factor = _Factor(A, _Inverse(C), "a dense QR factor", _step_cost(A))
        factor.set_up = dense_gram_cost(undamped) / A.shares
        return factor


def _step_cost(A: LinearMap) -> float:
    solves = 2 * costs.DENSE_ENTRY * A.shape[1] ** 2
    return 10 * costs.CALL + (1 if A.is_streamed else 2) * A.cost + solves


def _inverse(A: LinearMap, undamped: LinearMap, damp: Array | None) -> Array | None:
    """``C``, for `A`, which is `undamped` above the rows of `damp`."""
    team, zero = A.team, zero_pivot(A.precision, A.all_rows)
    columns = (undamped if is_uniform(damp) else A).columns
    gram, damped_scales = dense_gram(undamped), A.columns.scales

    def by_cholesky() -> Array | None:
        damped = gram if damp is None else gram + np.diag(damp**2)
        return inverse_factor(damped, damped_scales, min(GRAM_CONDITION, 1 / zero))

    if (C := team.by_first(by_cholesky)) is not None:
        return C
    root = team.by_first(lambda: _pivoted_root(gram, undamped.columns, zero))
    is_true = root is not None and _shares_null_space(undamped, root, zero)
    if (R := root if is_true else _by_householder(undamped)) is None:
        return None

    def by_pivoting() -> Array:
        factor = orthogonal_factor(R, damp, columns, zero, has_precise_rows=False)
        return factor.V @ solve_upper(factor.R(), np.eye(factor.V.shape[1]))

    return team.by_first(by_pivoting)


def _pivoted_root(gram: Array, columns: Columns, zero: float) -> Array | None:
    """A square ``R`` with ``Rᴴ R = gram``, if the pivots fall from large ones straight to noise."""
    pstrf = get_lapack_funcs("pstrf", dtype=gram.dtype)
    unit = gram * columns.scales[:, None] * columns.scales
    packed, order, rank, _ = pstrf(unit, tol=LEAST_GRAM_PIVOT**2, overwrite_a=True)
    R = np.zeros_like(gram)
    R[:rank, order - 1] = np.triu(packed[:rank])
    left = (columns.lengths > 0) - np.einsum("ij,ij->j", R, R.conj()).real
    is_noise = abs(left).max() <= NULL_PIVOTS * max(zero**2, EPS * len(gram))
    return R * columns.lengths if is_noise and rank < len(gram) else None


def _shares_null_space(A: LinearMap, R: Array, zero: float) -> bool:
    """A Gram matrix also takes for zero what is merely below the root of a rounding."""
    scales = A.columns.scales
    probe = A.team.by_first(lambda: null_probe(R * scales, zero))
    return A.data_norms(A.times(scales * probe))[0] <= NULL_PIVOTS * zero * norm(probe)


def _by_householder(A: LinearMap) -> Array | None:
    """The same for any matrix, unless filling in its zeros would cost too much."""
    n, dtype = A.shape[1], A.dtype
    work = 2 * factor_costs.weights(dtype)[0] * A.all_rows * n * n / A.shares
    if not A.is_dense and work > MOST_PRODUCTS * A.cost:
        return None
    return A.accumulate(lambda: np.zeros((n, n), dtype, order="F"), _include, _stacked)


def _include(R: Array, block: Matrix, _: int) -> Array:
    m, n = block.shape
    step = max(min(UPDATE_PRODUCTS // n**2, max(block.nnz // n, n)), 1)
    for first in range(0, m, step):
        R = _stacked(R, block.take_rows(first, min(first + step, m)).as_array())
    return R


def _stacked(R: Array, rows: Array) -> Array:
    """The triangular factor of `R` above these rows."""
    tpqrt = get_lapack_funcs("tpqrt", dtype=R.dtype)
    return tpqrt(0, min(BLOCK, len(R)), R, rows, overwrite_a=True)[0]

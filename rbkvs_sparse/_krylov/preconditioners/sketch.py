"""A factor of a sketch of the rows, for a tall matrix with few columns.

If ``S A C`` has orthonormal columns, those of ``A C`` are nearly so, whatever the condition number
of ``A`` (Rokhlin and Tygert, 2008; Avron, Maymounkov and Toledo, 2010). With ``d`` buckets for
``n`` columns, each pass of LSQR multiplies the error by about ``√(n/d)``.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._checks.limits import memory_limit, require_memory
from ..._cholesky import costs as factor_costs
from ..._cholesky.summed import dense_gram
from ..._kernels.compile import Array
from ..._kernels.vectors import EPS, norm, norms
from ..._linear import costs
from ..._linear.dense import (
    are_even,
    inverse_factor,
    row_lengths,
    solve_upper,
    triangular_factor,
)
from ..._linear.map import LinearMap
from ..._linear.matrix import Matrix
from ..._linear.rank import LEAST_PIVOT, is_uniform, null_probe, orthogonal_factor, zero_pivot
from ..._linear.sign_sketch import BANDS, GROUP, sign_sketch
from ..._linear.split import threaded
from ..iteration import Iterate, Lanes, Misfit, per_lane
from ..lsqr import Limits, Run
from ..problem import Problem, kept
from .base import Candidate, Form, Preconditioner, Price, plain_pass
from .right_factor import RightFactor

# The numbers of buckets for each column from which the cheapest is chosen.
RATIOS = 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024
# The share of the error that a solve is expected to leave, which weighs buckets against passes.
EXPECTED_REDUCTION = 1e-6
# The sketch's Gram matrix serves while the inverse of its unit columns has no larger a norm. Its
# rounding is then still below the sketch's own distortion, at a third of the price of QR.
GRAM_CONDITION = 3e6
# No ``A x`` is this many times longer in the sketch, so ``Kᴴr`` bounds the misfit. The smallest
# sketches reach about 1.6.
MOST_STRETCH = 2.5
# The truncated factor leaves out singular values of the unit columns below this. They hardly
# show in the gradient, and a step along them would add more rounding to it than it removes.
TRUNCATION = 1e-8
# A sketch has lost a direction if A is this many times longer along it than a zero pivot.
LOST_PIVOTS = 100.0
# Sketches that are drawn before giving up. Even the worst matrices defeat only one in a thousand.
DRAWS = 3
# Square arrays that exist beside the sketch while it is factored.
SQUARE_COPIES = 6
# Calls into NumPy and LAPACK in the set-up.
SET_UP_CALLS = 150
# The price of hashing a row and finding its buckets.
HASHED_ROW = 25.0
# That of adding a dense entry to one bucket.
DENSE_ADDITION = 0.3
# That of adding a sparse one.
SPARSE_ADDITION = 1.5


class _Inverse:
    """``C``, padded with columns of zeros to make it square."""

    def __init__(self, C: Array) -> None:
        self._C = C if len(C) == C.shape[1] else np.pad(C, ((0, 0), (0, len(C) - C.shape[1])))
        self.nbytes = self._C.nbytes

    def forward(self, v: Array, out: Array) -> None:
        np.conjugate(self._C.T @ v.conj(), out=out)

    def backward(self, v: Array, out: Array) -> None:
        np.matmul(self._C, v, out=out)


class _Sketched(RightFactor):
    """The columns of ``C`` span the row space, which the sketch shares with ``A``."""

    form = Form.NEUTRAL

    def __init__(self, A: LinearMap, C: Array, price: Price, resolution: float) -> None:
        super().__init__(A, _Inverse(C), "a sketch", price.each_pass)
        self.set_up, self.resolution = price.set_up, resolution
        has_null_space = C.shape[1] < np.count_nonzero(A.columns.lengths)
        self._lengths = np.zeros(len(C))
        self._lengths[: C.shape[1]] = has_null_space * row_lengths(C.T)
        # C magnifies the rounding of a product. Past that level, only a fresh residual helps.
        noise = A.eps * float(np.linalg.norm(A.columns.lengths[:, None] * C))
        self.limits = Limits(gradient=min(noise, 0.1))

    def drift(self, run: Run) -> Lanes:
        """Long columns of ``C`` may cancel in a step, but their rounding does not."""
        return EPS * per_lane(norms(self.A.team.whole(run.y), self._lengths))

    def misfit(self, iterate: Iterate) -> Misfit:
        return Misfit(MOST_STRETCH * per_lane(norms(self.gradient(iterate))), self.resolution)


@dataclass(frozen=True, eq=False)
class SignSketch(Candidate):
    truncated: bool = False
    """Without the smallest singular values, to finish a solve that their rounding has stalled."""

    name, method, form = "sketch", "sketch", Form.NEUTRAL

    def applies(self, problem: Problem) -> bool:
        return problem.is_tall and problem.shape[1] > 0

    def require(self, problem: Problem) -> None:
        m, n = problem.undamped.shape
        if not problem.is_tall:
            raise ValueError(
                f'method="sketch" needs more rows than columns, but A is {m} by {n}. '
                'Use method="cholesky", or leave method out.'
            )
        needed = _nbytes(problem.A, _groups(n, RATIOS[0]))
        require_memory(needed, f'method="sketch" on {n} columns', "Leave method out")

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        if _price(problem.A, _groups(problem.shape[1], RATIOS[0])).set_up > budget:
            return None
        if (A := problem.stored(budget)) is None or (groups := _cheapest_groups(A)) is None:
            return None
        return price if (price := _price(A, groups)).set_up <= budget else None

    def build(self, problem: Problem) -> Preconditioner | None:
        if (A := problem.stored()) is None or (groups := _cheapest_groups(A)) is None:
            return None
        if (C := _drawn(problem, groups)) is None:
            return None
        if not self.truncated:
            return _Sketched(A, C, _price(A, groups), LEAST_PIVOT)
        is_clear = TRUNCATION * row_lengths(C.T * A.columns.lengths) < 1
        if is_clear.all():
            return None
        price = _price(A, groups)._replace(set_up=0.0)
        return _Sketched(A, C[:, : is_clear.argmin()], price, TRUNCATION)


@kept
def _drawn(problem: Problem, groups: int) -> Array | None:
    if (A := problem.stored()) is None or (undamped := problem.undamped.stored()) is None:
        return None
    draws = (_inverse(problem, A, undamped, groups, problem.seed + k) for k in range(DRAWS))
    return next((C for C in draws if C is not None), None)


def _groups(n: int, ratio: int) -> int:
    return -(-ratio * n // GROUP)


def _nbytes(A: LinearMap, groups: int) -> int:
    """Each thread has a sketch of its own."""
    n = A.shape[1]
    return (A.shares * groups * GROUP + SQUARE_COPIES * n) * n * A.dtype.itemsize


def _price(A: LinearMap, groups: int) -> Price:
    n, buckets = A.shape[1], groups * GROUP
    flop, entry = factor_costs.weights(A.dtype)
    addition = DENSE_ADDITION if A.is_dense else SPARSE_ADDITION
    adding = entry * BANDS * addition * A.nnz + HASHED_ROW * A.all_rows
    factoring = flop * (buckets / A.shares + 2 * n) * n * (n + factor_costs.SYRK_OVERHEAD)
    factoring += costs.COPIED_ENTRY * buckets * n
    set_up = SET_UP_CALLS * costs.CALL + A.cost + adding / A.shares + factoring
    each_pass = plain_pass(A) + 10 * costs.CALL + 2 * entry * costs.DENSE_ENTRY * n * n
    passes = 2 * math.log(EXPECTED_REDUCTION) / math.log(n / buckets)
    return Price(set_up, each_pass, math.inf, passes, _nbytes(A, groups))


def _cheapest_groups(A: LinearMap) -> int | None:
    """Where a pass is dear, as it is from a disk, a larger sketch pays."""

    def total(groups: int) -> float:
        price = _price(A, groups)
        return price.set_up + price.fewest * price.each_pass

    sizes, limit = [_groups(A.shape[1], ratio) for ratio in RATIOS], memory_limit()
    return min((each for each in sizes if _nbytes(A, each) <= limit), key=total, default=None)


def _inverse(
    problem: Problem, A: LinearMap, undamped: LinearMap, groups: int, seed: int
) -> Array | None:
    """``C``, or None if the sketch has a null vector that ``A`` lacks. Damping stays exact."""
    sketch = sign_sketch(undamped, groups, seed)
    damp = problem.damp
    zero = zero_pivot(max(A.precision, problem.A.precision), max(A.all_rows, len(sketch)))
    own = Matrix.from_dense(sketch[A.team.share(len(sketch))])
    gram = A.team.total(np.ascontiguousarray(dense_gram(threaded(own, A.threads))))
    if damp is not None:
        gram.flat[:: len(gram) + 1] += damp**2
    if (C := inverse_factor(gram, A.columns.scales, min(GRAM_CONDITION, 1 / zero))) is not None:
        return C

    R, columns = triangular_factor(sketch), (undamped if is_uniform(damp) else A).columns
    factor = orthogonal_factor(R, damp, columns, zero)
    if factor.rank < np.count_nonzero(columns.lengths):
        if _has_lost_rank(undamped, R, zero):
            return None
        if not problem.A.is_rounded and (evened := _without_heavy_rows(undamped)) is not None:
            other = triangular_factor(sign_sketch(evened, groups, seed))
            factor = orthogonal_factor(R, damp, columns, zero, evened=other)
    return factor.V @ solve_upper(factor.R(), np.eye(factor.rank))


def _has_lost_rank(A: LinearMap, R: Array, zero: float) -> bool:
    scales = A.columns.scales
    probe = null_probe(R * scales, zero)
    return A.data_norms(A.times(scales * probe))[0] > LOST_PIVOTS * zero * norm(probe)


def _without_heavy_rows(A: LinearMap) -> LinearMap | None:
    """``A`` with unit rows, if that evens its columns. Uneven ones magnify the error of the null
    space, which scaling the rows does not change."""
    if not A.columns.are_uneven:
        return None
    scales = 1 / np.maximum(np.sqrt(A.row_squares()), LEAST_PIVOT * A.frobenius)
    return A.scaled(rows=scales) if are_even(np.sqrt(A.column_squares(scales))) else None

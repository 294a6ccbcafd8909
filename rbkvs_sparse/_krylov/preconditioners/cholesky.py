"""A Cholesky factor of a Gram matrix, shifted so that it exists at any rank.

The *direct* forms whiten the rows or the columns by that factor. They are the quickest, but the
first needs a consistent system and the second may leave the row space. The *guarded* forms can be
trusted with any system, and pay for it with a second solve in each pass and a larger shift.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._checks.limits import format_bytes, memory_limit
from ..._cholesky import Factor, Gram, Plan
from ..._cholesky.base import Side
from ..._cholesky.summed import SummedGram
from ..._kernels.compile import Array
from ..._kernels.lazy import cached_property
from ..._kernels.splitmix import probe_vector
from ..._kernels.vectors import EPS, norm, norms
from ..._linear import costs
from ..._linear.dense_view import DenseView
from ..._linear.map import Adjoint, LinearMap
from ..._linear.split import threaded
from ..iteration import Iterate, Lanes, per_lane
from ..lsqr import Limits
from ..problem import Problem, kept
from .base import Candidate, Form, Left, Preconditioner, Price, Right, Whitening
from .right_factor import RightFactor

# Shifts, relative to each diagonal entry, which is the same as scaling the columns first. A
# smaller one takes fewer passes, but may meet a negative pivot, and amplifies more rounding.
DIRECT_SHIFT, GUARDED_SHIFT = 3e-14, 1e-11
# A guarded form is best with one shift for all, but a short column must not drown in it. So the
# shift of each is at most this many times its own.
GUARDED_SPREAD = 1e6
# After a negative pivot the shift grows by this factor, this many times at most, from the last
# figure if there was none.
SHIFT_GROWTH, RETRIES, LEAST_SHIFT = 100.0, 3, 1e-16
# The guarded forms have rounding errors of eps / GUARDED_SHIFT, so a run stops a little above.
GUARDED_DEPTH = 1e-4
# A run stops when its gradient is within this factor of the rounding errors measured in it.
NOISE_MARGIN = 10
# Among rounded entries, a singular value between the first of these and so many roundings is
# taken for noise. A smaller one comes from an exact dependence, which does no harm.
EXACT_DEPENDENCE, NOISE_ROUNDINGS = 1e-11, 8
# The larger Gram matrix gets this share of the budget. It is seldom the cheaper to factor.
OTHER_SIDE_SHARE = 0.25
# Beyond this ratio of their sizes it is looked at only if the smaller one can be factored too.
NEARLY_SQUARE = 1.5
# A random vector has vanished below this length. One with a part in the null space does so with
# about that probability.
VANISHED = 1e-7


class _Substitution(Whitening):
    """``W = L⁻¹`` with ``L Lᴴ ≈ B Bᴴ``."""

    def __init__(self, B: LinearMap, factor: Factor) -> None:
        self._B, self._factor = B, factor

    def whiten(self, r: Array) -> Array:
        out = np.empty_like(r)
        self._factor.forward(r, out)
        return out

    def whiten_adjoint(self, u: Array) -> Array:
        out = np.empty_like(u)
        self._factor.backward(u, out)
        return out

    def times(self, v: Array) -> Array:
        return self.whiten(self._B.times(v))

    def adjoint_times(self, u: Array) -> Array:
        return self._B.adjoint_times(self.whiten_adjoint(u))


class _PseudoInverse(_Substitution):
    """``W = (L Lᴴ)⁻¹ Bᴴ`` with ``L Lᴴ ≈ Bᴴ B``. A product follows each solve on the way to ``x``,
    and removes what the solve put into the null space."""

    def whiten(self, r: Array) -> Array:
        return self.solve(self._B.adjoint_times(r))

    def whiten_adjoint(self, u: Array) -> Array:
        return self._B.times(self.solve(u))

    def solve(self, v: Array) -> Array:
        return super().whiten_adjoint(super().whiten(v))


class _Factored(Preconditioner):
    is_direct = True

    def limits_from(self, start: Iterate) -> Limits:
        """The solves amplify rounding, by a factor that is best measured: a gradient that is
        computed from a multiple of the residual differs only in its rounding."""
        again = self.gradient(Iterate(start.A, start.x, math.pi * start.r))
        errors, sizes = norms(again / math.pi - self.gradient(start)), norms(self.data(start))
        noise = max(
            error / size if size else 0.0 for error, size in zip(errors, sizes, strict=True)
        )
        return self.limits._replace(ratio=max(NOISE_MARGIN * noise, self.limits.ratio))


class _Rows(_Factored, Left):
    # The solve lengthens a vector by this much at most before the product rounds it.
    rounded_norm = DIRECT_SHIFT**-0.5


class _Columns(_Factored, RightFactor):
    resolution = math.sqrt(SHIFT_GROWTH * DIRECT_SHIFT)

    def __init__(self, A: LinearMap, factor: Factor, name: str, cost: float, retries: int) -> None:
        super().__init__(A, factor, name, cost)
        self._shift = DIRECT_SHIFT * SHIFT_GROWTH**retries

    def null_space(self) -> Array | None:
        """None is left if inverse iteration, which needs no product, shrinks a random vector.

        A null vector has an eigenvalue within `noise` of zero, so its part would never shrink.
        """
        A, lengths = self.A, self.A.columns.lengths
        if not A.is_streamed:  # A product is then cheap, and sees further.
            return None
        noise = max(SHIFT_GROWTH * self._shift, EPS * A.all_rows, (100 * A.precision) ** 2)
        v = probe_vector(len(lengths), A.dtype) * (lengths > 0)
        while (size := norm(v)) > VANISHED:
            v = noise * lengths * self.correction(self._whitened(lengths * v))
            if not norm(v) < size / 2:
                return None
        return np.empty((len(lengths), 0), A.dtype)


class _GuardedRows(_Factored, Right):
    W: _PseudoInverse
    form, limits = Form.NEUTRAL, Limits(gradient=GUARDED_DEPTH)

    def move(self, start: Iterate, y: Array) -> tuple[Array, Lanes]:
        """The step is a sum of rows, and is out by the rounding of its terms."""
        z = self.W.solve(y)
        return self.A.adjoint_times(z), EPS * per_lane(norms(z, np.sqrt(self.A.row_squares())))


class _GuardedColumns(_Factored, Left):
    form, limits, rounded_norm = Form.NORMAL, Limits(gradient=GUARDED_DEPTH), GUARDED_SHIFT**-0.5


_KINDS: dict[tuple[Side, bool], type[Preconditioner]] = {
    ("rows", False): _Rows,
    ("columns", False): _Columns,
    ("rows", True): _GuardedRows,
    ("columns", True): _GuardedColumns,
}


@dataclass(frozen=True, eq=False)
class Cholesky(Candidate):
    """`side` says which Gram matrix: "rows" is ``A Aᴴ``, and "columns" is ``AᴴA``."""

    side: Side
    guarded: bool = False
    literal: bool = False
    """Take rounded entries as exact, and so solve for singular values within their rounding."""

    method, is_direct = "cholesky", True

    @property
    def name(self) -> str:  # type: ignore[override]
        return "guarded cholesky" if self.guarded else "cholesky"

    @cached_property
    def form(self) -> Form:  # type: ignore[override]
        return _KINDS[self.side, self.guarded].form

    def applies(self, problem: Problem) -> bool:
        A = problem.A
        if self.side not in _sides(A) or (self.literal and not A.eps < A.entry_eps):
            return False
        # Damping rows would enter the corrections, and take them out of the row space.
        return (
            problem.damp is None
            or self.form is Form.RIGHT
            or (self.side == "columns" and problem.row_space is problem)
        )

    def require(self, problem: Problem) -> None:
        advice = 'Use method="auto", "scaled" or "kaczmarz"'
        sides: list[Side] = ["columns"] if problem.is_tall else _sides(problem.A)
        if problem.undamped.stored() and not any(
            find_plan(problem, side, math.inf) for side in sides
        ):
            raise ValueError(
                f'method="cholesky" cannot be afforded: the factor would pass the memory limit of '
                f"{format_bytes(memory_limit())}. {advice}, or raise RBKVS_MEMORY_LIMIT (in bytes)."
            )

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        shares = problem.A.shares  # The threads that share a product share the factor too.
        size, other = problem.shape[:: 1 if self.side == "rows" else -1]
        budget *= shares
        is_larger = size > other or (size == other and self.side == "columns")
        if is_larger and "rows" in _sides(problem.A):
            budget *= OTHER_SIDE_SHARE
            smaller = find_plan(
                problem, "columns" if self.side == "rows" else "rows", budget / OTHER_SIDE_SHARE
            )
            if smaller.cost > budget if smaller else size > NEARLY_SQUARE * other:
                return None
        if (plan := find_plan(problem, self.side, budget)) is None:
            return None
        # One shift cannot suit columns of very different lengths, and the literal form may fit the
        # noise. Either is a last resort.
        is_doubtful = self.literal or (self.guarded and problem.A.columns.are_uneven)
        fewest = 1.5 + self.guarded + 100 * is_doubtful
        return Price(plan.cost / shares, self._pass_cost(problem.A, plan), math.inf, fewest)

    def build(self, problem: Problem) -> Preconditioner | None:
        side, guarded = self.side, self.guarded
        A, plan = problem.stored(), find_plan(problem, side, math.inf)
        if A is None or plan is None or (found := _factor(problem, side, guarded)) is None:
            return None
        factor, retries = found
        if not (guarded or self.literal) and _sees_noise(problem, side, factor):
            return None
        kind, cost = _KINDS[side, guarded], self._pass_cost(A, plan)
        name = f"a {'guarded ' * guarded}{plan.kind} Cholesky factor"
        preconditioner: Preconditioner
        if issubclass(kind, Left | Right):
            B = A if issubclass(kind, Left) else Adjoint(A)
            W = (_PseudoInverse if guarded else _Substitution)(B, factor)
            preconditioner = kind(A, W, name, cost)
        else:
            preconditioner = _Columns(A, factor, name, cost, retries)
        preconditioner.set_up = plan.cost / A.shares
        return preconditioner

    def _pass_cost(self, A: LinearMap, plan: Plan) -> float:
        products = (1 if A.is_streamed and not self.guarded else 2) * A.cost
        return (1 + self.guarded) * (8 * costs.CALL + products + plan.solve_cost / A.shares)


def find_plan(problem: Problem, side: Side, budget: float) -> Plan | None:
    """A way to factor the Gram matrix within the budget and the memory limit. It is that of the
    undamped matrix, and the damping is added as a shift."""
    problem = problem.undamped
    if (plan := problem.built.get((Plan, side))) and budget == math.inf:
        return plan
    if side not in _sides(problem.A) or (A := problem.stored(budget)) is None:
        return None
    with problem.lock:
        gram = gram_of(problem, A, side)
        if plan := gram.analyse(budget) if gram.least_cost <= budget else None:
            problem.built[Plan, side] = plan
    return plan


def _sides(A: LinearMap) -> list[Side]:
    """``AᴴA`` is a sum over blocks of rows, but ``A Aᴴ`` needs them all in one memory."""
    return ["rows", "columns"] if A.is_local else ["columns"]


def gram_of(undamped: Problem, A: LinearMap, side: Side) -> Gram | SummedGram:
    """That of a problem whose stored map is `A`."""
    return undamped.once((Gram, side), lambda: _gram(threaded(A, undamped.workers), side))


def _gram(A: LinearMap, side: Side) -> Gram | SummedGram:
    """A dense matrix is summed where that spares a copy of it, or gives threads a share."""
    whole = A.whole
    if side == "rows" and isinstance(whole, DenseView):
        return SummedGram(threaded(whole.transposed(), A.shares), conjugates=True)
    if whole and (side == "rows" or not whole.is_dense or (A is whole and whole.is_joined)):
        return Gram(whole, side)
    return SummedGram(A)


def share_analyses(earlier: Problem, later: Problem) -> bool:
    """Let `later` use the orderings of `earlier`, if their matrices have one pattern."""
    earlier, later = earlier.undamped, later.undamped
    old, new = earlier.A.whole, later.A.whole
    if old is None or new is None or not old.has_pattern_of(new):
        return False
    with earlier.lock:
        for side in "rows", "columns":
            if isinstance(gram := earlier.built.get((Gram, side)), Gram):
                later.built[Gram, side] = gram.with_values(new)
    return True


@kept
def _factor(problem: Problem, side: Side, guarded: bool) -> tuple[Factor, int] | None:
    """The factor of the damped Gram matrix, and how often its shift had to grow."""
    if (plan := find_plan(problem, side, math.inf)) is None:
        return None
    diagonal = _diagonal(problem, side)
    peak = diagonal.max()
    if guarded:
        level = max(GUARDED_SHIFT, problem.A.precision)
        shift = level * np.minimum(GUARDED_SPREAD * diagonal, peak)
    else:  # Damping serves as a shift, as far as it goes.
        shift = np.maximum(DIRECT_SHIFT * diagonal - problem.transform.shift, 0.0)
    shift[diagonal == 0] = peak
    for retries in range(RETRIES + 1):
        if factor := plan.factor(shift + problem.transform.shift, problem.workers):
            return factor, retries
        shift = SHIFT_GROWTH * np.maximum(shift, LEAST_SHIFT * diagonal)
    return None


def _diagonal(problem: Problem, side: Side) -> Array:
    """That of the Gram matrix, with zeros for the rows or columns that count as zero."""
    A = problem.stored() or problem.A
    return A.row_squares() if side == "rows" else A.columns.lengths**2


def _sees_noise(problem: Problem, side: Side, factor: Factor) -> bool:
    """Whether the factor would take the rounding of the entries for rank, by inverse iteration."""
    A = problem.stored()
    if A is None or (precision := max(A.precision, problem.A.precision)) <= 100 * EPS:
        return False
    lengths = np.sqrt(_diagonal(problem, side))
    W, v = _Substitution(A, factor), probe_vector(len(lengths), A.dtype) * (lengths > 0)
    for _ in range(3):
        x = W.whiten_adjoint(W.whiten(lengths * v / norm(v)))
        v = lengths * x
    (image,) = norms(A.adjoint_times(x)) if side == "rows" else A.data_norms(A.times(x))
    return EXACT_DEPENDENCE < image / norm(v) <= NOISE_ROUNDINGS * precision

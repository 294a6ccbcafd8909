"""One vector or panel of right-hand sides: to the scale of the iteration, and back."""

import math
from functools import partial

import numpy as np

from .._adaptive.afresh import afresh
from .._adaptive.certify import Certificate, certify, certify_rounded, ignores_data
from .._adaptive.choose import Chooser
from .._adaptive.fully import fully
from .._adaptive.goal import AIM, Goal, Tolerances, new_goal
from .._adaptive.minimise import Layer, minimise
from .._adaptive.nearest import nearest
from .._adaptive.solve import Solve, reason_for
from .._checks.arguments import (
    SAFE_EXPONENT,
    exponent_of,
    is_single,
    scaled,
    scaled_number,
    widened,
)
from .._checks.choices import Options
from .._kaczmarz.heavy_ball import HeavyBall
from .._kaczmarz.projection import Projection
from .._kernels.compile import Array
from .._kernels.vectors import SINGLE_EPS, norm, norms
from .._krylov.iteration import Iteration, Lanes, every, negated, per_lane, smaller, some, where
from .._result import SOLVED, Reason, Result, short_columns, worst
from .setup import Setup

# The default limit on passes of LSQR: this many for each column, as in `cg`, or this many.
PASSES_PER_COLUMN, FEWEST_PASSES = 10, 10_000
# Rounding the answer to single precision is left this share of the tolerance, but no more than the
# second figure as a share of b.
ROUNDING_SHARE, ROUNDING_ROOM = 0.5, 1e-4

_SMALL, _LARGE = 2.0**-SAFE_EXPONENT, 2.0**SAFE_EXPONENT
_UNDERFLOW = 1e-290


class Task:
    """Takes over `x0`. The answer has `dtype`. `method` is a chooser of preconditioners, or the
    source of the draws for the paper's method."""

    def __init__(
        self,
        setup: Setup,
        b: Array,
        x0: Array | None,
        dtype: np.dtype,
        options: Options,
        method: Chooser | np.random.Generator,
    ) -> None:
        self._setup, self._dtype, A = setup, dtype, setup.A
        sizes, first = A.data_norms(b), self._first(x0)
        self._exponent = exponent = _choose_exponent(setup, b, norm(sizes), x0, first)
        scale = given = per_lane(sizes)
        if exponent:
            b = scaled(b, -exponent)
            scale = per_lane(sizes := A.data_norms(b))
        self._b, self._sizes = b, sizes
        self._x0 = x0 = None if x0 is None else scaled(x0, setup.exponent - exponent)

        if first is not None and some(is_zero := given == 0):
            first = scaled(first, setup.exponent - exponent)
            scale = where(is_zero, per_lane(A.data_norms(A.residual(b, first))), scale)
        aim = residual = options.rtol * scale
        if atol := options.atol and scaled_number(options.atol, -exponent):
            aim = residual = np.maximum(residual, atol)
        elif exponent and some((given != 0) & (scale < _UNDERFLOW)):
            # Beside A x0, b has lost its digits, and no residual is small enough to be trusted.
            aim, residual = 0 * scale, 0 * scale - 1
        if single := is_single(dtype):
            aim = aim - smaller(ROUNDING_SHARE * aim, ROUNDING_ROOM * scale)

        problem = method.problem if isinstance(method, Chooser) else setup.by_rows
        self._transform = transform = problem.transform
        g, start = transform.problem(b, x0)
        B, error = problem.A if isinstance(method, Chooser) else setup.rows, options.rtol
        if start is not x0:
            # Damping bounds the error as a share of the way from x0, but rtol is a share of b.
            sizes = B.data_norms(g)
            error *= float(np.min(scale / np.maximum(sizes, scale + _UNDERFLOW)))
        self._tolerances = Tolerances(
            residual,
            aim,
            error,
            0.0 if is_solved_fully(setup, options) else error,
            options.fit_rtol * scale,
            max(options.gradient_aim, AIM),
            single,
        )
        goal = new_goal(B, g, start, self._tolerances, transform.damp, sizes)
        self.iteration = self._begin(goal, options, method)

    def x(self) -> Array:
        """A copy of the current iterate."""
        return self._to_caller(self._current()).copy()

    def estimate(self) -> float:
        """The latest residual norm of the rewritten problem, or the largest in a panel."""
        return scaled_number(float(np.max(self.iteration.history[-1])), self._exponent)

    def residual_norm(self) -> float:
        """``‖b - A x‖`` for a vector, without a product where the iteration tells it."""
        x = self._current()
        move = x if self._x0 is None else x - self._x0
        residual = self._transform.residual_norm(float(self.iteration.history[-1]), move)
        if residual is None:
            residual = norm(self._setup.A.residual(self._b, x))
        return scaled_number(residual, self._exponent)

    def result(self) -> Result:
        """The end, in the caller's units. For a panel it has every lane."""
        iteration, is_damped = self.iteration, self._setup.damp is not None
        x, reason, history = self._current(), iteration.reason, np.array(iteration.history)
        assert reason is not None
        out, verdict, cause = self._to_caller(x), iteration.verdict(), None
        if out is x and not is_damped:
            residual = iteration.residual_norm()
        else:
            out, residual, verdict, reason = self._as_given(x, out, Certificate(*verdict), reason)
        if reason is not Reason.CONVERGED and (cause := self._ignored_data(x, *verdict)):
            reason = worst(reason, Reason.STAGNATED)
        if not is_damped:
            history[-1] = residual
        if exponent := self._exponent:
            history, residual = scaled_number(history, exponent), scaled_number(residual, exponent)
        residual = float(residual) if x.ndim == 1 else residual
        method, passes, steps = iteration.method, iteration.passes, iteration.steps
        return Result(
            out, reason, method, passes, steps, residual, history, iteration.stages, cause
        )

    def _ignored_data(self, x: Array, is_converged: Lanes, is_solved: Lanes) -> str | None:
        """A least-squares solution is none if a column that was taken for zero may be data."""
        A, B = self._setup.A, self._setup.problem.A
        if not some(is_minimal := is_solved & negated(is_converged)) or not len(B.columns.ignored):
            return None
        is_refuted = is_minimal & ignores_data(A, B.columns, A.residual(self._b, x))
        return short_columns(B.columns.ignored.tolist()) if some(is_refuted) else None

    def _first(self, x0: Array | None) -> Array | None:
        """The first iterate, in the caller's units. None stands for zero."""
        return x0

    def _begin(
        self, goal: Goal, options: Options, method: Chooser | np.random.Generator
    ) -> Iteration:
        if not isinstance(method, Chooser):
            return papers_method(self._setup, goal, options, method)
        return self._solve(goal, options, method)

    def _solve(self, goal: Goal, options: Options, chooser: Chooser) -> Solve:
        layers = partial(unbounded(self._setup, options), goal, goal.start, chooser)
        return Solve(layers, goal.start, pass_limit(options, goal.A.shape[1]))

    def _current(self) -> Array:
        return self._transform.solution(self.iteration.solution(), self._x0)

    def _to_caller(self, x: Array) -> Array:
        x = scaled(x, self._exponent - self._setup.exponent)
        if x.dtype == self._dtype:
            return x.view() if self._exponent else x
        with np.errstate(over="ignore", under="ignore"):
            return x.astype(self._dtype)

    def _as_given(
        self, x: Array, out: Array, earned: Certificate, reason: Reason
    ) -> tuple[Array, Lanes, Certificate, Reason]:
        """Judge the numbers that the caller gets, after rounding, overflow and underflow."""
        setup = self._setup
        is_finite: Lanes = np.True_
        if not every(are_finite := np.isfinite(out)):
            is_finite, reason = are_finite.all(axis=0), Reason.BREAKDOWN
            start = self._to_caller(np.zeros_like(x) if self._x0 is None else self._x0)
            out = np.where(is_finite, out, np.nan_to_num(start))
        given = scaled(widened(out, x.dtype), setup.exponent - self._exponent)
        goal = new_goal(setup.A, self._b, given, self._tolerances, b_norms=self._sizes)
        is_same, is_nearest = np.True_, self.iteration.is_nearest
        if given is not x:
            is_same = per_lane(norms(given - x)) <= SINGLE_EPS * per_lane(norms(x))
        if setup.damp is not None:  # What solves that problem is a least-squares solution of this.
            earned, is_nearest = Certificate(np.False_, earned.is_solved), np.False_
        kept = certify_rounded(goal, earned, is_same, is_nearest).only(is_finite)
        if every(earned.is_solved | kept.is_solved) and every(is_finite):
            reason = reason_for(kept, Reason.STAGNATED)
        elif some(earned.is_solved & negated(kept.is_solved)):
            reason = worst(reason, Reason.STAGNATED)
        return out, goal.start.size, kept, reason


def unbounded(setup: Setup, options: Options) -> Layer:
    """The layers that solve a problem without bounds or constraints."""
    layers = partial(afresh, partial(nearest, minimise) if setup.choices.least_norm else minimise)
    return partial(fully, layers) if is_solved_fully(setup, options) else layers


def is_solved_fully(setup: Setup, options: Options) -> bool:
    """Whether the caller has left the tolerances of a tall or weighted problem to the solver."""
    if options.is_rtol_given or options.atol:
        return False
    return setup.problem.is_tall or setup.choices.weights is not None


def papers_method(
    setup: Setup,
    goal: Goal,
    options: Options,
    rng: np.random.Generator,
    projection: Projection | None = None,
) -> HeavyBall:
    """It needs a consistent system, where the misfit is the residual."""
    tolerances = goal.tolerances
    tolerance = max(
        tolerances.residual_aim if tolerances.residual >= 0 else -1.0, tolerances.misfit or -1.0
    )
    goal = goal._replace(
        is_consistent=True,
        tolerances=tolerances._replace(residual=min(tolerances.residual, tolerances.residual_aim)),
    )

    def verdict(x: Array) -> tuple[Reason | None, float]:
        iterate = goal.start.like(x, goal.A.residual(goal.b, x))
        with np.errstate(all="ignore"):
            reason = reason_for(certify(goal, iterate), Reason.MAXITER)
        return reason if reason in SOLVED else None, float(iterate.size)

    return HeavyBall(
        setup.rows,
        setup.sampler,
        goal.b,
        goal.start.x.copy(),
        beta=options.beta or 0.0,
        omega=options.omega,
        tolerance=tolerance,
        certify=verdict,
        maxiter=options.maxiter,
        rng=rng,
        projection=projection,
    )


def pass_limit(options: Options, columns: int) -> int:
    return default_limit(columns) if options.maxiter is None else options.maxiter


def default_limit(columns: int) -> int:
    return max(PASSES_PER_COLUMN * columns, FEWEST_PASSES)


def is_ordinary(size: float) -> bool:
    """Whether a vector of this norm can be used unscaled."""
    return _SMALL < size < _LARGE or size == 0.0


def _choose_exponent(setup: Setup, b: Array, size: float, *starts: Array | None) -> int:
    """The power of two that brings ``b`` and ``A x0`` near 1. Refuses NaN and infinity."""
    if starts[0] is starts[-1] is None and is_ordinary(size):
        return 0
    exponents = []
    if size:
        if not size < math.inf:
            exponent_of(b, "b")  # Only to refuse: this may be one rank's share of b.
        exponents.append(math.frexp(size)[1] if size < math.inf else np.finfo(float).maxexp)
    for x0 in starts:
        if x0 is not None and (exponent := exponent_of(x0, "x0")) is not None:
            exponents.append(exponent + setup.exponent + math.frexp(setup.A.frobenius)[1])
    exponent = max(exponents, default=0)
    return exponent if abs(exponent) > SAFE_EXPONENT else 0

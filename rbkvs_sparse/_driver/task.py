"""One vector or panel of right-hand sides: to the scale of the iteration, and back."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._adaptive.candidates import Schemes
from .._adaptive.policy import OneScheme
from .._adaptive.refinement import Accelerated
from .._adaptive.stopping import Judge, Rule
from .._checks.arguments import SAFE_EXPONENT, exponent_of, is_single, scaled, scaled_number
from .._kaczmarz.heavy_ball import HeavyBall
from .._kernels.compile import Array
from .._kernels.vectors import norm, norms
from .._krylov.iteration import Iteration
from .._result import Reason
from .setup import Setup

# The default limit on accelerated passes: this many for each column, as in `cg`, or this many.
PASSES_PER_COLUMN, FEWEST_PASSES = 10, 10_000
# Rounding the answer to single precision is left this share of the tolerance.
ROUNDING_SHARE = 0.5
SINGLE_EPS = float(np.finfo(np.float32).eps)

_SMALL, _LARGE = 2.0**-SAFE_EXPONENT, 2.0**SAFE_EXPONENT
_UNDERFLOW = 1e-290


class Options(NamedTuple):
    """The checked arguments of a solve."""

    beta: float | None
    omega: float
    rtol: float
    atol: float
    maxiter: int | None
    matrix_tolerance: float | None = None
    """The ``atol`` of `lsqr`, whose rules then apply."""
    plain: bool = False
    """Keep to the simultaneous scheme."""


class Outcome(NamedTuple):
    """The end of a task, in the caller's units."""

    x: Array
    reasons: list[Reason]
    residuals: list[float]
    history: Array
    method: str
    passes: int
    steps: int


class Task:
    """Takes over `x0`. The answer has `dtype`, and `rng` serves the paper's method."""

    def __init__(
        self,
        problem: Setup,
        schemes: Schemes,
        b: Array,
        x0: Array | None,
        dtype: np.dtype,
        options: Options,
        rng: np.random.Generator | None,
    ) -> None:
        self._problem, self._schemes, self._dtype = problem, schemes, dtype
        A = problem.A
        sizes = A.data_norms(b)
        self._exponent = exponent = _choose_exponent(problem, b, sizes, x0)
        is_zero = [not size for size in sizes]
        if exponent:
            b = scaled(b, -exponent)
            sizes = A.data_norms(b)
        self._b, self._x0 = b, None if x0 is None else scaled(x0, problem.exponent - exponent)

        scales = sizes
        if self._x0 is not None and (problem.damp or any(is_zero)):
            r = A.residual(b, self._x0)
            residuals = A.data_norms(r)
            scales = np.where(is_zero, residuals, sizes).tolist()
            if problem.damp:
                b, sizes = r, residuals
        atol = scaled_number(options.atol, -exponent)
        self._tolerances = tolerances = [max(options.rtol * scale, atol) for scale in scales]
        if exponent and not is_zero[0] and scales[0] < _UNDERFLOW and not atol:
            tolerances[0] = -1.0  # Beside A x0, b has lost its digits: no residual can be trusted.
        if is_single(dtype):
            tolerances = [(1 - ROUNDING_SHARE) * tolerance for tolerance in tolerances]

        start = None if problem.damp else self._x0
        self.iteration: Iteration
        if rng is None:
            self.iteration = self._accelerated(b, sizes, start, tolerances, options)
        else:
            self.iteration = self._heavy_ball(b, start, tolerances[0], options, rng)

    def x(self) -> Array:
        """A copy of the current iterate."""
        return self._to_caller(self._current()).copy()

    def estimate(self) -> float:
        """The latest residual norm, or the largest in a panel."""
        return scaled_number(float(np.max(self.iteration.history[-1])), self._exponent)

    def measures(self) -> tuple[float, ...]:
        """For a vector, in the caller's units: the norms of ``b``, ``r``, ``x``, ``x - x0``,
        ``A (x - x0)`` and ``Aᴴr - damp²(x - x0)``."""
        problem, A, x = self._problem, self._problem.A, self._current()
        r, move = A.residual(self._b, x), x if self._x0 is None else x - self._x0
        gradient = A.adjoint_times(r)
        if problem.damp:
            gradient -= problem.damp**2 * move
        image = self._b - r if self._x0 is None else A.times(move)
        data, matrix = self._exponent, problem.exponent
        exponents = data, data, data - matrix, data - matrix, data, data + matrix
        return tuple(
            map(scaled_number, map(norm, (self._b, r, x, move, image, gradient)), exponents)
        )

    def outcome(self) -> Outcome:
        iteration, problem = self.iteration, self._problem
        x, reasons, history = self._current(), iteration.reasons(), np.array(iteration.history)
        out = self._to_caller(x)
        residuals: Any = iteration.residual_norm()
        residuals = residuals if x.ndim == 2 else [residuals]
        if out is not x or problem.damp:
            out, reasons, residuals = self._reconsider(x, out, reasons)
        if not problem.damp:
            history[-1] = residuals if x.ndim == 2 else residuals[0]
        if self._exponent:
            history = scaled_number(history, self._exponent)
            residuals = [scaled_number(residual, self._exponent) for residual in residuals]
        method, passes, steps = iteration.method, iteration.passes, iteration.steps
        return Outcome(out, reasons, residuals, history, method, passes, steps)

    def _accelerated(
        self,
        b: Array,
        sizes: list[float],
        x: Array | None,
        tolerances: list[float],
        options: Options,
    ) -> Accelerated:
        schemes = self._schemes
        system = schemes.system
        m, n = system.shape
        if len(b) < m:
            b = np.concatenate([b, np.zeros((m - len(b), *b.shape[1:]), b.dtype)])
        judge = Judge(system, b, sizes, self._rule(tolerances, options))
        start = (
            judge.at_zero(np.zeros((n, *b.shape[1:]), b.dtype)) if x is None else judge.measure(x)
        )
        route = OneScheme(schemes.simultaneous) if options.plain else self._problem.route(schemes)
        maxiter = options.maxiter
        if maxiter is None:
            maxiter = max(PASSES_PER_COLUMN * n, FEWEST_PASSES)
        return Accelerated(route, judge, start, maxiter)

    def _rule(self, tolerances: list[float], options: Options) -> Rule:
        problem, atol = self._problem, options.matrix_tolerance
        if atol is not None and problem.is_beside:
            # The damped residual has norm damp·‖(d, t)‖, and its gradient is Aᴴ times this one.
            return Rule([0.0] * len(tolerances), 0.0, atol * problem.damp, as_scipy=True)
        if atol is not None:
            return Rule(tolerances, atol, atol * problem.schemes.system.frobenius, as_scipy=True)
        leeway = 0.0
        if (
            problem.damp
            and not problem.is_beside
            and (size := max(problem.A.frobenius, problem.A.least_norm))
        ):
            # A gradient g leaves an error of at most g / damp² in x.
            leeway = min(problem.damp, problem.A.least_norm) ** 2 / size
        return Rule(tolerances, options.rtol, 0.0, leeway, SINGLE_EPS * is_single(self._dtype))

    def _heavy_ball(
        self,
        b: Array,
        x: Array | None,
        tolerance: float,
        options: Options,
        rng: np.random.Generator,
    ) -> HeavyBall:
        rows, sampler = self._problem.rows, self._problem.sampler
        x = np.zeros(rows.shape[1], b.dtype) if x is None else x.copy()
        beta, omega, maxiter = options.beta or 0.0, options.omega, options.maxiter
        return HeavyBall(
            rows,
            sampler,
            b,
            x,
            beta=beta,
            omega=omega,
            tolerance=tolerance,
            maxiter=maxiter,
            rng=rng,
        )

    def _current(self) -> Array:
        x = self.iteration.solution()
        if not self._problem.damp:
            return x
        correction = x[: self._problem.A.shape[1]]
        return correction.copy() if self._x0 is None else self._x0 + correction

    def _to_caller(self, x: Array) -> Array:
        x = scaled(x, self._exponent - self._problem.exponent)
        if x.dtype == self._dtype:
            return x.view() if self._exponent else x
        with np.errstate(over="ignore", under="ignore"):
            return x.astype(self._dtype)

    def _reconsider(
        self, x: Array, out: Array, reasons: list[Reason]
    ) -> tuple[Array, list[Reason], list[float]]:
        """Judge the numbers that the caller gets, after rounding, overflow and underflow."""
        problem, A = self._problem, self._problem.A
        finite = np.isfinite(out).all(axis=0)
        if not finite.all():
            start = np.zeros_like(out) if self._x0 is None else self._to_caller(self._x0)
            out = np.where(finite, out, np.nan_to_num(start))
        given = scaled(out.astype(x.dtype), problem.exponent - self._exponent)
        residuals = A.data_norms(A.residual(self._b, given))
        lanes = zip(np.ravel(finite), norms(given - x), norms(x), strict=True)
        verdicts, may_pass = [], not (problem.damp or self.iteration.has_strayed)
        for lane, (is_finite, change, length) in enumerate(lanes):
            reason = reasons[lane]
            solved = reason in (Reason.CONVERGED, Reason.LEAST_SQUARES)
            if not is_finite:
                reason = Reason.BREAKDOWN
            elif residuals[lane] <= self._tolerances[lane] and (solved or may_pass):
                reason = Reason.CONVERGED
            elif solved:
                stands = (problem.damp or reason is Reason.LEAST_SQUARES) and (
                    change <= SINGLE_EPS * length
                )
                reason = Reason.LEAST_SQUARES if stands else Reason.STAGNATED
            verdicts.append(reason)
        return out, verdicts, residuals


def is_ordinary(size: float) -> bool:
    """Whether a vector of this norm can be used unscaled."""
    return _SMALL < size < _LARGE or size == 0.0


def _choose_exponent(problem: Setup, b: Array, sizes: list[float], x0: Array | None) -> int:
    """The power of two that brings ``b`` and ``A x0`` near 1. Refuses NaN and infinity."""
    size = sum(sizes)
    if x0 is None and is_ordinary(size):
        return 0
    exponents = []
    if size:
        if not size < math.inf:
            exponent_of(b, "b")  # Only to refuse: this may be one rank's share of b.
        exponents.append(math.frexp(size)[1] if size < math.inf else np.finfo(float).maxexp)
    if x0 is not None and (exponent := exponent_of(x0, "x0")) is not None:
        exponents.append(exponent + problem.exponent + math.frexp(problem.A.frobenius)[1])
    exponent = max(exponents, default=0)
    return exponent if abs(exponent) > SAFE_EXPONENT else 0

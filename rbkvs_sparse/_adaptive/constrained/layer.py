"""The minimiser over ``C x = d``, by the method of multipliers (Hestenes 1969; Powell 1969).

Put weighted rows ``W C`` beneath ``A``, and minimise ``‖b - A x‖² + ‖W (d - C x) + u‖²``. For any
``u``, that ``x`` is the constrained minimiser for its own value of ``C x``, and the residual of the
new rows gives its Lagrange multipliers. So it only remains to close the gap ``W (d - C x)``, which
``u += gap`` does. The weights are moderate and cost no digits, and all the solves share one matrix
and its preconditioner. That matrix has just the null space that matters, and its rows of ``C`` may
be dependent.

Once the gap is small, ``x`` is projected onto the constraints and judged there. If the gap falls
slowly, the rows are made heavier.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._kernels.compile import Array
from ..._kernels.vectors import norm
from ..._krylov.iteration import Iterate
from ..._result import Reason
from ..bounded.feasible import inside
from ..certify import Certificate, certify_constrained, distance, violated
from ..choose import Chooser
from ..goal import PROMISE, Goal, new_goal
from ..measures import is_noise
from ..minimise import Layer
from ..solve import Answer, Meter, Steps
from .anderson import Anderson, Point
from .equalities import Equalities

# Each solve may use this share of the tolerances of the one before. The rest is for the projection.
TIGHTENING = 0.3
# The rows are made heavier when this many solves have not divided the gap by ten.
PATIENCE = 3
# A solve stops when its gradient is this share of the gap before it. A smaller one takes more
# passes, and a larger one more solves.
FORCING = 1e-3
# No projection is tried while the gap is above this share of the residual.
NEARLY_CLOSED = 1e-8
# Multipliers count toward the residual by this share, which allows for the rounding of their
# product with C. No solve could reach the aim with a smaller one.
MULTIPLIER_SHARE = 0.02


class Penalty(NamedTuple):
    """A matrix with the weighted rows of ``C`` in it, and the choices for solving with it."""

    chooser: Chooser
    rows: slice
    weights: Array

    def goal(self, goal: Goal, values: Array, share: float, ratio: float) -> Goal:
        """The `goal` with these values in the rows of ``C``, a `share` of its aims, and no aim
        below this gradient `ratio`."""
        given, first = goal.tolerances, self.rows.start
        tolerances = given._replace(
            residual_aim=share * given.residual_aim,
            error_aim=share * given.error_aim,
            misfit=share * given.misfit,
            gradient_aim=max(given.gradient_aim, ratio),
        )
        b = np.concatenate([goal.b[:first], values, goal.b[first:]])
        return new_goal(self.chooser.problem.A, b, goal.x0, tolerances, goal.diagonal)


class _Verdict(NamedTuple):
    x: Array
    size: float
    """That of the residual, or infinity if ``x`` is not on the constraints."""
    certificate: Certificate
    is_final: bool


def constrained(
    below: Layer,
    nearest: Layer | None,
    equalities: Equalities,
    penalties: Callable[[], Iterator[Penalty]],
    goal: Goal,
    start: Iterate,
    chooser: Chooser,
    meter: Meter,
) -> Steps[Answer]:
    """`below` finds some minimiser without constraints, and `nearest` the one nearest the start,
    if that is wanted. The `penalties` are tried in turn, and each brings its own chooser."""
    lightest, d = next(penalties()), equalities.gap(0 * start.x)
    x, drift, multipliers, share = start.x, start.drift, 0 * d, 1.0
    ratio = forcing = FORCING if len(d) > 1 else 0.0  # One constraint needs only two exact solves.
    best = _Verdict(x, np.inf, Certificate(np.False_, np.False_), False)

    def judge(penalty: Penalty, inner: Goal, found: Answer) -> Steps[tuple[Answer, _Verdict]]:
        """Only an ``x`` that would do is worth moving to the nearest minimiser."""
        verdict = _judged(goal, equalities, lightest, penalty, found.iterate)
        if nearest is None or not (verdict.is_final or verdict.certificate.is_solved):
            return found, verdict
        if (slack := inner.slack(found.iterate)) > inner.tolerances.residual:
            # The rows of C leave rounding in the residual, which the caller's tolerance is not for.
            inner = inner._replace(tolerances=inner.tolerances._replace(residual=slack))
        near = yield from nearest(inner, found.iterate, penalty.chooser, meter)
        if near.iterate is not found.iterate:
            verdict = _judged(goal, equalities, lightest, penalty, near.iterate)
        certificate = verdict.certificate.only(near.certificate.is_solved)
        return near, verdict._replace(certificate=certificate)

    for penalty in penalties():
        weights, rows = penalty.weights, penalty.rows
        heaviness = weights[0] / lightest.weights[0]
        u, anderson, gaps, is_stalled = multipliers / weights, Anderson(), [], False
        inner = penalty.goal(goal, weights * d + u, share := share * TIGHTENING, ratio / heaviness)
        first = inner.start
        if x is not goal.start.x:
            first = Iterate(inner.A, x, inner.A.residual(inner.b, x), drift=drift)
            first = _inside(inner, equalities, first)
        while not is_stalled:
            found = yield from below(inner, first, penalty.chooser, meter)
            gaps.append(norm(weights * equalities.gap(found.iterate.x)))
            is_stalled = len(gaps) > PATIENCE and not 10 * gaps[-1] < gaps[-1 - PATIENCE]
            is_over = meter.reason or found.failure is Reason.BREAKDOWN
            if is_over or is_stalled or _may_pass(goal, inner, found.iterate, gaps[-1]):
                found, verdict = yield from judge(penalty, inner, found)
                # An answer that keeps the promise gets one more solve to reach the aim.
                is_over = is_over or meter.reason or verdict.is_final or best.certificate.is_solved
                best = min(verdict, best, key=_rank)
                if is_over or (is_stalled and best.certificate.is_solved):
                    return _answer(goal, best, found, meter)

            iterate = found.iterate
            if np.any(equalities.held(iterate.x) != equalities.held(x)):
                anderson = Anderson()  # On another face, x is another affine function of u.
            x, drift, multipliers = iterate.x, iterate.drift, weights * iterate.r[rows]
            step = anderson.step(point := Point(u, x, weights * equalities.gap(x), drift))
            r = iterate.r.copy()
            r[rows] += (du := step.u + point.gap + step.gap)
            u, ratio = u + du, min(ratio, forcing * gaps[-1] / (iterate.size or 1.0))
            inner = penalty.goal(
                goal, weights * d + u, share := share * TIGHTENING, ratio / heaviness
            )
            first = inner.moved(Iterate(inner.A, x, r, drift=drift), step.x, step.drift)
            first = _inside(inner, equalities, first)
    return _answer(goal, best, found, meter)


def _may_pass(goal: Goal, inner: Goal, iterate: Iterate, gap: float) -> bool:
    """Whether the gap is small enough that a projection might not spoil the fit."""
    tolerances = goal.tolerances
    share = NEARLY_CLOSED + (0.0 if goal.damp is None else tolerances.error_aim)
    allowed = share * iterate.size + tolerances.misfit + inner.slack(iterate)
    return bool(gap <= allowed or iterate.size <= tolerances.residual)


def projected(goal: Goal, equalities: Equalities, x: Array) -> Array:
    """The nearest point on the constraints. ``T`` magnifies rounding, so a second step with ``C``
    itself may be needed."""
    x = equalities.closed(x, equalities.Q, equalities.gap(x))
    if violated(goal, equalities, x).any():
        x = equalities.closed(x, equalities.C, equalities.error(x))
    return x


def _judged(
    goal: Goal, equalities: Equalities, lightest: Penalty, penalty: Penalty, found: Iterate
) -> _Verdict:
    """The verdict on the projection of what a solve has found, or on that itself if it is better.

    Heavy rows would blunt the test, so it is always made with the `lightest`.
    """
    rows, r = penalty.rows, found.r.copy()
    r[rows] *= penalty.weights / lightest.weights
    values = lightest.weights * equalities.gap(0 * found.x) + r[rows]
    test = lightest.goal(goal, values, 1.0, PROMISE / 10)
    before = _inside(test, equalities, Iterate(test.A, found.x, r, misfit=found.misfit))

    def verdict_on(x: Array) -> _Verdict:
        iterate = test.replaced(before, x, found.drift, rows.stop)
        size = np.hypot(norm(iterate.r[: rows.start]), norm(iterate.r[rows.stop :]))
        is_small = size <= goal.tolerances.residual
        counted = size if is_small else np.hypot(size, MULTIPLIER_SHARE * norm(iterate.r[rows]))
        iterate = iterate.like(x, iterate.r, size=counted, misfit=iterate.misfit)
        if violated(test, equalities, x).any():
            return _Verdict(x, np.inf, Certificate(np.False_, np.False_), False)
        is_final = distance(test, iterate).is_met or is_noise(test, iterate)
        return _Verdict(x, size, certify_constrained(test, iterate, equalities), is_final)

    verdict = verdict_on(projected(test, equalities, found.x))
    if verdict.is_final or violated(test, equalities, found.x).any():
        return verdict
    return min(verdict, verdict_on(found.x), key=_rank)


def _inside(goal: Goal, equalities: Equalities, iterate: Iterate) -> Iterate:
    return iterate if equalities.box is None else inside(goal, equalities.box, iterate)


def _rank(verdict: _Verdict) -> tuple[bool, bool, float]:
    """The least is the best."""
    return not verdict.certificate.is_solved, not verdict.is_final, verdict.size


def _answer(goal: Goal, best: _Verdict, last: Answer, meter: Meter) -> Answer:
    iterate = Iterate(goal.A, best.x, goal.A.residual(goal.b, best.x))
    meter.correct(iterate.size)
    return Answer(iterate, best.certificate, meter.reason or last.failure, last.remark)

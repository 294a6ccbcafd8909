"""From any minimiser to the one nearest the start. Only this layer says whether that succeeded.

Often there is nothing to do: the steps stayed in the row space, or the minimiser is unique.
Otherwise a basis of the null space is removed from ``x - x0``, if it is small or known. If not,
``A z = A x`` is consistent, and a second solve from the start, within the row space, gives ``z``.
"""

import math

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import norms, times_each
from .._krylov.iteration import (
    Iterate,
    Lanes,
    as_list,
    every,
    negated,
    per_lane,
    some,
    where,
)
from .._krylov.null_search import NullSpace
from .._krylov.problem import Problem, kept
from .._linear.null_basis import NullBasis
from .._linear.transforms import Transform
from .._result import Reason, counted
from .certify import certify
from .choose import Chooser
from .damping import DAMPED_ERROR, damped
from .goal import AIM, NOISE, Goal, Tolerances, new_goal
from .minimise import Layer
from .null_space import ACCURACY, null_space_for
from .solve import Answer, Meter, Steps

# The share of x - x0 that may lie in the null space, by a bound that is seldom near the truth.
DRIFT = 1e-6


def nearest(
    below: Layer, goal: Goal, start: Iterate, chooser: Chooser, meter: Meter
) -> Steps[Answer]:
    first = yield from below(goal, start, chooser, meter)
    problem, fitted = chooser.problem, first.iterate
    if every(was_near := _is_near(goal, fitted)) or problem.has_own_rows:
        return first
    if not (some(first.certificate.is_solved) or first.failure is Reason.STAGNATED):
        return first._replace(is_nearest=was_near)

    null = NullSpace()
    if meter.reason is not Reason.CALLBACK:
        null = null_space_for(chooser, _misfit_share(goal))
    if null.basis and not null.basis.dimension:
        return first
    found = yield from _projected(below, goal, fitted, null.basis, chooser, meter)
    if found is None:
        start = start if every(_is_near(goal, start)) else goal.start
        moved = yield from _solved_again(below, goal, start, fitted, null.apart, chooser, meter)
        found = Answer(moved, certify(goal, moved).only(first.certificate.is_solved), first.failure)
    elif every(found.certificate.is_solved) and not some(was_near):
        return found

    # A lane whose fit was lost on the way keeps its first answer, though that is no success.
    is_as_good = found.iterate.size <= np.fmin(fitted.size + goal.slack(fitted), goal.start.size)
    is_fit = found.certificate.is_solved | (negated(first.certificate.is_solved) & is_as_good)
    is_kept = is_fit & negated(was_near) & _is_near(goal, found.iterate)
    is_near = was_near | _is_bounded(goal, fitted, max(DAMPED_ERROR, goal.tolerances.error))
    failure = first.failure if first.failure is Reason.BREAKDOWN else meter.reason
    kept = Answer(fitted, first.certificate.only(is_near), failure or Reason.STAGNATED, "", is_near)
    return kept.updated(found._replace(is_nearest=np.True_), is_kept)


def _is_near(goal: Goal, iterate: Iterate) -> Lanes:
    """Whether little enough of the way from the start can lie in the null space."""
    is_near = (iterate.drift == 0) & (iterate.size >= 0)
    if not every(is_near | (iterate.drift == math.inf)):
        way = per_lane(norms(iterate.x if goal.x0 is None else iterate.x - goal.x0))
        is_near = iterate.drift <= DRIFT * way
        # Where rounding alone drifts further in even units, A is so nearly singular that a
        # tolerance on the residual leaves x far more uncertain.
        is_excused = (iterate.drift < way) & (iterate.size <= goal.tolerances.residual)
        if not every(is_near) and some(is_excused) and not goal.A.has_mixed_units:
            is_near = is_near | is_excused
    if goal.damp is None or every(is_near):
        return is_near
    share = max(DRIFT, math.sqrt(_misfit_share(goal)), goal.tolerances.error_aim)
    return is_near | _is_bounded(goal, iterate, share)


def _is_bounded(goal: Goal, iterate: Iterate, share: float) -> Lanes:
    """Whether damping, which makes the minimiser unique, bounds the relative error in ``x``."""
    if goal.damp is None:
        return np.False_
    found = damped(goal, iterate)
    error = np.fmin(found.error, np.minimum(iterate.misfit.size, iterate.size))
    return error <= share * found.penalty


def _misfit_share(goal: Goal) -> float:
    """The caller's tolerance for the misfit, as a share of ``b``."""
    return max(as_list(goal.tolerances.misfit / (goal.b_norm + 1e-300)))


def _projected(
    below: Layer,
    goal: Goal,
    iterate: Iterate,
    basis: NullBasis | None,
    chooser: Chooser,
    meter: Meter,
) -> Steps[Answer | None]:
    """Remove the null space, and mend the fit. None if too much of it may be left."""
    if basis is None:
        return None
    share = min(max(_misfit_share(goal), ACCURACY), DRIFT / 10)
    move, bound = basis.removed_from(iterate.x - goal.start.x, share)
    if bound.any() and not (bound <= DRIFT * norms(move)).all():
        return None
    rows, drift = chooser.problem.transform.data_rows, per_lane(bound)
    start = goal.replaced(iterate, goal.start.x + move, drift, rows)
    found = yield from below(goal, start, chooser, meter)
    if (iterate := found.iterate) is not start:  # A step strays by no more than its length.
        drift = drift + per_lane(norms(iterate.x - start.x))
        is_short = drift <= DRIFT * per_lane(norms(move))
        iterate = iterate.knowing(drift=where(is_short, drift, iterate.drift))
    remark = f"; {counted(basis.dimension, 'null vector')} found and removed"
    return (
        found._replace(iterate=iterate, remark=remark) if every(_is_near(goal, iterate)) else None
    )


def _solved_again(
    below: Layer,
    goal: Goal,
    start: Iterate,
    fitted: Iterate,
    apart: Array | None,
    chooser: Chooser,
    meter: Meter,
) -> Steps[Iterate]:
    """An iterate in the row space with the same fitted values, or as near as can be.

    Unknowns that stand `apart` keep their values. Every minimiser has the same, and their units
    would only slow the others.
    """
    problem, tolerances = chooser.problem, goal.tolerances
    rows, x = problem.row_space, start.x
    if apart is not None:
        rows = _without(rows, apart.tobytes())
        x = fitted.x - times_each(1.0 * ~apart, fitted.x - x)
    # The fitted values may differ by whatever the first answer has left of a tolerance.
    spare = np.fmax(
        tolerances.residual_aim - fitted.size,
        tolerances.misfit - np.fmin(fitted.misfit.size, fitted.size),
    )
    gap = np.fmax(0.9 * spare, NOISE * goal.floor(fitted) / 10 + 50 * AIM * fitted.size)
    closeness = Tolerances(np.fmax(gap, goal.slack(fitted)), gap)
    second = new_goal(rows.A, rows.A.times(fitted.x), goal.x0, closeness, is_consistent=True)
    start = Iterate(rows.A, x, rows.A.residual(second.b, x), drift=start.drift)
    confined = chooser.confined(rows)
    meter.set_aside(fitted.size)
    while True:
        opening = None if meter.reason else confined.choose(meter.left)
        found = (yield from below(second, start, confined, meter)).iterate
        if found is start or meter.reason or every(_is_near(second, found)):
            break
        if confined.preconditioner is opening:  # Otherwise the drift may be an earlier one's.
            confined.give_up()
    meter.set_aside(None)
    return goal.replaced(fitted, found.x, found.drift, problem.transform.data_rows)


@kept
def _without(rows: Problem, apart: bytes) -> Problem:
    return rows.of(Transform(rows.A.scaled(columns=1.0 * ~np.frombuffer(apart, bool))))

"""Exact steps within bounds, for a problem small enough for a dense factor.

With ``A = Q R``, a step ``d`` from ``x`` minimises ``‖Qᵀr - R d‖`` within the bounds, by the
active-set method of Lawson and Hanson. All right-hand sides share ``Q`` and ``R``.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._checks.limits import memory_limit
from ..._kernels.compile import Array
from ..._kernels.vectors import EPS
from ..._krylov.iteration import some
from ..._krylov.preconditioners.dense_qr import COPIES
from ..._krylov.problem import Problem
from ..._linear import costs
from ..._linear.dense import PivotedQR
from ..._linear.lawson_hanson import solve_lanes
from ..._linear.rank import zero_pivot
from ..certify import certify, distance
from ..choose import LARGEST_BET
from ..record import Record
from ..solve import Meter, Steps
from .feasible import Feasible, moved

# Up to this much work for each right-hand side, it runs at once. That is about what a dozen faces
# cost in calls alone.
AT_ONCE = 10_000 * costs.CALL


class _Factor(NamedTuple):
    Q: Array
    columns: Array
    """Those of ``R``, each as a row."""
    has_full_rank: bool


def price_of(problem: Problem, lanes: int) -> float:
    """The work for each of so many right-hand sides, or infinity if the method cannot be used."""
    (m, n), A = problem.shape, problem.A
    set_up = 4 * costs.DENSE_ENTRY * m * n * min(m, n)
    if (
        not m * n
        or A.team.is_distributed
        or A.is_streamed
        or COPIES * m * n * A.dtype.itemsize > memory_limit()
    ):
        return math.inf
    if _each_lane(problem) > LARGEST_BET or set_up > LARGEST_BET:  # Ctrl-C would have to wait.
        return math.inf
    return (
        _each_lane(problem)
        + (0 if _Factor in problem.built else set_up + A.extraction_cost) / lanes
    )


def _each_lane(problem: Problem) -> float:
    return 2 * costs.DENSE_ENTRY * problem.shape[1] * min(problem.shape) ** 2


def is_unique(problem: Problem) -> bool:
    """Whether a factor has been made that shows the columns to be independent."""
    return (factor := problem.built.get(_Factor)) is not None and factor.has_full_rank


def _factor(problem: Problem) -> _Factor | None:
    if (A := problem.whole()) is None:
        return None
    qr, k = PivotedQR(np.multiply(A.as_array(), A.columns.scales, order="F")), min(A.shape)
    columns = qr.R(k).T[np.argsort(qr.order)] * A.columns.lengths[:, None]
    has_full_rank = qr.rank(math.sqrt(problem.A.precision)) == A.shape[1]
    return _Factor(qr.Q(k), np.ascontiguousarray(columns), has_full_rank)


def active_set(problem: Problem, record: Record, meter: Meter) -> Steps[None]:
    """Improve the record by exact steps, of which the later ones only remove rounding.

    Columns that are dependent but for the rounding of their entries are told apart only if the
    certificate needs it.
    """
    goal = record.goal
    for precision in dict.fromkeys([goal.A.precision, goal.A.eps]):
        is_wanted = ~record.is_closed
        if precision < goal.A.precision:
            is_wanted = is_wanted & ~certify(goal, record.best).is_solved
        while some(is_wanted):
            while meter.is_paused:
                yield lambda: record.best.x
            if meter.reason or (factor := problem.once(_Factor, lambda: _factor(problem))) is None:
                return
            start = record.best
            assert isinstance(start, Feasible)
            zero = zero_pivot(precision, problem.shape[0])
            x, d = _step(problem, factor, start, np.flatnonzero(is_wanted), zero)
            iterate = moved(goal, start, x, goal.A.times(d))
            record.add(iterate, distance(goal, iterate))
            meter.count("active set", "an active-set method", 1, np.array([record.best.size]))
            is_wanted = is_wanted & ~record.is_closed & record.has_gained()


def _step(
    problem: Problem, factor: _Factor, start: Feasible, lanes: Array, zero: float
) -> tuple[Array, Array]:
    """The minimiser in these lanes, and the step to it without the rounding of ``x``."""
    (lower, upper), (n, k) = start.box, factor.columns.shape
    low, high = lower - start.x, upper - start.x
    # The kernel has a row for each lane.
    c = start.r.reshape(len(start.r), -1).T @ factor.Q
    lows, highs = (np.ascontiguousarray(each.reshape(n, -1).T) for each in (low, high))
    steps, least = np.zeros_like(lows), EPS * start.residuals
    work = np.empty((n, k)), np.empty(n), np.empty(k), np.empty(k, np.intp)
    stride = 1 + int(costs.INTERRUPT_WORK / _each_lane(problem))
    for first in range(0, len(lanes), stride):
        these, scales = lanes[first : first + stride], start.A.columns.scales
        solve_lanes(these, factor.columns, scales, c, lows, highs, steps, least, zero, work)
    d = np.ascontiguousarray(steps.T).reshape(start.x.shape)
    return np.where(d <= low, lower, np.where(d >= high, upper, start.x + d)), d

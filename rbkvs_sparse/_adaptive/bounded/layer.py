"""The minimiser within bounds: the unbounded answer if that is feasible, and otherwise any.

Unless the problem is small, the unbounded solve runs first, and is all that runs if its iterates
stay inside. Otherwise it is set aside while a `Search` finds some minimiser. If no bound holds that
one back, the unbounded answer may be feasible after all, and its solve is resumed.
"""

import math

import numpy as np

from ..._checks.bounds import Box
from ..._kernels.vectors import norms
from ..._krylov.iteration import Iterate, Lanes, every, merged, per_lane, some
from ..certify import certify, distance
from ..choose import Chooser
from ..goal import Goal, promised_ratio, unit_length
from ..minimise import Layer
from ..round import LOOK_GROWTH
from ..solve import Answer, Inner, Meter, Steps
from .active_set import AT_ONCE, is_unique
from .feasible import Feasible, inside, placed
from .search import Search, dense_price, first_look
from .step import projected_search

# The unbounded answer may be outside by its error alone if clipping moves it by this share or less.
NEARLY_INSIDE = 1e-4


def bounded(
    below: Layer,
    nearest: Layer | None,
    box: Box,
    goal: Goal,
    start: Iterate,
    chooser: Chooser,
    meter: Meter,
) -> Steps[Answer]:
    """Minimise over the `box`. The answer's iterate is `Feasible`.

    `below` finds some minimiser of a problem without bounds, and `nearest` the one nearest the
    start, if that is wanted. `start` may lie outside. If it is an earlier answer that a bound holds
    back, the search goes on from its face.
    """
    origin = inside(goal, box, goal.start)
    first = origin if start is goal.start else inside(goal, box, start)
    within = goal._replace(start=origin, x0=origin.x)
    is_warm = first is start and not first.is_interior.all()
    if isinstance(start, Feasible):
        facts = {"size": start.size, "drift": start.drift}
        start = goal.start if is_warm else Iterate(goal.A, start.x, start.r, **facts)
    unbounded = Inner((nearest or below)(goal, start, chooser, meter), meter, box.clip)

    # Stay with the unbounded solve while it stays inside.
    if not (is_warm or dense_price(goal, chooser) <= AT_ONCE or distance(within, first).is_met):
        yield from unbounded.advance(first_look(goal, meter))
        while unbounded.answer is None and box.holds(unbounded.x()):
            yield from unbounded.advance(math.ceil((LOOK_GROWTH - 1) * unbounded.passes))
        answer, x = unbounded.answer, unbounded.x()
        if answer and answer.certificate.is_solved and box.holds(x):
            return answer._replace(iterate=inside(goal, box, answer.iterate))
        if answer and _is_beside(box, answer):
            first = placed(within, box, x)
        else:
            first = projected_search(within, first, x - first.x).iterate
        meter.correct(first.size)

    found = yield from Search(below, within, first, chooser, meter).run()
    problem, is_solved = chooser.problem, found.certificate.is_solved
    is_any_enough = nearest is None or found.iterate is origin or is_unique(problem)
    if every(is_solved) and (is_any_enough or problem.seems_unique):
        return found
    is_free = _is_not_held_back(within, found) & (is_solved | (meter.reason is None))
    if not some(is_free):
        return found

    # Take the unbounded answer if it is inside, and fail if it is needed and is not found.
    yield from unbounded.advance(meter.left + 1)
    answer = unbounded.answer
    assert answer is not None
    # Its misfit was only estimated, so a better fit inside may show that it has to go on.
    is_estimated = answer.certificate.is_solved & ~answer.certificate.is_converged
    if some(is_estimated & goal.refutes(found.iterate, answer.iterate)):
        exact = goal._replace(tolerances=goal.tolerances._replace(misfit=np.float64(0.0)))
        again = Inner((nearest or below)(exact, answer.iterate, chooser, meter), meter, box.clip)
        yield from again.advance(meter.left + 1)
        answer = again.answer or answer
    # An x that fits better than any inside shows that the unbounded answer is outside.
    is_outside = ~found.certificate.is_converged & goal.refutes(answer.iterate, found.iterate)
    is_known = ~is_free | answer.certificate.is_solved | is_outside | is_any_enough
    if some(is_taken := is_free & _is_beside(box, answer)):
        start = merged(inside(goal, box, answer.iterate), found.iterate, is_taken)
        nearer = yield from Search(below, within, inside(goal, box, start), chooser, meter).run()
        is_taken = is_taken & nearer.certificate.is_solved
        found = found._replace(iterate=merged(nearer.iterate, found.iterate, is_taken))
        is_solved = is_solved | is_taken
    meter.correct(found.iterate.size)
    certificate = certify(within, found.iterate).only(is_known & is_solved)
    failure = found.failure if every(is_known) else answer.failure
    return Answer(found.iterate, certificate, failure, answer.remark + found.remark)


def _is_beside(box: Box, answer: Answer) -> Lanes:
    """Whether the unbounded answer is a success that clipping hardly moves."""
    x, lengths = answer.iterate.x, answer.iterate.A.columns.lengths
    outside = per_lane(norms(x - box.clip(x), lengths))
    return answer.certificate.is_solved & (outside <= NEARLY_INSIDE * unit_length(answer.iterate))


def _is_not_held_back(goal: Goal, found: Answer) -> Lanes:
    """Whether it may minimise the residual among all ``x``."""
    iterate, tolerances = found.iterate, goal.tolerances
    assert isinstance(iterate, Feasible)
    # The gradient on unit columns is seldom more than twice the misfit.
    allowed = 2 * tolerances.misfit + promised_ratio(goal.A) * iterate.size
    return found.certificate.is_converged | (iterate.slope(iterate.is_binding) <= allowed)

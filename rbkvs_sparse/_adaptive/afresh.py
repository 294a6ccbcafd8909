"""A second try from the start, by a dense QR factor, for a solve that has stagnated.

Each round builds on the last. So a large error in ``x`` that the residual does not show stays for
good, and its rounding can hide what remains to be fitted. Only a fresh start is rid of it.
"""

from .._krylov.iteration import Iterate, every, negated
from .._result import Reason
from .choose import Chooser
from .goal import Goal
from .minimise import Layer
from .solve import Answer, Meter, Steps


def afresh(
    below: Layer, goal: Goal, start: Iterate, chooser: Chooser, meter: Meter
) -> Steps[Answer]:
    first = yield from below(goal, start, chooser, meter)
    if every(was_solved := first.certificate.is_solved) or first.failure is not Reason.STAGNATED:
        return first
    if (exact := chooser.last_resort()) is None:
        return first
    second = yield from below(goal, goal.start, exact, meter)
    return first.updated(second, second.certificate.is_solved & negated(was_solved))

"""A second try from the start, by a factor, where the first has ended badly.

Each round builds on the last. So a large error in ``x`` that the residual does not show stays for
good, and its rounding can spoil the fit or stall the solve. Only a fresh start is rid of it.
"""

from .._kernels.vectors import norms
from .._krylov.iteration import Iterate, every, negated, per_lane, where
from .._result import Reason
from .choose import Chooser
from .goal import NOISE, Goal
from .minimise import Layer
from .solve import Answer, Meter, Steps

# The rounding of x spoils a least-squares fit once it is this share of the residual.
SPOILT = 1e-6


def afresh(
    below: Layer, goal: Goal, start: Iterate, chooser: Chooser, meter: Meter
) -> Steps[Answer]:
    first = yield from below(goal, start, chooser, meter)
    (is_converged, is_solved), fitted = first.certificate, first.iterate
    if first.failure is not Reason.STAGNATED:
        return first
    allowed = where(is_converged, goal.tolerances.residual, SPOILT * fitted.size)
    allowed = allowed + NOISE * goal.A.eps * goal.b_norm
    # This bound on the rounding spares most solves the lengths of the columns.
    is_clean = goal.A.eps * goal.A.frobenius * per_lane(norms(fitted.x)) <= allowed
    if every(is_solved & is_clean) or every(is_good := is_solved & (goal.floor(fitted) <= allowed)):
        return first
    if (exact := chooser.last_resort()) is None:
        return first
    second = yield from below(goal, goal.start, exact, meter)
    is_as_good = where(is_converged, *second.certificate)
    return first.updated(second, is_as_good & negated(is_good))

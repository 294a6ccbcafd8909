"""A second try from the start, by a factor, where the first has ended badly.

Each round builds on the last. So a large error in ``x`` that the residual does not show stays for
good, and its rounding can spoil the fit or stall the solve. Only a fresh start is rid of it.
"""

import math

from .._krylov.iteration import Iterate, every, negated, where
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
    A, tolerance, drift = goal.A, goal.tolerances.residual, fitted.drift
    # Where steps have drifted along long columns, a small residual may be an accident of rounding.
    is_sure = is_converged & ((A.eps * A.frobenius * drift <= tolerance) | (drift == math.inf))
    if every(is_sure) or first.failure is not Reason.STAGNATED:
        return first
    allowed = where(is_converged, tolerance, SPOILT * fitted.size) + NOISE * A.eps * goal.b_norm
    if every(is_good := is_sure | (is_solved & (goal.floor(fitted) <= allowed))):
        return first
    if (exact := chooser.last_resort()) is None:
        return first
    second = yield from below(goal, goal.start, exact, meter)
    is_as_good = where(is_converged, *second.certificate)
    return first.updated(second, is_as_good & negated(is_good))

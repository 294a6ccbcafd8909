"""A second try from the start, by a dense QR factor, where the first has ended badly.

Each round builds on the last. So a large error in ``x`` that the residual does not show stays for
good, and its rounding can spoil the fit or stall the solve. Only a fresh start is rid of it.
"""

from .._krylov.iteration import Iterate, every, negated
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
    if every(is_converged) or first.failure is not Reason.STAGNATED:
        return first
    is_clean = goal.floor(fitted) <= SPOILT * fitted.size + NOISE * goal.A.eps * goal.b_norm
    if every(is_good := is_converged | (is_solved & is_clean)):
        return first
    if (exact := chooser.last_resort()) is None:
        return first
    second = yield from below(goal, goal.start, exact, meter)
    return first.updated(second, second.certificate.is_solved & negated(is_good))

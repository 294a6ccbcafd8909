"""What damping proves about the error in ``x``. The Gram matrix is at least ``damp²``."""

from typing import NamedTuple

import numpy as np

from .._kernels.vectors import norms
from .._krylov.iteration import Iterate, Lanes, larger, per_lane, smaller, where
from .goal import Goal, unit_length
from .measures import unit_gradient

# Damping shapes the answer once the penalty is this share of the residual.
ACTIVE_DAMPING = 1e-3
# Such damping must bound the relative error in x by this much.
DAMPED_ERROR = 1e-4
# A solve aims at this instead, as far as rounding allows.
DAMPED_AIM = 1e-6
# A run has met nothing as small as the damping if that bounds the misfit this many times higher.
UNSEEN = 100.0
# Damping must bound the error in x by this many roots of `fit_rtol`. Fewer would cost passes.
HIDDEN_ROOTS = 3.0


class Damped(NamedTuple):
    slope: Lanes
    """``‖gradient / damp‖``, over the unknowns that are damped."""
    rounding: Lanes
    """What that may be out by. It is infinite unless they all are."""
    penalty: Lanes
    """``‖damp·x‖``."""

    @property
    def error(self) -> Lanes:
        """A bound on ``‖damp·(x - x*)‖``, and on the misfit."""
        return self.slope + self.rounding


def damped(goal: Goal, iterate: Iterate) -> Damped:
    def work_out() -> Damped:
        A, damp = iterate.A, goal.diagonal
        assert damp is not None
        inverse = 1 / (damp if goal.damp is damp else np.where(damp > 0, damp, np.inf))
        slope, penalty = norms(iterate.gradient, inverse), norms(iterate.x, damp)
        rounding = A.eps * A.least_norm * iterate.size / damp.min()
        return Damped(per_lane(slope), rounding, per_lane(penalty))

    return iterate.noted(Damped, work_out)


def damped_distance(goal: Goal, iterate: Iterate, is_aim: bool) -> Lanes:
    """The factor by which the error must still fall where damping shapes the answer, or else zero.

    The damping hardly reaches a column that is far longer than those that bear the penalty. So here
    each counts as damped, for its length, at least like the average of them.
    """
    found = damped(goal, iterate)
    reach, rounding = unit_length(iterate) / found.penalty, goal.A.eps * iterate.size
    error = smaller(found.error, reach * (unit_gradient(iterate) + rounding))
    allowed = DAMPED_ERROR * found.penalty
    if is_aim:
        allowed = larger(DAMPED_AIM * found.penalty, 2 * smaller(found.rounding, reach * rounding))
    return where(found.penalty > ACTIVE_DAMPING * iterate.size, error / allowed, np.float64(0.0))


def hidden_misfit(goal: Goal, iterate: Iterate) -> Lanes:
    """What a damped null space may add to the misfit unseen.

    Weak damping turns it into tiny singular values, which LSQR meets last. In those directions the
    misfit is ``‖gradient / damp‖``, and at most the penalty. So the estimate stands only if that
    bound is not far above it, and shows that most of ``x`` is right. A factor sees them, and under
    even damping, steps in the row space have no part in them.
    """
    damp, tolerance, (estimate, resolution) = goal.diagonal, goal.tolerances.misfit, iterate.misfit
    assert damp is not None
    bound, _, penalty = damped(goal, iterate)
    needed = HIDDEN_ROOTS * np.sqrt(tolerance / larger(goal.b_norm, goal.start.size)) * penalty
    hidden = where(bound > UNSEEN * estimate, bound, tolerance * (bound / needed))
    is_blind = (resolution == np.inf) & ((iterate.drift == np.inf) | (damp.min() < damp.max()))
    return where(is_blind, smaller(penalty, hidden), np.float64(0.0))

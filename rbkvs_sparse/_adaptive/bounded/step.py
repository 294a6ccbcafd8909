"""The projected search: a step along ``clip(x + t·d)`` that lowers the residual.

Each unknown meets its bound at a *breakpoint* ``t``. The search tries ``t = 1``, and then goes back
through the breakpoints, so one step can bring many unknowns to their bounds (Moré and Toraldo,
SIAM J. Optim. 1, 1991). Up to the first breakpoint the path is straight, and the least is known.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels.compile import Array
from ..._kernels.vectors import norm
from ..goal import ATTAINABLE, Goal
from .feasible import Feasible, moved

# A step must gain this share of what its slope promises. A larger one costs more trials.
SUFFICIENT = 0.1


class Step(NamedTuple):
    iterate: Feasible
    gain: float
    """The fall in ``‖r‖²``, computed without cancellation."""
    is_whole: bool
    """Whether no bound was in the way."""
    promise: float
    """What ``d`` would have gained without the bounds, if it solves its problem."""

    @property
    def is_poor(self) -> bool:
        return self.gain < SUFFICIENT * self.promise

    def has_gained(self, goal: Goal, start: Feasible) -> bool:
        """Whether the gain is more than rounding could account for."""
        length = norm(goal.A.columns.lengths * (self.iterate.x - start.x))
        return self.gain > ATTAINABLE * (goal.floor(start) ** 2 + goal.A.eps * start.size * length)


def projected_search(goal: Goal, start: Feasible, d: Array) -> Step:
    x, (lower, upper) = start.x, start.box
    if not np.isfinite(d).all():
        return Step(start, 0.0, True, 0.0)
    ahead = np.where(d > 0, upper, lower)
    breakpoints = np.where(d != 0, (ahead - x) / d, np.inf)
    is_whole = not (breakpoints < 1).any()
    earlier = np.sort(breakpoints[(breakpoints > 0) & (breakpoints < 1)])
    t, promise = 1.0, float((start.descent * d).sum())
    while True:
        is_stopped = breakpoints <= t
        step = np.where(is_stopped, ahead - x, t * d)
        image = start.A.times(step)
        slope, curvature = float((start.descent * step).sum()), norm(image) ** 2
        if slope > 0 and 2 * slope - curvature >= 2 * SUFFICIENT * slope:
            following = np.where(is_stopped, ahead, x + step)
            return Step(
                moved(goal, start, following, image), 2 * slope - curvature, is_whole, promise
            )
        if not (count := int(np.searchsorted(earlier, t))):
            break
        t = max(min(t / 2, earlier[count // 2]), earlier[0])
    if not 0 < slope < curvature < np.inf:
        return Step(start, 0.0, is_whole, promise)
    share = slope / curvature
    following = x + share * step
    return Step(moved(goal, start, following, share * image), share * slope, is_whole, promise)

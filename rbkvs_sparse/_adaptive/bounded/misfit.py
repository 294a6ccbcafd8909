"""An estimate of the misfit ``‖A(x - x*)‖`` within bounds.

A box is convex, so the squared misfit is at most all that ``‖r‖²`` can still fall. While the
iteration converges, that is less than what it fell in the latest passes. The estimates of LSQR
would not do: they know only the face that it is on.
"""

import math
from typing import NamedTuple

# The latest passes are this share of all, and hold at least so many steps.
DELAY, FEWEST_STEPS = 0.3, 3
# They show convergence if they have divided the projected gradient by this much.
LEAST_FALL = 4.0


class _Mark(NamedTuple):
    passes: int
    gain: float
    gradient: float


class Gains:
    """What each step has taken off ``‖r‖²``."""

    def __init__(self) -> None:
        self._marks: list[_Mark] = []

    def misfit_after(self, passes: int, gain: float, gradient: float) -> float:
        """Record a step that ended after so many passes, at a gradient of this norm."""
        self._marks.append(_Mark(passes, gain, gradient))
        total = 0.0
        for steps, mark in enumerate(reversed(self._marks)):
            if steps >= FEWEST_STEPS and mark.passes <= (1 - DELAY) * passes:
                is_converging = total >= 0 and LEAST_FALL * gradient <= mark.gradient
                return math.sqrt(total) if is_converging else math.inf
            total += mark.gain
        return math.inf

"""An estimate of the misfit ``‖A(x - x*)‖`` within bounds.

A box is convex, so the squared misfit is at most all that ``‖r‖²`` can still fall. If each stretch
of passes gains at most half of what the one before did, that is less than the gain of the latest.
The estimates of LSQR would not do: they know only the face that it is on.
"""

import math

# A stretch is this share of the passes up to its end, and holds at least so many steps.
STRETCH, FEWEST_STEPS = 0.3, 2
# Convergence is believed if a stretch gains at most this share of what the one before did.
SLOWEST = 0.25


class Gains:
    """What each step has taken off ``‖r‖²``."""

    def __init__(self) -> None:
        self._steps: list[tuple[int, float]] = []

    def misfit_after(self, passes: int, gain: float) -> float:
        """Record a step that ended after so many passes in all."""
        self._steps.append((passes, gain))
        stretches, total, count, end = [], 0.0, 0, passes
        for ended, gained in reversed(self._steps):
            if count >= FEWEST_STEPS and ended <= (1 - STRETCH) * end:
                stretches.append(total)
                total, count, end = 0.0, 0, ended
            if len(stretches) == 2:
                latest, earlier = stretches
                return math.sqrt(latest) if 0 < latest <= SLOWEST * earlier else math.inf
            total, count = total + gained, count + 1
        return math.inf

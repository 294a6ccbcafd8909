"""Bounds for the paper's method: a projection onto the box after each pass, as in ART."""

import numpy as np

from .._checks.bounds import Box
from .._kernels.compile import Array


class Projection:
    """Clipping alone leads to some solution inside the box.

    With `seeks_nearest` it first gives back what it took the last time, which leads to the
    solution nearest the start (Dykstra's correction). The damped problem asks for that one.
    """

    def __init__(self, box: Box, seeks_nearest: bool) -> None:
        self._box = box
        self._taken = np.zeros(len(box.lower)) if seeks_nearest else None

    def narrow(self, columns: Array) -> None:
        """From now on, iterates have only these entries."""
        self._box = Box(self._box.lower[columns], self._box.upper[columns])
        self._taken = None if self._taken is None else self._taken[columns]

    def apply(self, x: Array) -> bool:
        """Project `x` in place, and say whether that moved it."""
        outside = x if self._taken is None else x + self._taken
        inside = self._box.clip(outside)
        if self._taken is not None:
            self._taken = outside - inside
        has_moved = not np.array_equal(inside, x)
        x[:] = inside
        return has_moved

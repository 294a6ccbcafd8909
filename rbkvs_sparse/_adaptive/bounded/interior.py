"""Mehrotra's interior-point method (SIAM J. Optim. 2, 1992), for finding a hard face.

Where the columns are nearly dependent, or the bounds give way one layer of a mesh at a time, an
active-set method visits hundreds of faces. The central path takes a few dozen steps whatever the
face is. With slacks ``s`` to the finite bounds and their multipliers ``z``, a Newton step toward
``s·z = target`` is a least-squares problem damped by ``√Σ(z / s)``, which the core solves.
"""

import math

import numpy as np

from ..._checks.bounds import Box
from ..._kernels.compile import Array
from ..._kernels.vectors import EPS, norm
from .optimality import BoundedTest, Feasible

# The path starts inside the bounds by a typical entry of x, but at most this share of the box.
WIDEST_INSET = 0.25
# A step goes this share of the way to the nearest bound on a slack or a multiplier.
BOUNDARY_SHARE = 0.995
# On unit columns, the damping of an unknown that has no bounds.
LEAST_DAMP = 1e-12
# The root of the gap, as a share of the residual, from which the face may show, and at the end.
NEAR_END, END = 1e-7, 1e-13


class CentralPath:
    """A point near the path. It starts beside `near`.

    Slacks and multipliers have an entry for each finite bound.
    """

    def __init__(self, test: BoundedTest, near: Feasible) -> None:
        with np.errstate(all="ignore"):
            room = (test.box.upper - test.box.lower) * near.A.columns.lengths
        self._test = test
        self.free = free = np.flatnonzero(room > test.floor(near, 0))
        """The unknowns that have room to change the residual."""
        self._lengths = lengths = near.A.columns.lengths[free]
        lower, upper, x = test.box.lower[free], test.box.upper[free], near.x[free]
        typical = math.hypot(norm(lengths * x), near.residuals[0]) / math.sqrt(len(free) or 1)
        reach = typical / (EPS * lengths)  # A bound beyond it is as good as none.
        below, above = np.flatnonzero(lower > x - reach), np.flatnonzero(upper < x + reach)
        self._owners = np.r_[below, above]
        self._signs = np.r_[np.ones(len(below)), -np.ones(len(above))]
        self._bounds = np.r_[lower[below], upper[above]]

        inset = np.minimum(typical / lengths, WIDEST_INSET * upper - WIDEST_INSET * lower)
        self.iterate = self._placed(near, Box(lower + inset, upper - inset).clip(x))
        gaps = self._signs * (self.iterate.x[free][self._owners] - self._bounds)
        self._s = np.maximum(gaps, inset[self._owners])
        pull = float((abs(self.iterate.descent[free]) * inset).sum()) / (len(free) or 1)
        self._z = pull / self._s

    @property
    def gap(self) -> float:
        """On the path, a bound on how far ``‖r‖² / 2`` is above its least value."""
        return float((self._s * self._z).sum())

    @property
    def is_near_end(self) -> bool:
        tolerances, residual = self._test.tolerances, self.iterate.residuals[0]
        return self._is_within(NEAR_END) or residual <= tolerances.residuals[0]

    @property
    def has_ended(self) -> bool:
        return self._is_within(END) or not self.gap < math.inf

    def damp(self) -> Array:
        """The damping of the next Newton steps."""
        return np.sqrt(self._each(self._z / self._s) + (LEAST_DAMP * self._lengths) ** 2)

    def barrier_rows(self, target: Array | float) -> Array:
        """The right-hand side of the damping rows, for the Newton step toward the target."""
        return self._each(self._signs * target / self._s) / self.damp()

    def corrected(self, affine: Array) -> Array:
        """The target, from the Newton step toward zero."""
        ds, dz, t = self._changes(affine, 0.0)
        t = min(t, 1.0)
        fall = float(((self._s + t * ds) * (self._z + t * dz)).sum()) / self.gap
        return min(fall, 1.0) ** 3 * self.gap / len(ds) - t * ds * dz

    def move(self, d: Array, target: Array) -> None:
        """Take as much of the Newton step `d` toward the target as stays inside."""
        ds, dz, t = self._changes(d, target)
        t = min(BOUNDARY_SHARE * t, 1.0)
        self._s, self._z = self._s + t * ds, self._z + t * dz
        self.iterate = self._placed(self.iterate, self.iterate.x[self.free] + t * d)

    def on_face(self) -> Feasible:
        """The iterate, moved onto each bound whose multiplier outweighs its slack."""
        x = self.iterate.x[self.free]
        is_active = self._z > self._s * self._lengths[self._owners] ** 2
        x[self._owners[is_active]] = self._bounds[is_active]
        return self._placed(self.iterate, x)

    def _is_within(self, share: float) -> bool:
        iterate = self.iterate
        return math.sqrt(self.gap) <= share * iterate.residuals[0] + self._test.floor(iterate, 0)

    def _changes(self, d: Array, target: Array | float) -> tuple[Array, Array, float]:
        """Those of ``s`` and ``z``, and the multiple of them at which an entry reaches zero."""
        s, z, ds = self._s, self._z, self._signs * d[self._owners]
        dz = (target - z * ds) / s - z
        steepest = float(max(np.max(-ds / s), np.max(-dz / z)))
        return ds, dz, 1 / steepest if steepest > 0 else math.inf

    def _each(self, values: Array) -> Array:
        """The sum over the bounds of each unknown."""
        return np.bincount(self._owners, values, len(self.free))

    def _placed(self, iterate: Feasible, values: Array) -> Feasible:
        x = iterate.x.copy()
        x[self.free] = values
        return self._test.measure(self._test.box.clip(x))

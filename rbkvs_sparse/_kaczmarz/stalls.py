"""Why the paper's method has stopped making progress, if it has.

A level residual alone proves nothing: an ill-conditioned system looks the same for thousands
of passes. So a stall is called inconsistency only on a certificate, a vector ``z`` with
``Aᴴz = 0`` and ``zᴴb ≠ 0``, and stagnation only when the residual is down to rounding.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import EPS, norm
from .._linear.matrix import Matrix
from .._result import Reason

# The residual has stalled if its mean over a stretch of passes is above this share of the lowest
# such mean so far. Higher waits longer on slow progress, and is more often fooled by noise.
PROGRESS = 0.95
# Stalled stretches in a row that stand in for one missing piece of evidence.
PATIENCE = 4
# Noise in b holds the residual within about this factor of the least possible.
HORIZON = 10
# Rounding holds it within about this factor of EPS (‖A‖ ‖x‖ + ‖b‖).
ROUNDING = 4
# Squares of a smaller residual underflow.
SMALLEST_RESIDUAL = 1e-140
# ‖Aᴴz‖ / ‖z‖ that counts as zero, for unit rows. A consistent system can give such a z only if
# it has a singular value this small.
ORTHOGONAL = 1e-12
# The search for a certificate may take this share of the solve's work, and a few iterations.
SEARCH_SHARE, FREE_ITERATIONS = 0.1, 20
# The cost of Python in one of its iterations, in nonzeros touched.
ITERATION_WORK = 20_000


class StallWatch:
    """Judges the residual history, one stretch of passes at a time."""

    def __init__(self, matrix: Matrix, b: Array, tolerance: float, noise_gain: float) -> None:
        self._matrix, self._b, self._tolerance = matrix, b, tolerance
        self._noise_gain = noise_gain
        self._lowest = math.inf
        self._stalls = 0
        self._search: Iterator[float] | None = None
        self._iterations = 0
        self._gap = 0.0

    def rounding(self, x: Array) -> float:
        """The residual norm that rounding alone can account for."""
        size = self._matrix.frobenius * norm(x) + norm(self._b)
        return max(ROUNDING * EPS * size, SMALLEST_RESIDUAL)

    def review(self, stretch: Array, best: Array, work: float) -> Reason | None:
        """A reason to stop, from the latest residual norms, the best iterate and the work done."""
        level = math.exp(np.log(np.maximum(stretch, SMALLEST_RESIDUAL)).mean())
        self._stalls = self._stalls + 1 if level > PROGRESS * self._lowest else 0
        self._lowest = min(self._lowest, level)
        if not self._stalls:
            return None
        rounding = self.rounding(best)
        if level <= self._noise_gain * rounding:
            return Reason.STAGNATED

        if self._search is None:
            r = self._b - self._matrix.times(best)
            self._search = _lower_bounds(self._matrix, r, best)
        allowed = FREE_ITERATIONS + SEARCH_SHARE * work / (2 * self._matrix.nnz + ITERATION_WORK)
        while self._iterations < allowed and (gap := next(self._search, None)) is not None:
            self._iterations += 1
            self._gap = gap
        if self._gap <= rounding:
            return None
        hopeless, at_horizon = self._gap > self._tolerance, level <= HORIZON * self._gap
        if (hopeless and at_horizon) or ((hopeless or at_horizon) and self._stalls >= PATIENCE):
            return Reason.INCONSISTENT
        return None


def _lower_bounds(matrix: Matrix, r: Array, x: Array) -> Iterator[float]:
    """Proven lower bounds on every residual norm, one for each iteration of CGLS on ``r``.

    CGLS strips from ``r = b - A x`` what lies in the range of ``A``; what stays is the
    certificate. Scaling the rows to unit norm keeps small ones from passing for zero.
    """
    is_zero = matrix.row_norms2 == 0
    from_zero_rows = norm(r[is_zero])
    D = 1 / np.sqrt(np.where(is_zero, np.inf, matrix.row_norms2))
    u = D * r
    if not 0 < (size := norm(u)) < math.inf:
        yield from_zero_rows
        return
    u /= size
    # Rounding in r, and in each update, leaves a part outside the range that proves nothing.
    noise, travelled = ROUNDING * EPS * math.sqrt(len(r)), 1 + norm(x) / size
    p = gradient = matrix.adjoint_times(D * u)
    slope = norm(gradient)
    while (left := norm(u)) > noise * travelled:
        if slope <= ORTHOGONAL * left:
            # For z = D u and any x, ‖b - A x‖ ≥ |zᴴr| / ‖z‖, and zᴴr = size ‖u‖².
            yield math.hypot(from_zero_rows, size * left * left / norm(D * u))
            return
        yield from_zero_rows
        q = D * matrix.times(p)
        alpha = (slope / norm(q)) ** 2
        u -= alpha * q
        travelled += alpha * norm(p)
        gradient = matrix.adjoint_times(D * u)
        slope, previous = norm(gradient), slope
        p = gradient + (slope / previous) ** 2 * p
    yield from_zero_rows

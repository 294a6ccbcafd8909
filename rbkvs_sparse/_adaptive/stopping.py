"""When an iterate is an answer. Every verdict rests on a residual recomputed from ``x``."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import norms
from .._linear.map import LinearMap
from .._result import Reason

# A consistent system has ‖Aᴴr‖ ≥ ‖A‖‖r‖ / cond(A), so below condition 1e10 it cannot pass a
# least-squares test at this ratio.
LEAST_SQUARES_RATIO = 5e-11
# The gradient bounds the error only through cond(A)², so a small rtol aims this much lower still,
# down to a ratio that rounding usually allows.
TIGHTER, TIGHTEST = 0.01, 1e-12
# No ratio is asked for that is below this many times the precision of a product.
ATTAINABLE = 16
# A residual within this many times the usual rounding error may be nothing but rounding.
NOISE = 1000
# Near the rounding error, the truth is consulted each time the estimate falls by this factor.
NEAR_FLOOR = 0.01


class Rule(NamedTuple):
    """``‖r‖ ≤ tolerance + slope·‖x‖``, or else ``‖Aᴴr‖ ≤ max(ratio·‖A‖·‖r‖, leeway·tolerance)``."""

    tolerances: list[float]
    """One for each right-hand side."""
    ratio: float
    slope: float = 0.0
    leeway: float = 0.0
    data_eps: float = 0.0
    """The precision of ``A`` and ``b``, if it is less than double."""
    as_scipy: bool = False
    """Take `ratio` as it is, with the Frobenius norm, as `lsqr` does."""


@dataclass(slots=True)
class Point:
    """An iterate, its recomputed residual, and norms for each right-hand side."""

    x: Array
    r: Array
    residuals: list[float]
    gradients: list[float] | None = None
    lengths: list[float] | None = None


class Judge:
    """Measures iterates of ``A x = b`` and holds them against a rule."""

    def __init__(self, system: LinearMap, b: Array, b_norms: list[float], rule: Rule) -> None:
        self._system, self._b, self._b_norms, self.rule = system, b, b_norms, rule
        self._norm = system.frobenius if rule.as_scipy else system.least_norm
        ratio = rule.ratio
        if not rule.as_scipy:
            ratio = min(ratio, max(TIGHTER * ratio, TIGHTEST), LEAST_SQUARES_RATIO)
        self._ratio = max(ratio, ATTAINABLE * system.eps)
        self._relented = rule.as_scipy
        self._origin: Array | None = None
        self._original_b = b
        self._original_noise: list[float] = []

    def at_zero(self, x: Array) -> Point:
        return Point(x, self._b, self._b_norms, None, [0.0] * len(self._b_norms))

    def measure(self, x: Array) -> Point:
        r = self._system.residual(self._b, x)
        return Point(x, r, self._system.data_norms(r))

    def gradients(self, point: Point) -> list[float]:
        if point.gradients is None:
            point.gradients = norms(self._system.adjoint_times(point.r))
        return point.gradients

    def verdict(self, point: Point, lane: int, margin: float, thorough: bool) -> Reason | None:
        """Only a `thorough` verdict pays for the gradient."""
        residual = point.residuals[lane]
        if residual <= margin * self._tolerance(point, lane) and residual < math.inf:
            return Reason.CONVERGED
        if not thorough:
            return None
        if not self.gradients(point)[lane] <= margin * self._slack(point, lane) < math.inf:
            return None
        certain = self.rule.as_scipy or not self.is_noise(point, lane)
        return Reason.LEAST_SQUARES if certain and residual < math.inf else None

    def residual_shortfall(self, point: Point, lane: int) -> float:
        """The factor by which the residual should fall before the next verdict."""
        residual = point.residuals[lane] or math.inf
        near = min(self._floor(point, lane) / residual, NEAR_FLOOR)
        return max(self._tolerance(point, lane) / residual, near)

    def gradient_shortfall(self, point: Point, lane: int, gradient: float) -> float:
        """The same for the gradient."""
        gradient = gradient or math.inf
        near = min(self._system.least_norm * self._floor(point, lane) / gradient, NEAR_FLOOR)
        return max(self._slack(point, lane) / gradient, near)

    def is_noise(self, point: Point, lane: int) -> bool:
        """Whether rounding alone could account for the residual."""
        return point.residuals[lane] <= self._noise(point, lane)

    def better(self, new: Point, old: Point, factor: float = 1.0) -> Point:
        """`new` where its residual is within `factor` of the old one, and `old` elsewhere."""
        keep = []
        for lane, residual in enumerate(old.residuals):
            # Near a least-squares solution the residual is flat, and the later iterate is nearer.
            tie = 0.0 if self.is_noise(old, lane) else ATTAINABLE * self._floor(old, lane)
            keep.append(new.residuals[lane] <= factor * (residual + tie))
        if all(keep) or not any(keep):
            return new if keep[0] else old
        x, r = np.where(keep, new.x, old.x), np.where(keep, new.r, old.r)
        return Point(x, r, np.where(keep, new.residuals, old.residuals).tolist())

    def relent(self) -> None:
        """Once rounding has stopped progress, ask for no more than the promise needs."""
        if not self._relented:
            self._relented = True
            self._ratio = max(self._ratio, LEAST_SQUARES_RATIO)
            if (norm := self._system.estimate_norm()) < math.inf:
                self._norm = norm

    def rebase(self, point: Point, lanes: list[int]) -> Point | None:
        """Go on with ``A dx = r``, if the rounding of ``b - A x`` is all that the gradient shows.

        The rounding of ``r - A dx`` is far smaller, so that problem can pass the test. Its answer
        solves the original for a ``b`` that differs by rounding. This is done at most once.
        """
        if self._origin is not None or self.rule.as_scipy:
            return None
        if not any(
            self.gradients(point)[lane] <= NOISE * self._norm * self._floor(point, lane)
            for lane in lanes
            if not self.is_noise(point, lane)
        ):
            return None
        self._original_noise = [self._noise(point, lane) for lane in range(len(point.residuals))]
        self._origin, self._b, self._b_norms = point.x, point.r, point.residuals
        return self.at_zero(np.zeros_like(point.x))

    def restore(self, x: Array) -> Array:
        """An iterate as one of the original problem."""
        return x if self._origin is None else self._origin + x

    def conclude(self, x: Array, reasons: list[Reason], residuals: list[float]) -> None:
        """Correct the outcome for the restored `x`, in place, if the problem was rebased."""
        if self._origin is not None:
            residuals[:] = self._system.data_norms(self._system.residual(self._original_b, x))
            for lane, tolerance in enumerate(self.rule.tolerances):
                if reasons[lane] is Reason.CONVERGED and not residuals[lane] <= tolerance:
                    reasons[lane] = Reason.STAGNATED

    def _length(self, point: Point, lane: int) -> float:
        if point.lengths is None:
            point.lengths = norms(point.x)
        return point.lengths[lane]

    def _tolerance(self, point: Point, lane: int) -> float:
        tolerance, slope = self.rule.tolerances[lane], self.rule.slope
        return tolerance + slope * self._length(point, lane) if slope else tolerance

    def _slack(self, point: Point, lane: int) -> float:
        """The largest gradient that passes."""
        by_ratio = self._ratio * self._norm * point.residuals[lane]
        return max(by_ratio, self.rule.leeway * self.rule.tolerances[lane])

    def _floor(self, point: Point, lane: int) -> float:
        """The usual rounding error in the residual."""
        norm = self._system.least_norm if self.rule.as_scipy else self._norm
        return self._system.eps * (self._b_norms[lane] + norm * self._length(point, lane))

    def _noise(self, point: Point, lane: int) -> float:
        if self._original_noise:
            return self._original_noise[lane]
        eps = self._system.eps
        # An imprecise operator's `eps` is measured, so it needs no allowance for long sums.
        allowance = NOISE if eps < LEAST_SQUARES_RATIO else ATTAINABLE
        return max(allowance, self.rule.data_eps / eps) * self._floor(point, lane)

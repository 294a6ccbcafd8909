"""What a solve is to reach, and how its iterates are made."""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import norms
from .._krylov.iteration import Iterate, Lanes, Misfit, every, larger, noted, per_lane, some
from .._linear.map import LinearMap

# The gradient on unit columns that success promises, as a share of the residual. A consistent
# system has ‖D⁻¹Aᴴr‖ ≥ ‖r‖ / cond(A), so below condition 1e10 it cannot pass for inconsistent.
PROMISE = 5e-11
# A solve aims for this share. Noise has only 1/√m of itself along a small singular vector, so a
# looser aim could leave that direction out.
AIM = 1e-13
# A residual within this many times the usual rounding error may be nothing but rounding.
NOISE = 1000
# No share is asked for that is below this many roundings of a product.
ATTAINABLE = 16
# Nor is one promised that is below this many roundings of the entries.
ENTRY_ROUNDINGS = 4

TINY = np.finfo(float).tiny


class Tolerances(NamedTuple):
    residual: Lanes
    """On ``‖r‖``."""
    residual_aim: Lanes
    """The same or less: where a solve stops while it has passes left and makes progress."""
    error: float = 0.0
    """On the relative error in ``x``, which only damping can bound."""
    error_aim: float = 0.0
    misfit: Lanes = np.float64(0.0)
    """On ``‖A(x - x*)‖``."""
    gradient_aim: float = AIM
    is_single: bool = False
    """Whether ``A`` and ``b`` came in single precision."""
    beyond: float = 1.0
    """The factor by which a later solve will go past `residual_aim`. Only forecasts count it."""


class Goal(NamedTuple):
    """To minimise ``‖b - A x‖`` within the tolerances, from `start`."""

    A: LinearMap
    b: Array
    b_norm: Lanes
    start: Iterate
    x0: Array | None
    """That of `start`, unless it is zero."""
    tolerances: Tolerances
    diagonal: Array | None = None
    """That in which ``A`` ends, if it is damped."""
    damp: Array | None = None
    """The same if every entry is positive."""
    is_consistent: bool = False
    """Whether ``A x = b`` is known to have an exact solution."""

    @property
    def aimed_ratio(self) -> float:
        """Of the gradient to the residual. Each of a column's rows adds to its rounding."""
        A = self.A
        roundings = max(math.sqrt(A.all_rows), ATTAINABLE * _crowding(A))
        return max(self.tolerances.gradient_aim, roundings * A.eps)

    @property
    def needed_fall(self) -> float:
        """About the share of the first gradient that may be left. Damping may allow more."""
        tolerances = self.tolerances
        firmness = 0.0 if self.damp is None else self.damp.min() / self.A.least_norm
        return max(tolerances.gradient_aim, tolerances.error_aim * firmness**2)

    def floor(self, iterate: Iterate) -> Lanes:
        """The usual rounding error in the residual."""
        return self.A.eps * (self.b_norm + unit_length(iterate))

    def slack(self, iterate: Iterate) -> Lanes:
        """How far its ``r`` may be from ``b - A x``. The misfit changes by no more than that."""
        roundings = max(NOISE, self.A.entry_eps / self.A.eps)
        return roundings * self.floor(iterate) + 100 * AIM * iterate.size

    def refutes(self, better: Iterate, other: Iterate) -> Lanes:
        """Whether its residual shows that the `other` is not a minimiser, nor near enough one."""
        allowed = np.hypot(better.size, self.tolerances.misfit) * (1 + promised_ratio(self.A))
        return other.size > allowed + ATTAINABLE * (self.floor(better) + self.floor(other))

    def moved(self, start: Iterate, dx: Array, drift: Lanes) -> Iterate:
        """The iterate ``x + dx``. It takes over `dx`.

        Near a least-squares solution, the rounding of ``b - A x`` is all that its gradient shows.
        So where the residual has hardly fallen it is updated as ``r - A dx``, whose rounding is far
        smaller. That is the residual of the same ``x`` for a ``b`` that differs by rounding.
        """
        is_first = start is self.start and self.x0 is None
        x = dx if is_first else start.x + dx
        # From a disk, a second residual is free if it comes in the same read.
        second = [(start.r, dx)] if self.A.is_streamed and not is_first else []
        (r, gradient), *ahead = self.A.residuals((self.b, x), *second)
        true = start.like(x, r, drift=start.drift + drift, gradient=gradient)
        if is_first or not some(is_flat := 2 * true.size > start.size):
            return true
        ((r, gradient),) = ahead or self.A.residuals((start.r, dx))
        return self.updated(true, r, is_flat, gradient)[0]

    def replaced(self, iterate: Iterate, x: Array, drift: Lanes, rows: int) -> Iterate:
        """Another `x` with nearly the same fitted values in the first so many `rows`. It inherits
        what is known of those, if they differ by no more than rounding or the misfit allows."""
        true = iterate.like(x, self.A.residual(self.b, x), drift=drift)
        if every(true.size <= self.tolerances.residual_aim):
            return true
        r = np.concatenate([iterate.r[:rows], true.r[rows:]])
        spare = larger(self.tolerances.misfit - iterate.misfit.size, np.float64(0.0))
        updated, gap = self.updated(true, r, np.True_, spare=spare)
        return updated.knowing(Misfit(iterate.misfit.size + gap, iterate.misfit.resolution))

    def updated(
        self,
        true: Iterate,
        r: Array,
        wanted: Lanes,
        gradient: Array | None = None,
        spare: Lanes = 0.0,
    ) -> tuple[Iterate, Lanes]:
        """The iterate with the residual `r` where that is allowed, and their distance."""
        gap = per_lane(self.A.data_norms(true.r - r))
        is_allowed = wanted & (gap <= np.maximum(self.slack(true), spare)) & (2 * gap < true.size)
        if not some(is_allowed):
            return true, gap
        if not every(is_allowed):
            r = np.where(is_allowed, r, true.r)
            gradient = None if gradient is None else np.where(is_allowed, gradient, true.gradient)
        return true.like(true.x, r, size=true.size, drift=true.drift, gradient=gradient), gap


def new_goal(
    A: LinearMap,
    b: Array,
    x0: Array | None,
    tolerances: Tolerances,
    diagonal: Array | None = None,
    b_norms: Array | None = None,
    is_consistent: bool = False,
) -> Goal:
    b_norms = A.data_norms(b) if b_norms is None else b_norms
    b_norm = per_lane(b_norms)
    if x0 is None:
        start = Iterate(A, np.zeros(A.shape[1:] + b.shape[1:], b.dtype), b, b_norms, b_norm)
    else:
        ((r, gradient),) = A.residuals((b, x0))
        start = Iterate(A, x0, r, gradient=gradient)
    damp = diagonal if diagonal is not None and every(diagonal > 0) else None
    return Goal(A, b, b_norm, start, x0, tolerances, diagonal, damp, is_consistent)


def promised_ratio(A: LinearMap) -> float:
    return max(PROMISE, _crowding(A) * max(ATTAINABLE * A.eps, ENTRY_ROUNDINGS * A.entry_eps))


def _crowding(A: LinearMap) -> float:
    """In a wide matrix, each further column adds its own rounding to the gradient."""
    m, n = A.all_rows or 1, A.shape[1]
    return math.sqrt(n / m) if n > m else 1.0


@noted
def unit_length(iterate: Iterate) -> Lanes:
    """``‖D x‖`` for the lengths ``D`` of the columns, which is about the norm of ``|A| |x|``."""
    return per_lane(norms(iterate.x, iterate.A.columns.lengths))

"""Measures of an iterate that no choice of units, and no heavy row, can make look better."""

import math

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import SINGLE_EPS, norm, norms
from .._krylov.iteration import Iterate, Lanes, at, every, negated, noted, per_lane, some, where
from .goal import ATTAINABLE, NOISE, PROMISE, TINY, Goal, unit_length

# Damping beyond this many times the norm of A no longer lengthens the columns. The gradient at the
# start is the same whatever the damping, so it would otherwise pass there.
OVERWHELMING = 100.0


@noted
def unit_gradient(iterate: Iterate) -> Lanes:
    """``‖D⁻¹Aᴴr‖``."""
    columns, cap = iterate.A.columns, OVERWHELMING * iterate.A.undamped_norm
    scales = columns.scales
    if columns.longest > cap:
        scales = np.where(columns.lengths > cap, 1 / cap, scales)
    return per_lane(norms(iterate.gradient, scales))


def light_gradient(iterate: Iterate, allowed: Lanes) -> Lanes:
    """A bound on the gradient, measured against the rows that hold the residual.

    No row is lighter than a column's lightest entry, and that bound usually settles it. It is
    sharpened only where it is above what is `allowed`.
    """
    light = _lightest_gradient(iterate)
    if not some(is_unsettled := light > allowed):
        return light
    misfit, columns = iterate.misfit, iterate.A.columns

    def seen(scales: Array) -> Lanes:
        """A factor sees through heavy rows, as far as its resolution allows."""
        heaviness = np.max(scales * columns.lengths)
        return misfit.size * np.maximum(misfit.resolution * heaviness, 1.0)

    light = where(is_unsettled, np.fmin(light, seen(columns.light_scales)), light)
    sharper, is_unsettled = np.array(light, ndmin=1), light > allowed
    for lane in np.flatnonzero(is_unsettled).tolist():
        for each in iterate, _trimmed(iterate):
            scales = _light_scales(each, lane)
            direct = norm(_column(each.gradient, lane) * scales)
            sharper[lane] = min(sharper[lane], at(seen(scales), lane), direct)
            if sharper[lane] <= at(allowed, lane):
                break
    return per_lane(sharper)


def is_noise(goal: Goal, iterate: Iterate, margin: float = 1.0) -> Lanes:
    """Whether rounding alone could account for `margin` times the residual."""
    eps = goal.A.eps
    # An imprecise operator's `eps` is measured, so it needs no allowance for long sums.
    noise = max(
        (NOISE if eps < PROMISE else ATTAINABLE) * eps, goal.tolerances.is_single * SINGLE_EPS
    )
    return negated(_is_short(iterate, (margin * iterate.size - TINY / eps) / noise - goal.b_norm))


def is_trusted(goal: Goal, iterate: Iterate, eps: Lanes) -> Lanes:
    """Whether ``x`` is small enough for ``A x`` to keep a third of its digits."""
    data = goal.b_norm if goal.x0 is None else np.maximum(goal.b_norm, unit_length(goal.start))
    return _is_short(iterate, eps ** (-2 / 3) * data)


@noted
def _lightest_gradient(iterate: Iterate) -> Lanes:
    return per_lane(norms(iterate.gradient, iterate.A.columns.light_scales))


@noted
def _trimmed(iterate: Iterate) -> Iterate:
    """The iterate without the negligible entries of its residual.

    A heavy row that ``x`` fits exactly is left with rounding, which its weight turns into a large
    gradient. Dropping such entries changes the misfit by no more than their norm.
    """
    cut = PROMISE / math.sqrt(iterate.A.all_rows) * iterate.size
    return iterate.like(iterate.x, np.where(abs(iterate.r) > cut, iterate.r, 0))


def _light_scales(iterate: Iterate, lane: int) -> Array:
    """The reciprocal lengths of the columns, with each row weighted by its residual."""

    def work_out() -> Array:
        A, weights = iterate.A, abs(_column(iterate.r, lane))
        weights *= math.sqrt(A.all_rows) / (iterate.residuals[lane] or 1.0)
        scales = A.column_squares(weights) ** -0.5
        return np.fmin(np.maximum(scales, A.columns.scales), A.columns.light_scales)

    return iterate.noted((_light_scales, lane), work_out)


def _is_short(iterate: Iterate, bound: Lanes) -> Lanes:
    """Whether ``|A| |x|`` is within the bound, at least in the rows that hold the residual."""
    is_short = unit_length(iterate) <= bound
    if every(is_short) or not some(is_unsettled := negated(is_short) & (bound >= 0)):
        return is_short
    lengths = np.array(unit_length(iterate), ndmin=1)
    for lane in np.flatnonzero(is_unsettled).tolist():
        scales = _light_scales(iterate, lane)
        lengths[lane] = norm(_column(iterate.x, lane) / np.where(scales > 0, scales, np.inf))
    return per_lane(lengths) <= bound


def _column(values: Array, lane: int) -> Array:
    return values if values.ndim == 1 else values[:, lane].copy()

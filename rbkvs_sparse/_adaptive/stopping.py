"""The stopping test. `certify` is the one function that grants success.

With ``r = b - A x`` recomputed from ``x``, and ``D`` the lengths of the columns, an iterate is

- *converged* if ``‖r‖`` meets the tolerance;
- a *least-squares solution* if ``‖D⁻¹Aᴴr‖ ≤ 5e-11·‖r‖``, or if its estimated misfit meets the
  caller's tolerance for that and the gradient agrees.

Measuring by ``D`` makes the test the same in any units of ``x``. Two more conditions guard the
second verdict. Heavy rows make a column long, and would hide the gradient of the light rows, so it
is also measured against the rows that hold the residual. And a residual that may be nothing but
rounding proves nothing.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import SINGLE_EPS, norm, norms, times_each
from .._krylov.iteration import Iterate
from .._linear import costs
from .._linear.map import LinearMap
from .._result import Reason

# A consistent system has ‖D⁻¹Aᴴr‖ ≥ ‖r‖ / cond(A), so below condition 1e10 it cannot pass a
# least-squares test at this ratio.
LEAST_SQUARES_RATIO = 5e-11
# The gradient bounds the error only through cond(A)², so a small rtol aims this much lower still,
# down to a ratio that rounding usually allows.
TIGHTER, TIGHTEST = 0.01, 1e-12
# Where a product costs less than this, the digits down to rounding are nearly free, and are taken.
TRIFLING_PRODUCT = 12 * costs.CALL
# Noise has a share of only 1/√m along a small singular vector. Where it costs just a few passes,
# the aim is lower by as much, down to this ratio.
FINEST = 1e-13
# Where x shows the system to be ill-conditioned, or a factor tells the misfit, the aim is a misfit
# of about this share of the data.
SHARP = 3e-8
# No ratio is asked for that is below this many roundings of a product, or of the entries.
ATTAINABLE, ENTRY_ROUNDINGS = 16, 4
# A residual within this many times the usual rounding error may be nothing but rounding.
NOISE = 1000
# The share of x - x0 that rounding may have put in the null space. The estimate of that is a bound,
# and the truth is a fifth of it at most.
DRIFT = 1e-6
# Near the rounding error, the truth is consulted each time the estimate falls by this factor.
NEAR_FLOOR = 0.01
# The gradient on unit columns is seldom more than this many times the misfit.
GRADIENT_OF_MISFIT = 2.0
# Against the rows that hold the residual, the gradient may be this many times larger, but not
# beyond the second figure as a share of the residual.
LIGHT_SLACK, LIGHT_LIMIT = 1e3, 1e-2
# Damping beyond this many times the norm of A no longer loosens the test. The gradient at the
# start is the same whatever the damping, so it would otherwise pass there.
OVERWHELMING = 100.0


class Tolerances(NamedTuple):
    residuals: list[float]
    """On ``‖r‖``, for each right-hand side."""
    misfits: list[float]
    """On ``‖A(x - x*)‖``, for each right-hand side. A negative one is never met."""
    rtol: float
    leeway: float = 0.0
    """A gradient below this many times the tolerance on ``‖r‖`` passes too."""
    is_single: bool = False
    """Whether ``A`` and ``b`` came in single precision."""


@lru_cache(maxsize=16)
def _levels(
    m: int, n: int, least_norm: float, undamped: float, eps: float, entry_eps: float, rtol: float
) -> tuple[float, float, float, float, float]:
    """The typical length of a column, and four gradient ratios: what rounding allows, the test for
    exact entries, the test for these, and the aim. Many short solves ask for the same."""
    crowding = math.sqrt(max(n / max(m, 1), 1.0))  # Each column adds its own rounding.
    attainable = ATTAINABLE * eps * crowding
    exact = max(LEAST_SQUARES_RATIO, attainable)
    promised = max(exact, ENTRY_ROUNDINGS * entry_eps * crowding)
    aim = min(rtol, max(TIGHTER * rtol, TIGHTEST), LEAST_SQUARES_RATIO)
    return min(least_norm, OVERWHELMING * undamped) or 1.0, attainable, exact, promised, aim


class StoppingTest:
    """Measures iterates of ``A x = b``. Each right-hand side of a panel is a *lane*.

    The lengths of the columns cost a pass, and most consistent systems never need them. Until
    they do, every column is taken to have the typical length.
    """

    carries = False
    """Whether new residuals are updated from old ones. See `start_carrying`."""
    is_quick = False
    """Whether a few more passes would give several more digits."""

    def __init__(
        self, A: LinearMap, b: Array, b_norms: list[float], x0: Array | None, tolerances: Tolerances
    ) -> None:
        self._A, self._b, self._b_norms, self.tolerances = A, b, b_norms, tolerances
        self._lengths: Array | None = None
        self._scales: Array | None = None
        self._typical, self._attainable, self._exact, self._promised, self._aim = _levels(
            A.all_rows,
            A.shape[1],
            A.least_norm,
            A.undamped_norm,
            A.eps,
            A.entry_eps,
            tolerances.rtol,
        )
        self.takes_every_digit = A.cost < TRIFLING_PRODUCT
        """They reveal small singular values. A factor that sees those ends this, and so does a
        guarded one that was chosen for its speed, since it is too rough for the last digits."""
        self.has_start = x0 is not None
        if x0 is None:
            self.start = Iterate(A, np.zeros((A.shape[1], *b.shape[1:]), b.dtype), b, b_norms)
        else:
            self.start = self.measure(x0)

    @property
    def is_imprecise(self) -> bool:
        """Whether going on past the promise may mean solving for the rounding of the entries."""
        return self._promised > self._exact

    def measure(self, x: Array) -> Iterate:
        return Iterate(self._A, x, self._A.residual(self._b, x))

    def step(self, start: Iterate, dx: Array) -> Iterate:
        """The iterate ``x + dx``. It takes over `dx`."""
        x = dx if start is self.start and not self.has_start else start.x + dx
        r = self._A.residual(start.r, dx) if self.carries else self._A.residual(self._b, x)
        following = Iterate(self._A, x, r)
        following.is_carried, following.drift = self.carries, start.drift
        return following

    def start_carrying(self, iterate: Iterate, lanes: list[int]) -> bool:
        """Go on with ``r - A dx``, if the rounding of ``b - A x`` is all that the gradient shows.

        Its rounding is far smaller, so it can pass the test. It is the residual of the same ``x``
        for a ``b`` that differs by rounding, and `certify` checks that.
        """
        if self.carries:
            return False
        self.measure_columns()
        self.carries = any(
            self.gradients(iterate)[lane] <= NOISE * self.floor(iterate, lane)
            and not self.is_noise(iterate, lane)
            for lane in lanes
        )
        return self.carries

    def recomputed(self, iterate: Iterate) -> Iterate:
        return (
            iterate.noted("true", lambda: self.measure(iterate.x))
            if iterate.is_carried
            else iterate
        )

    def measure_columns(self) -> None:
        if self._lengths is None:
            columns, cap = self._A.columns, OVERWHELMING * self._A.undamped_norm
            self._lengths, self._scales = columns.lengths, columns.scales
            if columns.longest > cap:
                self._scales = np.where(columns.lengths > cap, 1 / cap, columns.scales)

    def gradients(self, iterate: Iterate) -> list[float]:
        """``‖D⁻¹Aᴴr‖`` for each lane."""
        if self._scales is None:
            return [size / self._typical for size in self._raw_gradients(iterate)]
        return iterate.noted("unit", lambda: norms(times_each(self._scales, iterate.gradient)))

    def floor(self, iterate: Iterate, lane: int) -> float:
        """The usual rounding error in the residual."""
        return self._A.eps * (self._b_norms[lane] + self._sizes(iterate)[lane])

    def is_steep(self, iterate: Iterate, lane: int) -> bool:
        """Whether the gradient is too large for any verdict, which is quick to see."""
        tolerances = self.tolerances
        slack = max(
            self._promised * iterate.residuals[lane], GRADIENT_OF_MISFIT * tolerances.misfits[lane]
        )
        is_unit = self._scales is not None or tolerances.misfits[lane] <= 0
        return is_unit and not tolerances.leeway and self.gradients(iterate)[lane] > slack

    def is_noise(self, iterate: Iterate, lane: int) -> bool:
        """Whether rounding alone could account for the residual."""
        eps, residual = self._A.eps, iterate.residuals[lane]
        # An imprecise operator's `eps` is measured, so it needs no allowance for long sums.
        allowance: float = NOISE if eps < LEAST_SQUARES_RATIO else ATTAINABLE
        allowance = max(allowance, self.tolerances.is_single * SINGLE_EPS / eps)
        if not residual <= allowance * self.floor(iterate, lane):
            return False
        return residual <= allowance * eps * (self._b_norms[lane] + self._light_size(iterate, lane))

    def is_trusted(self, iterate: Iterate, lane: int, eps: float | None = None) -> bool:
        """Whether ``x`` is small enough for ``A x`` to keep a third of its digits."""
        bound = (eps or self._A.eps) ** (-2 / 3)
        bound *= max(self._b_norms[lane], self._sizes(self.start)[lane])
        return self._sizes(iterate)[lane] <= bound or self._light_size(iterate, lane) <= bound

    def is_hopeless(self, iterate: Iterate, lane: int, by_factor: bool) -> bool:
        """Whether no other preconditioner is worth trying. Unless the iterate was found
        `by_factor`, one may still reach a tolerance that is well above the rounding error."""
        if not by_factor and self.tolerances.residuals[lane] > ATTAINABLE * self.floor(
            iterate, lane
        ):
            return False
        return self.is_noise(iterate, lane) and self.is_trusted(iterate, lane)

    def has_drifted(self, iterate: Iterate) -> bool:
        """Whether rounding may have put too much of the way from the start in the null space.

        In even units that is excused if the residual meets its tolerance. The matrix is then so
        nearly singular that the tolerance leaves ``x`` far more uncertain.
        """
        if iterate.drift is None:
            return False
        way = norms(iterate.x - self.start.x if self.has_start else iterate.x)
        for lane, drift in enumerate(iterate.drift):
            if drift > DRIFT * way[lane] and (
                iterate.residuals[lane] > self.tolerances.residuals[lane] or self._A.has_mixed_units
            ):
                return True
        return False

    def is_made_of_rounding(self, new: Iterate, old: Iterate, lane: int) -> bool:
        """Whether the step between them is one that ``A`` hardly sees above its rounding."""
        if not self.is_imprecise:
            return False
        self.measure_columns()
        image = self._A.data_norms(new.r - old.r)[lane]
        size = norms(times_each(self._lengths, new.x - old.x))[lane]
        return image < ENTRY_ROUNDINGS * self._promised * size

    def refutes(self, new: Iterate, old: Iterate, lane: int) -> bool:
        """Whether the new residual is so much smaller that the old one was not the least."""
        if self.is_imprecise:  # Whatever it gained may have come from the rounding of the entries.
            return False
        gain = (1 - SHARP**1.5) * old.residuals[lane] - new.residuals[lane]
        return gain > 0 and gain > ATTAINABLE * (self.floor(new, lane) + self.floor(old, lane))

    def better(self, new: Iterate, old: Iterate, factor: float = 1.0) -> Iterate:
        """`new` where its residual is within `factor` of the old one, and `old` elsewhere."""
        if new is old:
            return old
        keep = [self._is_better(new, old, lane, factor) for lane in range(len(old.residuals))]
        return merged(new, old, keep)

    def residual_shortfall(self, iterate: Iterate, lane: int) -> float:
        """The factor by which the residual should fall before the next verdict."""
        residual, tolerances = iterate.residuals[lane] or math.inf, self.tolerances
        near = min(self.floor(iterate, lane) / residual, NEAR_FLOOR)
        return max(tolerances.residuals[lane] / residual, tolerances.misfits[lane] / residual, near)

    def gradient_shortfall(self, iterate: Iterate, lane: int, promise: bool) -> float:
        """The same for the gradient, to keep the `promise` or else to reach the aim."""
        gradient, residual = self.gradients(iterate)[lane] or math.inf, iterate.residuals[lane]
        shortfall = self._shortfall(iterate, lane, self._ratio(iterate, lane, promise) * residual)
        if not promise and iterate.doubts and iterate.doubts[lane]:
            sharp = SHARP * residual + ATTAINABLE * self.floor(iterate, lane)
            shortfall = min(shortfall, sharp / iterate.doubts[lane])
        if self.tolerances.leeway:
            raw = self._raw_gradients(iterate)[lane] or math.inf
            shortfall = max(
                shortfall, self.tolerances.leeway * self.tolerances.residuals[lane] / raw
            )
        if self.carries:
            return shortfall
        return max(shortfall, min(self.floor(iterate, lane) / gradient, NEAR_FLOOR))

    def misfit_shortfall(self, iterate: Iterate, lane: int) -> float:
        """The same for the misfit. Once its estimate passes, the gradient must agree."""
        tolerance = self.tolerances.misfits[lane]
        if tolerance <= 0 or iterate.misfits is None:
            return 0.0
        if not iterate.misfits[lane] <= tolerance:
            return tolerance / iterate.misfits[lane]
        self.measure_columns()
        agreement = self._shortfall(iterate, lane, GRADIENT_OF_MISFIT * tolerance)
        return min(tolerance / (iterate.misfits[lane] or tolerance), agreement)

    def is_sound(self, iterate: Iterate, lane: int) -> bool:
        """Whether a small gradient there means something."""
        slack = self._exact * iterate.residuals[lane]
        is_exact = not self.is_imprecise or self.gradients(iterate)[lane] <= slack
        if not self.is_trusted(iterate, lane, self._A.eps if is_exact else self._A.precision):
            return False
        if iterate.is_carried:
            drift = self._A.data_norms(self.recomputed(iterate).r - iterate.r)[lane]
            if not drift <= NOISE * self.floor(iterate, lane):
                return False
        return not self.is_noise(iterate, lane)

    def _ratio(self, iterate: Iterate, lane: int, promise: bool) -> float:
        if promise:
            return self._promised
        size = self._sizes(iterate)[lane]
        sharp = SHARP * self._b_norms[lane] / size if size and self._b_norms[lane] else math.inf
        aim = 0.0 if self.takes_every_digit else min(self._aim, sharp)
        if self.is_quick and iterate.residuals[lane]:
            rounding = ATTAINABLE * self.floor(iterate, lane) / iterate.residuals[lane]
            aim = min(aim, max(LEAST_SQUARES_RATIO / math.sqrt(self._A.all_rows), FINEST, rounding))
        return max(aim, self._attainable)

    def _shortfall(self, iterate: Iterate, lane: int, slack: float) -> float:
        """`slack` over the gradient, or over that of the light rows if that is worse."""
        if not (gradient := self.gradients(iterate)[lane]):
            return math.inf
        if not gradient <= slack or self._scales is None:
            return slack / gradient if gradient < math.inf else 0.0
        residual = iterate.residuals[lane]
        allowed = max(slack, min(LIGHT_SLACK * slack, LIGHT_LIMIT * residual))
        allowed = max(allowed, LIGHT_SLACK * min(self._promised, LEAST_SQUARES_RATIO) * residual)
        # No row is lighter than a column's lightest entry, and that bound usually settles it.
        light = norm(_lane(iterate.gradient, lane) * self._A.columns.light_scales)
        if light > allowed / 4:
            light = self._light_gradient(iterate, lane)
        if light > allowed:
            light = min(light, self._light_gradient(self._trimmed(iterate), lane))
        return min(slack / gradient, allowed / light if light else math.inf)

    def _light_gradient(self, iterate: Iterate, lane: int) -> float:
        """The gradient, measured against the rows that hold the residual."""
        scales = self._light_scales(iterate, lane)
        light = norm(_lane(iterate.gradient, lane) * scales)
        if not iterate.doubts:
            return light
        # A factor sees through heavy rows, as far as its shift allows.
        heaviness = float(np.max(scales * self._A.columns.lengths))
        return min(light, iterate.doubts[lane] * max(iterate.blur * heaviness, 1.0))

    def _trimmed(self, iterate: Iterate) -> Iterate:
        """The iterate without the negligible entries of its residual.

        A heavy row that ``x`` fits exactly is left with rounding, which its weight turns into a
        large gradient. Dropping such entries changes the misfit by no more than their norm.
        """
        cut = LEAST_SQUARES_RATIO / math.sqrt(self._A.all_rows) * np.array(iterate.residuals)
        return iterate.noted(
            "trimmed", lambda: iterate.with_residual(np.where(abs(iterate.r) > cut, iterate.r, 0))
        )

    def _light_scales(self, iterate: Iterate, lane: int) -> Array:
        """The reciprocal lengths of the columns, with each row weighted by its residual."""

        def work_out() -> Array:
            A, weights = self._A, abs(_lane(iterate.r, lane))
            with np.errstate(all="ignore"):
                weights *= math.sqrt(A.all_rows) / (iterate.residuals[lane] or 1.0)
                scales = A.column_squares(weights) ** -0.5
            return np.fmin(np.maximum(scales, A.columns.scales), A.columns.light_scales)

        return iterate.noted(("light", lane), work_out)

    def _light_size(self, iterate: Iterate, lane: int) -> float:
        self.measure_columns()
        scales = self._light_scales(iterate, lane)
        return norm(_lane(iterate.x, lane) / np.where(scales > 0, scales, np.inf))

    def _sizes(self, iterate: Iterate) -> list[float]:
        """``‖D x‖`` for each lane, which is about the norm of ``|A| |x|``."""
        if iterate is self.start and not self.has_start:
            return [0.0] * len(self._b_norms)
        if self._lengths is None:
            return iterate.noted("length", lambda: [self._typical * v for v in norms(iterate.x)])
        return iterate.noted("size", lambda: norms(times_each(self._lengths, iterate.x)))

    def _raw_gradients(self, iterate: Iterate) -> list[float]:
        return iterate.noted("raw", lambda: norms(iterate.gradient))

    def _is_better(self, new: Iterate, old: Iterate, lane: int, factor: float) -> bool:
        residual, before = new.residuals[lane], factor * old.residuals[lane]
        if self.is_made_of_rounding(new, old, lane):
            return False
        if residual <= before / 2:
            return True
        # Near a least-squares solution the residual is flat, and the later iterate is nearer,
        # unless it has grown so far that its own rounding outweighs what it gained.
        floor = self.floor(old, lane)
        tie = floor if before <= NOISE * floor else ATTAINABLE * floor
        return residual + self.floor(new, lane) <= before + factor * (tie + floor)


def certify(
    test: StoppingTest, iterate: Iterate, lane: int, margin: float = 1.0, thorough: bool = True
) -> Reason | None:
    """Why the iterate is an answer in this lane, or None if that is not proven.

    A `margin` below 1 makes the tolerances that much stricter. Only a `thorough` verdict pays for
    the gradient.
    """
    residual, tolerances = iterate.residuals[lane], test.tolerances
    if not residual < math.inf:
        return None
    if residual <= margin * max(tolerances.residuals[lane], tolerances.misfits[lane]):
        residual = test.recomputed(iterate).residuals[lane]
        if residual <= margin * tolerances.residuals[lane]:
            return Reason.CONVERGED
        if residual <= margin * tolerances.misfits[lane]:  # The misfit is never the larger.
            return Reason.LEAST_SQUARES
    if not thorough or test.is_steep(iterate, lane):
        return None

    def passes() -> bool:
        shortfall = test.gradient_shortfall(iterate, lane, promise=True)
        return margin * max(shortfall, test.misfit_shortfall(iterate, lane)) >= 1.0

    if passes():
        test.measure_columns()
        if passes() and test.is_sound(iterate, lane):
            return Reason.LEAST_SQUARES
    return None


def merged(new: Iterate, old: Iterate, keep: list[bool]) -> Iterate:
    """The lanes of `new` that are to be kept, and the others of `old`."""
    if all(keep) or not any(keep):
        return new if keep[0] else old
    x, r = np.where(keep, new.x, old.x), np.where(keep, new.r, old.r)
    both = Iterate(new.A, x, r, np.where(keep, new.residuals, old.residuals).tolist())
    both.is_carried = new.is_carried or old.is_carried
    if new.misfits or old.misfits:
        both.misfits = np.where(keep, new.misfits or math.inf, old.misfits or math.inf).tolist()
    if new.drift or old.drift:
        both.drift = np.where(keep, new.drift or 0.0, old.drift or 0.0).tolist()
    return both


def _lane(values: Array, lane: int) -> Array:
    return values if values.ndim == 1 else values[:, lane].copy()

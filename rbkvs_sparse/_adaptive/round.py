"""One round of work on ``A dx = r``: a single step with a factor, or an unbroken run of LSQR."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._kernels.compile import Array
from .._krylov.iteration import (
    Iterate,
    Lanes,
    Misfit,
    as_list,
    at,
    every,
    larger,
    per_lane,
    smaller,
    where,
)
from .._krylov.preconditioners.base import STEP_GAIN, Form, Preconditioner
from .._krylov.watched import WatchedRun
from .._linear import costs
from .certify import Distance, distance
from .forecast import Outlook
from .goal import promised_ratio
from .record import Record

# A run is first looked at after this many passes, so that a rate can be seen.
FIRST_LOOK = 6
# It also waits for this much work, which pays for the look.
LOOK_WORK = 80 * costs.CALL
# Each look comes this many times later than the last. Closer ones react sooner and cost more.
LOOK_GROWTH = 1.6
# A look recomputes the residual from this age on.
LONG_RUN = 60
# A consistent system is given up if its residual does not halve between looks after this age.
STALL_AGE = 1000
# Below this gradient ratio a left preconditioner takes the system for inconsistent. A false alarm
# costs a detour, and a late one costs passes.
SUSPICION = 1e-6
# After a round without progress, the next gains at least this factor before it is judged.
RETRY_GAIN = 100.0


class Round(ABC):
    """It starts from the best iterate."""

    is_due = True
    """Whether its iterate should now be verified."""

    def __init__(self, preconditioner: Preconditioner, record: Record) -> None:
        self._preconditioner, self._record, self._start = preconditioner, record, record.best
        self._goal = record.goal
        # A left preconditioner takes the system for consistent, and so needs no gradient.
        self._has_gradient = preconditioner.form is not Form.LEFT

    @abstractmethod
    def advance(self, passes: int) -> Array:
        """Do up to so many passes. Returns a residual norm for each."""

    def x(self) -> Array:
        return self._start.x + self._preconditioner.move(self._start, self._y())[0]

    def propose(self, with_gradient: bool) -> tuple[Iterate, Distance]:
        """Its iterate, and how far that is from the goal."""
        with_gradient &= self._has_gradient
        goal, preconditioner, start, y = self._goal, self._preconditioner, self._start, self._y()
        dx, drift = preconditioner.move(start, y)
        iterate = goal.moved(start, dx.copy() if dx is y else dx, drift + self._drift())
        if with_gradient and not every(iterate.size <= goal.tolerances.residual_aim):
            iterate = iterate.knowing(preconditioner.misfit(iterate) or self._misfit())
        return iterate, distance(goal, iterate, with_gradient)

    def outlook(self) -> Outlook | None:
        """A forecast, if it is time for a look."""
        return None

    def goes_on(self, iterate: Iterate, found: Distance, has_gained: bool) -> bool:
        """After a verification: aim anew if the round is worth continuing, and say whether."""
        return False

    def was_slow_step(self, found: Distance) -> bool:
        return False

    def would_repeat(self) -> bool:
        """Whether a retry would start from the same iterate, and ask for no more."""
        return False

    @abstractmethod
    def _y(self) -> Array:
        """The solution so far of the preconditioned problem, which nobody may write to."""

    @abstractmethod
    def _drift(self) -> Lanes:
        """How far rounding may have taken the step out of the row space."""

    def _misfit(self) -> Misfit:
        return Misfit()


class Step(Round):
    """``y = Kᴴg``, which solves the problem if ``K`` is a projection. It costs half a pass."""

    def __init__(self, preconditioner: Preconditioner, record: Record) -> None:
        super().__init__(preconditioner, record)
        self._before = record.distance

    def advance(self, passes: int) -> Array:
        return np.array([self._start.size])

    def was_slow_step(self, found: Distance) -> bool:
        before = self._before
        is_quick = (STEP_GAIN * found.residual < before.residual) | self._record.is_closed
        is_quick = is_quick | (STEP_GAIN * found.flatness < before.flatness)
        return not (self._preconditioner.is_exact or every(is_quick))

    def _y(self) -> Array:
        return self._preconditioner.gradient(self._start)

    def _drift(self) -> Lanes:
        return self._preconditioner.step_drift(self._start)


class Krylov(Round):
    """A run of LSQR. Its goals come from the ratio of its estimates to the last verified truth."""

    def __init__(
        self, preconditioner: Preconditioner, record: Record, earlier: int, is_retry: bool
    ) -> None:
        super().__init__(preconditioner, record)
        goal, start, found = self._goal, self._start, record.distance
        self._lsqr = WatchedRun(preconditioner, start, earlier)
        self._look = max(FIRST_LOOK, int(LOOK_WORK / preconditioner.cost))
        if start is not goal.start or goal.x0 is not None:
            found = distance(goal, start, self._has_gradient)
            if every(found.gradient**2 * goal.aimed_ratio < 1) and not preconditioner.is_direct:
                # Only the last digits remain, and a short run can go down to a product's rounding.
                self._lsqr.run.deepen(preconditioner.A.eps)
        self._is_far = every(
            record.is_closed | (found.residual > RETRY_GAIN) & (found.least > RETRY_GAIN)
        )
        self._aim(start, found, RETRY_GAIN if is_retry else 1.0)

    def advance(self, passes: int) -> Array:
        lsqr, is_direct = self._lsqr, self._preconditioner.is_direct
        if lsqr.age == self._look:
            self._look = math.ceil(LOOK_GROWTH * self._look)
        residuals = lsqr.advance(1 if is_direct else min(passes, self._look - lsqr.age))
        tells_residual = self._preconditioner.form.minimises_residual
        is_doubtful = lsqr.age == self._look and (lsqr.age >= LONG_RUN or not tells_residual)
        self.is_due = lsqr.has_arrived or is_direct or is_doubtful
        return residuals if tells_residual else residuals * self._units

    def outlook(self) -> Outlook | None:
        lsqr = self._lsqr
        if lsqr.age != self._look or lsqr.has_arrived:
            return None
        lanes, beyond = self._open_lanes(), self._goal.tolerances.beyond
        remaining = max([lsqr.remaining(lane, beyond) for lane in lanes])
        return Outlook(lsqr.age, remaining, all(map(lsqr.is_converging, lanes)), lsqr.norm)

    def goes_on(self, iterate: Iterate, found: Distance, has_gained: bool) -> bool:
        lsqr = self._lsqr
        if lsqr.has_arrived:
            goes_on = has_gained and not any(map(lsqr.run.is_exhausted, self._open_lanes()))
        elif self._goal.is_consistent and lsqr.age == self._look >= STALL_AGE:
            goes_on = has_gained
        else:
            goes_on = every(self._record.is_closed | (iterate.size < self._ceiling(iterate)))
        if goes_on:  # An estimate that has proved too hopeful is asked for a clear gain.
            self._aim(iterate, found, 2.5 if lsqr.has_arrived else 1.0)
        return goes_on

    def would_repeat(self) -> bool:
        return self._is_far and self._record.best is self._start

    def _ceiling(self, iterate: Iterate) -> Lanes:
        """A residual above this shows that rounding has taken over. It could rise without end."""
        preconditioner, best = self._preconditioner, self._record.best
        if preconditioner.form.minimises_residual:
            return math.inf if iterate is best else best.size + self._goal.slack(best)
        is_overdue = preconditioner.is_direct and self._lsqr.age > 2
        return 2 * self._goal.start.size if is_overdue else math.inf

    def _aim(self, iterate: Iterate, found: Distance, least_gain: float) -> None:
        """Ask each estimate to fall by the factor that its true counterpart must."""
        goal, lsqr, form = self._goal, self._lsqr, self._preconditioner.form
        (residuals, ratios), (height, flatness) = lsqr.run.estimates(), self._stage(iterate, found)
        if not form.minimises_residual:
            self._units = iterate.size / per_lane([each or 1.0 for each in residuals])
        for lane, residual in enumerate(residuals):
            fall = max(at(height, lane), least_gain)
            flatten = max(1.1 * at(flatness, lane), least_gain)
            fit = max(at(found.misfit, lane), 2)
            if at(self._record.is_closed, lane):
                lsqr.run.halt(lane)
            elif form is Form.LEFT:
                lsqr.aim(lane, residual / (1.1 * fall), 0.0 if goal.is_consistent else SUSPICION)
            elif form is Form.NORMAL:
                lsqr.aim(lane, residual / min(fall, flatten, fit))
            else:
                # If the estimate of the misfit has passed, it is the gradient that disagrees.
                tolerance, estimate = (
                    at(goal.tolerances.misfit, lane),
                    at(iterate.misfit.size, lane),
                )
                misfit = estimate / fit if estimate <= tolerance else tolerance
                lsqr.aim(lane, residual / fall, ratios[lane] / flatten, misfit)

    def _stage(self, iterate: Iterate, found: Distance) -> tuple[Lanes, Lanes]:
        """The factors by which the residual and the gradient are to fall before the next check."""
        goal, height, flatness = self._goal, found.residual, found.flatness
        if goal.A.is_rounded:  # A pass too many could land among the noise, so it goes in stages.
            to_promise = flatness * goal.aimed_ratio / promised_ratio(goal.A)
            flatness = where(to_promise > 1, np.sqrt(to_promise) + 2, flatness)
            to_promise = iterate.size / goal.tolerances.residual
            height = where(to_promise > 1, np.fmin(height, to_promise), height)
        # Near the rounding error of b, the truth is consulted every two digits.
        resolved = iterate.size / (goal.A.eps * larger(goal.b_norm, goal.start.size))
        return smaller(height, larger(resolved, np.float64(RETRY_GAIN))), flatness

    def _open_lanes(self) -> list[int]:
        return [lane for lane, closed in enumerate(as_list(self._record.is_closed)) if not closed]

    def _misfit(self) -> Misfit:
        return self._lsqr.misfit()

    def _y(self) -> Array:
        return self._lsqr.y

    def _drift(self) -> Lanes:
        return self._preconditioner.drift(self._lsqr.run)

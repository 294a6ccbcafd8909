"""One round of work on ``A dx = r``: a single step with a factor, or an unbroken run of LSQR."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._kernels.compile import Array
from .._krylov.iteration import Iterate, Lanes, Misfit, as_list, at, every, larger, per_lane, where
from .._krylov.lsqr import DROP_GOAL, RATIO_GOAL, RESIDUAL_GOAL, SPECTRAL, new_log
from .._krylov.preconditioners.base import Form, Preconditioner
from .._linear import costs
from .certify import Distance, aimed_ratio, distance, promised_ratio
from .forecast import Outlook, passes_to_fall
from .misfit import estimate_misfit
from .record import Record

# Single steps with a factor go on while each divides the error by this much.
STEP_GAIN = 300.0
# A run is first looked at after this many passes, so that a rate can be seen.
FIRST_LOOK = 6
# It also waits for this much work, which pays for the look.
LOOK_WORK = 80 * costs.CALL
# Each look comes this many times later than the last. Closer ones react sooner and cost more.
LOOK_GROWTH = 1.6
# A look recomputes the residual from this age on. So does every pass this near the limit, if the
# preconditioner may raise the residual.
LONG_RUN = 60
# A consistent system is given up if its residual does not halve between looks after this age.
STALL_AGE = 1000
# Below this gradient ratio a left preconditioner takes the system for inconsistent. A false alarm
# costs a detour, and a late one costs passes.
SUSPICION = 1e-6
# After a round without progress, the next gains at least this factor before it is judged.
RETRY_GAIN = 100.0
# The misfit is first estimated at a drop of this many times its goal. A quick run is there by then.
FIRST_DROP = 4.0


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
    def advance(self, passes: int, left: int) -> Array:
        """Do up to so many of the passes that are `left`. Returns a residual norm for each."""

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

    def advance(self, passes: int, left: int) -> Array:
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

    def __init__(self, preconditioner: Preconditioner, record: Record, is_retry: bool) -> None:
        super().__init__(preconditioner, record)
        goal, start, found = self._goal, self._start, record.distance
        self._run = preconditioner.begin(start)
        self._first = self._run.estimates()[0]
        self._age, self._has_arrived = 0, False
        self._look = max(FIRST_LOOK, int(LOOK_WORK / preconditioner.cost))
        self._logs: list[Array] = []
        self._misfit_goals = [0.0] * len(self._first)
        if start is not goal.start or goal.x0 is not None:
            found = distance(goal, start, self._has_gradient)
            if every(found.gradient**2 * aimed_ratio(goal) < 1) and not preconditioner.is_direct:
                # Only the last digits remain, and a short run can go down to a product's rounding.
                self._run.deepen(preconditioner.A.eps)
        self._aim(start, found, RETRY_GAIN if is_retry else 1.0)

    def advance(self, passes: int, left: int) -> Array:
        preconditioner = self._preconditioner
        if self._age == self._look:
            self._look = math.ceil(LOOK_GROWTH * self._look)
        unwatched = math.inf if preconditioner.is_monotone else left - LONG_RUN
        is_watched = preconditioner.is_direct or unwatched <= 0
        stride = 1 if is_watched else min(1 + costs.INTERRUPT_WORK / preconditioner.cost, unwatched)
        log = new_log(int(min(passes, self._look - self._age, stride)), self._start.x)
        done, has_arrived = preconditioner.advance(self._run, log)
        self._age += done
        self._logs.append(log[: 2 * done])
        self._has_arrived = has_arrived and self._has_fitted()
        tells_residual = preconditioner.form.minimises_residual
        is_doubtful = self._age == self._look and (self._age >= LONG_RUN or not tells_residual)
        self.is_due = self._has_arrived or is_watched or is_doubtful
        return log[: 2 * done : 2] if tells_residual else log[: 2 * done : 2] * self._units

    def outlook(self) -> Outlook | None:
        if self._age != self._look or self._has_arrived:
            return None
        log, table, remaining, is_converging = self._log(), self._run.table, 0.0, True
        beyond = self._goal.tolerances.beyond
        for lane in self._open_lanes():
            residuals, drops = log[::2, lane], log[1::2, lane]
            residual, ratio, drop, *_, residual_goal, ratio_goal = table[
                : RATIO_GOAL + 1, lane
            ].tolist()
            to_converge = passes_to_fall(
                residuals, residual_goal / (beyond * residual or 1.0), False
            )
            # The misfit is some times larger than a single drop.
            flat = max(ratio_goal / (ratio or 1.0), self._misfit_goals[lane] / (4 * drop or 1.0))
            remaining = max(remaining, min(to_converge, passes_to_fall(drops, flat, True)))
            is_converging &= residual < min(
                self._first[lane] / 10, 0.97 * residuals[self._age // 2]
            )
        return Outlook(
            self._age, remaining, is_converging, math.sqrt(max(table[SPECTRAL].tolist()))
        )

    def goes_on(self, iterate: Iterate, found: Distance, has_gained: bool) -> bool:
        preconditioner = self._preconditioner
        if self._has_arrived:
            # With a guarded factor the residual is erratic, and the run is short in any case.
            is_erratic = preconditioner.is_direct and not preconditioner.is_monotone
            goes_on = (has_gained or (is_erratic and self._has_gradient)) and not any(
                map(self._run.is_exhausted, self._open_lanes())
            )
        elif self._goal.is_consistent and self._age == self._look >= STALL_AGE:
            goes_on = has_gained
        else:  # Once rounding has taken over, the residual can rise without end.
            best, ceiling = self._record.best, math.inf
            if preconditioner.form.minimises_residual:
                ceiling = best.size + self._goal.slack(best) if iterate is not best else ceiling
            elif preconditioner.is_direct and self._age > 2:
                ceiling = 2 * self._goal.start.size
            goes_on = every(self._record.is_closed | (iterate.size < ceiling))
        if goes_on:  # An estimate that has proved too hopeful is asked for a clear gain.
            self._aim(iterate, found, 2.5 if self._has_arrived else 1.0)
        return goes_on

    def _aim(self, iterate: Iterate, found: Distance, least_gain: float) -> None:
        """Ask each estimate to fall by the factor that its true counterpart must."""
        goal, run, form = self._goal, self._run, self._preconditioner.form
        (residuals, ratios), height, flatness = run.estimates(), found.residual, found.flatness
        if not form.minimises_residual:
            self._units = iterate.size / per_lane([each or 1.0 for each in residuals])
        if goal.A.is_rounded:  # A pass too many could land among the noise, so it goes in stages.
            to_promise = flatness * aimed_ratio(goal) / promised_ratio(goal.A)
            flatness = where(to_promise > 1, np.sqrt(to_promise) + 2, flatness)
            to_promise = iterate.size / goal.tolerances.residual
            height = where(to_promise > 1, np.fmin(height, to_promise), height)
        # Near the rounding error of b, the truth is consulted every two digits.
        resolved = iterate.size / (goal.A.eps * larger(goal.b_norm, goal.start.size))
        for lane, residual in enumerate(residuals):
            if at(self._record.is_closed, lane):
                run.halt(lane)
                continue
            fall = max(min(at(height, lane), max(at(resolved, lane), RETRY_GAIN)), least_gain)
            flatten, fit = max(1.1 * at(flatness, lane), least_gain), max(at(found.misfit, lane), 2)
            if form is Form.LEFT:
                run.aim(lane, residual / (1.1 * fall), 0.0 if goal.is_consistent else SUSPICION)
            elif form is Form.NORMAL:
                run.aim(lane, residual / min(fall, flatten, fit), 0.0)
            else:
                # If the estimate of the misfit has passed, it is the gradient that disagrees.
                tolerance, estimate = (
                    at(goal.tolerances.misfit, lane),
                    at(iterate.misfit.size, lane),
                )
                self._misfit_goals[lane] = misfit = (
                    estimate / fit if estimate <= tolerance else tolerance
                )
                run.aim(lane, residual / fall, ratios[lane] / flatten, FIRST_DROP * misfit)

    def _has_fitted(self) -> bool:
        """A small drop pauses the run. Unless the misfit is small too, a smaller one is awaited."""
        if not any(self._misfit_goals):
            return True
        run, misfits, has_fitted = self._run, as_list(self._misfit().size), True
        residuals, ratios = run.estimates()
        for lane, goal in enumerate(self._misfit_goals):
            residual_goal, ratio_goal = run.table[RESIDUAL_GOAL : RATIO_GOAL + 1, lane]
            is_there = residuals[lane] <= residual_goal or ratios[lane] <= ratio_goal
            if not (is_there or run.is_exhausted(lane) or misfits[lane] <= goal):
                run.table[DROP_GOAL, lane] *= max(goal / misfits[lane], 0.1)
                has_fitted = False
        return has_fitted

    def _open_lanes(self) -> list[int]:
        return [
            lane for lane, is_closed in enumerate(as_list(self._record.is_closed)) if not is_closed
        ]

    def _log(self) -> Array:
        """A column for each lane, with the residual and the drop of each pass in turn."""
        if len(self._logs) > 1:
            self._logs = [np.concatenate(self._logs)]
        return self._logs[0].reshape(2 * self._age, -1)

    def _misfit(self) -> Misfit:
        if not any(self._misfit_goals):
            return Misfit()
        return Misfit(per_lane(estimate_misfit(self._log()[1::2])))

    def _y(self) -> Array:
        return self._preconditioner.A.team.whole(self._run.y)

    def _drift(self) -> Lanes:
        return self._preconditioner.drift(self._run)

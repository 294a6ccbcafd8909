"""A run of LSQR with its history, from which its misfit and its end are estimated.

The steps change ``A x`` in orthogonal directions, so the squared misfit ``‖A(x - x*)‖²`` of an
iterate is the sum of the squares of all later *drops* ``‖A dx‖``. For earlier iterates much of that
sum is known, and shows how many times their own drop it can be. The largest such factor, times the
latest drop, estimates what is still to come (Papež and Tichý, Numer. Algorithms 97, 2024).

Two things differ from their estimate. A single drop can be small by chance, so each is replaced by
``(Σ 1/drop²)^(-1/2)`` over all the steps up to it, which falls steadily. And no factor is ever
forgotten, since the small singular value that once held a run back may have a neighbour.
"""

import math

import numpy as np

from .._kernels.compile import Array, kernel
from .._kernels.loops import keep_loops_plain
from .._linear import costs
from .iteration import Iterate, Misfit, as_list, per_lane
from .lsqr import DROP_GOAL, RATIO_GOAL, SPECTRAL, new_log
from .preconditioners.base import Preconditioner

# The misfit is about this many times a single drop, so it is first estimated at such a drop.
DROPS = 4.0
# A fall beyond this factor in one step awaits the next, which often finds a new singular value.
STEEPEST = 10.0
# A run meets its small singular values late. Until its misfit has fallen by this factor, the
# estimate is raised by the root of what is missing. More is surer, and slows loose tolerances.
TRUSTED_FALL = 1e5


class WatchedRun:
    """On ``A dx = r``, for the residual of `start`, after an `earlier` run of so many passes with
    the same preconditioner."""

    def __init__(self, preconditioner: Preconditioner, start: Iterate, earlier: int = 0) -> None:
        # The first two steps show no rate, and a restart forgets the small singular values.
        self._blind_age = max(2, earlier // 2)
        self._preconditioner, self.run = preconditioner, preconditioner.begin(start)
        self._first = self.run.estimates()[0]
        self._misfit_goals = [0.0] * len(self._first)
        self._logs: list[Array] = []
        self.age = 0
        self.has_arrived = False
        """Whether the estimates of every lane have met a goal, or can fall no further."""

    @property
    def y(self) -> Array:
        return self._preconditioner.A.team.whole(self.run.y)

    @property
    def norm(self) -> float:
        """A lower bound on the 2-norm of the preconditioned matrix."""
        return math.sqrt(max(self.run.table[SPECTRAL].tolist()))

    def aim(self, lane: int, residual: float, ratio: float = 0.0, misfit: float = 0.0) -> None:
        """A lane arrives when any of these estimates is that small."""
        if misfit and self._preconditioner.overlooks_columns:
            misfit = 0.0
        self._misfit_goals[lane] = misfit
        self.run.aim(lane, residual, ratio, DROPS * misfit)

    def advance(self, passes: int) -> Array:
        """Do up to so many, and no more than Ctrl-C can wait for. Returns each residual norm."""
        stride = 1 + int(costs.INTERRUPT_WORK / self._preconditioner.cost)
        log = new_log(min(passes, stride), self.run.y)
        done, has_paused = self._preconditioner.advance(self.run, log)
        self.age += done
        self._logs.append(log[: 2 * done])
        self.has_arrived = has_paused and self._has_fitted()
        return log[: 2 * done : 2]

    def misfit(self) -> Misfit:
        """Unknown unless it is aimed at."""
        if not any(self._misfit_goals):
            return Misfit()
        misfits = np.full(len(self._first), np.inf)
        if self.age > self._blind_age:
            _estimate(np.ascontiguousarray(self._log()[1::2]), np.empty(self.age), misfits)
        return Misfit(per_lane(misfits))

    def remaining(self, lane: int, beyond: float) -> float:
        """The passes until it arrives, if the residual is to go `beyond` its goal by a factor."""
        log, scalars = self._log(), self.run.table[: RATIO_GOAL + 1, lane].tolist()
        residual, ratio, drop, *_, residual_goal, ratio_goal = scalars
        to_converge = residual_goal / (beyond * residual or 1.0)
        to_fit = max(ratio_goal / (ratio or 1.0), self._misfit_goals[lane] / (DROPS * drop or 1.0))
        return min(
            _passes_to_fall(log[::2, lane], to_converge, False),
            _passes_to_fall(log[1::2, lane], to_fit, True),
        )

    def is_converging(self, lane: int) -> bool:
        """Whether the residual falls as it would in a consistent system."""
        residuals = self._log()[::2, lane]
        return residuals[-1] < min(self._first[lane] / 10, 0.97 * residuals[self.age // 2])

    def _has_fitted(self) -> bool:
        """A small drop pauses the run. Unless the misfit is small too, a smaller one is awaited."""
        if not any(self._misfit_goals):
            return True
        run, misfits, has_fitted = self.run, as_list(self.misfit().size), True
        for lane, goal in enumerate(self._misfit_goals):
            residual, ratio, *_, residual_goal, ratio_goal = run.table[: RATIO_GOAL + 1, lane]
            is_there = residual <= residual_goal or ratio <= ratio_goal
            if not (is_there or run.is_exhausted(lane) or misfits[lane] <= goal):
                run.table[DROP_GOAL, lane] *= max(goal / misfits[lane], 0.1)
                has_fitted = False
        return has_fitted

    def _log(self) -> Array:
        """A column for each lane, with the residual and the drop of each pass in turn."""
        if len(self._logs) > 1:
            self._logs = [np.concatenate(self._logs)]
        return self._logs[0].reshape(2 * self.age, -1)


@kernel
def _estimate(drops: Array, inverses: Array, misfits: Array) -> None:
    keep_loops_plain()
    last = len(drops) - 1
    for lane in range(len(misfits)):
        if not drops[last, lane] > 0.0:  # A lane that has stopped moving tells nothing more.
            continue
        first, total, tail, factor = drops[0, lane], 0.0, 0.0, 0.0
        for k in range(last + 1):
            total += (first / drops[k, lane]) ** 2
            inverses[k] = total
        for k in range(last, 0, -1):
            tail += (drops[k, lane] / first) ** 2
            factor = max(factor, tail * inverses[k - 1])
        if total > STEEPEST**2 * inverses[last - 1]:
            total = inverses[last - 1]
        misfit = math.sqrt(factor / total)
        margin = math.sqrt(1 + TRUSTED_FALL * misfit / math.sqrt(1 + tail))
        misfits[lane] = margin * misfit * first


@kernel
def _passes_to_fall(values: Array, factor: float, may_pause: bool) -> float:
    """The passes in which these values, one from each pass, would fall by this factor.

    The first passes are the quickest, so the rate is that of the later ones. But if the values
    `may_pause`, as the drops do while a run meets small singular values, it is at least half that
    of the whole run, and no slower than a small power of the number of passes.
    """
    keep_loops_plain()
    if factor >= 1.0:
        return 0.0
    span, earlier, later, peak = len(values) // 3, 0.0, 0.0, 0.0
    for k in range(len(values) - span, len(values)):
        earlier, later = earlier + values[k - span] ** 2, later + values[k] ** 2
        peak = max(peak, values[k])
    fall = later / earlier if earlier else 1.0
    rate = -math.log(fall) / (2 * span) if 0.0 < fall < 1.0 else 0.0
    if may_pause:
        whole = math.log(max(values[0] / peak, 1.0)) if peak else 0.0
        rate = max(rate, max(whole / 2, 0.3) / len(values))
    return -math.log(factor) / rate if factor > 0.0 and rate else math.inf

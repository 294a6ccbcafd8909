"""One unbroken run of LSQR on ``A dx = r``, and what its estimates say about the truth."""

import math
from itertools import repeat
from typing import NamedTuple

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import EPS
from .._krylov.iteration import Iterate
from .._krylov.lsqr import DROP, DROP_GOAL, RATIO_GOAL, RESIDUAL_GOAL, SOURCE, SPECTRAL, new_log
from .._krylov.preconditioners.base import Form, Preconditioner
from .ledger import Ledger
from .misfit import estimate_misfit

# Below these gradient ratios a left preconditioner takes the system for inconsistent. A false
# alarm costs a detour, and a late one costs passes. Sweeps take the second figure for a tall
# system, the usual suspect, and for rounded entries, whose noise keeps the ratio above the first.
SUSPICION, EARLY_SUSPICION = 1e-7, 1e-5
# Aim a little past the goal, and further after a verdict that showed no progress.
AIM, AIM_AGAIN = 0.9, 0.5
# Among rounded entries, the goal is approached in stages down to this factor.
APPROACH = 0.3
# A second solve is not given up before this many passes.
STALL_PASSES = 1000
# The gradient ratio at which a system that is known to be consistent has only rounding left.
CONSISTENT_RATIO = 1e-11


class Outlook(NamedTuple):
    """What a review has seen."""

    age: int
    """Passes in this round."""
    remaining: float
    """Passes forecast."""
    fall: float
    """The residual, as a share of what it was at the last review."""
    share: float
    """The same, as a share of the first."""
    norm: float
    """A lower bound on the 2-norm of the preconditioned matrix."""


class Round:
    """It starts from `start`, but works on `target`, which may leave out the part of the residual
    that must remain. `drops` holds those of the earlier rounds, and gets this one's."""

    arrived = False
    """Whether the estimates have reached their goals."""
    age = 0

    def __init__(
        self,
        preconditioner: Preconditioner,
        ledger: Ledger,
        start: Iterate,
        target: Iterate,
        drops: list[Array],
    ) -> None:
        self.preconditioner, self._ledger, self.start = preconditioner, ledger, start
        self.is_optimistic = preconditioner.form is Form.LEFT and target is start
        """Whether it takes the system for consistent without knowing."""
        self.tells_residual = preconditioner.form.minimises_residual and target is start
        self._gaps = None if target is start else target.residuals
        self._run, self._drops = preconditioner.begin(target), drops
        if (ledger.test.carries or ledger.is_holding) and not preconditioner.is_direct:
            # Only the last digits remain, and a short run can go down to a product's rounding.
            self._run.deepen(preconditioner.A.eps)
        self._reviewed, self._ratios_then = 0, self._run.estimates()[1]
        self._scales: list[float] = []
        self._misfit_goals = [0.0] * len(start.residuals)
        A = preconditioner.A
        is_suspect = A.all_rows > A.shape[1] or start.A.is_rounded
        self._suspicion = (
            EARLY_SUSPICION if is_suspect and not preconditioner.is_direct else SUSPICION
        )

    def correction(self) -> Array:
        """A fresh ``dx``."""
        y = self.preconditioner.A.team.whole(self._run.y)
        dx = self.preconditioner.correction(y)
        return y.copy() if dx is y else dx

    def sizes(self) -> list[list[float]]:
        """The norms of the residual and the gradient of the preconditioned problem."""
        residuals, ratios = self._run.estimates()
        return [residuals, [size * ratio for size, ratio in zip(residuals, ratios, strict=True)]]

    def misfits(self) -> list[float] | None:
        if not (self.tells_residual and self._drops):
            return None
        drops = np.concatenate(self._drops)
        self._drops[:] = [drops]
        return [estimate_misfit(lane) for lane in drops.reshape(len(drops), -1).T]

    def drift(self) -> list[float] | None:
        """That of the start, and this run's.

        A product with ``Kᴴ`` lies in the row space, but its rounding error does not, and no later
        step removes that. So ``y = Kᴴq`` is out by about a rounding of ``‖K‖ ‖q‖``.
        """
        before, least = self.start.drift, self.preconditioner.rounded_norm
        if least is None:
            return before
        squares, sources = self._run.table[SPECTRAL : SOURCE + 1].tolist()
        return [
            drift + EPS * max(math.sqrt(square), least) * source
            for drift, square, source in zip(before or repeat(0.0), squares, sources, strict=False)
        ]

    def advance(self, passes: int, latest: float | list[float]) -> list:
        """Do up to so many passes. Returns estimates of the true residual norm after each."""
        log = new_log(passes, self.start.x)
        done, self.arrived = self.preconditioner.advance(self._run, log)
        self.age += done
        residuals = log[: 2 * done : 2]
        if not self.tells_residual:
            return (residuals * self._scales).tolist() if self.is_optimistic else [latest] * done
        if any(self._misfit_goals):
            self._drops.append(log[1 : 2 * done : 2].copy())
            self.arrived = self.arrived and self._has_arrived()
        return residuals.tolist()

    def aim(self, iterate: Iterate, is_retry: bool = False) -> None:
        """Turn the tolerances into goals for the estimates, by their present ratio to the truth."""
        run, ledger = self._run, self._ledger
        test, margin, beyond = ledger.test, ledger.margin, AIM_AGAIN if is_retry else AIM
        residuals, ratios = run.estimates()
        for lane, residual in enumerate(residuals):
            if lane not in ledger.open:
                run.halt(lane)
                continue
            fall = min(margin * test.residual_shortfall(iterate, lane), 1.0)
            # The first iterate to meet the tolerance is the one that regularises best.
            fall *= 1.0 if self.tells_residual and not is_retry else beyond
            if self.is_optimistic:
                run.aim(lane, residual * fall, self._suspicion)
                continue
            # Among rounded entries, the promise is secured before the aim is tried.
            promise = test.is_imprecise and ledger.reasons[lane] is None
            flatten = margin * test.gradient_shortfall(iterate, lane, promise)
            if promise and flatten < APPROACH:  # A pass too many could land among the noise.
                flatten = min(math.sqrt(flatten), APPROACH)
            fit = margin * test.misfit_shortfall(iterate, lane)
            if flatten >= 1.0:
                run.halt(lane)
            elif not self.tells_residual:
                goal = max(fall, beyond * flatten, beyond * min(fit, 1.0))
                run.aim(lane, residual * goal, CONSISTENT_RATIO)
            else:
                goal = margin * max(test.tolerances.misfits[lane], 0.0)
                if (
                    goal and iterate.misfits and iterate.misfits[lane] <= goal
                ):  # The gradient disagreed.
                    goal = iterate.misfits[lane] * min(fit, 0.5)
                self._misfit_goals[lane] = goal
                run.aim(lane, residual * fall, ratios[lane] * beyond * flatten, goal)
        self.arrived = all(map(run.is_exhausted, ledger.open))
        if self.is_optimistic:
            pairs = zip(iterate.residuals, residuals, strict=True)
            self._scales = [truth / (estimate or 1.0) for truth, estimate in pairs]

    def has_stalled(self, target: Iterate) -> bool:
        """At a review of a second solve: whether it has long stopped getting anywhere. It has an
        answer to fall back on, and so should not use up the passes."""
        if self._gaps is None:
            return False
        before, self._gaps = self._gaps, target.residuals
        return self.age >= STALL_PASSES and not self._ledger.any_halved([self._gaps], [before])

    def can_go_on(self) -> bool:
        return not any(map(self._run.is_exhausted, self._ledger.open))

    def suspects_inconsistency(self) -> bool:
        """Whether the preconditioned gradient has vanished while the residual has not."""
        residuals, ratios = self._run.estimates()
        goals = self._run.table[RESIDUAL_GOAL]
        return self.is_optimistic and any(
            ratios[lane] <= self._suspicion and residuals[lane] > goals[lane]
            for lane in self._ledger.open
        )

    def outlook(self, history: list) -> Outlook:
        """A forecast from the rates since the last one."""
        table, since = self._run.table, self.age - self._reviewed
        # The first few passes are the quickest, and say little about the rest.
        span = since if self._reviewed else since - since // 2
        now, then = history[-1], history[-1 - span]
        first = history[0]
        if self.start.x.ndim == 1:
            now, then, first = [now], [then], [first]
        residuals, ratios = self._run.estimates()
        residual_goals, ratio_goals = table[RESIDUAL_GOAL : RATIO_GOAL + 1].tolist()
        remaining = slowest = 0.0
        for k in self._ledger.open:
            fall, flattening = now[k] / (then[k] or 1.0), ratios[k] / (self._ratios_then[k] or 1.0)
            to_converge = span * _repeats(fall, residuals[k], residual_goals[k])
            to_flatten = _repeats(flattening, ratios[k], ratio_goals[k])
            if self._misfit_goals[k]:
                to_fit = _repeats(flattening, float(table[DROP, k]), self._misfit_goals[k] / 4)
                to_flatten = min(to_flatten, to_fit)
            remaining = max(remaining, min(to_converge, since * to_flatten))
            slowest = max(slowest, fall)
        self._reviewed, self._ratios_then = self.age, ratios
        share = max(now[k] / first[k] for k in self._ledger.open)
        return Outlook(
            self.age, remaining, slowest, share, math.sqrt(max(table[SPECTRAL].tolist()))
        )

    def _has_arrived(self) -> bool:
        """A small drop pauses the run. Unless the misfit is small too, a smaller one is awaited."""
        run, misfits, arrived = self._run, self.misfits(), True
        assert misfits is not None
        residuals, ratios = run.estimates()
        for lane in self._ledger.open:
            residual_goal, ratio_goal = run.table[RESIDUAL_GOAL : RATIO_GOAL + 1, lane]
            if run.is_exhausted(lane) or residuals[lane] <= residual_goal:
                continue
            if ratios[lane] > ratio_goal and misfits[lane] > self._misfit_goals[lane]:
                shortfall = max(self._misfit_goals[lane] / misfits[lane], 0.1)
                run.table[DROP_GOAL, lane], arrived = shortfall * run.table[DROP, lane], False
        return arrived


def _repeats(factor: float, value: float, goal: float) -> float:
    """How often a value must be multiplied by the factor to reach its goal."""
    if value <= goal:
        return 0.0
    if not (goal > 0.0 and 0.0 < factor < 1.0):
        return math.inf
    return (math.log(goal) - math.log(value)) / math.log(factor)

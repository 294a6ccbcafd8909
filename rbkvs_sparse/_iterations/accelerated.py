"""The accelerated mode: one iteration over whichever scheme the cost model offers.

It is iterative refinement. A *round* runs `Krylov` on ``A dx = r`` until its estimates promise an
answer, and the recomputed residual then settles the matter. When the estimates have drifted from
the truth, a new round starts; when a round has gained nothing, the scheme is spent.

The logic is a generator that yields whenever the allowed passes are used up. Every decision in it
depends on the passes done and never on those pauses.
"""

import math
from collections.abc import Generator
from enum import Enum, auto
from typing import TypeVar

import numpy as np

from .._compile import Array
from .._projections.base import Minimises, Scheme
from .._result import Reason
from .base import INTERRUPT_WORK, Iteration
from .krylov import RATIO_GOAL, RESIDUAL_GOAL, SPECTRAL, Krylov
from .route import Outlook, Route
from .stopping import Judge, Point

# Each review comes this many times later than the last. Closer ones react sooner and cost more.
REVIEW_GROWTH = 1.6
# Plain projection with the whole block goes on while a pass divides the error by this much.
PROJECTION_GAIN = 300.0
# Aim a little past the goal, and further after a verdict that showed no progress.
AIM, AIM_AGAIN = 0.9, 0.5
# Verdicts without progress that end a round.
STRIKES = 2
# The column stage leaves this much of the tolerance to itself, and the rest to the row stage.
COLUMN_MARGIN = 0.25
# On an inconsistent system the weighted whole block amplifies rounding in the null space, in
# proportion to the residual that remains. Its iterate is kept only if that fell this far.
TRUSTED_FALL = 1e-6
# The gradient ratio at which a row stage has nothing left but rounding to work on.
ROW_STAGE_RATIO = 1e-11


class Outcome(Enum):
    MET = auto()
    DRIFTED = auto()
    SPENT = auto()


Value = TypeVar("Value")
Pausing = Generator[None, None, Value]


class Accelerated(Iteration):
    """A solve for a vector or a panel. The lanes of a panel move together, and finish apart."""

    def __init__(self, route: Route, judge: Judge, start: Point, maxiter: int) -> None:
        self._route, self._judge, self._maxiter = route, judge, maxiter
        self._point = self._best = start
        self._open = list(range(len(start.residuals)))
        self._answer: Array | None = None
        self._reasons = [Reason.MAXITER] * len(self._open)
        self._residuals = list(start.residuals)
        self._names: list[str] = []
        self._limit, self._margin = 0, 1.0
        self.history = [self._entry(start)]
        self.scheme: Scheme | None = None
        self.krylov: Krylov | None = None
        """The round in progress. It started from `_anchor`."""
        self.plain_table: Array | None = None
        """The scalars of the first round with ``K = A``, which hold estimates of its norms."""
        self._anchor = start.x
        self._logic = self._solve()
        if not self._settle(thorough=start.lengths is None) and not maxiter:
            self.stop(Reason.MAXITER)

    @property
    def method(self) -> str:  # type: ignore[override]
        return "accelerated: " + (", then ".join(self._names) or "no pass needed")

    def advance(self, passes: int) -> None:
        if self.reason is None:
            self._limit = min(self.passes + passes, self._maxiter)
            next(self._logic, None)
            if self.passes == self._maxiter:
                self.stop(Reason.MAXITER)

    def solution(self) -> Array:
        if self.reason is not None:
            assert self._answer is not None
            return self._answer
        x = self._judge.restore(self._iterate())
        if self._answer is None:
            return x
        merged = self._answer.copy()
        merged[:, self._open] = x[:, self._open]
        return merged

    def stop(self, reason: Reason) -> None:
        if self.reason is not None:
            return
        self._logic.close()
        self._visit(self._iterate())
        if not self._is_finite():
            self._give_up(Reason.BREAKDOWN, self._best)
        elif self._margin < 1.0 or not self._settle(thorough=True):
            self._give_up(reason, self._point)

    def reasons(self) -> list[Reason]:
        return self._reasons

    def residual_norm(self) -> float | list[float]:
        return self._residuals if self._point.x.ndim == 2 else self._residuals[0]

    def _solve(self) -> Pausing[None]:
        judge, broke = self._judge, False
        scheme: Scheme | None = self._route.opening()
        while scheme is not None:
            before = self._point
            if scheme.row_stage:
                outcome = yield from self._two_stages(scheme, scheme.row_stage)
            else:
                outcome = yield from self._refine(scheme)
            if outcome is Outcome.MET:
                return
            self.krylov = None
            broke = not self._is_finite()
            weighted = scheme.minimises is Minimises.WEIGHTED_RESIDUAL
            fall = TRUSTED_FALL if weighted and scheme.is_whole else 1.0
            self._point = judge.better(self._point, before, fall)
            if isinstance(outcome, Scheme):
                scheme = outcome
                continue
            if not weighted:
                judge.relent()
            if self._settle(thorough=True):
                return
            if all(judge.is_noise(self._point, lane) for lane in self._open):
                break
            if not weighted and (rebased := judge.rebase(self._point, self._open)):
                self._point = self._best = rebased
            else:
                broke |= not all(math.isfinite(judge.gradient(self._point, k)) for k in self._open)
                scheme = self._route.instead_of(scheme)
        self._give_up(Reason.BREAKDOWN if broke else Reason.STAGNATED, self._best)

    def _two_stages(self, columns: Scheme, rows: Scheme) -> Pausing[Scheme | Outcome]:
        """The columns find the residual that must remain. The rows then solve a consistent system
        from the same start, and so stay in the row space."""
        start, self._margin = self._point, COLUMN_MARGIN
        yield from self._refine(columns)
        remainder, self._point, self._margin = self._point.r, start, 1.0
        self.krylov = None
        return (yield from self._refine(rows, remainder))

    def _refine(self, scheme: Scheme, remainder: Array | None = None) -> Pausing[Scheme | Outcome]:
        self.scheme = scheme
        if scheme.is_whole and (yield from self._project(scheme)):
            return Outcome.MET
        records = None
        while True:
            r = self._point.r
            self.krylov = krylov = scheme.begin(r if remainder is None else r - remainder)
            self._anchor = self._point.x
            if scheme.is_plain and self.plain_table is None:
                self.plain_table = krylov.table
            residuals, ratios = krylov.estimates()
            starts = [(size, size * ratio) for size, ratio in zip(residuals, ratios, strict=True)]
            if records and not self._has_halved(starts, records):
                return Outcome.SPENT
            records = np.minimum(starts, records).tolist() if records else starts
            kind = scheme.minimises if remainder is None else Minimises.ERROR
            outcome = yield from self._round(scheme, krylov, kind)
            if outcome is not Outcome.DRIFTED:
                return outcome

    def _project(self, scheme: Scheme) -> Pausing[bool]:
        """Plain projections, at half the cost of accelerated ones, for as long as they do well."""
        judge, weighted = self._judge, scheme.minimises is Minimises.WEIGHTED_RESIDUAL
        while True:
            while self.passes >= self._limit:
                yield
            before = self._point
            self._count(scheme, [self.history[-1]])
            self._visit(before.x + scheme.project(before.r))
            if self._settle(thorough=False):
                return True
            if self._has_fallen(self._point.residuals, before.residuals):
                continue
            if not weighted:
                if self._settle(thorough=True):
                    return True
                gradients = [judge.gradient(before, lane) for lane in range(len(before.residuals))]
                if self._has_fallen(self._point.gradients or gradients, gradients):
                    continue
            self._point = judge.better(self._point, before)
            return False

    def _round(self, scheme: Scheme, krylov: Krylov, kind: Minimises) -> Pausing[Scheme | Outcome]:
        judge, first_pass = self._judge, self.passes
        review, reviewed, strikes = self._route.first_review(scheme), 0, 0
        mark, ratios_then = None, krylov.estimates()[1]
        arrived, scale = self._aim(scheme, krylov, kind, AIM)
        while True:
            while not arrived and (due := first_pass + review - self.passes):
                while self.passes >= self._limit:
                    yield
                count = min(due, self._limit - self.passes, 1 + int(INTERRUPT_WORK / scheme.cost))
                arrived = self._run(scheme, krylov, count, scale)

            if arrived:
                self._visit(self._iterate())
                if self._settle(thorough=kind is not Minimises.WEIGHTED_RESIDUAL):
                    return Outcome.MET
                if not self._is_finite() or self._is_suspect(scheme, krylov, kind):
                    return Outcome.SPENT
                truth = self._truth(kind)
                if mark is None or self._has_halved(truth, mark):
                    mark, strikes = truth, 0
                else:
                    strikes += 1
                exhausted = any(map(krylov.is_exhausted, self._open))
                if strikes == STRIKES or exhausted or scheme.depth:
                    return Outcome.DRIFTED
                arrived, scale = self._aim(scheme, krylov, kind, AIM_AGAIN if strikes else AIM)
                continue

            outlook = self._outlook(krylov, review, reviewed, ratios_then)
            following = self._route.review(scheme, outlook) if self.passes < self._maxiter else None
            if following or not scheme.is_plain or judge.rule.slope:
                self._visit(self._iterate())
                if self._settle(thorough=False):
                    return Outcome.MET
                if following:
                    return following
                arrived, scale = self._aim(scheme, krylov, kind, AIM)
            ratios_then = krylov.estimates()[1]
            reviewed, review = review, math.ceil(REVIEW_GROWTH * review)

    def _run(self, scheme: Scheme, krylov: Krylov, count: int, scale: list[float] | None) -> bool:
        log = np.empty((count, *krylov.y.shape[1:]))
        done, arrived = scheme.run(krylov.state, log)
        if scale is None:
            self._count(scheme, [self.history[-1]] * done)
        else:
            self._count(scheme, (log[:done] if scheme.is_plain else log[:done] * scale).tolist())
        return arrived

    def _count(self, scheme: Scheme, entries: list) -> None:
        if not self._names or self._names[-1] != scheme.name:
            self._names.append(scheme.name)
        self.passes += len(entries)
        self.steps += len(entries) * scheme.steps
        self._route.spent += len(entries) * scheme.cost
        self.history += entries

    def _aim(
        self, scheme: Scheme, krylov: Krylov, kind: Minimises, beyond: float
    ) -> tuple[bool, list[float] | None]:
        """Translate the rule into goals for the estimates, by their present ratio to the truth.

        Returns whether nothing is left to do, and the factors from estimated to true residuals.
        """
        judge, point, margin = self._judge, self._point, self._margin
        residuals, ratios = krylov.estimates()
        for lane in self._open:
            residual, ratio = residuals[lane], ratios[lane]
            fall = max(judge.residual_shortfall(point, lane), scheme.depth)
            if kind is Minimises.WEIGHTED_RESIDUAL:
                krylov.aim(lane, residual * beyond * min(fall, 1.0), scheme.suspicion)
                continue
            known = scheme.is_plain and point.gradients is None
            gradient = residual * ratio if known else judge.gradient(point, lane)
            level = max(judge.gradient_shortfall(point, lane, gradient), scheme.depth)
            if margin * level >= 1.0:
                krylov.halt(lane)
            fall, level = beyond * min(margin * fall, 1.0), beyond * min(margin * level, 1.0)
            if kind is Minimises.RESIDUAL:
                krylov.aim(lane, residual * fall, ratio * level)
            else:
                krylov.aim(lane, residual * max(fall, level), scheme.depth or ROW_STAGE_RATIO)
        arrived = all(map(krylov.is_exhausted, self._open))
        if len(self._open) < len(residuals):
            for lane in set(range(len(residuals))).difference(self._open):
                krylov.halt(lane)
        if kind is Minimises.ERROR:
            return arrived, None
        return arrived, [a / (b or 1.0) for a, b in zip(point.residuals, residuals, strict=True)]

    def _outlook(
        self, krylov: Krylov, age: int, reviewed: int, ratios_then: list[float]
    ) -> Outlook:
        span = age - (reviewed or age // 2)
        now, then = self.history[-1], self.history[-1 - span]
        if len(ratios_then) == 1:
            now, then = [now], [then]
        residuals, ratios = krylov.estimates()
        residual_goals, ratio_goals = krylov.table[RESIDUAL_GOAL : RATIO_GOAL + 1].tolist()
        remaining = fall = 0.0
        for k in self._open:
            by_residual = span * _repeats(now[k], then[k], residual_goals[k], residuals[k])
            by_ratio = (age - reviewed) * _repeats(ratios[k], ratios_then[k], ratio_goals[k], None)
            remaining = max(remaining, min(by_residual, by_ratio))
            fall = max(fall, now[k] / (then[k] or 1.0))
        return Outlook(age, remaining, fall, math.sqrt(max(krylov.table[SPECTRAL].tolist())))

    def _iterate(self) -> Array:
        if self.krylov is None or self.scheme is None:
            return self._point.x
        return self._anchor + self.scheme.correction(self.krylov.y)

    def _visit(self, x: Array) -> None:
        self._point = self._judge.measure(x)
        if self.passes:
            self.history[-1] = self._entry(self._point)

    def _settle(self, thorough: bool) -> bool:
        """Whether the point answers every open lane. Outside a column stage, those are closed."""
        point, still_open = self._point, []
        for lane in self._open:
            verdict = self._judge.verdict(point, lane, self._margin, thorough)
            if verdict is None:
                still_open.append(lane)
            else:
                self._reasons[lane] = verdict
        if self._margin == 1.0 and len(still_open) < len(self._open):
            self._close(point, still_open)
        if still_open and point is not self._best:
            self._best = self._judge.better(point, self._best)
        return not still_open

    def _give_up(self, reason: Reason, point: Point) -> None:
        for lane in self._open:
            self._reasons[lane] = reason
        self._close(point, [])

    def _close(self, point: Point, still_open: list[int]) -> None:
        x = self._judge.restore(point.x)
        if self._answer is None:
            self._answer = x.copy() if still_open else x
            self._residuals = list(point.residuals)
        else:
            for lane in self._open:
                self._answer[:, lane], self._residuals[lane] = x[:, lane], point.residuals[lane]
        self._open = still_open
        if not still_open:
            self._judge.conclude(self._answer, self._reasons, self._residuals)
            self.reason = self._reasons[0]

    def _is_finite(self) -> bool:
        return all(math.isfinite(self._point.residuals[lane]) for lane in self._open)

    def _is_suspect(self, scheme: Scheme, krylov: Krylov, kind: Minimises) -> bool:
        if kind is not Minimises.WEIGHTED_RESIDUAL:
            return False
        residuals, ratios = krylov.estimates()
        goals = krylov.table[RESIDUAL_GOAL]
        return any(ratios[k] <= scheme.suspicion and residuals[k] > goals[k] for k in self._open)

    def _truth(self, kind: Minimises) -> list[tuple[float, float]]:
        point, weighted = self._point, kind is Minimises.WEIGHTED_RESIDUAL
        return [
            (residual, 0.0 if weighted else self._judge.gradient(point, lane))
            for lane, residual in enumerate(point.residuals)
        ]

    def _has_halved(self, new: list[tuple[float, float]], old: list[tuple[float, float]]) -> bool:
        """Whether the residual or the gradient of some open lane has."""
        return any(2 * new[k][0] < old[k][0] or 2 * new[k][1] < old[k][1] for k in self._open)

    def _has_fallen(self, new: list[float], old: list[float]) -> bool:
        return all(PROJECTION_GAIN * new[lane] < old[lane] for lane in self._open)

    @staticmethod
    def _entry(point: Point) -> float | list[float]:
        return point.residuals if point.x.ndim == 2 else point.residuals[0]


def _repeats(now: float, then: float, goal: float, estimate: float | None) -> float:
    """How many more times the fall from `then` to `now` it takes to bring a value to its goal."""
    estimate = now if estimate is None else estimate
    if estimate <= goal:
        return 0.0
    if not (goal > 0.0 and 0.0 < now < then):
        return math.inf
    return math.log(goal / estimate) / math.log(now / then) if now / then < 1.0 else math.inf

"""The accelerated mode: one iteration over whichever scheme the cost model offers.

It is iterative refinement. A `Round` runs on ``A dx = r`` until its estimates promise an
answer, and the recomputed residual then settles the matter. When the estimates have drifted from
the truth, a new round starts; when a round has gained nothing, the scheme is spent.

The logic is a generator that yields whenever the allowed passes are used up. Every decision in it
depends on the passes done and never on those pauses.
"""

import math
from collections.abc import Generator, Iterator
from enum import Enum, auto
from typing import TypeVar

import numpy as np

from .._kernels.compile import Array
from .._krylov.iteration import INTERRUPT_WORK, Iteration
from .._krylov.lsqr import Krylov
from .._krylov.preconditioners.base import Minimises, Scheme
from .._result import Reason
from .ledger import Ledger
from .policy import Route
from .round import Round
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


class Outcome(Enum):
    MET = auto()
    DRIFTED = auto()
    SPENT = auto()


Value = TypeVar("Value")
Pausing = Generator[None, None, Value]


class Accelerated(Iteration):
    """A solve for a vector or a panel."""

    scheme: Scheme | None = None
    """The latest to run."""
    plain_table: Array | None = None
    """The scalars of the first round with ``K = A``, which hold estimates of its norms."""
    _round: Round | None = None
    _limit = 0

    def __init__(self, route: Route, judge: Judge, start: Point, maxiter: int) -> None:
        self._route, self._judge, self._maxiter = route, judge, maxiter
        self._point, self._ledger = start, Ledger(judge, start)
        self._is_panel = start.x.ndim == 2
        self._names: list[str] = []
        self.history = [start.residuals if self._is_panel else start.residuals[0]]
        self._logic: Iterator[None] = self._solve()
        # The caller's own start may be a least-squares solution already. Zero seldom is.
        if self._ledger.settle(start, thorough=start.lengths is None):
            self._end()
        elif not maxiter:
            self.stop(Reason.MAXITER)

    @property
    def method(self) -> str:  # type: ignore[override]
        return "accelerated: " + (", then ".join(self._names) or "no pass needed")

    @property
    def krylov(self) -> Krylov | None:
        """The state of the round in progress."""
        return self._round.krylov if self._round else None

    @property
    def has_strayed(self) -> bool:
        """True in a column stage, the only one with a margin."""
        return self._ledger.margin < 1.0

    def advance(self, passes: int) -> None:
        if self.reason is None:
            self._limit = min(self.passes + passes, self._maxiter)
            next(self._logic, None)
            if not self._ledger.open:
                self._end()
            elif self.passes == self._maxiter:
                self.stop(Reason.MAXITER)

    def solution(self) -> Array:
        answer = self._ledger.answer
        if self.reason is None or answer is None:
            return self._ledger.fill_in(self._iterate())
        return answer

    def stop(self, reason: Reason) -> None:
        if self.reason is not None:
            return
        ledger, point = self._ledger, self._visit(self._iterate())
        if not ledger.are_finite(point.residuals):
            ledger.give_up(Reason.BREAKDOWN, ledger.best)
        elif self.has_strayed or not ledger.settle(point, thorough=True):
            ledger.give_up(reason, point)
        self._end()

    def release(self) -> None:
        """Drop the logic, whose reference to this solve would keep the set-up in memory."""
        self._logic = iter(())

    def reasons(self) -> list[Reason]:
        return self._ledger.reasons

    def residual_norm(self) -> float | list[float]:
        return self._ledger.residuals if self._is_panel else self._ledger.residuals[0]

    def _solve(self) -> Pausing[None]:
        """Scheme after scheme, until every lane is closed."""
        judge, ledger, is_sound = self._judge, self._ledger, True
        scheme: Scheme | None = self._route.opening()
        while scheme is not None:
            before = self._point
            if scheme.row_stage:
                outcome = yield from self._two_stages(scheme, scheme.row_stage)
            else:
                outcome = yield from self._refine(scheme)
            if outcome is Outcome.MET:
                return
            self._round, is_sound = None, ledger.are_finite(self._point.residuals)
            weighted = scheme.minimises is Minimises.WEIGHTED_RESIDUAL
            fall = TRUSTED_FALL if weighted and scheme.is_whole else 1.0
            self._point = point = judge.better(self._point, before, fall)
            if isinstance(outcome, Scheme):
                scheme = outcome
                continue

            if not weighted:
                judge.relent()
            if ledger.settle(point, thorough=True):
                return
            if all(judge.is_noise(point, lane) for lane in ledger.open):
                break
            if not weighted and (rebased := judge.rebase(point, ledger.open)):
                self._point = ledger.best = rebased
            else:
                is_sound &= ledger.are_finite(judge.gradients(point))
                scheme = self._route.instead_of(scheme)
        ledger.give_up(Reason.STAGNATED if is_sound else Reason.BREAKDOWN, ledger.best)

    def _two_stages(self, columns: Scheme, rows: Scheme) -> Pausing[Scheme | Outcome]:
        """The columns find the residual that must remain. The rows then solve a consistent system
        from the same start, and so stay in the row space."""
        start, self._ledger.margin = self._point, COLUMN_MARGIN
        yield from self._refine(columns)
        remainder, self._point, self._ledger.margin = self._point.r, start, 1.0
        self._round = None
        return (yield from self._refine(rows, remainder))

    def _refine(self, scheme: Scheme, remainder: Array | None = None) -> Pausing[Scheme | Outcome]:
        """Round after round of one scheme."""
        self.scheme, records = scheme, None
        if scheme.is_whole and (yield from self._project(scheme)):
            return Outcome.MET
        while True:
            self._round = current = Round(scheme, self._ledger, self._point, remainder)
            if scheme.is_plain and self.plain_table is None:
                self.plain_table = current.krylov.table
            sizes = current.sizes()
            if records and not self._ledger.any_halved(sizes, records):
                return Outcome.SPENT
            records = np.minimum(sizes, records).tolist() if records else sizes
            outcome = yield from self._follow(current)
            if outcome is not Outcome.DRIFTED:
                return outcome

    def _project(self, scheme: Scheme) -> Pausing[bool]:
        """Plain projections, at half the cost of accelerated passes, while they do well."""
        judge, ledger = self._judge, self._ledger
        while True:
            while self.passes >= self._limit:
                yield
            before = self._point
            self._count(scheme, self.history[-1:])
            point = self._visit(before.x + scheme.project(before.r))
            if ledger.settle(point, thorough=False):
                return True
            if ledger.all_fell(point.residuals, before.residuals, PROJECTION_GAIN):
                continue
            if scheme.minimises is not Minimises.WEIGHTED_RESIDUAL:
                if ledger.settle(point, thorough=True):
                    return True
                if ledger.all_fell(
                    judge.gradients(point), judge.gradients(before), PROJECTION_GAIN
                ):
                    continue
            self._point = judge.better(point, before)
            return False

    def _follow(self, current: Round) -> Pausing[Scheme | Outcome]:
        """Run a round, consulting the truth when it arrives and the route at each review."""
        judge, ledger, scheme = self._judge, self._ledger, current.scheme
        review, mark, strikes = self._route.first_review(scheme), None, 0
        between_interrupts = 1 + int(INTERRUPT_WORK / scheme.cost)
        current.aim(self._point, AIM)
        while True:
            while not current.arrived and current.age < review:
                while self.passes >= self._limit:
                    yield
                passes = min(review - current.age, self._limit - self.passes, between_interrupts)
                self._count(scheme, current.run(passes, self.history[-1]))

            if not current.arrived:
                if outcome := self._review(current):
                    return outcome
                review = math.ceil(REVIEW_GROWTH * review)
                continue
            point = self._visit(current.iterate())
            if ledger.settle(point, thorough=not current.is_weighted):
                return Outcome.MET
            if not ledger.are_finite(point.residuals) or current.suspects_inconsistency():
                return Outcome.SPENT
            truth = [point.residuals, *([] if current.is_weighted else [judge.gradients(point)])]
            if mark is None or ledger.any_halved(truth, mark):
                mark, strikes = truth, 0
            else:
                strikes += 1
            if strikes == STRIKES or not current.can_go_on():
                return Outcome.DRIFTED
            current.aim(point, AIM_AGAIN if strikes else AIM)

    def _review(self, current: Round) -> Scheme | Outcome | None:
        following = None
        if self._route.is_flexible and self.passes < self._maxiter:
            following = self._route.review(current.scheme, current.outlook(self.history))
        # Weighted estimates need calibrating, and a tolerance with a slope needs ‖x‖.
        if following or not current.scheme.is_plain or self._judge.rule.slope:
            point = self._visit(current.iterate())
            if self._ledger.settle(point, thorough=False):
                return Outcome.MET
            if following is None:
                current.aim(point, AIM)
        return following

    def _count(self, scheme: Scheme, entries: list) -> None:
        if not self._names or self._names[-1] != scheme.name:
            self._names.append(scheme.name)
        self.passes += len(entries)
        self.steps += len(entries) * scheme.steps
        self._route.spent += len(entries) * scheme.cost
        self.history += entries

    def _iterate(self) -> Array:
        return self._round.iterate() if self._round else self._point.x

    def _visit(self, x: Array) -> Point:
        self._point = point = self._judge.measure(x)
        if self.passes:
            self.history[-1] = point.residuals if self._is_panel else point.residuals[0]
        return point

    def _end(self) -> None:
        self.release()
        self.reason = self._ledger.reasons[0]
        if self._is_panel:  # More panels may be waiting for the memory.
            self._round, self._point = None, self._ledger.best

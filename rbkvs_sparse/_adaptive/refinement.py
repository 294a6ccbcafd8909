"""The default iteration: iterative refinement around preconditioned LSQR.

A `Round` runs on ``A dx = r`` until its estimates promise an answer, and the recomputed residual
then settles the matter. When the estimates have drifted from the truth, a new round starts. When a
round has gained nothing, the preconditioner is *spent*, and the policy names another.

The logic is a generator that yields whenever the allowed passes are used up. Every decision in it
depends on the passes done and never on those pauses.
"""

import math
from collections.abc import Generator, Iterator
from enum import Enum, auto
from typing import TypeVar

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import norms
from .._krylov.iteration import Iterate, Iteration
from .._krylov.preconditioners.base import Form, Preconditioner
from .._linear import costs
from .._result import Reason, counted
from .least_norm import LeastNorm
from .ledger import NEAR_AIM, Ledger
from .policy import Policy
from .round import Round
from .stopping import StoppingTest

# Each review comes this many times later than the last. Closer ones react sooner and cost more.
REVIEW_GROWTH = 1.6
# From this many passes, a review recomputes the residual even if the estimates are of the truth.
VERIFIED_FROM = 64
# A preconditioner that may raise the residual has it recomputed in so many passes before the limit.
LAST_PASSES = 50
# Single steps with a factor go on while each divides the error by this much.
STEP_GAIN = 300.0
# With a factor, the preconditioned gradient is the misfit, but for singular values within the
# shift. This many times it is taken as the estimate.
SHIFT_SAFETY = 5.0
# The last preconditioner may only have finished what others began. On its own, it is taken to need
# at least the passes of them all over this figure.
HEAD_START = 8
# An iteration that arrives within this many passes gains half a digit or more with each.
QUICK = 20
# Verdicts without progress that end a round.
STRIKES = 2
# A solve that has strayed from the row space leaves half the tolerance to the way back.
STRAYED_MARGIN = 0.5
# On an inconsistent system a left factor amplifies rounding in the null space, in proportion to
# the residual that remains. Its iterate is kept only if that fell this far.
TRUSTED_FALL = 1e-6


class Ending(Enum):
    MET = auto()
    DRIFTED = auto()
    SPENT = auto()


Value = TypeVar("Value")
Pausing = Generator[None, None, Value]


class Refinement(Iteration):
    """A solve for a vector or a panel."""

    _round: Round | None = None
    _limit = 0

    def __init__(
        self, policy: Policy, test: StoppingTest, nearest: LeastNorm, maxiter: int
    ) -> None:
        self._policy, self._test, self._nearest, self._maxiter = policy, test, nearest, maxiter
        self._iterate = start = test.start
        self._ledger = Ledger(test, start)
        self._is_panel = start.x.ndim == 2
        self._stages: list[list] = []  # The name of each preconditioner, and its passes.
        self.history = [start.residuals if self._is_panel else start.residuals[0]]
        self._logic: Iterator[None] = self._solve()
        # The caller's own start may be a least-squares solution already. Zero seldom is.
        if self._ledger.settle(start, thorough=test.has_start or not start.A.frobenius):
            self._end()
        elif not maxiter:
            self.stop(Reason.MAXITER)

    @property
    def method(self) -> str:  # type: ignore[override]
        if not self._stages:
            return "No pass was needed" if self._ledger.is_solved else "No pass was made"
        words = "LSQR"
        for k, (name, _) in enumerate(self._stages):
            is_plain = not name or name.startswith("in ")
            if k:
                words += f" for {counted(self._stages[k - 1][1], 'pass')}, then with"
                words += " no preconditioner" * is_plain
            elif not is_plain:
                words += " with"
            words += f" {name}" if name else ""
        return words + self._nearest.account

    def advance(self, passes: int) -> None:
        if self.reason is None:
            self._limit = min(self.passes + passes, self._maxiter)
            if next(self._logic, Ending.MET) is not None:
                self._end()
            elif self.passes == self._maxiter:
                self.stop(Reason.MAXITER)

    def solution(self) -> Array:
        if self.reason is not None:
            return self._ledger.answer.x
        current = self._round
        x = current.start.x + self._correction(current) if current else self._iterate.x
        return self._ledger.fill_in(x)

    def stop(self, reason: Reason) -> None:
        if self.reason is not None:
            return
        iterate = self._visit(self._round) if self._round else self._iterate
        if not self._ledger.are_finite(iterate.residuals):
            reason = Reason.BREAKDOWN
        if self.has_strayed:
            self._ledger.best = self._test.better(iterate, self._ledger.best)
        else:
            self._ledger.relent(iterate, is_last=True)
            self.has_strayed = self._is_astray()
        if self.has_strayed:
            self._ledger.reopen()
        self._ledger.give_up(reason)
        self._end()

    def release(self) -> None:
        """Drop the logic, whose reference to this solve would keep the set-up in memory."""
        self._logic = iter(())

    def reasons(self) -> list[Reason]:
        return [each or Reason.MAXITER for each in self._ledger.reasons]

    def residual_norms(self) -> list[float]:
        return self._test.recomputed(self._ledger.answer).residuals

    def _solve(self) -> Pausing[None]:
        """Find a minimiser, and then, if it may not be the one nearest the start, that one."""
        ledger = self._ledger
        preconditioner = yield from self._search(self._policy.opening())
        if self.has_strayed and ledger.is_solved and preconditioner:
            yield from self._return(preconditioner)
        if self.has_strayed:  # Even the lanes that were answered may not be the nearest.
            ledger.reopen()
            ledger.give_up(Reason.STAGNATED)

    def _return(self, preconditioner: Preconditioner) -> Pausing[None]:
        """From the minimiser that this preconditioner found to the one nearest the start."""
        policy, nearest, ledger = self._policy, self._nearest, self._ledger
        fitted = ledger.answer
        passes = max(self._stages[-1][1] if self._stages else 0, self.passes // HEAD_START)
        is_found = nearest.find(policy, preconditioner, passes, self._test.has_drifted(fitted))
        self.has_strayed = False
        if is_found and not nearest.nullity:
            return
        ledger.reopen()
        ledger.margin = 1.0
        if is_found:
            self._note(nearest.projected(fitted))
            if not ledger.settle(self._iterate):
                yield from self._search(preconditioner)
        else:
            rows = nearest.solve_again(fitted)
            self._restart()
            if not ledger.settle(self._iterate):
                yield from self._search(policy.confine(rows, passes))

    def _search(self, preconditioner: Preconditioner | None) -> Pausing[Preconditioner | None]:
        """One preconditioner after another, until every lane is closed. Returns the last."""
        test, ledger, is_finite, last = self._test, self._ledger, True, None
        while preconditioner is not None:
            last = preconditioner = self._take_up(preconditioner)
            before = self._iterate
            ending = yield from self._refine(preconditioner)
            self._round = None
            if ending is not Ending.MET:
                is_optimistic = preconditioner.form is Form.LEFT and self._nearest.fitted is None
                is_finite = ledger.are_finite(self._iterate.residuals)
                fall = TRUSTED_FALL if is_optimistic and preconditioner.is_direct else 1.0
                self._iterate = test.better(self._iterate, before, fall)
            if not isinstance(ending, Ending):
                preconditioner = ending
                continue
            iterate = self._iterate
            if ending is Ending.MET or ledger.relent(iterate, is_last=False):
                if not self._is_astray():
                    return preconditioner
            elif not test.has_drifted(iterate) and all(
                test.is_hopeless(iterate, k, preconditioner.is_direct) for k in ledger.open
            ):
                break
            is_finite &= ledger.are_finite(test.gradients(iterate))
            preconditioner = self._policy.instead()
            if preconditioner and preconditioner.is_direct:
                self._restart()  # It costs a factor nothing, and sheds any drift.
        if test.takes_every_digit:  # Whatever withheld the last ones may be a small singular value.
            ledger.withdraw()
        self.has_strayed |= self._is_astray()
        ledger.give_up(Reason.STAGNATED if is_finite else Reason.BREAKDOWN)
        return last

    def _is_astray(self) -> bool:
        """Whether the answer should lie in the row space, and rounding may have taken it out."""
        return (
            self._policy.least_norm
            and not self.has_strayed
            and self._test.has_drifted(self._ledger.answer)
        )

    def _take_up(self, preconditioner: Preconditioner) -> Preconditioner:
        """Keep track of whether the iterate stays in the row space. Returns what is to run."""
        nearest, candidate = self._nearest, self._policy.current
        strays = self._policy.may_stray(candidate) and not nearest.is_known
        if strays and preconditioner.is_direct:
            strays = not nearest.find(self._policy, preconditioner, 0)
            if strays and (guarded := self._policy.guarded()):
                preconditioner, strays = guarded, False
        if not strays and (
            self.has_strayed or self._is_astray() or self._test.has_drifted(self._iterate)
        ):
            self._ledger.reopen()
            self._restart()
        self.has_strayed = strays
        is_guarded = preconditioner.is_direct and preconditioner.form is not Form.LEFT
        if preconditioner.sees_misfit or (is_guarded and self._policy.is_flexible):
            self._test.takes_every_digit = self._test.is_quick = False
        self._ledger.margin = STRAYED_MARGIN if strays else 1.0
        return preconditioner

    def _restart(self) -> None:
        self._test.carries = False
        self._iterate = self._nearest.completed(self._nearest.start)

    def _refine(self, preconditioner: Preconditioner) -> Pausing[Preconditioner | Ending]:
        """Round after round of one preconditioner."""
        test, ledger, nearest, records = self._test, self._ledger, self._nearest, None
        drops: list[Array] = []
        is_optimistic = preconditioner.form is Form.LEFT and nearest.fitted is None
        if not (is_optimistic or preconditioner.is_direct) and ledger.settle(self._iterate):
            return Ending.MET
        while True:
            self._round = None
            if preconditioner.is_direct and (yield from self._step(preconditioner, is_optimistic)):
                return Ending.MET
            if (records or preconditioner.is_direct) and not is_optimistic:
                if test.start_carrying(self._iterate, ledger.open):
                    records = None
                    continue
                if self._is_used_up(self._iterate):
                    return Ending.SPENT
            start = self._iterate
            current = Round(preconditioner, ledger, start, nearest.target(start), drops)
            sizes = current.sizes()
            if records and not ledger.any_halved(sizes, records):
                return Ending.SPENT
            records, self._round = (
                np.minimum(sizes, records).tolist() if records else sizes,
                current,
            )
            ending = yield from self._follow(current)
            if ending is not Ending.DRIFTED:
                return ending
            self._iterate = test.better(self._iterate, start)

    def _step(self, preconditioner: Preconditioner, is_optimistic: bool) -> Pausing[bool]:
        """Single steps, at half the cost of a pass of LSQR, while they do well."""
        test, ledger, nearest = self._test, self._ledger, self._nearest
        while True:
            while self.passes >= self._limit:
                yield
            before = self._iterate
            self._count(preconditioner, self.history[-1:])
            y = preconditioner.gradient(nearest.target(before))
            iterate = self._note(test.step(before, nearest.kept(preconditioner.correction(y))))
            if ledger.settle(iterate, thorough=False):
                return True
            if not test.carries and ledger.all_fell(iterate.residuals, before.residuals, STEP_GAIN):
                continue
            if not is_optimistic and ledger.are_finite(iterate.residuals):
                self._doubt(iterate, preconditioner)
                if ledger.settle(iterate):
                    return True
                has_gained = ledger.all_fell(
                    test.gradients(iterate), test.gradients(before), STEP_GAIN
                )
                if has_gained and not self._is_used_up(iterate):
                    continue
            self._iterate = test.better(iterate, before)
            return False

    def _follow(self, current: Round) -> Pausing[Preconditioner | Ending]:
        """Run a round, consulting the truth when it arrives and the policy at each review."""
        test, ledger, preconditioner = self._test, self._ledger, current.preconditioner
        review, mark, strikes = self._policy.first_review(preconditioner.cost), None, 0
        near = self._if_near(self._iterate, preconditioner)
        current.aim(self._iterate)
        while True:
            while not current.arrived and current.age < review:
                while self.passes >= self._limit:
                    yield
                passes = min(review - current.age, self._limit - self.passes, self._stride(current))
                self._count(preconditioner, current.advance(passes, self.history[-1]))
                is_due = self._is_watched(current) and not current.arrived
                if is_due and (ending := self._watch(current)):
                    return ending

            if not current.arrived:
                if outcome := self._review(current):
                    return outcome
                review = math.ceil(REVIEW_GROWTH * review)
                continue
            iterate = self._visit(current)
            if not ledger.are_finite(iterate.residuals):
                return Ending.SPENT
            if near and all(test.is_made_of_rounding(iterate, near, k) for k in ledger.open):
                self._iterate = near
                return Ending.SPENT
            self._doubt(iterate, preconditioner)
            if not (preconditioner.is_direct or current.is_optimistic):
                test.is_quick = self.passes <= QUICK
            if ledger.settle(iterate, thorough=not current.is_optimistic):
                return Ending.MET
            if current.suspects_inconsistency() or self._is_used_up(iterate):
                return Ending.SPENT
            near = self._if_near(iterate, preconditioner)
            truth = [
                iterate.residuals,
                *([] if current.is_optimistic else [test.gradients(iterate)]),
            ]
            truth += [iterate.misfits or iterate.residuals]
            if mark is None or ledger.any_halved(truth, mark):
                mark, strikes = truth, 0
            else:
                strikes += 1
            if strikes == STRIKES or not current.can_go_on():
                return Ending.DRIFTED
            current.aim(iterate, is_retry=strikes > 0)

    def _if_near(self, iterate: Iterate, preconditioner: Preconditioner) -> Iterate | None:
        """The iterate, if the last step may be barred by the noise of rounded entries.

        A right preconditioner magnifies that noise, and would go on to fit it instead.
        """
        test = self._test
        if (
            not test.is_imprecise
            or preconditioner.form is not Form.RIGHT
            or preconditioner.is_direct
        ):
            return None
        shortfalls = (test.gradient_shortfall(iterate, k, True) for k in self._ledger.open)
        return iterate if min(shortfalls, default=0.0) >= NEAR_AIM else None

    def _is_used_up(self, iterate: Iterate) -> bool:
        """A carried residual would go on falling for ever, far below the true one."""
        test = self._test
        return test.carries and all(test.is_noise(iterate, lane) for lane in self._ledger.open)

    def _is_watched(self, current: Round) -> bool:
        """Whether every pass is checked, because it may make matters worse."""
        preconditioner = current.preconditioner
        may_be_last = self.passes >= self._maxiter - LAST_PASSES
        return preconditioner.is_direct or (may_be_last and not preconditioner.is_monotone)

    def _stride(self, current: Round) -> int:
        """The passes to do before the next look."""
        if self._is_watched(current):
            return 1
        stride = 1 + int(costs.INTERRUPT_WORK / current.preconditioner.cost)
        if current.preconditioner.is_monotone:
            return stride
        return min(stride, self._maxiter - LAST_PASSES - self.passes)

    def _watch(self, current: Round) -> Ending | None:
        """Recompute the residual, and drop a preconditioner that has made it worse."""
        iterate, preconditioner = self._visit(current), current.preconditioner
        if self._ledger.settle(iterate, thorough=False):
            return Ending.MET
        if current.tells_residual:
            return (
                None
                if self._test.better(iterate, current.start) is not current.start
                else Ending.DRIFTED
            )
        has_risen = self._ledger.all_fell(self._test.start.residuals, iterate.residuals, 1.0)
        return Ending.SPENT if preconditioner.is_direct and has_risen and current.age > 2 else None

    def _review(self, current: Round) -> Preconditioner | Ending | None:
        following = None
        if self._policy.is_flexible and self.passes < self._maxiter:
            following = self._policy.review(
                current.outlook(self.history), self._maxiter - self.passes
            )
        is_due = current.age >= VERIFIED_FROM or self._ledger.is_holding
        if following or is_due or not current.tells_residual:
            ending = self._watch(current)
            if ending is Ending.MET or (not following and ending):
                return ending
            if following is None and current.has_stalled(self._nearest.target(self._iterate)):
                return Ending.SPENT
            if following is None:
                current.aim(self._iterate)
        return following

    def _doubt(self, iterate: Iterate, preconditioner: Preconditioner) -> None:
        """A factor tells the misfit for half the price of a step, and the next step reuses it."""
        is_first = self._nearest.fitted is None
        if is_first and preconditioner.is_direct and preconditioner.form.minimises_residual:
            iterate.doubts = norms(preconditioner.gradient(iterate))
            iterate.blur = preconditioner.blur
            least = iterate.misfits or [0.0] * len(iterate.doubts)
            iterate.misfits = np.maximum(SHIFT_SAFETY * np.array(iterate.doubts), least).tolist()

    def _count(self, preconditioner: Preconditioner, entries: list) -> None:
        if not self._stages or self._stages[-1][0] != preconditioner.name:
            self._stages.append([preconditioner.name, 0])
        self._stages[-1][1] += len(entries)
        self.passes += len(entries)
        self.steps += len(entries) * preconditioner.steps
        self._policy.spent += len(entries) * preconditioner.cost
        self.history += entries

    def _correction(self, current: Round) -> Array:
        return self._nearest.kept(current.correction())

    def _visit(self, current: Round) -> Iterate:
        iterate = self._test.step(current.start, self._correction(current))
        iterate.misfits = current.misfits()
        iterate.drift = None if self._nearest.is_known else current.drift()
        return self._note(iterate)

    def _note(self, iterate: Iterate) -> Iterate:
        self._iterate = iterate = self._nearest.completed(iterate)
        if self.passes:
            self.history[-1] = iterate.residuals if self._is_panel else iterate.residuals[0]
        return iterate

    def _end(self) -> None:
        self.release()
        self._policy.finish()
        self.reason = self.reasons()[0]
        # More panels may be waiting for the memory.
        self._round, self._iterate = None, self._ledger.answer
        self._ledger.best = self._ledger.answer

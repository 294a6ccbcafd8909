"""The policy: which preconditioner to run now.

A solve opens with whatever the lengths of the columns suggest. At each review it moves on if the
work forecast, times the solves expected, has reached the price of something better. So a wrong
forecast costs a small multiple of the best choice at worst, as in the ski-rental problem.
"""

import math
from dataclasses import dataclass

from .._cholesky.base import Side
from .._krylov.preconditioners.base import Candidate, Form, Preconditioner, Price, plain_pass
from .._krylov.preconditioners.cholesky import SEPARATION, Cholesky
from .._krylov.preconditioners.dense_qr import DenseQR
from .._krylov.preconditioners.identity import NoPreconditioner
from .._krylov.preconditioners.scaling import ColumnScaling
from .._krylov.preconditioners.stored_gram import StoredGram
from .._krylov.preconditioners.supplied import CallersM
from .._krylov.preconditioners.sweeps.candidates import ColumnSweeps, RowSweeps
from .._krylov.preconditioners.workspace import Workspace
from .._linear import costs
from .round import Outlook

# Up to this price, the surest rescue is the first to be tried.
TRIFLING_QR = 2e7

PLAIN, SUPPLIED = NoPreconditioner(), CallersM()


def _candidates(small: Side, large: Side) -> list[Candidate]:
    """Every preconditioner. Where prices do not decide, the first that applies is taken."""
    return [
        DenseQR(0.0, TRIFLING_QR),
        Cholesky(small),
        Cholesky(small, guarded=True),
        Cholesky(large),
        Cholesky(large, guarded=True),
        DenseQR(TRIFLING_QR, math.inf),
        Cholesky(small, literal=True),
        StoredGram(swept=True),
        RowSweeps(),
        ColumnScaling(),
        ColumnSweeps(),
        PLAIN,
        StoredGram(swept=False),
    ]


IF_WIDE, IF_TALL = _candidates("rows", "columns"), _candidates("columns", "rows")

# The first review waits for this many passes, so that a rate can be seen, and for enough work to
# pay for the review itself.
FIRST_REVIEW, REVIEW_WORK = 6, 50 * costs.CALL
# Where there is nothing to choose, a review only calibrates the estimates, and can wait longer.
CALIBRATION_WORK = 200 * costs.CALL
# Before the first pass, LSQR on unit columns is expected to take this many. A set-up is weighed
# then only for a stake of the second figure, and later for one of the third: prices cost too.
PRIOR_PASSES, LEAST_FIRST_STAKE, LEAST_STAKE = 18, 60, 25
# Slow convergence goes on slowing: a forecast beyond this many times the passes that it rests on
# is stretched by the square of the excess.
STEADY_FORESIGHT = 4.5
# A forecast is trusted up to this many passes, and this many more for each that it rests on.
# More trust reaches a factor sooner, and loses more when the solve would soon have ended.
TRUSTED_PASSES, FORESIGHT = 200, 5
# The price of a factor is known, and the gain of an iteration only guessed. So a factor may cost
# this many times as much.
CERTAINTY = 4.0
# Once an iteration has been chosen over a factor, the factor may cost this many times its work.
SECOND_THOUGHTS = 3.0
# An iteration must promise this share of the present one's work, or less.
WORTHWHILE = 0.9
# Finding the null space by iteration takes about this many more solves.
NULL_SPACE_SOLVES = 5.0
# A panel of null vectors takes about as long as this many solves. No more panels are tried than
# the second figure.
PANEL_SOLVES, MOST_PANELS = 7.0, 4
# For an iteration, damping of this share of each column's length makes the answer unique.
ITERATIVE_SEPARATION = 1e-2
# A residual that keeps this much of its size between reviews suggests an inconsistent system.
PLATEAU = 0.97
# A tall system is not taken for consistent until its residual has fallen to this share.
SUSPECT_SHARE = 0.1
# A factor that has not finished in this many passes is losing to its shift.
PATIENCE = 30
# When a preconditioner is spent, the next may cost this many times the work so far, or this much.
RESCUE_FACTOR, RESCUE_WORK = 8, 1e9
# The most work that is bet on solves that may never come, beyond the work of those that did.
LARGEST_BET = 5e8


@dataclass
class Experience:
    """What the solves with one matrix share."""

    solves: float
    """How many are expected."""
    work: float = 0.0
    """Of the solves so far."""
    opening: Candidate | None = None


class Policy:
    """The choices of one solve that keeps to a named `method`, or to the caller's ``M``."""

    spent = 0.0
    """The cost of the passes so far."""
    current: Candidate = PLAIN
    is_flexible = False
    """Whether `review` ever offers anything."""

    def __init__(self, workspace: Workspace, method: str, least_norm: bool) -> None:
        self.workspace, self._least_norm = workspace, least_norm
        m, n = workspace.shape
        self._candidates = IF_TALL if m > n else IF_WIDE
        if method != "auto":
            self._candidates = [each for each in self._candidates if each.method == method]
        if workspace.M is not None:
            self._candidates = [SUPPLIED]
        self._left: list[Candidate] = []
        self._is_consistent = workspace.transform.is_consistent
        self._is_confined = False

    def opening(self) -> Preconditioner | None:
        return self._first()

    def review(self, outlook: Outlook, left: float) -> Preconditioner | None:
        """A preconditioner that is now worth changing to, with so many passes `left`."""
        return None

    def first_review(self, cost: float) -> int:
        return max(FIRST_REVIEW, int(CALIBRATION_WORK / cost))

    def instead(self) -> Preconditioner | None:
        """What to run when the current one can get no further."""
        self._left.append(self.current)
        if self.current.form is Form.LEFT and not self._is_confined:
            self._is_consistent = False
        return self._first()

    def confine(self, passes: int) -> Preconditioner | None:
        """From now on the residual that must remain is known, and so the rest is consistent. What
        runs must stay in the row space. The current preconditioner took so many `passes`."""
        self._left, self._is_confined, self._is_consistent = [], True, True
        return self._first()

    def finish(self) -> None:
        """The solve has ended."""

    def may_stray(self, candidate: Candidate) -> bool:
        """Whether it may reach a minimiser other than the one that is wanted."""
        if not (self._least_norm and candidate.form is Form.RIGHT):
            return False
        margin = SEPARATION if candidate.is_direct else ITERATIVE_SEPARATION
        return not self.workspace.transform.separates(margin)

    def null_panels(self) -> int:
        """How many panels of null vectors are cheaper than a second solve in the row space."""
        return MOST_PANELS

    def _place(self, candidate: Candidate) -> Workspace:
        """A left preconditioner must not see the damping rows, which are not in the row space."""
        is_left = not candidate.form.minimises_residual
        return self.workspace.row_space if is_left and self._is_confined else self.workspace

    def _applies(self, candidate: Candidate) -> bool:
        if self._is_confined:
            is_fit = candidate.form is not Form.RIGHT
        elif candidate.form is Form.LEFT:
            is_fit = self._is_consistent is not False
        else:
            is_fit = candidate.form is not Form.NORMAL or self.workspace.transform.row_space is None
        return is_fit and candidate.applies(self._place(candidate))

    def _untried(self) -> list[Candidate]:
        # A method with nothing for the task at hand, as over ranks, leaves it to plain LSQR.
        listed = [each for each in self._candidates if self._applies(each)] or [PLAIN]
        return [each for each in listed if each not in self._left]

    def _first(self) -> Preconditioner | None:
        """The first in the list that can be built, whatever its price."""
        return next(filter(None, map(self._take, self._untried())), None)

    def _take(self, candidate: Candidate) -> Preconditioner | None:
        preconditioner = build(self._place(candidate), candidate)
        if preconditioner is None:
            self._left.append(candidate)
        else:
            self.current = candidate
        return preconditioner


class Cheapest(Policy):
    """The choices of one solve with ``method="auto"``."""

    is_flexible = True
    review_work = REVIEW_WORK

    def __init__(self, workspace: Workspace, least_norm: bool, experience: Experience) -> None:
        super().__init__(workspace, "auto", least_norm)
        self._experience, self._norm = experience, workspace.A.least_norm
        self._gain, self._cost = 1.0, plain_pass(workspace.A)
        self._is_suspect = workspace.shape[0] > workspace.shape[1]

    def opening(self) -> Preconditioner | None:
        A, known = self.workspace.A, self._experience.opening
        if known is not None and self._applies(known) and (preconditioner := self._take(known)):
            return preconditioner
        # Reading the columns costs half a pass, which a short solve should be spared.
        is_read = self._cost * FIRST_REVIEW * self._experience.solves > REVIEW_WORK
        is_read &= not A.extraction_cost and A.all_rows > A.shape[1]
        passes = min(PRIOR_PASSES * (A.columns.gain if is_read else 1.0), TRUSTED_PASSES)
        if known is None and passes * self._experience.solves >= LEAST_FIRST_STAKE:
            return self._choose(passes) or self._take(PLAIN)
        return self._take(PLAIN)

    def first_review(self, cost: float) -> int:
        return max(FIRST_REVIEW, int(self.review_work / cost))

    def review(self, outlook: Outlook, left: float) -> Preconditioner | None:
        if self.current.is_direct:
            return self._rescue(direct_only=True) if outlook.age >= PATIENCE else None
        if self.current is PLAIN:
            self._norm = outlook.norm
        m, n = self.workspace.shape
        if m > n and outlook.fall > PLATEAU and self._is_consistent is None:
            self._is_consistent = False
        self._is_suspect = m > n and outlook.share > SUSPECT_SHARE
        passes, solves = _expected_passes(outlook), self._experience.solves
        if solves * passes + (solves - 1) * outlook.age < LEAST_STAKE and self._applies(
            self.current
        ):
            return None
        # Whoever gives an operator a few passes does not expect it to be taken apart.
        return self._choose(min(passes, left) if self.workspace.A.extraction_cost else passes)

    def instead(self) -> Preconditioner | None:
        if self.current.form is Form.LEFT and not self.current.is_direct and not self._is_confined:
            # The system is inconsistent, which says nothing of how hard it is.
            self._is_consistent = False
            return self._choose(max(self.spent / self._cost, PRIOR_PASSES))
        self._left.append(self.current)
        return self._rescue(direct_only=False)

    def confine(self, passes: int) -> Preconditioner | None:
        self._left, self._is_confined, self._is_consistent = [], True, True
        return self._rescue(direct_only=False) if self.current.is_direct else self._choose(passes)

    def null_panels(self) -> int:
        return min(max(int(self._gain * self._experience.solves / PANEL_SOLVES), 1), MOST_PANELS)

    def finish(self) -> None:
        self._experience.work += self.spent

    def _choose(self, passes: float) -> Preconditioner | None:
        """What would cost less than so many more passes of the current preconditioner."""
        remaining, experience = passes * self._cost, self._experience
        each_solve = self.spent + remaining
        # Past work counts, but not when the end is plainly nearer than that.
        stake = max(remaining, min(2 * self.spent, 4 * remaining))
        bet = min((experience.solves - 1) * each_solve, max(LARGEST_BET, experience.work))
        stake, solves = stake + bet, 1 + bet / (each_solve or 1.0)
        if not self._applies(self.current):
            stake = max(stake, self._gain * passes * plain_pass(self.workspace.A) * solves)
        untried = [each for each in self._untried() if each is not self.current]
        if self._is_suspect and self._is_consistent is None:
            untried = [each for each in untried if each.form is not Form.LEFT]

        best, least = None, WORTHWHILE * stake if self._applies(self.current) else math.inf
        for candidate in (each for each in untried if not each.is_direct):
            price = candidate.price(self._place(candidate), min(least, stake), self._norm)
            if price and (total := self._total(candidate, price, stake, solves)) < least:
                best, least = candidate, total
        budget = min(stake, CERTAINTY * least)
        if self.current is not PLAIN and self._applies(self.current):
            budget = min(budget, bet + SECOND_THOUGHTS * self.spent)
        for candidate in (each for each in untried if each.is_direct):
            spare = budget - solves * plain_pass(self.workspace.A)
            price = candidate.price(self._place(candidate), spare, self._norm)
            pays = price and self._total(candidate, price, stake, solves) <= budget
            if pays and (preconditioner := self._change(candidate)):
                return preconditioner
        return (self._change(best) or self._choose(passes)) if best else None

    def _total(self, candidate: Candidate, price: Price, stake: float, solves: float) -> float:
        """The work of the solves at stake, were they done with this candidate."""
        passes = max(stake / (solves * self._cost) * self._gain / price.gain, price.fewest)
        if self.may_stray(candidate) and not self.may_stray(self.current):
            m, n = self.workspace.shape
            if m < n and not candidate.is_direct:  # A second solve would have to follow.
                return math.inf
            solves += 1 if candidate.is_direct else NULL_SPACE_SOLVES
        return price.set_up + solves * passes * price.each_pass

    def _rescue(self, direct_only: bool) -> Preconditioner | None:
        budget = max(RESCUE_WORK, RESCUE_FACTOR * self.spent)
        for candidate in self._untried():
            if candidate is self.current or (direct_only and not candidate.is_direct):
                continue
            price = candidate.price(self._place(candidate), budget, math.inf)
            if price and (preconditioner := self._change(candidate)):
                return preconditioner
        return None

    def _change(self, candidate: Candidate) -> Preconditioner | None:
        previous = self.current
        if (preconditioner := self._take(candidate)) and previous is not PLAIN:
            self._left.append(previous)
        return preconditioner

    def _take(self, candidate: Candidate) -> Preconditioner | None:
        if (preconditioner := super()._take(candidate)) is None:
            return None
        price = candidate.price(self._place(candidate), math.inf, self._norm)
        self._cost, self._gain = preconditioner.cost, price.gain if price else 1.0
        if candidate.is_direct:
            self._gain, set_up = TRUSTED_PASSES, price.set_up if price else 0.0
            self.spent += set_up
            if set_up > LARGEST_BET and not self._is_confined:  # It is paid for, so it is used.
                self._experience.opening = candidate
        return preconditioner


def build(workspace: Workspace, candidate: Candidate) -> Preconditioner | None:
    """The preconditioner, built once. One that there is no memory for is done without."""
    try:
        return workspace.once((candidate, workspace.A.shares), lambda: candidate.build(workspace))
    except MemoryError:
        return None


def _expected_passes(outlook: Outlook) -> float:
    most = TRUSTED_PASSES + FORESIGHT * outlook.age
    passes = min(outlook.remaining, most)
    excess = passes / (STEADY_FORESIGHT * max(outlook.age, 1))
    return min(passes * max(excess, 1.0) ** 2, most)

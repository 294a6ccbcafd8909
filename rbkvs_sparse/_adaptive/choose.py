"""Which preconditioner to run now.

At each look the candidate with the least forecast work wins, provided that its set-up is no more
than the work at *stake*: the part of the forecast that the passes so far give reason to trust. So
a wrong forecast costs a small multiple of the best choice, as in the ski-rental problem.

A candidate's guess at its gain only earns it a trial. Once it has run, its own progress is its
price, and the solve goes back to an earlier one that did better.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from .._kernels.lazy import cached_property
from .._krylov.preconditioners.base import Candidate, Form, Preconditioner, Price, plain_pass
from .._krylov.problem import Problem
from .._linear.null_basis import NullBasis
from .candidates import PLAIN, QR, SCALED
from .forecast import PRIOR_PASSES, Outlook, foreseen_passes
from .prices import OVERHEAD, RISK, SLIGHT, Budget, Need, NullSearch, cheapest, price_of
from .shortlist import Shortlist

# A slight sparse solve with fewer passes to go is left alone. Pricing reads its structure.
FEW_PASSES = 65
# A forecast is trusted up to this many passes. More trust reaches a factor sooner, and loses more
# when the solve would soon have ended.
TRUSTED_PASSES = 250
# It is trusted for this many more for each pass that it rests on.
FORESIGHT = 8
# In a long solve, where a wrong bet is dearer, only for this many times the root of their number.
LATE_FORESIGHT = 100
# A sparse problem whose dense factor costs no more than this goes straight to it. A dense one may
# cost eight times as much, since its passes are no cheaper.
SMALL_PROBLEM = OVERHEAD / 4
# A change must promise this share of the present work, or less.
WORTHWHILE = 0.85
# This much work, about half a second, may be bet on solves that may never come, or on a rescue.
LARGEST_BET = 5e8


@dataclass
class Experience:
    """What the solves with one matrix share."""

    solves: float = 1.0
    """How many are expected."""
    passes: float | None = None
    """Those that plain LSQR is known to need at least."""
    opening: Candidate | None = None
    work: float = 0.0
    """Of the solves so far."""
    has_large_null_space: bool = False


class _Trial(NamedTuple):
    """How a candidate stood when another was given a turn."""

    remaining: float
    """The work that it still needed."""
    spent: float
    """That of the whole solve until then."""


class Chooser:
    """The choices for one vector or panel, among `batch` times as much work that is sure to come.

    With `least_norm`, leaving the row space has a price. If the solve `is_confined`, it is ruled
    out, and the system is consistent. `trust` is the passes of a forecast that are trusted at once.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        least_norm: bool,
        experience: Experience,
        batch: float = 1.0,
        is_confined: bool = False,
        trust: float = TRUSTED_PASSES,
    ) -> None:
        self.problem, self._experience = problem, experience
        self._least_norm, self._batch, self._trust = least_norm, batch, trust
        self._shortlist = Shortlist(problem, method, is_confined)
        self.current: Candidate = PLAIN
        self.preconditioner: Preconditioner | None = None
        """That of `current`, once there is one."""
        self.passes = 0
        self.null_basis: NullBasis | None = None
        """That which a look at the structure has found."""
        self._first: Candidate | None = None
        self._next: Candidate | None = None
        self._trials: dict[Candidate, _Trial] = {}
        self._runs: list[tuple[Candidate, int]] = []
        """What each round has used, and the passes before it."""
        self._spent = 0.0
        self._outlook: Outlook | None = None
        """The latest at the current preconditioner."""
        self._is_converging = False
        self._norm = problem.A.least_norm

    @cached_property
    def _search(self) -> NullSearch:
        problem = self.problem
        if not self._least_norm or problem.seems_unique:
            return NullSearch.NOT_NEEDED
        is_wide = problem.transform.undamped.all_rows < problem.shape[1]
        is_large = is_wide or self._experience.has_large_null_space
        return NullSearch.OUT_OF_REACH if is_large else NullSearch.BY_STRUCTURE

    @property
    def solves(self) -> float:
        return self._experience.solves

    @property
    def is_named(self) -> bool:
        """Whether the caller has chosen the preconditioner."""
        return self._shortlist.is_named

    @property
    def expects_search(self) -> bool:
        """Whether its prices still count on a search for the null space."""
        return self._search is not NullSearch.NOT_NEEDED

    @property
    def spent(self) -> float:
        """The work of its set-ups and passes."""
        return self._spent

    @property
    def longest_run(self) -> int:
        """The most passes of an earlier round with the current preconditioner."""
        runs = [
            end - start for (each, start), (_, end) in pairwise(self._runs) if each is self.current
        ]
        return max(runs, default=0)

    @property
    def gain(self) -> float:
        """The passes of plain LSQR that one of the current preconditioner is guessed to replace."""
        if self.current is PLAIN or self.current.is_direct:
            return TRUSTED_PASSES if self.current.is_direct else 1.0
        price = self.current.price(self.problem, math.inf, self._norm)
        return min(price.gain, TRUSTED_PASSES) if price else 1.0

    def choose(self, left: int) -> Preconditioner | None:
        """The preconditioner for the next round, with so many passes `left`."""
        while self._next or self.preconditioner is None or self.current in self._shortlist.dropped:
            candidate, self._next = self._next or self._replacement(left), None
            if candidate is None:
                return None
            if (preconditioner := build(self.problem, candidate)) is None:
                self._shortlist.drop(candidate)
                continue
            self.current, self.preconditioner = candidate, preconditioner
            self._first, self._outlook = self._first or candidate, None
            self._spent += preconditioner.set_up
            if preconditioner.set_up > LARGEST_BET and self.solves > 1:
                self._experience.opening = candidate  # It is paid for, so it is used.
        self._runs.append((self.current, self.passes))
        return self.preconditioner

    def charge(self, passes: int) -> None:
        assert self.preconditioner is not None
        work = passes * self.preconditioner.cost
        self.passes, self._spent = self.passes + passes, self._spent + work
        self._experience.work += work

    def review(self, outlook: Outlook, left: int) -> bool:
        """Whether another preconditioner is now worth changing to."""
        assert self.preconditioner is not None
        if self.current.is_direct and outlook.age < PRIOR_PASSES:  # Its set-up is paid for.
            return False
        before, self._outlook, self._is_converging = self._outlook, outlook, outlook.is_converging
        self._norm = outlook.norm if self.current is PLAIN else self._norm
        shape, cost = self.problem.undamped.shape, self.preconditioner.cost
        likely = outlook.likely(shape, self.passes, before)
        self._next = self._untried_better(likely, outlook.age, cost, left)
        if self._next is None and before:  # These trials are only for a run that is surely slow.
            work = min(likely, 2 * before.remaining) * cost
            self._next = self._earlier_better(work) or self._other_side(work)
        if self._next:
            self._trials[self.current] = _Trial(likely * cost, self._spent)
        return self._next is not None

    def give_up(self) -> None:
        """The current preconditioner gets no further."""
        self._shortlist.give_up(self.current)

    def confined(self, rows: Problem) -> "Chooser":
        """The choices for a second solve, which must stay in the space of these `rows`."""
        # Where the units made the first solve hard, they say little about the second.
        experience = Experience(self.solves, max(self.passes, 1) * self.gain)
        if rows.A.columns.are_uneven and not self.is_named:
            experience = Experience(self.solves, opening=PLAIN)
        return Chooser(
            rows, self._shortlist.method, False, experience, self._batch, True, self._trusted
        )

    def last_resort(self) -> "Chooser | None":
        """A factor that no choice of units misleads, if a few times the work so far would pay for
        it. That is the dense QR factor, or the caller's method on the columns."""
        problem, budget = self.problem, FORESIGHT * (self._spent + OVERHEAD)
        named = [each for each in self._allowed() if each.is_direct and each.form is Form.RIGHT]
        for each in named[:1] if self.is_named else [QR]:
            if each is not self._first and price_of(problem, each, budget, self._norm):
                return opening_with(each, problem, self._least_norm)
        return None

    def another(self, problem: Problem, experience: Experience, trust: float) -> "Chooser":
        """The choices by the same method for any minimiser of a problem made from this one."""
        return Chooser(problem, self._shortlist.method, False, experience, trust=trust)

    def _replacement(self, left: int) -> Candidate | None:
        """What to begin with, or to go on with when a preconditioner has been given up."""
        shortlist, known = self._shortlist, self._experience.opening
        latest = self.current if self.preconditioner else None
        if latest is None and known and shortlist.has(known):
            return known
        if shortlist.is_named:
            budget = self._rescue if latest or shortlist.is_confined else math.inf
            return shortlist.next_named(latest, budget)
        if latest is None:
            return self._opening(left)
        if latest.form is Form.LEFT and not (latest.is_direct or shortlist.is_confined):
            # It found the system inconsistent, which does not make it hard.
            for earlier in *reversed(self._trials), PLAIN:
                if shortlist.has(earlier):
                    return earlier
        need = Need(self._rescue / plain_pass(self.problem.A) + TRUSTED_PASSES)
        rescue = Budget(self._rescue)
        return cheapest(self.problem, self._allowed(), need, rescue, rescue, self._norm)

    def _opening(self, left: int) -> Candidate:
        problem, A, known = self.problem, self.problem.A, self._experience.passes
        small = SMALL_PROBLEM * (8 if A.is_dense else 1)
        if QR.price(problem, small, 0.0) and self._shortlist.has(QR):
            return QR
        cost, gain, budget = plain_pass(A), 1.0, 0.0
        work = PRIOR_PASSES * self._batch * self.solves * cost
        if A.all_rows > A.shape[1] and work > OVERHEAD and not (known or A.extraction_cost):
            # Reading the columns costs half a pass, and tells most about a tall matrix.
            gain, stake = min(A.columns.gain, TRUSTED_PASSES), TRUSTED_PASSES * cost
            budget = stake if stake > SLIGHT else 0.0
        passes = known or foreseen_passes(problem, gain, budget)
        # Unscaled, an easy problem would look hard. Where the graph was too dear to ask, it is
        # taken for easy, unless a look at the null space would outweigh the solve.
        if passes < PRIOR_PASSES if budget else gain > 1 and cost > SMALL_PROBLEM:
            self._look_for_null_space()
        # Starting a run takes calls that a factor's single step does without.
        if better := self._untried_better(gain * passes, 0, cost + OVERHEAD / 4 / passes, left):
            return better
        is_free = gain > 1 and not self.expects_search
        return SCALED if is_free and self._shortlist.has(SCALED) else PLAIN

    def _untried_better(
        self, remaining: float, age: int, cost: float, left: int
    ) -> Candidate | None:
        """A candidate that is expected to beat so many `remaining` passes of this `cost`."""
        problem, experience = self.problem, self._experience
        trusted = self._trusted
        if problem.A.extraction_cost:  # A few passes are no reason to take an operator apart.
            trusted = min(trusted, left)
        sure = min(remaining, trusted)
        bet = max(LARGEST_BET, experience.work) / (self._batch * (age + sure) * cost + 1)
        others = self._batch * min(experience.solves, 1 + bet) - 1
        passes = sure + others * (age + sure)
        few = 0.0 if problem.A.is_dense else min(FEW_PASSES * cost, SLIGHT)
        if passes * cost < max(OVERHEAD, PRIOR_PASSES * cost, few):
            return None

        need = Need(remaining * self.gain, age * self.gain, others, self._search)
        if any(each.form is Form.RIGHT for each in (self.current, *self._trials)):
            # A search that is needed will come whatever runs now, and is one more solve for all.
            need = Need(need.remaining, need.done, others + self.expects_search)
        return self._cheapest_untried(need, passes * cost, remaining, cost)

    def _cheapest_untried(
        self, need: Need, stake: float, remaining: float, cost: float
    ) -> Candidate | None:
        problem = self.problem
        present = need.work(problem, self.current, Price(0.0, cost, self.gain, 0.0))
        for_iteration = Budget(stake, WORTHWHILE * present)
        # A forecast can go on saying that the end is near, so the work spent counts for a factor.
        for_factor = Budget(stake + self._spent, present + RISK * remaining * cost)
        untried = [c for c in self._allowed() if c is not self.current and c not in self._trials]
        best = cheapest(problem, untried, need, for_iteration, for_factor, self._norm)
        if best is None or best.is_direct or need.search is not NullSearch.BY_STRUCTURE:
            return best
        price = best.price(problem, math.inf, self._norm)
        if price and need.must_search(best, price) and not self._look_for_null_space():
            need = need._replace(search=self._search)
            return self._cheapest_untried(need, stake, remaining, cost)
        return best

    def _look_for_null_space(self) -> bool:
        """Whether no search is needed, after a look at the structure. That look has a price, so it
        waits until a choice counts on it."""
        if self._search is NullSearch.BY_STRUCTURE:
            self.null_basis = self.problem.structural_null_space
            self._search = NullSearch.NOT_NEEDED if self.null_basis else NullSearch.BY_SOLVES
        return not self.expects_search

    def _earlier_better(self, remaining: float) -> Candidate | None:
        """A candidate whose trial went clearly better than this one, which has had as long.

        Convergence slows as a solve goes on, so an old forecast grows with the work since.
        """
        best, least = None, remaining / 2
        if all(self._spent >= 2 * trial.spent for trial in self._trials.values()):
            for candidate, trial in self._trials.items():
                work = trial.remaining * math.sqrt(self._spent / trial.spent)
                if work < least and candidate is not self.current and candidate in self._allowed():
                    best, least = candidate, work
        return best

    def _other_side(self, remaining: float) -> Candidate | None:
        """An iteration on the rows if only the columns have had a trial, or the other way round.

        The guesses of one side say little about the other. So in a solve that has far to go, it
        gets a trial as soon as that is a small part of the work.
        """
        sides = {each.form is Form.LEFT for each in (self.current, *self._trials)}
        if len(sides) == 2 or self.current.is_direct or remaining < 8 * self._spent:
            return None
        for candidate in self._allowed():
            if (candidate.form is Form.LEFT) not in sides and not candidate.is_direct:
                price = price_of(self.problem, candidate, self._spent / 2, self._norm)
                if price and price.set_up + price.fewest * price.each_pass < self._spent:
                    return candidate
        return None

    @property
    def _trusted(self) -> float:
        """The passes of a forecast that may be staked."""
        return self._trust + min(FORESIGHT * self.passes, LATE_FORESIGHT * math.sqrt(self.passes))

    @property
    def _rescue(self) -> float:
        """What the next set-up may cost, when a preconditioner has been given up."""
        return 2 * LARGEST_BET + FORESIGHT * self._spent

    def _allowed(self) -> list[Candidate]:
        return self._shortlist.allowed(self._is_converging)


def opening_with(candidate: Candidate, problem: Problem, least_norm: bool) -> Chooser:
    """One that begins with this candidate, and keeps to its method."""
    method = candidate.method or candidate.name
    return Chooser(problem, method, least_norm, Experience(opening=candidate))


def build(problem: Problem, candidate: Candidate) -> Preconditioner | None:
    """The preconditioner, built once. One that there is no memory for is done without."""
    try:
        return problem.once((candidate, problem.A.shares), lambda: candidate.build(problem))
    except MemoryError:
        return None

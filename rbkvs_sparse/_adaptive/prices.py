"""The work that a solve would take with each candidate, from what the candidates declare."""

import math
from enum import Enum, auto
from typing import NamedTuple

from .._checks.limits import memory_limit
from .._krylov.preconditioners.base import Candidate, Form, Price
from .._krylov.problem import Problem
from .._linear import costs
from .._linear.null_basis import substitution_cost

# Finding the null space by iterating takes about this many more solves.
NULL_SPACE_SOLVES = 5.0
# A forecast is as often too low as too high, but can be too low by far more. So a factor, whose
# price is known, need only beat what the best iteration would take on a problem this much harder.
RISK = 8.0
# Pricing the candidates takes this much work, and so does a short run of LSQR.
OVERHEAD = 200 * costs.CALL
# Below this stake, about 40 ms, comparing every candidate costs more than it saves.
SLIGHT = 200 * OVERHEAD


class NullSearch(Enum):
    """How the null space would be found, if a preconditioner left the row space."""

    NOT_NEEDED = auto()
    BY_STRUCTURE = auto()
    BY_SOLVES = auto()
    OUT_OF_REACH = auto()
    """It is too large, so each solve would need a second one in the row space."""


class Need(NamedTuple):
    """What is to be priced. Passes are those of plain LSQR."""

    remaining: float
    done: float = 0.0
    others: float = 0.0
    """Whole solves that are expected besides this one."""
    search: NullSearch = NullSearch.NOT_NEEDED

    def must_search(self, candidate: Candidate, price: Price) -> bool:
        strays = candidate.form is Form.RIGHT and not price.tells_null_space
        return strays and self.search is not NullSearch.NOT_NEEDED

    def work(self, problem: Problem, candidate: Candidate, price: Price) -> float:
        set_up, others, gain = price.set_up, self.others, price.gain
        if self.must_search(candidate, price):
            if self.search is NullSearch.OUT_OF_REACH:
                return math.inf
            if candidate.is_direct:
                others += 1
            elif self.search is NullSearch.BY_STRUCTURE:
                set_up += substitution_cost(problem.A)
            else:
                others += NULL_SPACE_SOLVES
        rest = max(self.remaining / gain, price.fewest)
        whole = max((self.done + self.remaining) / gain, price.fewest)
        return set_up + (rest + others * whole) * price.each_pass


class Budget(NamedTuple):
    """What a candidate must stay below."""

    set_up: float
    work: float = math.inf

    def below(self, work: float) -> "Budget":
        return Budget(self.set_up, min(self.work, work))


def price_of(problem: Problem, candidate: Candidate, budget: float, norm: float) -> Price | None:
    """None unless it applies, and its set-up is within the budget and the memory limit."""
    price = candidate.price(problem, budget, norm) if candidate.applies(problem) else None
    if price is None or price.set_up > budget or (price.nbytes and price.nbytes > memory_limit()):
        return None
    return price


def cheapest(
    problem: Problem,
    candidates: list[Candidate],
    need: Need,
    for_iteration: Budget,
    for_factor: Budget,
    norm: float,
) -> Candidate | None:
    """The one with the least work within its budget. `norm` is about ``‖A‖₂``, from below.

    The best so far limits what the later ones spend on finding their price. So the factors come
    last, unless pricing the others would take reads from a disk. If the stake is slight, the first
    factor within its budget is taken at once.
    """
    factors = [each for each in candidates if each.is_direct]
    iterations = [each for each in candidates if not each.is_direct]

    def within(budget: Budget, candidate: Candidate) -> Price | None:
        price = price_of(problem, candidate, min(budget), norm)
        return price if price and need.work(problem, candidate, price) < budget.work else None

    if problem.A.is_streamed:
        candidates = factors + iterations
    elif for_iteration.set_up >= SLIGHT:
        candidates = iterations + factors
    elif first := next((each for each in factors if within(for_factor, each)), None):
        return first
    else:
        candidates = iterations
    best, hard = None, need._replace(remaining=RISK * need.remaining)
    for candidate in candidates:
        if price := within(for_factor if candidate.is_direct else for_iteration, candidate):
            best = candidate
            for_iteration = for_iteration.below(need.work(problem, best, price))
            for_factor = for_factor.below(hard.work(problem, best, price))
    return best

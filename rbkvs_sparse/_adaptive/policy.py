"""The cost model: which scheme to run now.

A solve starts with the scheme that needs no set-up. At each review it moves on if the work done
or forecast, times the solves expected, has reached the price of something better. So a wrong
forecast costs a small multiple of the best choice at worst, as in the ski-rental problem.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from .._cholesky.base import Plan, Side
from .._krylov.preconditioners.base import Minimises, Scheme
from .._linear import costs
from .candidates import Schemes

# The first review waits for this many passes, so that a rate can be seen, and for enough work to
# pay for the review itself. Plain projections tell more, so the whole block is reviewed sooner.
FIRST_REVIEW, FIRST_REVIEW_IF_WHOLE, REVIEW_WORK = 6, 2, 50 * costs.CALL
# Where there is nothing to choose, a review only calibrates the estimates, and can wait longer.
CALIBRATION_WORK = 200 * costs.CALL
# Slow convergence goes on slowing: a forecast beyond this many times the passes that it rests on
# is stretched by the square of the excess.
STEADY_FORESIGHT = 4.5
# A forecast is trusted up to this many passes, and this many more for each that it rests on.
# More trust reaches the whole block sooner, and loses more when the solve would soon have ended.
TRUSTED_PASSES, FORESIGHT = 220, 3
# Plain projections to expect for a solve with the whole block.
WHOLE_PASSES = 1.5
# Sweeps are expected to take fewer passes than the simultaneous scheme by this many times the
# ratio of the matrix's norm to a row's, but no more than the second figure.
SWEEP_GAIN, LARGEST_SWEEP_GAIN = 1.5, 6.0
# However easy the system, sweeps take about this many passes.
FEWEST_SWEEPS = 12
# A residual that keeps this much of its size between reviews suggests an inconsistent system.
PLATEAU = 0.97
# The larger Gram matrix is considered within this ratio of sizes, on this share of the budget.
NEARLY_SQUARE, OTHER_SIDE_SHARE = 2.0, 0.25
# A guarded whole block that has not finished in this many passes is losing to its shift.
GUARDED_PATIENCE = 30
# When a scheme is spent, its replacement may cost this many times the work so far, or this much.
RESCUE_FACTOR, RESCUE_WORK = 8, 1e8


class Outlook(NamedTuple):
    """What a review has seen."""

    age: int
    """Passes in this round."""
    remaining: float
    """Passes forecast."""
    fall: float
    """The residual, as a share of what it was at the last review."""
    norm: float
    """A lower bound on the 2-norm of the scheme's ``K``."""


class Route(ABC):
    """The choice of schemes for one solve."""

    spent = 0.0
    """The cost of the passes so far."""
    is_flexible = False
    """Whether `review` ever offers anything."""

    @abstractmethod
    def opening(self) -> Scheme:
        """The scheme to start with."""

    @abstractmethod
    def instead_of(self, scheme: Scheme) -> Scheme | None:
        """What to run when this one can get no further."""

    def review(self, scheme: Scheme, outlook: Outlook) -> Scheme | None:
        """A scheme that is now worth changing to."""
        return None

    def first_review(self, scheme: Scheme) -> int:
        return max(FIRST_REVIEW, int(CALIBRATION_WORK / scheme.cost))


class OneScheme(Route):
    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme

    def opening(self) -> Scheme:
        return self._scheme

    def instead_of(self, scheme: Scheme) -> None:
        return None


class SweepsOnly(Route):
    """For an explicit ``s``: rows first, and columns if the system proves inconsistent."""

    def __init__(self, schemes: Schemes) -> None:
        self._schemes = schemes

    def opening(self) -> Scheme:
        schemes = self._schemes
        return schemes.column_sweeps() if schemes.damp else schemes.row_sweeps()

    def instead_of(self, scheme: Scheme) -> Scheme | None:
        if scheme.minimises is not Minimises.WEIGHTED_RESIDUAL:
            return None
        return self._schemes.column_sweeps()


class Cheapest(Route):
    """For ``s=None``. `horizon` is the number of solves over which a set-up should pay."""

    is_flexible = True
    review_work = REVIEW_WORK

    def __init__(self, schemes: Schemes, horizon: int, opening: Scheme) -> None:
        self._schemes, self._horizon, self._opening = schemes, horizon, opening
        self._inconsistent, self._independent = schemes.damp > 0, schemes.independent
        self._failed: list[Scheme] = []
        self._swept = self._opening is not schemes.simultaneous and not self._opening.is_whole

    def opening(self) -> Scheme:
        return self._opening

    def first_review(self, scheme: Scheme) -> int:
        if scheme.is_whole:
            return FIRST_REVIEW_IF_WHOLE
        return max(FIRST_REVIEW, int(self.review_work / scheme.cost))

    def review(self, scheme: Scheme, outlook: Outlook) -> Scheme | None:
        if scheme.is_whole:
            if not scheme.depth or outlook.age < GUARDED_PATIENCE:
                return None
            return self._whole(math.inf, self._rescue_budget(), scheme)

        remaining = _expected_passes(outlook) * scheme.cost
        # Past work counts, but not when the end is plainly nearer than that.
        work = max(remaining, min(self.spent, 2 * remaining))
        stake = work + (self._horizon - 1) * (self.spent + remaining)
        if not self._schemes.has_entries(stake):
            return None
        if whole := self._whole(stake / self._horizon, stake, scheme):
            return whole

        m, n = self._schemes.shape
        levelled = m > n and outlook.fall > PLATEAU
        if not scheme.is_plain:
            weighted = scheme.minimises is Minimises.WEIGHTED_RESIDUAL
            return self._schemes.simultaneous if weighted and levelled else None
        return self._sweeps(stake, outlook, levelled)

    def instead_of(self, scheme: Scheme) -> Scheme | None:
        self._failed.append(scheme)
        budget, plain = self._rescue_budget(), self._schemes.simultaneous
        wanted = scheme.is_whole or plain in self._failed
        if (
            wanted
            and self._schemes.has_entries(budget)
            and (whole := self._whole(math.inf, budget, scheme))
        ):
            return whole
        return None if plain in self._failed else plain

    def _rescue_budget(self) -> float:
        return max(RESCUE_WORK, RESCUE_FACTOR * self.spent)

    def _sweeps(self, stake: float, outlook: Outlook, levelled: bool) -> Scheme | None:
        schemes = self._schemes
        # Two stages of sweeps seldom beat the simultaneous scheme, so neither is started.
        if self._swept or (not self._independent and (self._inconsistent or levelled)):
            return None
        setup = schemes.sweep_setup() * (1 + self._inconsistent)
        if stake < setup:
            return None
        # A sweep evens out the rows and caps the largest singular value.
        gain = min(SWEEP_GAIN * outlook.norm / schemes.typical_row_norm(), LARGEST_SWEEP_GAIN)
        passes = stake / (self._horizon * schemes.simultaneous.cost)
        share = schemes.sweep_handicap() * max(1 / gain, FEWEST_SWEEPS / passes)
        if (1 - share) * stake < setup:
            return None
        self._swept = True
        return schemes.column_sweeps() if self._independent else schemes.row_sweeps()

    def _whole(self, per_solve: float, budget: float, current: Scheme) -> Scheme | None:
        """A whole block whose set-up and solves fit the budget."""
        schemes = self._schemes
        m, n = schemes.shape
        sides: list[Side] = ["rows", "columns"] if m <= n else ["columns", "rows"]
        if max(m, n) > NEARLY_SQUARE * min(m, n) and not current.is_whole:
            del sides[1]
        for side in sides:
            if plan := self._plan(side, per_solve, budget):
                hopeless = self._inconsistent and side == "rows"
                for guarded in [True] if hopeless else [False, True]:
                    whole = schemes.whole(side, guarded, plan)
                    if whole and whole is not current and whole not in self._failed:
                        self._failed.append(current)
                        self.spent += plan.cost
                        return whole
            budget *= OTHER_SIDE_SHARE
        return None

    def _plan(self, side: Side, per_solve: float, budget: float) -> Plan | None:
        """The share of the budget that the solves themselves will take is not for the set-up."""
        schemes, floor = self._schemes, self._schemes.whole_floor()
        spare = 1 - WHOLE_PASSES * floor / per_solve if per_solve else 0.0
        if spare <= 0 or schemes.least_factoring_cost(side) > spare * budget:
            return None
        if (plan := schemes.plan(side, budget)) is None:
            return None
        spare -= WHOLE_PASSES * plan.solve_cost / per_solve
        return plan if plan.cost <= spare * budget else None


def _expected_passes(outlook: Outlook) -> float:
    most = TRUSTED_PASSES + FORESIGHT * outlook.age
    passes = min(outlook.remaining, most)
    excess = passes / (STEADY_FORESIGHT * max(outlook.age, 1))
    return min(passes * max(excess, 1.0) ** 2, most)

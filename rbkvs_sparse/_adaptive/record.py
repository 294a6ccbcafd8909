"""The best iterate of a solve so far, and whether the solve is still getting anywhere."""

import numpy as np

from .._kernels.vectors import norms
from .._krylov.iteration import (
    Iterate,
    Lanes,
    every,
    merged,
    negated,
    per_lane,
    smaller,
    some,
    where,
)
from .certify import Certificate, Distance, certify, distance
from .goal import ATTAINABLE, ENTRY_ROUNDINGS, Goal, promised_ratio
from .measures import is_noise, is_trusted

# Once progress stops, a gradient within this factor of the aim may still earn success.
NEAR_AIM = 10.0


class Record:
    """The lanes of a panel move together, but each keeps its own best and is closed on its own."""

    def __init__(self, goal: Goal, start: Iterate) -> None:
        self.goal, self.best = goal, start
        # The caller's own start may be a least-squares solution already. Zero seldom is.
        is_zero = start is goal.start and goal.x0 is None
        self.distance = distance(goal, start, not (is_zero and goal.A.frobenius))
        self._least = self._measures()
        self.is_closed: Lanes = self.distance.is_met
        self.is_finite = True
        """Whether the latest iterate was."""

    def add(self, iterate: Iterate, found: Distance) -> None:
        """Keep each open lane of the iterate that is no worse than the best."""
        self.is_finite = every(self.is_closed | ((iterate.size < np.inf) & (found.gradient >= 0)))
        keep = self._is_better(iterate, found)
        if some(self.is_closed):
            keep = keep & negated(self.is_closed)
        self.best = merged(iterate, self.best, keep)
        if every(keep):
            self.distance = found
        elif some(keep):
            self.distance = Distance(*map(where, [keep] * len(found), found, self.distance))
        self.is_closed = self.is_closed | self.distance.is_met

    def has_gained(self) -> bool:
        """Whether some measure of some open lane has halved since the last time that one did."""
        measures, is_open = self._measures(), negated(self.is_closed)
        for new, old in zip(measures, self._least, strict=True):
            if some(is_open & (2 * new < old)):
                self._least = list(map(smaller, measures, self._least))
                return True
        return False

    def certificate(self, is_cut_short: bool) -> Certificate:
        """That of the best iterate.

        The promise is for a solve that was cut short. One that stalls far from its aim may have
        met a small singular value that it cannot resolve, and proves nothing by its gradient.
        """
        certificate = certify(self.goal, self.best)
        if (
            is_cut_short
            or self.goal.A.is_rounded
            or every(certificate.is_converged | self.is_closed)
        ):
            return certificate
        found = distance(self.goal, self.best)
        is_near = (found.gradient <= NEAR_AIM) | (found.misfit <= 1)
        return certificate.only(certificate.is_converged | self.is_closed | is_near)

    @property
    def is_final(self) -> bool:
        """When a preconditioner gets no further: whether rounding would stop any other too."""
        goal, best = self.goal, self.best
        is_final = self.is_closed | (is_noise(goal, best) & is_trusted(goal, best, goal.A.eps))
        return every(is_final | (goal.A.is_rounded and certify(goal, best).is_solved))

    def _measures(self) -> list[Lanes]:
        return [self.best.size, self.distance.gradient, self.distance.light, self.distance.misfit]

    def _is_better(self, new: Iterate, found: Distance) -> Lanes:
        goal, old = self.goal, self.best
        is_better = (2 * new.size <= old.size) | (found.residual <= 1)
        if some(found.is_met & negated(is_better)):
            is_refuted = some(new.size > old.size) and goal.refutes(old, new)
            is_better = is_better | (found.is_met & negated(is_refuted))
        if not every(is_better | self.is_closed):
            # Near a least-squares solution the residual is flat. An iterate must then make up for
            # the rounding that a larger x brings, or be nearer by the other measures.
            rounding = goal.floor(old)
            gain = per_lane(old.residuals - new.residuals) + (rounding - goal.floor(new))
            is_nearer = (gain >= -ATTAINABLE * rounding) & (found.least < self.distance.least)
            is_better = is_better | (gain > ATTAINABLE * goal.A.eps * old.size) | is_nearer
        return is_better & self._is_real(new) if goal.A.is_rounded else is_better

    def _is_real(self, new: Iterate) -> Lanes:
        """A gain may come from fitting the rounding of the entries. That can be what a nearly
        singular system needs, but it cannot improve what is an answer or nearly one."""
        goal, old, A = self.goal, self.best, self.goal.A
        image = per_lane(A.data_norms(new.r - old.r))
        length = per_lane(norms(new.x - old.x, A.columns.lengths))
        is_real = ~(image < ENTRY_ROUNDINGS * promised_ratio(A) * length)
        is_far = self.distance.gradient * goal.aimed_ratio > NEAR_AIM * promised_ratio(A)
        is_needed = is_far & (new.size <= goal.tolerances.residual)
        was_solved, is_solved = (certify(goal, each).is_solved for each in (old, new))
        return where(was_solved, is_real & is_solved, is_real | is_needed)

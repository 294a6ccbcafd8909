"""Which right-hand sides of a solve are answered, and with what."""

import math

from .._kernels.compile import Array
from .._krylov.iteration import Iterate
from .._result import SOLVED, Reason
from .stopping import StoppingTest, certify, merged

# A gradient within this factor of the aim is near enough.
NEAR_AIM = 0.1


class Ledger:
    """The lanes of a panel move together but are closed one by one. A vector is a single lane.

    The solver aims a little beyond what it promises. An iterate that keeps only the promise is
    held as the lane's answer while the lane stays open, so that nothing later can lose it.
    """

    margin = 1.0
    """Below 1 the tolerances are that much stricter."""

    def __init__(self, test: StoppingTest, best: Iterate) -> None:
        self.test = test
        self.best = best
        """The least residual so far."""
        self.answer = best
        """In each lane that has a reason, the iterate that earned it."""
        self.open = list(range(len(best.residuals)))
        self.reasons: list[Reason | None] = [None] * len(self.open)

    @property
    def is_solved(self) -> bool:
        return all(each in SOLVED for each in self.reasons)

    @property
    def is_holding(self) -> bool:
        return any(self.reasons[lane] for lane in self.open)

    def settle(self, iterate: Iterate, thorough: bool = True) -> bool:
        """Close the lanes that the iterate answers, and say whether all are closed."""
        test, taken, still_open = self.test, [False] * len(self.reasons), []
        for lane in self.open:
            is_held = self.reasons[lane] is not None
            if is_held and test.is_made_of_rounding(iterate, self.answer, lane):
                continue
            if is_held and test.refutes(iterate, self.answer, lane):
                self.reasons[lane], is_held = None, False
            verdict = certify(test, iterate, lane, self.margin, thorough)
            if verdict is Reason.LEAST_SQUARES and self._is_refuted(iterate, lane):
                verdict = None
            is_final = verdict is not None and self._is_final(iterate, lane, verdict)
            if verdict and (is_final or not is_held or self._has_halved(iterate, lane)):
                taken[lane], self.reasons[lane] = True, verdict
            if not is_final:
                still_open.append(lane)
        if True in taken:
            self.answer = merged(iterate, self.answer, taken)
        self.open = still_open
        self.best = test.better(iterate, self.best) if still_open else self.answer
        return not still_open

    def relent(self, iterate: Iterate, is_last: bool) -> bool:
        """Once progress has stopped, accept what is held. Say whether all lanes are closed.

        An answer that is far from the aim may hide a small singular value. It stays open for
        another preconditioner, unless this one `is_last`.
        """
        test, had_margin, self.margin = self.test, self.margin < 1.0, 1.0
        if not is_last:
            test.measure_columns()
        if had_margin:  # An earlier iterate may have missed by that alone.
            self.settle(self.best)
        self.settle(iterate)
        is_last |= test.is_imprecise
        self.open = [
            lane
            for lane in self.open
            if self.reasons[lane] is None
            or not (is_last or test.gradient_shortfall(self.answer, lane, False) >= NEAR_AIM)
        ]
        return not self.open

    def reopen(self) -> None:
        """Forget every answer, but not the best iterate."""
        self.open, self.reasons = list(range(len(self.reasons))), [None] * len(self.reasons)
        self.answer = self.test.start

    def withdraw(self) -> None:
        """Forget the answers that are only held."""
        for lane in self.open:
            self.reasons[lane] = None

    def give_up(self, reason: Reason) -> None:
        """Close with the best iterate every lane that has no answer."""
        unanswered = [each is None for each in self.reasons]
        self.answer, self.open = merged(self.best, self.answer, unanswered), []
        self.reasons = [each or reason for each in self.reasons]

    def fill_in(self, x: Array) -> Array:
        """`x`, with the answers in its closed lanes."""
        if len(self.open) == len(self.reasons):
            return x
        filled = self.answer.x.copy()
        if self.open:
            filled[:, self.open] = x[:, self.open]
        return filled

    def are_finite(self, values: list[float]) -> bool:
        return all(math.isfinite(values[lane]) for lane in self.open)

    def all_fell(self, new: list[float], old: list[float], factor: float) -> bool:
        return all(factor * new[lane] < old[lane] for lane in self.open)

    def any_halved(self, new: list[list[float]], old: list[list[float]]) -> bool:
        """Whether some measure, in some open lane, is less than half of what it was."""
        return any(2 * a[k] < b[k] for a, b in zip(new, old, strict=True) for k in self.open)

    def _is_refuted(self, iterate: Iterate, lane: int) -> bool:
        """Whether an earlier iterate fitted better, by more than the tolerance for the misfit."""
        test, best = self.test, self.best
        gain = iterate.residuals[lane] ** 2 - best.residuals[lane] ** 2
        if gain <= max(test.tolerances.misfits[lane], 0.0) ** 2:
            return False
        return test.refutes(best, iterate, lane)

    def _is_final(self, iterate: Iterate, lane: int, verdict: Reason) -> bool:
        test = self.test
        return (
            verdict is Reason.CONVERGED
            or iterate.residuals[lane] <= test.tolerances.misfits[lane]
            or test.misfit_shortfall(iterate, lane) >= 1.0
            or test.gradient_shortfall(iterate, lane, promise=False) >= 1.0
        )

    def _has_halved(self, iterate: Iterate, lane: int) -> bool:
        new, old = (
            self.test.gradient_shortfall(each, lane, False) for each in (iterate, self.answer)
        )
        return new > 2 * old and not self.test.is_imprecise

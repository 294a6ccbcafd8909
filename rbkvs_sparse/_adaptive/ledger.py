"""Which right-hand sides of a solve are answered, and with what."""

import math

from .._kernels.compile import Array
from .._result import Reason
from .stopping import Judge, Point


class Ledger:
    """The lanes of a panel move together but are closed one by one. A vector is a single lane."""

    margin = 1.0
    """Below 1 the rule is that much stricter, and meeting it closes nothing."""

    def __init__(self, judge: Judge, start: Point) -> None:
        self.judge = judge
        self.best = start
        self.open = list(range(len(start.residuals)))
        self.answer: Array | None = None
        self.reasons = [Reason.MAXITER] * len(self.open)
        self.residuals = start.residuals

    def settle(self, point: Point, thorough: bool) -> bool:
        """Close the lanes that the point answers, and say whether it answers all."""
        still_open = []
        for lane in self.open:
            if verdict := self.judge.verdict(point, lane, self.margin, thorough):
                self.reasons[lane] = verdict
            else:
                still_open.append(lane)
        if self.margin == 1.0 and len(still_open) < len(self.open):
            self._close(point, still_open)
        if still_open and point is not self.best:
            self.best = self.judge.better(point, self.best)
        return not still_open

    def give_up(self, reason: Reason, point: Point) -> None:
        for lane in self.open:
            self.reasons[lane] = reason
        self._close(point, [])

    def fill_in(self, x: Array) -> Array:
        """An iterate of the original problem, with the answers in its closed lanes."""
        x = self.judge.restore(x)
        if self.answer is None:
            return x
        merged = self.answer.copy()
        merged[:, self.open] = x[:, self.open]
        return merged

    def are_finite(self, values: list[float]) -> bool:
        return all(math.isfinite(values[lane]) for lane in self.open)

    def all_fell(self, new: list[float], old: list[float], factor: float) -> bool:
        return all(factor * new[lane] < old[lane] for lane in self.open)

    def any_halved(self, new: list[list[float]], old: list[list[float]]) -> bool:
        """Whether some measure, in some open lane, is less than half of what it was."""
        return any(2 * a[k] < b[k] for a, b in zip(new, old, strict=True) for k in self.open)

    def _close(self, point: Point, still_open: list[int]) -> None:
        x = self.judge.restore(point.x)
        if self.answer is None:
            self.answer, self.residuals = x.copy() if still_open else x, list(point.residuals)
        else:
            for lane in self.open:
                self.answer[:, lane], self.residuals[lane] = x[:, lane], point.residuals[lane]
        self.open = still_open
        if not still_open:
            self.judge.conclude(self.answer, self.reasons, self.residuals)

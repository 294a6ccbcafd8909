"""One unbroken run of a scheme on ``A dx = r``, and what its estimates say about the truth."""

import math

import numpy as np

from .._kernels.compile import Array
from .._krylov.lsqr import RATIO_GOAL, RESIDUAL_GOAL, SPECTRAL
from .._krylov.preconditioners.base import Minimises, Scheme
from .ledger import Ledger
from .policy import Outlook
from .stopping import Point

# The gradient ratio at which a row stage has nothing left but rounding to work on.
ROW_STAGE_RATIO = 1e-11


class Round:
    """With a `remainder`, it is a row stage, and works on the consistent ``r - remainder``."""

    arrived = False
    """Whether the estimates have reached their goals."""
    age = 0

    def __init__(
        self, scheme: Scheme, ledger: Ledger, start: Point, remainder: Array | None
    ) -> None:
        self.scheme, self._ledger, self._x = scheme, ledger, start.x
        self._minimises = scheme.minimises if remainder is None else Minimises.ERROR
        self.is_weighted = self._minimises is Minimises.WEIGHTED_RESIDUAL
        self.krylov = scheme.begin(start.r if remainder is None else start.r - remainder)
        self._reviewed, self._ratios_then = 0, self.krylov.estimates()[1]
        self._scales: list[float] = []

    def iterate(self) -> Array:
        return self._x + self.scheme.correction(self.krylov.y)

    def sizes(self) -> list[list[float]]:
        """The norms of the residual and the gradient, in the scheme's own weighting."""
        residuals, ratios = self.krylov.estimates()
        return [residuals, [size * ratio for size, ratio in zip(residuals, ratios, strict=True)]]

    def run(self, passes: int, latest: float | list[float]) -> list:
        """Do up to so many passes. Returns estimates of the true residual norm after each."""
        log = np.empty((passes, *self._x.shape[1:]))
        done, self.arrived = self.scheme.run(self.krylov.state, log)
        self.age += done
        if self._minimises is Minimises.ERROR:
            return [latest] * done
        return (log[:done] if self.scheme.is_plain else log[:done] * self._scales).tolist()

    def aim(self, point: Point, beyond: float) -> None:
        """Turn the rule into goals for the estimates, by their present ratio to the truth."""
        scheme, krylov, ledger = self.scheme, self.krylov, self._ledger
        judge, margin = ledger.judge, ledger.margin
        residuals, ratios = krylov.estimates()
        for lane, residual in enumerate(residuals):
            if lane not in ledger.open:
                krylov.halt(lane)
                continue
            fall = max(judge.residual_shortfall(point, lane), scheme.depth)
            fall = beyond * min(margin * fall, 1.0)
            if self.is_weighted:
                krylov.aim(lane, residual * fall, scheme.suspicion)
                continue
            known = scheme.is_plain and point.gradients is None
            gradient = residual * ratios[lane] if known else judge.gradients(point)[lane]
            flatten = margin * max(judge.gradient_shortfall(point, lane, gradient), scheme.depth)
            if flatten >= 1.0:
                krylov.halt(lane)
            elif self._minimises is Minimises.RESIDUAL:
                krylov.aim(lane, residual * fall, ratios[lane] * beyond * flatten)
            else:
                goal = residual * max(fall, beyond * flatten)
                krylov.aim(lane, goal, scheme.depth or ROW_STAGE_RATIO)
        self.arrived = all(map(krylov.is_exhausted, ledger.open))
        if not scheme.is_plain:
            self._scales = [a / (b or 1.0) for a, b in zip(point.residuals, residuals, strict=True)]

    def can_go_on(self) -> bool:
        return not (self.scheme.depth or any(map(self.krylov.is_exhausted, self._ledger.open)))

    def suspects_inconsistency(self) -> bool:
        """Whether the weighted gradient has vanished while the weighted residual has not."""
        residuals, ratios = self.krylov.estimates()
        goals, suspicion = self.krylov.table[RESIDUAL_GOAL], self.scheme.suspicion
        return self.is_weighted and any(
            ratios[lane] <= suspicion and residuals[lane] > goals[lane]
            for lane in self._ledger.open
        )

    def outlook(self, history: list) -> Outlook:
        """A forecast from the rates since the last one."""
        table, since = self.krylov.table, self.age - self._reviewed
        # The first few passes are the quickest, and say little about the rest.
        span = since if self._reviewed else since - since // 2
        now, then = history[-1], history[-1 - span]
        if self._x.ndim == 1:
            now, then = [now], [then]
        residuals, ratios = self.krylov.estimates()
        residual_goals, ratio_goals = table[RESIDUAL_GOAL : RATIO_GOAL + 1].tolist()
        remaining = slowest = 0.0
        for k in self._ledger.open:
            fall, flattening = now[k] / (then[k] or 1.0), ratios[k] / (self._ratios_then[k] or 1.0)
            to_converge = span * _repeats(fall, residuals[k], residual_goals[k])
            to_flatten = since * _repeats(flattening, ratios[k], ratio_goals[k])
            remaining, slowest = max(remaining, min(to_converge, to_flatten)), max(slowest, fall)
        self._reviewed, self._ratios_then = self.age, ratios
        return Outlook(self.age, remaining, slowest, math.sqrt(max(table[SPECTRAL].tolist())))


def _repeats(factor: float, value: float, goal: float) -> float:
    """How often a value must be multiplied by the factor to reach its goal."""
    if value <= goal:
        return 0.0
    if not (goal > 0.0 and 0.0 < factor < 1.0):
        return math.inf
    return (math.log(goal) - math.log(value)) / math.log(factor)

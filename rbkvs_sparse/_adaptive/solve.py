"""A stack of layers as an `Iteration`, which the driver can pause between any two passes.

A layer is a generator. While the `Meter` allows no pass, it yields a function that gives its
current ``x``. Every decision depends on the passes done and never on those pauses, so a callback
changes no result.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from .._kernels.compile import Array
from .._krylov.iteration import Iterate, Iteration, Lanes, every, merged, some, where
from .._result import SOLVED, Reason, Stage, Stages, described
from .certify import Certificate

Value = TypeVar("Value")
Steps = Generator[Callable[[], Array], None, Value]


class Answer(NamedTuple):
    """How a layer ended."""

    iterate: Iterate
    certificate: Certificate
    failure: Reason
    """The reason for each lane that the certificate does not cover."""
    remark: str = ""
    """For `Result.method`: what was done besides the passes."""
    is_nearest: Lanes = np.False_
    """Whether nothing but the fit stands between the iterate and success."""

    def updated(self, later: "Answer", lanes: Lanes) -> "Answer":
        """With these `lanes` from a `later` answer."""
        if not some(lanes):
            return self
        return Answer(
            merged(later.iterate, self.iterate, lanes),
            Certificate(*map(where, [lanes] * 2, later.certificate, self.certificate)),
            self.failure,
            later.remark or self.remark,
            where(lanes, later.is_nearest, self.is_nearest),
        )


class Meter:
    """Counts the passes of all the layers, and says how many more may be made."""

    def __init__(self, residual: Lanes, limit: int) -> None:
        self.passes, self.steps, self.limit = 0, 0, limit
        self.history = [residual]
        self.reason: Reason | None = None if limit else Reason.MAXITER
        """Why no more passes will ever be allowed."""
        self._until = 0
        self._aside: Lanes = None
        self._look = limit
        self.stages: list[Stage] = []

    @property
    def room(self) -> int:
        """The passes that may be made before the next pause."""
        return (self._until if self._until < self._look else self._look) - self.passes

    @property
    def left(self) -> int:
        """The passes that may be made in all."""
        return self.limit - self.passes

    @property
    def is_paused(self) -> bool:
        return self.room == 0 and self.reason is None

    def allow(self, passes: int) -> None:
        self._until = min(self.passes + passes, self.limit)

    def stop(self, reason: Reason) -> None:
        self.reason = self.reason or reason

    def count(self, name: str, words: str, steps: int, residuals: Array) -> None:
        """Add passes of so many `steps`, with an estimate of the residual norm after each."""
        stages, passes = self.stages, len(residuals)
        if stages and stages[-1].name == name and stages[-1].words == words:
            stages[-1].passes += passes
        else:
            stages.append(Stage(name, words, passes))
        self.passes += passes
        self.steps += passes * steps
        whole = self._whole(residuals)
        self.history.extend(whole.tolist() if whole.ndim == 1 else whole)
        if self.passes >= self.limit:
            self.stop(Reason.MAXITER)

    def correct(self, residual: Lanes, passes: int = 1) -> None:
        """Replace the estimates of the latest `passes` by a recomputed norm."""
        if passes := min(passes, self.passes):
            self.history[-passes:] = [self._whole(residual)] * passes

    def set_aside(self, residual: Lanes) -> None:
        """The following passes work on ``b`` without a part of this norm that no ``x`` fits.
        None stands for no such part."""
        self._aside = residual

    def resume(
        self, steps: Steps[Value], look: int, aside: Lanes
    ) -> tuple[Callable[[], Array], Lanes]:
        """Run an inner layer to its next pause, which comes by pass `look` at the latest.

        It has its own part of ``b`` set `aside`. Returns what it yields, and that part.
        """
        outer = self._look, self._aside
        self._look, self._aside = min(look, self._look), aside
        try:
            return next(steps), self._aside
        finally:
            self._look, self._aside = outer

    def _whole(self, residuals: Lanes) -> Lanes:
        return residuals if self._aside is None else np.hypot(residuals, self._aside)


class Inner:
    """A solve that the layer above looks at between passes, and then resumes or abandons.

    `shown` turns its ``x`` into that of the layer above. It leaves a residual of norm `aside` out.
    """

    def __init__(
        self, steps: Steps[Answer], meter: Meter, shown: Callable[[Array], Array], aside: float = 0
    ) -> None:
        self._steps, self._meter, self._shown, self._aside = steps, meter, shown, aside
        self.passes = 0
        self.answer: Answer | None = None

    def advance(self, passes: int) -> Steps[None]:
        """Do this many more passes, or fewer if it ends. It does end if the meter has stopped."""
        meter, first = self._meter, self._meter.passes
        while self.answer is None:
            try:
                self._current, self._aside = meter.resume(self._steps, first + passes, self._aside)
            except StopIteration as end:
                self.answer = end.value
            if self.answer or meter.passes == first + passes:
                break
            yield lambda: self._shown(self.x())
        self.passes += meter.passes - first

    def x(self) -> Array:
        return self.answer.iterate.x if self.answer else self._current()


class Solve(Iteration):
    """Runs the generator that `layers` makes, for at most `limit` passes from `start`."""

    def __init__(
        self, layers: Callable[[Meter], Steps[Answer]], start: Iterate, limit: int
    ) -> None:
        self._meter = Meter(start.size, limit)
        self.history = self._meter.history
        self._steps = layers(self._meter)
        self._current: Callable[[], Array] | None = lambda: start.x

    @property
    def stages(self) -> Stages:
        return tuple([(stage.name, stage.passes) for stage in self._meter.stages])

    @property
    def method(self) -> str:  # type: ignore[override]
        if self.passes:
            return described(self._meter.stages) + self.answer.remark
        return "No pass was needed" if self.reason in SOLVED else "No pass was made"

    def advance(self, passes: int) -> None:
        if self.reason is None:
            self._meter.allow(passes)
            self._resume()

    def stop(self, reason: Reason) -> None:
        if self.reason is None:
            self._meter.stop(reason)
            self._resume()

    def solution(self) -> Array:
        if self._current is None:
            return self.answer.iterate.x
        with np.errstate(all="ignore"):
            return self._current()

    def residual_norm(self) -> Lanes:
        return self.answer.iterate.size

    def verdict(self) -> Certificate:
        return self.answer.certificate

    @np.errstate(all="ignore")  # What is not finite fails every test.
    def _resume(self) -> None:
        try:
            self._current = next(self._steps)
        except StopIteration as end:
            self.answer: Answer = end.value
            self.reason = reason_for(self.answer.certificate, self.answer.failure)
            self.is_nearest, self._current = self.answer.is_nearest, None
        self.passes, self.steps = self._meter.passes, self._meter.steps


def reason_for(certificate: Certificate, failure: Reason) -> Reason:
    """That of the worst lane."""
    if every(certificate.is_converged):
        return Reason.CONVERGED
    return Reason.LEAST_SQUARES if every(certificate.is_solved) else failure

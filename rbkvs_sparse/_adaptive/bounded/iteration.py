"""The iteration within bounds.

It opens with the unbounded solve, which is all that runs if its iterates stay inside. Otherwise it
goes from face to face: the core solves for the unknowns that no bound holds, and a projected search
takes as much of that step as pays. A solve on a face is cut short once the face proves wrong, but
is given longer as the passes add up. So a hard problem ends in exact solves, and is then finished
as by the active-set method of Lawson and Hanson, with many bounds changing at a time.

As in `Refinement`, the logic is a generator, and no decision depends on where it pauses.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._kernels.compile import Array
from ..._kernels.vectors import norm
from ..._krylov.iteration import Iteration
from ..._krylov.preconditioners.base import plain_pass
from ..._linear import costs
from ..._result import Reason
from ..ledger import Ledger
from ..refinement import Pausing, Refinement
from ..stopping import ATTAINABLE, GRADIENT_OF_MISFIT, SHARP
from .faces import Faces, spread
from .optimality import BoundedTest, Feasible
from .search import Step, projected_search

# A solve is first looked at after this many passes, or this share of all so far, and then each time
# that it has run this much longer. Earlier looks change the face sooner, but restart LSQR oftener.
FIRST_LOOK, PATIENCE, LOOK_GROWTH = 5, 0.15, 1.4
# A look also waits for enough work to pay for the change of face.
LOOK_WORK = 100 * costs.CALL
# After an exact solve, bounds are released only if the search kept this share of its gain.
KEPT_GAIN = 0.1
# Exact solves without progress that end the iteration.
STRIKES = 3
# The misfit is estimated by the gain in this share of the passes, if the gradient fell so much.
DELAY, DELAY_FALL = 0.3, 4.0
# The unbounded answer is taken for feasible if clipping moves it by no more than this share.
NEARLY_INSIDE = 1e-4

_SOLVED = Reason.CONVERGED, Reason.LEAST_SQUARES


class Bounded(Iteration):
    """A solve for one vector.

    `unbounded` solves the same problem without the bounds, and `unknowns` maps its iterates to
    those of `test`. If `prefers_unbounded`, its answer is returned whenever that is feasible.
    """

    _limit = 0
    _face_count = 0
    _face_method = ""
    _is_unbounded = False
    """Whether the answer is that of the unbounded solve."""
    _pending: Callable[[], Array] | None = None
    """Gives the step from the iterate that the running solve proposes."""

    def __init__(
        self,
        unbounded: Refinement,
        unknowns: Callable[[Array], Array],
        faces: Faces,
        test: BoundedTest,
        prefers_unbounded: bool,
        maxiter: int,
    ) -> None:
        self._unbounded, self._unknowns, self._faces, self._test = unbounded, unknowns, faces, test
        self._prefers_unbounded, self._maxiter = prefers_unbounded, maxiter
        self._iterate, self._ledger = test.start, Ledger(test, test.start)
        self._running = unbounded
        self._marks: list[tuple[int, float, float]] = []  # Passes, gain and gradient of each step.
        self.history = test.start.residuals[:]
        self._logic: Iterator[None] = self._solve()
        self.advance(0)

    @property
    def method(self) -> str:  # type: ignore[override]
        if not self.passes:
            return "No pass was needed" if self.reason in _SOLVED else "No pass was made"
        if self._is_unbounded and not self._face_count:
            return f"{self._unbounded.method}; no bound was in the way"
        phrases = []
        if passes := self._unbounded.passes:
            phrases.append(
                f"{passes} unbounded pass{'es' * (passes > 1)} of {self._unbounded.method}"
            )
        if count := self._face_count:
            faces = f"{count} face{'s' * (count > 1)}"
            phrases.append(f"projected searches on {faces}, the last by {self._face_method}")
        return f"Within bounds: {'; '.join(phrases)}"

    def advance(self, passes: int) -> None:
        if self.reason is None:
            self._limit = min(self.passes + passes, self._maxiter)
            if next(self._logic, True):
                self._end()
            elif self.passes == self._maxiter:
                self.stop(Reason.MAXITER)

    def solution(self) -> Array:
        if not self._ledger.open:
            return self._ledger.answer.x
        if self._pending is None or not np.isfinite(step := self._pending()).all():
            return self._iterate.x
        return self._test.box.clip(self._iterate.x + step)

    def stop(self, reason: Reason) -> None:
        if self.reason is None:
            if self._ledger.open and self._pending:
                self._visit(projected_search(self._test, self._iterate, self._pending()))
            self._give_up(reason)
            self._end()

    def residual_norms(self) -> list[float]:
        return self._test.recomputed(self._ledger.answer).residuals

    def _solve(self) -> Pausing[None]:
        test, unbounded = self._test, self._unbounded
        if not self._ledger.settle(test.start):
            self._pending = lambda: self._unbounded_x() - test.start.x
            look = self._first_look()
            yield from self._run(unbounded, look)
            while unbounded.reason is None and test.box.holds(self._unbounded_x()):
                look = math.ceil(LOOK_GROWTH * look)
                yield from self._run(unbounded, look)
            if self._take_unbounded():
                return
            if not self._is_nearly_inside():
                self._visit(projected_search(test, test.start, self._pending()))
            self._pending = None
            yield from self._search()
        if unbounded.reason is None and self._prefers_unbounded and self._no_bound_matters():
            yield from self._run(unbounded, self._maxiter)
            if not self._take_unbounded() and self._is_nearly_inside():
                yield from self._polish()

    def _search(self) -> Pausing[None]:
        """From face to face, until an iterate is certified or rounding stops the progress."""
        test, ledger = self._test, self._ledger
        releases, strikes, record = True, 0, math.inf
        is_seen = self._iterate.A.columns.scales > 0
        while not ledger.settle(start := self._iterate):
            if strikes == STRIKES or not math.isfinite(test.gradients(start)[0]):
                self._give_up(Reason.STAGNATED if strikes == STRIKES else Reason.BREAKDOWN)
                return
            releases = releases or not start.slope(start.is_interior)
            free = np.flatnonzero(is_seen & (~start.is_binding if releases else start.is_interior))
            step, is_exact, promised = yield from self._descend(free)
            if not ledger.open:
                return
            least = ATTAINABLE * test.least_gain(start, step.iterate.x - start.x)
            gradient = test.gradients(step.iterate)[0]
            if step.gain > least or (2 * gradient < record and not test.is_noise(start, 0)):
                strikes, record = 0, gradient
            elif is_exact and releases:
                strikes = 0 if test.start_carrying(step.iterate, [0]) else strikes + 1
            is_smaller = step.iterate.is_interior.sum() < len(free)
            is_poor = step.gain < KEPT_GAIN * promised or step.gain <= least
            releases = not (is_exact and is_poor and is_smaller and not step.is_whole)

    def _descend(self, free: Array) -> Pausing[tuple[Step, bool, float]]:
        """Solve on a face for as long as it seems right, and step. Returns the step, whether the
        solve ran to its end, and what it would have gained without the bounds."""
        test, start, n = self._test, self._iterate, len(self._iterate.x)
        yield from self._wait()
        if not len(free):
            self._count([start.residuals[0]], 1)
            return Step(start, 0.0, True, 0.0), True, 0.0
        self._running = solve = self._faces.solve(free, start.r, self.passes, self._maxiter)
        self._pending = pending = lambda: spread(solve.solution(), free, n)
        self._face_count += 1
        look, gained = self._first_look(), 0.0
        while True:
            yield from self._run(solve, look)
            if self._faces.has_factor:  # It is paid for, and will soon be done.
                yield from self._run(solve, 2 * look + 30)
            step = projected_search(test, start, d := pending())
            self._estimate_misfit(step.iterate, step.gain - gained)
            gained, iterate = step.gain, step.iterate
            if solve.reason or not step.is_whole or self._ledger.settle(iterate):
                break
            is_held = np.ones(n, bool)
            is_held[free] = False
            if iterate.slope(is_held & ~iterate.is_binding) > iterate.slope(free):
                break
            look = math.ceil(LOOK_GROWTH * look)
        if not solve.passes:
            self._count([start.residuals[0]], 1)
        solve.release()
        self._visit(step)
        return step, solve.reason is not None, float((start.descent * d).sum())

    def _polish(self) -> Pausing[None]:
        """Exchange the answer for one beside the unbounded answer, which is all but feasible."""
        self._ledger = Ledger(self._test, self._iterate)
        yield from self._search()

    def _run(self, solve: Refinement, passes: int) -> Pausing[None]:
        """Let a solve go on until it has done so many passes in all, or has ended."""
        while solve.reason is None and solve.passes < passes:
            yield from self._wait()
            done, steps = solve.passes, solve.steps
            solve.advance(min(passes - done, self._limit - self.passes))
            entries = solve.history[done + 1 :]
            self._count(
                entries if self._ledger.open else self.history[-1:] * len(entries),
                solve.steps - steps,
            )
            if solve is not self._unbounded and solve.passes:
                self._face_method = solve.method

    def _first_look(self) -> int:
        return max(
            FIRST_LOOK, int(PATIENCE * self.passes), int(LOOK_WORK / plain_pass(self._iterate.A))
        )

    def _wait(self) -> Pausing[None]:
        while self.passes >= self._limit:
            yield

    def _count(self, residuals: list[float], steps: int) -> None:
        self.passes += len(residuals)
        self.steps += steps
        self.history += residuals

    def _visit(self, step: Step) -> None:
        self._iterate, self._pending = step.iterate, None
        if self.passes:
            self.history[-1] = step.iterate.residuals[0]

    def _estimate_misfit(self, iterate: Feasible, gain: float) -> None:
        """Within a box, ``‖A(x - x*)‖²`` is at most all that ``‖r‖²`` can still fall. While the
        iteration converges, that is less than what it fell in the latest passes."""
        if self._test.tolerances.misfits[0] <= 0:
            return
        gradient = self._test.gradients(iterate)[0]
        self._marks.append((self.passes, gain, gradient))
        total = 0.0
        for age, (passes, gained, earlier) in enumerate(reversed(self._marks)):
            if age > 2 and passes <= (1 - DELAY) * self.passes:
                if DELAY_FALL * gradient <= earlier:
                    iterate.misfits = [math.sqrt(max(total, 0.0))]
                return
            total += gained

    def _unbounded_x(self) -> Array:
        return self._unknowns(self._unbounded.solution())

    def _take_unbounded(self) -> bool:
        """Close with the unbounded answer, if there is one and it is feasible."""
        reason = self._unbounded.reason
        if reason not in _SOLVED or not self._test.box.holds(x := self._unbounded_x()):
            return False
        self._ledger = Ledger(self._test, self._test.measure(x))
        self._ledger.give_up(reason)
        self._is_unbounded = True
        return True

    def _is_nearly_inside(self) -> bool:
        """Whether the unbounded answer may be outside only by its error. If so, move to it."""
        if self._unbounded.reason not in _SOLVED:
            return False
        x, lengths = self._unbounded_x(), self._iterate.A.columns.lengths
        inside = self._test.box.clip(x)
        if not norm(lengths * (x - inside)) <= NEARLY_INSIDE * norm(lengths * x):
            return False
        self._iterate = self._test.measure(inside)
        return True

    def _no_bound_matters(self) -> bool:
        """Whether the answer may minimise the residual among all ``x``, as it must if the
        unbounded answer is feasible."""
        answer, test = self._ledger.answer, self._test
        assert isinstance(answer, Feasible)
        if not self._ledger.is_solved:
            return False
        residual, tolerances = answer.residuals[0], test.tolerances
        allowed = GRADIENT_OF_MISFIT * max(tolerances.residuals[0], tolerances.misfits[0])
        allowed += max(SHARP * residual, 10 * test.gradients(answer)[0])
        return residual <= allowed or answer.slope(answer.is_binding) <= allowed

    def _give_up(self, reason: Reason) -> None:
        if self._ledger.open:
            self._ledger.relent(self._iterate, is_last=True)
            self._ledger.give_up(reason)

    def _end(self) -> None:
        self._logic, self._pending = iter(()), None
        self._unbounded.release()
        self._running.release()
        self.reason = self._ledger.reasons[0]

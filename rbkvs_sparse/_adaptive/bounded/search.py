"""Some minimiser within bounds, from face to face.

The layer below solves for the unknowns that no bound holds, and a projected search takes as much of
that step as pays. A solve on a face is cut short once the face proves wrong, but is given longer as
the passes add up. So a hard problem comes to exact solves, and to the active-set method of Lawson
and Hanson with many bounds changing at a time. If that too drags on, the face is sought along the
central path. A small problem goes to `active_set` instead.
"""

import math

import numpy as np

from ..._kernels.compile import Array
from ..._krylov.iteration import Misfit, every
from ..._krylov.preconditioners.base import plain_pass
from ..._krylov.preconditioners.cholesky import share_analyses
from ..._result import Reason, counted
from ..candidates import PLAIN
from ..certify import distance
from ..choose import FORESIGHT, TRUSTED_PASSES, Chooser, Experience
from ..forecast import PRIOR_PASSES
from ..goal import Goal, Tolerances, new_goal
from ..minimise import FRUITLESS_ROUNDS, Layer
from ..record import Record
from ..round import FIRST_LOOK, LOOK_GROWTH, LOOK_WORK
from ..solve import Answer, Inner, Meter, Steps
from .active_set import AT_ONCE, active_set, price_of
from .faces import Face
from .feasible import Feasible, inside
from .interior import CentralPath
from .misfit import Gains
from .step import Step, projected_search

# A solve on a face gets this share of all the passes so far before it may be cut short, and may
# stake as much on a set-up. Less changes the face sooner, but restarts LSQR oftener.
PATIENCE = 0.25
# Exact solves after which the central path is tried. It costs about three times as many.
MANY_FACES = 12
# The most steps along it. It usually ends within a third of them.
PATH_STEPS = 80
# It is left if one of its solves takes more than this many passes, and more than all before it.
NEWTON_PASSES = 1000


def first_look(goal: Goal, meter: Meter) -> int:
    """The passes after which a solve may be cut short."""
    return max(FIRST_LOOK, int(PATIENCE * meter.passes), int(LOOK_WORK / plain_pass(goal.A)))


def dense_price(goal: Goal, chooser: Chooser) -> float:
    """That of `active_set`, or infinity if the caller has named a method."""
    if goal.b.ndim == 2:
        return 0.0
    return math.inf if chooser.is_named else price_of(chooser.problem, 1)


class Search:
    """One search. It leaves its problems to `below`, with choices like those of `chooser`."""

    def __init__(
        self, below: Layer, goal: Goal, start: Feasible, chooser: Chooser, meter: Meter
    ) -> None:
        self._below, self._goal, self._chooser, self._meter = below, goal, chooser, meter
        self._record, self._gains = Record(goal, start), Gains()
        self._iterate = start
        self._latest: Chooser | None = chooser
        self._faces, self._path_steps, self._spent = 0, 0, 0.0

    def run(self) -> Steps[Answer]:
        """A dense factor takes over when the faces have cost as much as it would, or have failed.
        Several right-hand sides come here together only if it is to run at once."""
        goal, meter, record = self._goal, self._meter, self._record
        price, failure = dense_price(goal, self._chooser), Reason.STAGNATED
        if price > AT_ONCE:
            failure = yield from self._go_by_faces(price)
        if price < math.inf and (self._spent + AT_ONCE >= price or not self._is_solved()):
            yield from active_set(self._chooser.problem, record, meter)
            if goal.b.ndim == 1 and not self._is_solved():
                self._iterate = inside(goal, self._iterate.box, record.best)
                failure = yield from self._go_by_faces(math.inf)

        remark = "; within bounds"
        if self._faces:
            remark += f", on {counted(self._faces, 'face')}"
        if self._path_steps:
            remark += f" and by {counted(self._path_steps, 'interior-point step')}"
        certificate = record.certificate(is_cut_short=meter.reason is not None)
        return Answer(record.best, certificate, meter.reason or failure, remark)

    def _go_by_faces(self, budget: float) -> Steps[Reason]:
        """Until an answer, a stall, or the end of the budget. Returns the reason for a failure."""
        goal, record, is_seen = self._goal, self._record, self._goal.A.columns.scales > 0
        releases, fruitless, exact_solves, failure = True, 0, 0, Reason.STAGNATED
        while self._may_go_on(budget) and fruitless <= FRUITLESS_ROUNDS:
            start = self._iterate
            if not math.isfinite(start.size + start.slope(is_seen)):
                return Reason.BREAKDOWN
            releases = releases or not start.slope(start.is_interior)
            is_free = is_seen & (~start.is_binding if releases else start.is_interior)
            if not is_free.any():
                break
            step, answer = yield from self._descend(is_free)
            has_gained = step.has_gained(goal, start)
            if record.has_gained() or has_gained:
                fruitless = 0
            elif answer and releases:
                fruitless += 1
            if step.is_poor:  # It foretells many faces, each with one more bound than the last.
                budget /= 2
            if answer is None:
                releases = True
                continue
            failure = answer.failure
            # After a poor step the face only shrinks. That rules out a cycle.
            has_shrunk = not step.is_whole and (is_free & ~step.iterate.is_interior).any()
            releases = not (has_shrunk and (step.is_poor or not has_gained))
            exact_solves += 1
            if exact_solves == MANY_FACES and self._may_go_on(budget):
                if (yield from self._follow_path(budget)):
                    break
                releases, fruitless = True, 0
        return failure

    def _may_go_on(self, budget: float) -> bool:
        return not (self._record.is_closed or self._meter.reason) and self._spent < budget

    def _is_solved(self) -> bool:
        return every(self._record.certificate(is_cut_short=False).is_solved)

    def _descend(self, is_free: Array) -> Steps[tuple[Step, Answer | None]]:
        """Solve on a face for as long as it seems the right one, and take a step. The answer is
        that of the solve, unless it was cut short."""
        goal, meter, start = self._goal, self._meter, self._iterate
        face = Face(self._chooser.problem, np.flatnonzero(is_free))
        # A face that is given up at its first look would waste a set-up, so those passes earn none.
        chooser = self._chooser_for(face, 1, PATIENCE * meter.passes - FORESIGHT * FIRST_LOOK)
        aside = face.aside(start.r)
        own = new_goal(face.problem.A, face.data(start.r), None, _on_face(goal, start, aside))

        def shown(d: Array) -> Array:
            return start.box.clip(start.x + np.nan_to_num(face.spread(d)))

        solve = Inner(self._below(own, own.start, chooser, meter), meter, shown, aside)
        passes, gained = first_look(goal, meter), 0.0
        self._faces += 1
        while True:
            yield from solve.advance(passes)
            if chooser.current.is_direct:  # A factor that has been paid for may finish.
                yield from solve.advance(PRIOR_PASSES)
            step = projected_search(goal, start, face.spread(solve.x()))
            # What the bounds took from this step may yet be gained by another way.
            lost = math.sqrt(max(step.promise - step.gain, 0.0))
            misfit = max(self._gains.misfit_after(meter.passes, step.gain - gained), lost)
            self._visit(inside(goal, start.box, step.iterate.knowing(Misfit(np.float64(misfit)))))
            iterate = self._iterate
            if solve.answer or not step.is_whole or self._record.is_closed:
                return step, solve.answer
            if iterate.slope(~is_free & ~iterate.is_binding) > iterate.slope(is_free):
                return step, None  # There is more to gain by releasing bounds.
            passes, gained = math.ceil((LOOK_GROWTH - 1) * solve.passes), step.gain

    def _follow_path(self, budget: float) -> Steps[bool]:
        """Seek the face from the interior, and say whether that has settled the matter."""
        goal, record = self._goal, self._record
        path, most = CentralPath(goal, self._iterate), max(self._meter.passes, NEWTON_PASSES)
        self._latest, self._gains = None, Gains()
        for _ in range(PATH_STEPS):
            if path.has_ended or self._spent >= budget:
                break
            if path.is_near_end and distance(goal, path.on_face()).is_met:
                break
            face, r = Face(self._chooser.problem, path.free, path.damp()), path.iterate.r
            # Each step has two solves, and later steps only get harder.
            chooser = self._chooser_for(face, MANY_FACES / 2, TRUSTED_PASSES)
            affine = yield from self._newton(face.data(r, path.push(0.0)), chooser, most)
            if affine is None:
                break
            target = path.corrected(affine)
            d = yield from self._newton(face.data(r, path.push(target)), chooser, most)
            if d is None:
                break
            path.move(d, target)
            self._path_steps += 1
            self._visit(path.iterate)
        self._visit(path.on_face())
        self._iterate = inside(goal, self._iterate.box, record.best)
        return path.is_near_end and self._is_solved()

    def _newton(self, g: Array, chooser: Chooser, most: int) -> Steps[Array | None]:
        """The solution of a damped problem, unless it takes more than so many passes."""
        meter, best, zero = self._meter, self._record.best, np.float64(0.0)
        own = new_goal(chooser.problem.A, g, None, Tolerances(zero, zero))
        solve = Inner(self._below(own, own.start, chooser, meter), meter, lambda _: best.x)
        yield from solve.advance(most)
        meter.correct(best.size, solve.passes)
        has_ended = solve.answer and solve.answer.failure is Reason.STAGNATED
        return solve.x() if has_ended else None

    def _chooser_for(self, face: Face, solves: float, trust: float) -> Chooser:
        """Where one face needed a preconditioner, the next is unlikely to do without."""
        latest, opening = self._latest, None
        if latest and latest.current is not PLAIN:
            opening = latest.current
            share_analyses(latest.problem, face.problem)
        self._spent += AT_ONCE / MANY_FACES + (latest.spent if latest else 0.0)
        self._latest = self._chooser.another(face.problem, Experience(solves, None, opening), trust)
        return self._latest

    def _visit(self, iterate: Feasible) -> None:
        self._iterate = iterate
        self._record.add(iterate, distance(self._goal, iterate))
        self._meter.correct(self._record.best.size)


def _on_face(goal: Goal, start: Feasible, aside: float) -> Tolerances:
    """What a step must reach, if it cannot change a part of the residual of norm `aside`."""
    tolerances = goal.tolerances
    # The rounding of x must not undo its verdict.
    aim = max(tolerances.residual_aim - goal.floor(start), tolerances.residual_aim / 2)
    aim = np.sqrt(np.maximum((aim - aside) * (aim + aside), 0.0)) * (aim > 0)
    # Damping can make the certificate ask for a gradient below the usual aim.
    is_flat = start.slope(~start.is_binding) <= goal.aimed_ratio * start.size
    return Tolerances(aim, aim, gradient_aim=goal.A.eps if is_flat else tolerances.gradient_aim)

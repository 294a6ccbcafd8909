"""A row method on a damped problem, which it sees as the consistent system ``[A, δI] (d, t) = r``.

That pays where ``A`` is wide, since ``A Aᴴ + δ²I`` is then the smaller Gram matrix. The system has
no place for a residual in the damping rows, so each round first moves to where that is zero.
"""

from dataclasses import dataclass

import numpy as np

from ..._kernels.compile import Array
from ..._kernels.vectors import norms, times_each
from ..iteration import Iterate, Lanes, per_lane, where
from ..lsqr import Run
from ..problem import Problem
from .base import Candidate, Form, Preconditioner, Price

# Below this share of the norm of A, damping leaves the system too ill-conditioned.
LEAST_DAMPING = 1e-5
# A tall matrix needs this share. Row sweeps then give far better early iterates than column sweeps.
LEAST_IF_TALL = 0.1
# The largest ratio of two entries of damp that is left to a change of units.
WIDEST_DAMPING = 1e3


class _ByRows(Preconditioner):
    form = Form.NORMAL

    def __init__(self, problem: Problem, inner: Preconditioner) -> None:
        super().__init__(inner.A, inner.name, inner.cost)
        self.is_direct, self.steps, self.set_up = inner.is_direct, inner.steps, inner.set_up
        self.nbytes = inner.nbytes + getattr(inner.A, "nbytes", 0)
        self._inner, self._columns, self._rows = inner, problem.transform, problem.by_rows.transform

    def times(self, v: Array) -> Array:
        return self._inner.times(v)

    def adjoint_times(self, u: Array) -> Array:
        return self._inner.adjoint_times(u)

    def gradient(self, start: Iterate) -> Array:
        return self._inner.gradient(self._lifted(start)[1])

    def begin(self, start: Iterate) -> Run:
        return self._inner.begin(self._lifted(start)[1])

    def advance(self, run: Run, log: Array) -> tuple[int, bool]:
        return self._inner.advance(run, log)

    def move(self, start: Iterate, y: Array) -> tuple[Array, Lanes]:
        dx = self._rows.solution(self._inner.correction(y), self._lifted(start)[0])
        return dx, np.float64(0.0)

    def _lifted(self, start: Iterate) -> tuple[Array, Iterate]:
        """A step that clears the damping rows, and the consistent system for the rest of the way.

        One such step leads back to zero. Near the answer there is a shorter one: the residual may
        be replaced by any with the same gradient ``g``, such as ``(0, g / damp)``.
        """

        def work_out() -> tuple[Array, Iterate]:
            A, damp, r = (
                self._columns.undamped,
                self._columns.damp,
                start.r[: self._columns.data_rows],
            )
            assert damp is not None
            step = self._columns.clearing_step(start.x, start.r)
            if step.any():
                short = times_each(damp**-2, start.gradient)
                is_near = per_lane(norms(short)) < per_lane(norms(step))
                step = where(is_near, short, step)
                r = A.residual(where(is_near, np.zeros_like(r), r), step)
            return step, Iterate(self.A, np.zeros((self.A.shape[1], *r.shape[1:]), r.dtype), r)

        return start.noted(self, work_out)


@dataclass(frozen=True, eq=False)
class ByRows(Candidate):
    inner: Candidate

    form = Form.NORMAL

    def __post_init__(self) -> None:
        vars(self).update(
            name=self.inner.name, method=self.inner.method, is_direct=self.inner.is_direct
        )

    def applies(self, problem: Problem) -> bool:
        A, damp = problem.transform.undamped, problem.damp
        if damp is None or A.extraction_cost or (problem.is_tall and self.is_direct):
            return False
        least = max(
            damp.max() / WIDEST_DAMPING,
            A.least_norm * (LEAST_IF_TALL if problem.is_tall else LEAST_DAMPING),
        )
        return damp.min() >= least and self.inner.applies(problem.undamped)

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        """The set-up also copies the entries, which costs about four products."""
        if not self.is_direct:  # Sweeps lose to plain LSQR, and are for the caller who names them.
            return None
        price = self.inner.price(problem.undamped, budget, norm)
        return price and price._replace(set_up=price.set_up + 4 * problem.A.cost)

    def build(self, problem: Problem) -> Preconditioner | None:
        inner = self.inner.build(problem.by_rows)
        return inner and _ByRows(problem, inner)

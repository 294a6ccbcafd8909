"""A Cholesky factor of ``AᴴA`` whose steps keep to the row space, for a matrix on a disk.

A search for the null space would take reads, but a factor knows it already. With a small diagonal
shift ``S``, the map ``P = (AᴴA + S)⁻¹ S`` keeps null vectors and shrinks every other eigenvector.
So a low power of it projects onto the null space, whatever its dimension, though not at right
angles. What is left of a step after the least-squares fit by that power is its part in the row
space.
"""

import math

import numpy as np

from ..._cholesky import Factor, Plan
from ..._kernels.compile import Array
from ..._kernels.vectors import EPS, norms, times_each
from ..._linear.null_basis import fit_out
from ..iteration import Iterate, Lanes, per_lane
from ..lsqr import Limits
from ..problem import Problem
from .base import Candidate, Form, Preconditioner, Price
from .cholesky import Cholesky, find_plan
from .right_factor import RightFactor

# The shift is this many times the rounding of a long sum. A smaller one could be drowned by it, and
# a larger one takes more small singular values for zero.
SHIFT_ROUNDINGS = 30.0
# The power of P. A higher one takes more solves, and spares eigenvalues that are nearer the shift.
POWER = 6
# The fit ends when this share of the step, at most, lies in the null space.
NULL_SHARE = 1e-10
# A step is priced at this many plain ones. Its solves are dearer than that, but so are those of the
# search that it spares, which reads the matrix besides.
STEP_PRICE = 1.1

_PLAIN = Cholesky("columns")


class _NullSpace:
    """`factor` is that of the Gram matrix plus ``diag(shift)``."""

    def __init__(self, factor: Factor, shift: Array, lengths: Array) -> None:
        self._factor, self._shift, self._lengths = factor, shift, lengths

    def removed_from(self, x: Array) -> Array:
        return fit_out(x, self._project, self._project_adjoint, np.ones(len(x)), NULL_SHARE)[0]

    def part_of(self, x: Array) -> Lanes:
        """A bound on the part of `x` in the null space.

        The adjoint of a projection onto it shortens no such part. Besides, ``x`` is a product with
        the Gram matrix, and the rounding of that lies anywhere.
        """
        source = times_each(self._lengths, _solved(self._factor, x))
        rounding = EPS * self._lengths.max() * per_lane(norms(source))
        return per_lane(norms(self._project_adjoint(x))) + rounding

    def _project(self, v: Array) -> Array:
        for _ in range(POWER):
            v = _solved(self._factor, times_each(self._shift, v))
        return v

    def _project_adjoint(self, v: Array) -> Array:
        for _ in range(POWER):
            v = times_each(self._shift, _solved(self._factor, v))
        return v


class _InRowSpace(RightFactor):
    """Without a `null` space, the steps are those of the `plain` factor."""

    form, is_direct = Form.NEUTRAL, True

    def __init__(self, plain: RightFactor, null: _NullSpace | None) -> None:
        super().__init__(plain.A, plain.factor, plain.name, plain.cost)
        self._plain, self._null = plain, null
        self.resolution, self.set_up = plain.resolution, plain.set_up

    def limits_from(self, start: Iterate) -> Limits:
        return self._plain.limits_from(start)

    def move(self, start: Iterate, y: Array) -> tuple[Array, Lanes]:
        if self._null is None:
            return self.correction(y), np.float64(0.0)
        dx = self._null.removed_from(self.correction(y))
        return dx, self._null.part_of(dx)


class RowSpaceCholesky(Candidate):
    name, method, form, is_direct = "cholesky", None, Form.NEUTRAL, True

    def applies(self, problem: Problem) -> bool:
        return problem.A.is_streamed

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        # The read and the ordering that have priced the plain factor are not paid for again.
        is_planned = (Plan, "columns") in problem.undamped.built
        price = _PLAIN.price(problem, math.inf if is_planned else budget, norm)
        return price and price._replace(each_pass=STEP_PRICE * price.each_pass)

    def build(self, problem: Problem) -> Preconditioner | None:
        if not isinstance(plain := _PLAIN.build(problem), RightFactor):
            return None
        rows = problem.row_space
        if rows is problem and (basis := plain.null_space()) is not None and not basis.shape[1]:
            return _InRowSpace(plain, None)
        # Uniform damping leaves the answer in the row space of the undamped matrix.
        source = problem if rows is problem else problem.undamped
        A, plan = source.A, find_plan(problem, "columns", math.inf)
        lengths = A.columns.lengths
        level = max(SHIFT_ROUNDINGS * EPS * math.sqrt(A.all_rows), (100 * A.precision) ** 2)
        shift = level * np.where(lengths > 0, lengths, A.columns.longest) ** 2
        factor = plan and plan.factor(shift + source.transform.shift, problem.workers)
        return _InRowSpace(plain, _NullSpace(factor, shift, lengths)) if factor else None


def _solved(factor: Factor, v: Array) -> Array:
    half, out = np.empty_like(v), np.empty_like(v)
    factor.forward(v, half)
    factor.backward(half, out)
    return out

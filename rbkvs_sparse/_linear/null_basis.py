"""A basis ``Z`` of the null space of ``A``, which is removed from vectors but need not be stored.

`substitution` gives most unknowns of ``A v = 0`` in terms of a few free ones. Each other row that
such a ``v`` violates then gives one more. What is left is proved in both directions: a random ``v``
satisfies every row, and the rows that were used are far from dependent.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._kernels.compile import Array, kernel
from .._kernels.lanes import LANES, get
from .._kernels.lazy import cached_property
from .._kernels.loops import keep_loops_plain
from .._kernels.rows import Rows, row_add, row_dot
from .._kernels.splitmix import probe_vector
from .._kernels.vectors import EPS, norm, norms, times_each
from . import costs
from .map import LinearMap
from .matrix import Matrix
from .substitution import Steps, Triangle, find_triangle

# On unit columns, no vector can be shown to have a smaller image than this share of its length.
NULL_VECTOR = 1e-13
# A basis may have this error in the caller's units.
TOLERATED = 1e-7
# Substitution may leave this share of the largest term where there should be zero.
DUST = 100 * NULL_VECTOR
# The rows that were used must keep this many times further from dependence than a null vector.
RANK_MARGIN = 1e3
# The rows outside the triangle may take the work of this many products. More finds the null space
# of more matrices, and loses more on the others.
MOST_PRODUCTS = 80
# Conjugate gradients make no more steps than this to remove the null space from a vector.
MOST_STEPS = 500
# Finding a basis by substitution and removing it usually takes so many products,
USUAL_PRODUCTS = 35
# and so many calls.
USUAL_CALLS = 1200


class NullBasis(ABC):
    dimension: int

    @abstractmethod
    def removed_from(self, x: Array, share: float) -> tuple[Array, Array]:
        """What is orthogonal to it in each column of `x`, if possible to within this `share`, and
        for each a bound on the length of the rest."""


class Orthonormal(NullBasis):
    """Columns in an array, dense or sparse."""

    def __init__(self, columns: Any) -> None:
        self.columns, self.dimension = columns, columns.shape[1]

    def removed_from(self, x: Array, share: float) -> tuple[Array, Array]:
        Z = self.columns
        before = norms(x)
        x = x - Z @ (Z.T @ x.conj()).conj()
        if (100 * EPS * before > share * norms(x)).any():  # What is left is largely rounding.
            x = x - Z @ (Z.T @ x.conj()).conj()
        return x, 0 * before


class Substituted(NullBasis):
    """Column ``j`` is 1 at the ``j``-th free unknown and 0 at the others, so ``ZᴴZ ≥ I``."""

    def __init__(self, A: Matrix, triangle: Triangle) -> None:
        self._A, self._steps, self._free = A, [triangle.steps], triangle.free
        self._heaviest = triangle.pivots.max(initial=0.0)
        self._gains = np.zeros(A.shape[1])
        """How far each unknown is moved by a residual of 1 in the rows that give it."""
        self._gains[triangle.steps.unknowns] = 1 / triangle.pivots

    @property
    def dimension(self) -> int:  # type: ignore[override]
        return len(self._free)

    def removed_from(self, x: Array, share: float) -> tuple[Array, Array]:
        """The gradient of the fit is the bound."""
        if x.ndim == 2 and x.shape[1] != LANES:
            columns, bounds = zip(*(self.removed_from(v.copy(), share) for v in x.T), strict=True)
            return np.column_stack(columns), np.concatenate(bounds)
        return fit_out(x, self._times, self._adjoint_times, self._scales, share)

    def satisfy_all_rows(self) -> bool:
        """Give up free unknowns until a random vector satisfies every row, if that is cheap."""
        A, (m, n), row = self._A, self._A.shape, 0
        each = 3 * (Matrix(self._steps[0].rows, (n, n)).cost + costs.UPDATE * n)
        for _ in range(LANES + int(MOST_PRODUCTS * A.cost / (each + 30 * costs.CALL))):
            if not self.dimension:
                return True
            v = self._times(A.columns.scales[self._free] * probe_vector(self.dimension, A.dtype))
            dust = DUST * abs(A.columns.lengths * v).max() * A.columns.scales
            if (row := _next_violated(A.rows, row, v, dust)) == m:
                return norm(A.times(v)) <= 10 * NULL_VECTOR * norm(A.columns.lengths * v)
            if not self._satisfy(row):
                break
        return False

    def is_complete(self) -> bool:
        """Whether the rows that were used are so far from dependent that it misses no vector."""
        A = self._A
        return norm(A.columns.lengths * self._response()) * RANK_MARGIN * null_level(A) < 1

    def is_accurate(self) -> bool:
        """Whether the residual and the rounding of its columns leave them exact enough.

        Long columns have large errors, so the part of a random vector that they span is tried too.
        """
        if not self.dimension:
            return True
        A, response = self._A, norm(self._response())

        def is_exact(v: Array) -> bool:
            residual = abs(A.times(v)).max() + A.precision * self._heaviest * abs(v).max()
            return bool(residual * response < TOLERATED)

        if is_exact(self._times(probe_vector(self.dimension, A.dtype))):
            return True
        x = probe_vector(A.shape[1], A.dtype)
        rest, (bound,) = self.removed_from(x, TOLERATED / 10)
        return bool(bound <= TOLERATED * norm(rest)) and is_exact(
            self._times((x - rest)[self._free])
        )

    def _response(self) -> Array:
        """How a random residual in the rows that were used moves the unknowns."""
        return self._substituted(self._gains * probe_vector(len(self._gains), self._A.dtype))

    def _satisfy(self, row: int) -> bool:
        """Write a row in terms of the free unknowns, and solve it for one of them."""
        A, free, index = self._A, self._free, self._A.rows[0].dtype
        _add_row(A.rows, row, y := np.zeros(A.shape[1], A.dtype))
        terms = abs(self._substituted_adjoint(y)) * A.columns.scales
        if not len(involved := free[terms[free] > NULL_VECTOR * terms.max()]):
            return False
        j = involved[np.argmax(abs(y[involved]))]
        others = involved[involved != j]
        rows = np.array([0, len(others)], index), others.astype(index), -(y[others] / y[j]).conj()
        self._steps.insert(0, Steps(rows, np.array([j], index)))
        self._gains[j] = math.hypot(1.0, norm(self._gains * y)) / abs(y[j])
        self._free = free[free != j]
        return True

    @cached_property
    def _scales(self) -> Array:
        """About the reciprocal lengths of the columns, by Hutchinson's estimate of a diagonal.

        One long column would spoil that for all. So products with random vectors, which give each
        length within a small factor, even them out first.
        """
        n, dtype = self._A.shape[1], self._A.dtype
        products = self._adjoint_times(probe_vector(n * LANES, dtype).reshape(n, LANES))
        rough = np.maximum(abs(products).max(axis=1, keepdims=True), 1.0)
        signs = np.sign(probe_vector(self.dimension * LANES, np.dtype(float))).reshape(-1, LANES)
        squares = (
            signs * rough * self._adjoint_times(self._times((signs / rough).astype(dtype))).real
        )
        least = np.maximum(rough[:, 0] ** 2 / 10, 1.0)
        return np.maximum(abs(squares.mean(axis=1)), least) ** -0.5

    def _times(self, c: Array) -> Array:
        x = np.zeros((self._A.shape[1], *c.shape[1:]), c.dtype)
        x[self._free] = c
        return self._substituted(x)

    def _adjoint_times(self, x: Array) -> Array:
        return self._substituted_adjoint(x.copy())[self._free]

    def _substituted(self, x: Array) -> Array:
        for steps in self._steps:
            steps.apply(x)
        return x

    def _substituted_adjoint(self, x: Array) -> Array:
        for steps in reversed(self._steps):
            steps.apply_adjoint(x)
        return x


def fit_out(
    x: Array,
    times: Callable[[Array], Array],
    adjoint_times: Callable[[Array], Array],
    scales: Array,
    share: float,
) -> tuple[Array, Array]:
    """``x - Z c`` at its least, by conjugate gradients on columns with these `scales`, and the norm
    of its product with ``Zᴴ``. That is brought down to a `share` of its own norm, if it can be."""
    gradient, before = adjoint_times(x), np.full(1, np.inf)
    direction = np.zeros_like(gradient)
    for _ in range(MOST_STEPS):
        scaled, sizes = times_each(scales, gradient), norms(x)
        slopes = norms(scaled)
        is_open = (norms(gradient) > share * sizes) & (slopes > 10 * EPS * sizes)
        if not is_open.any():
            break
        direction = times_each(scales, scaled) + (slopes / before) ** 2 * direction
        z, before = times(direction), np.where(is_open, slopes, np.inf)
        x = x - np.where(is_open, slopes / norms(z), 0.0) ** 2 * z
        gradient = adjoint_times(x)
    return x, norms(gradient)


def null_level(A: LinearMap) -> float:
    """The singular value of the unit columns of a map up to which it counts as zero."""
    return max(NULL_VECTOR, 16 * A.precision)


def substitution_cost(A: LinearMap) -> float:
    return USUAL_PRODUCTS * A.cost + USUAL_CALLS * costs.CALL


@np.errstate(all="ignore")  # What is not finite fails every test.
def by_substitution(A: Matrix) -> Substituted | None:
    """The null space of a sparse matrix, if its structure gives it cheaply and beyond doubt."""
    if (triangle := find_triangle(A)) is None:
        return None
    basis = Substituted(A, triangle)
    if not (basis.is_complete() and basis.satisfy_all_rows()):  # The first spares a lost effort.
        return None
    return basis if basis.is_complete() and basis.is_accurate() else None


@kernel
def _next_violated(rows: Any, first: int, v: Array, dust: Array) -> int:
    """The next row, in a circle from `first`, whose product with `v` is more than its `dust`
    explains. Without one, the number of rows."""
    keep_loops_plain()
    (indptr, indices, data), m = rows, len(rows[0]) - 1
    for k in range(first, first + m):
        i = k if k < m else k - m
        product = row_dot(rows, i, v)
        if product != 0:
            allowed = 0.0
            for p in range(get(indptr, i), get(indptr, i + 1)):
                allowed += abs(data[p]) * dust[indices[p]]
            if not abs(product) <= allowed:
                return i
    return m


@kernel
def _add_row(rows: Rows, i: int, x: Array) -> None:
    row_add(rows, i, 1.0, x)

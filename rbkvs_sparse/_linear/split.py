"""A matrix in ranges of rows."""

import bisect
import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import int64

from .._kernels.compile import Array, kernel
from .._kernels.lanes import get
from . import costs
from .columns import Columns
from .map import LinearMap
from .matrix import Matrix
from .team import places

# The least work in a thread's share of a product. With less, waking it costs what it saves.
LEAST_SHARE = 150 * costs.CALL


class Part(NamedTuple):
    A: LinearMap
    rows: slice
    """Its place among the rows of this process."""
    columns: slice
    """The range outside which it is zero."""


class Split(LinearMap):
    """The rows that this process holds: `blocks`, one on another.

    The first block, if it is stored, is cut into `count` parts of equal work, and each of the
    others is one part. Vectors like ``b`` have an entry for each row here; those like ``x`` are
    whole.
    """

    nnz: int
    first_share = 0
    """How many of the `shares` belong to earlier processes."""

    def __init__(self, blocks: list[LinearMap], count: int) -> None:
        self.blocks, self.count = blocks, count
        self.shape = sum(block.shape[0] for block in blocks), blocks[0].shape[1]

    @cached_property
    def parts(self) -> list[Part]:
        first, *others = self.blocks
        pieces: list[LinearMap] = [first]
        if isinstance(first, Matrix) and self.count > 1:
            bounds = itertools.pairwise(_cuts(first, self.count))
            pieces = self.team.map(lambda rows: first.take_rows(*rows), bounds)
        pieces += others
        rows = places(piece.shape[0] for piece in pieces)
        return list(map(Part, pieces, rows, self.team.map(_columns, pieces)))

    @cached_property
    def matrices(self) -> list[Matrix]:
        """The parts, if all are stored."""
        return [part.A for part in self.parts if isinstance(part.A, Matrix)]

    def times(self, x: Array) -> Array:
        return joined(self.team.map(lambda part: part.A.times(x), self.parts))

    def residual(self, b: Array, x: Array) -> Array:
        return joined(self.team.map(lambda part: part.A.residual(b[part.rows], x), self.parts))

    def adjoint_times(self, y: Array) -> Array:
        return self.add_up(
            self.team.map(lambda part: part.A.adjoint_times(y[part.rows]), self.parts)
        )

    def row_squares(self) -> Array:
        return joined(self.team.map(lambda part: part.A.row_squares(), self.parts))

    def column_squares(self, weights: Array) -> Array:
        return self.add_up(
            self.team.map(lambda part: part.A.column_squares(weights[part.rows]), self.parts)
        )

    def add_up(self, terms: list[Array]) -> Array:
        """The sum of a vector like ``x`` from each part of each process. Overwrites the first."""
        z, *others = terms
        with np.errstate(all="ignore"):
            for part, other in zip(self.parts[1:], others, strict=True):
                z[part.columns] += other[part.columns]
        return self.team.total(z)


class Threaded(Split):
    """A stored matrix whose rows several threads share."""

    whole: Matrix

    def __init__(self, A: Matrix, count: int) -> None:
        super().__init__([A], count)
        self.whole, self.shares, self.cost = A, count, A.cost / count
        self.dtype, self.frobenius, self.nnz = A.dtype, A.frobenius, A.nnz
        self.entry_eps, self.undamped_norm = A.entry_eps, A.undamped_norm

    @property
    def columns(self) -> Columns:
        return self.whole.columns

    def scaled(
        self, rows: Array | None = None, columns: Array | None = None, exponent: int = 0
    ) -> "Threaded":
        return Threaded(self.whole.scaled(rows, columns, exponent), self.count)


def useful_threads(A: LinearMap, workers: int) -> int:
    """Among how many threads to share a product. The caller's operator gets only one."""
    return max(min(workers, int(A.cost / LEAST_SHARE)), 1) if isinstance(A, Matrix) else 1


def threaded(A: LinearMap, workers: int) -> LinearMap:
    count = useful_threads(A, workers)
    return Threaded(A, count) if count > 1 and isinstance(A, Matrix) else A


def joined(pieces: list[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _cuts(A: Matrix, count: int) -> list[int]:
    indptr, m = A.rows[0], A.shape[0]

    def work(rows: int) -> float:
        return int(indptr[rows]) * costs.ENTRY + rows * costs.ROW

    return [bisect.bisect_left(range(m), work(m) * k / count, key=work) for k in range(count)] + [m]


def _columns(A: LinearMap) -> slice:
    if not isinstance(A, Matrix) or A.rows[1] is None:
        return slice(0, A.shape[1])
    return slice(*_column_range(A.rows[0], A.rows[1], A.shape[1]))


@kernel
def _column_range(indptr: Array, indices: Array, n: int) -> tuple[int, int]:
    start, stop = n, 0
    for i in range(len(indptr) - 1):
        first, end = int64(get(indptr, i)), int64(get(indptr, i + 1))
        if first < end:
            start = min(start, int64(get(indices, first)))
            stop = max(stop, int64(get(indices, end - 1)) + 1)
            if stop - start == n:
                break
    return min(start, stop), stop

"""A matrix, and a sweep over it, in ranges of rows."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._compile import Array
from .._iterations import costs
from .._matrix import Matrix
from .._projections.base import Weighting
from .._projections.sweep import Sweep
from .._system import System
from .._vectors import norms
from .team import Team


class Part(NamedTuple):
    matrix: Matrix
    rows: slice
    """Its place among the rows of this process."""
    columns: slice
    """The range outside which it is zero."""


class Split(System):
    """The rows that this process holds, in `count` parts of equal work.

    Vectors like ``b`` have an entry for each of those rows. Vectors like ``x`` are whole, and the
    same in every process. `shape` is that of the local rows, and all else is global.
    """

    def __init__(self, matrix: Matrix, count: int, team: Team) -> None:
        self.matrix, self.team, self._count = matrix, team, count
        self.shape, self.dtype = matrix.shape, matrix.dtype
        (self.frobenius,) = self._combine([matrix.frobenius])
        self.all_rows = int(team.total(np.array([matrix.shape[0]]))[0])

    @cached_property
    def parts(self) -> list[Part]:
        A, m = self.matrix, self.shape[0]
        work = A.rows[0] * costs.ENTRY + np.arange(m + 1) * costs.ROW
        cuts = [0, *np.searchsorted(work, np.arange(1, self._count) * work[m] / self._count), m]

        def take(bounds: tuple[int, int]) -> Part:
            matrix = A.take_rows(*map(int, bounds))
            indices, columns = matrix.rows[1], slice(0, A.shape[1])
            if indices is not None and len(indices):
                columns = slice(int(indices.min()), int(indices.max()) + 1)
            return Part(matrix, slice(*bounds), columns)

        return self.team.map(take, itertools.pairwise(cuts))

    @property
    def least_norm(self) -> float:
        return self.frobenius / math.sqrt(max(min(self.all_rows, self.shape[1]), 1))

    def times(self, x: Array) -> Array:
        return np.concatenate(self.team.map(lambda part: part.matrix.times(x), self.parts))

    def residual(self, b: Array, x: Array) -> Array:
        pieces = self.team.map(lambda part: part.matrix.residual(b[part.rows], x), self.parts)
        return np.concatenate(pieces)

    def adjoint_times(self, y: Array) -> Array:
        z, *others = self.team.map(lambda part: part.matrix.adjoint_times(y[part.rows]), self.parts)
        for part, other in zip(self.parts[1:], others, strict=True):
            z[part.columns] += other[part.columns]
        return self.team.total(z)

    def data_norms(self, y: Array) -> list[float]:
        return self._combine(norms(y))

    def _combine(self, local: list[float]) -> list[float]:
        """The norms of whole vectors from those of their pieces, without underflow or overflow."""
        if not self.team.is_distributed:
            return local
        scales = self.team.total(np.array(local))
        with np.errstate(all="ignore"):
            shares = np.where((scales > 0) & (scales < np.inf), np.array(local) / scales, 1.0)
            return (scales * np.sqrt(self.team.total(shares * shares))).tolist()


class SplitSweep(Weighting):
    """Every part swept at once from the same ``x``: ``W`` has a diagonal block for each."""

    def __init__(self, B: Split, s: int, sampling: str, seed: int) -> None:
        self.B, self.s, self._team = B, s, B.team

        def build(k: int) -> Sweep:
            (indptr, indices, data), columns = B.parts[k].matrix.rows, B.parts[k].columns
            if indices is not None and columns.start:
                indices = indices - indices.dtype.type(columns.start)
            shape = len(indptr) - 1, columns.stop - columns.start
            return Sweep(Matrix((indptr, indices, data), shape), s, sampling, (seed + k) % 2**63)

        self._all = range(len(B.parts))
        self.sweeps = self._team.map(build, self._all)
        ends = itertools.accumulate((sweep.size for sweep in self.sweeps), initial=0)
        self.places = [slice(*bounds) for bounds in itertools.pairwise(ends)]
        self.steps = int(self._team.total(np.array([sum(each.steps for each in self.sweeps)]))[0])
        self.nbytes = sum(sweep.nbytes for sweep in self.sweeps)

    def weigh(self, r: Array) -> Array:
        parts = self.B.parts
        pieces = self._team.map(lambda k: self.sweeps[k].weigh(r[parts[k].rows]), self._all)
        return np.concatenate(pieces)

    def forward(self, v: Array) -> Array:
        parts = self.B.parts
        pieces = self._team.map(lambda k: self.sweeps[k].forward(v[parts[k].columns]), self._all)
        return np.concatenate(pieces)

    def backward(self, u: Array) -> Array:
        pieces = self._team.map(lambda k: self.sweeps[k].backward(u[self.places[k]]), self._all)
        z = np.zeros((self.B.shape[1], *u.shape[1:]), u.dtype)
        for part, piece in zip(self.B.parts, pieces, strict=True):
            z[part.columns] += piece
        return self._team.total(z)

    def weights(self, u: Array) -> Array:
        pieces = self._team.map(lambda k: self.sweeps[k].weights(u[self.places[k]]), self._all)
        return np.concatenate(pieces)

"""Statistics from a factor: the cheapest one that earns the certificate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._checks.limits import memory_limit
from ..._cholesky import ExtendedFactor, Factor, Gram, Plan
from ..._cholesky.base import ANCHOR
from ..._cholesky.solves import apply_to_columns, squared_row_norms
from ..._cholesky.split import SplitPlan
from ..._cholesky.summed import SummedGram
from ..._kernels.compile import Array
from ..._kernels.lanes import LANES
from ..._kernels.lazy import cached_property
from ..._kernels.splitmix import probe_vector
from ..._linear.dense import are_even
from ..._linear.map import LinearMap
from ..._linear.matrix import Matrix
from ..._linear.piecewise import in_batches
from .certificate import (
    ACCURACY,
    NULL_ROUNDINGS,
    RESOLUTION,
    Root,
    find_null_vector,
    find_undetermined,
    projects,
    whitens,
)
from .stretching import stretched

# Shifts of the diagonal, tried in turn. A small one biases less, but may meet a negative pivot.
SHIFTS = 3e-14, 3e-12, 3e-10
# A pivot is anchored if the shift makes up this share of it. Any more would fail the certificate.
SHIFT_SHARE = 1e-3
# The error that is accepted from the shift. A smaller one would take a second factor more often.
SHIFT_BIAS = 1e-6
# The shift in extended precision. It lies midway between a squared rounding and the eigenvalues
# that it must not bias.
EXTENDED_SHIFT = 1e-22
# The share of a direction that it may fit, and still take it for null. A larger one could hide a
# singular value above rounding.
EXTENDED_LEAK = 1e-7
# For more than this many unknowns, one selected inversion is cheaper than a solve for each.
MOST_SOLVES = 64
# The share of the memory limit for rows from a disk whose leverages are found together.
BATCH_SHARE = 0.1


@dataclass(frozen=True)
class System:
    """A weighted matrix, its damping, and a way to factor its Gram matrix."""

    A: LinearMap
    damp: Array | None
    plan: Plan

    @classmethod
    def analysed(cls, A: LinearMap, damp: Array | None) -> "System":
        """With a plan at any price in time. It raises `MemoryError` if there is none."""
        gram = Gram(A.whole, "columns") if A.whole else SummedGram(A)
        if (plan := gram.analyse(math.inf)) is None:
            raise MemoryError("no factor keeps to the limit")
        return cls(A, damp, plan)

    @cached_property
    def B(self) -> LinearMap:
        return self.A if self.damp is None else self.A.with_rows(self.damp)

    @cached_property
    def lengths(self) -> Array:
        """Those of the columns of ``B``, with the longest standing in for zero."""
        lengths = np.sqrt(self.B.measure_columns()[0])
        return np.where(lengths > 0, lengths, lengths.max())

    def factor(self, shift: Array, workers: int) -> Factor | None:
        return self.plan.factor(shift if self.damp is None else shift + self.damp**2, workers)


class Inverse:
    """A certified generalised inverse of ``BᴴB``. Its methods may raise `MemoryError`."""

    def __init__(self, system: System, T: Root, is_undetermined: Array) -> None:
        self._system, self._B, self._T, self._is_undetermined = system, system.B, T, is_undetermined
        self.nbytes = T.factor.nbytes

    def variances(self, wanted: Array) -> Array:
        if len(wanted) > MOST_SOLVES:
            variances = self._T.factor.inverse_diagonal()[wanted]
        else:
            variances = np.empty(len(wanted))
            for part, Z in self._whitened_units(wanted):
                variances[part] = squared_row_norms(Z.T)
        return np.where(self._is_undetermined[wanted], np.inf, variances)

    def covariance(self, wanted: Array) -> Array:
        block = np.empty((len(wanted), len(wanted)), self._B.dtype)
        for part, Z in self._whitened_units(wanted):
            for columns, X in apply_to_columns(self._T.factor.backward, Z):
                block[:, part][:, columns] = X[wanted]
        block = (block + block.conj().T) / 2
        np.fill_diagonal(block, self.variances(wanted))
        return block

    def leverages(self, A: LinearMap) -> Array:
        """Those of the rows of `A`, which is the matrix of the system before any stretching."""
        if A.whole and (B := self._system.A.whole):
            return self._leverages(A.whole, B)
        # Each call inverts the factor again, so it takes as many rows as there is room for.
        is_sparse, found = self._system.plan.kind == "sparse", [np.empty(0)]
        for rows in in_batches(self._system.A, BATCH_SHARE * memory_limit()):
            found.append(self._leverages(*[rows.as_sparse() if is_sparse else rows] * 2))
        return np.concatenate(found)

    def _leverages(self, A: Matrix, B: Matrix) -> Array:
        plan, m = self._system.plan.proper, A.shape[0]
        if B.shape == A.shape and not isinstance(plan, SplitPlan):
            return self._T.factor.inverse_diagonal(B)
        sizes, kept = (np.diff(each.rows[0][: m + 1]) for each in (A, B))
        is_long = (sizes != kept) | (isinstance(plan, SplitPlan) and sizes >= plan.shortest)
        # The pattern of the factor does not hold a dense row, so each takes a solve.
        leverages, entries = np.empty(m), A.to_scipy()
        if not is_long.all():
            short = Matrix.from_csr(B.to_scipy()[np.flatnonzero(~is_long)])
            leverages[~is_long] = self._T.factor.inverse_diagonal(short)
        long = np.flatnonzero(is_long)
        for first in range(0, len(long), LANES):
            rows = long[first : first + LANES]
            X = np.zeros((B.shape[1], LANES), B.dtype)
            X[: A.shape[1], : len(rows)] = entries[rows].toarray().conj().T
            leverages[rows] = squared_row_norms(self._T.adjoint_times(X).T)[: len(rows)]
        return leverages

    def _whitened_units(self, wanted: Array) -> Iterator[tuple[slice, Array]]:
        for first in range(0, len(wanted), LANES):
            some = wanted[first : first + LANES]
            units = (np.arange(self._B.shape[1])[:, None] == some).astype(self._B.dtype)
            for columns, Z in apply_to_columns(self._T.factor.forward, units):
                yield slice(first + columns.start, first + columns.stop), Z


def find_inverse(system: System, workers: int) -> Inverse | None:
    """None if ``B`` is too near a matrix of lower rank. It may raise `MemoryError`."""
    for T, suspects in _roots(system, workers):
        if (is_undetermined := _undetermined(system, T, suspects)) is not None:
            return Inverse(system, T, is_undetermined)
    if not isinstance(system.plan, SplitPlan) or system.A.whole is None:
        return None
    A, damp = stretched(system.A.whole, system.plan), system.damp
    damp = None if damp is None else np.pad(damp, (0, A.shape[1] - len(damp)))
    return find_inverse(System.analysed(A, damp), workers)


def _undetermined(system: System, T: Root, suspects: Array) -> Array | None:
    """By a random null vector for unit columns, unless the factor fails the second test.

    Columns that heavy rows have made long are faint in it, so another is drawn for the light rows.
    """
    B, lengths = system.B, system.lengths
    is_suspect = np.bincount(suspects, minlength=len(lengths)) > 0
    if (x := find_null_vector(B, lengths, T, is_suspect / lengths)) is None:
        return None
    nulls = [x]
    if not are_even(lengths[suspects]):
        light = find_null_vector(B, lengths, T, is_suspect * B.columns.light_scales)
        nulls += [] if light is None else [light]
    found = find_undetermined(B, lengths, T, nulls, system.A.shape[0])
    return found if found is None or system.damp is None else found & (system.damp == 0)


def _roots(system: System, workers: int) -> Iterator[tuple[Root, Array]]:
    """Those that pass the first test, cheapest first, with the unknowns that a fit may miss."""
    B, plan, lengths = system.B.whole, system.plan, system.lengths
    if T := _double_root(system, workers):
        yield T, T.anchored
    if isinstance(plan, SplitPlan) or B is None:
        return
    # What is dependent within the rounding of single precision is taken for dependent.
    for tolerance in [NULL_ROUNDINGS * B.precision] * B.is_rounded + [RESOLUTION]:
        factor = ExtendedFactor(B, plan, lengths, tolerance)
        T = Root(factor, factor.pivots, factor.anchored)
        if whitens(B, lengths, T, ACCURACY / 2):
            yield T, T.anchored
    # The columns that come first may be a poor basis of a good range. A shift chooses no basis.
    factor = ExtendedFactor(B, plan, lengths, 0.0, EXTENDED_SHIFT)
    if projects(B, T := Root(factor, factor.pivots, factor.anchored), EXTENDED_LEAK):
        yield T, np.arange(len(lengths))


def _double_root(system: System, workers: int) -> Root | None:
    """A factor in double precision that whitens the columns it does not anchor, if one does."""
    B, lengths = system.B, system.lengths
    for level in SHIFTS:
        if factor := system.factor(level * lengths**2, workers):
            break
    else:
        return None
    # Entry i of W √shift z has for its variance the share of pivot i that is due to the shift.
    probes = probe_vector(len(lengths) * LANES, np.dtype(float)).reshape(-1, LANES)
    probes = (math.sqrt(3 * level / LANES) * lengths[:, None] * probes).astype(B.dtype, copy=False)
    factor.forward(probes, samples := np.empty_like(probes))
    pivots = np.flatnonzero(squared_row_norms(samples) > SHIFT_SHARE)
    anchored = factor.anchor(pivots)
    if whitens(B, lengths, T := Root(factor, pivots, anchored), SHIFT_BIAS):
        return T
    del T, factor  # Their memory is needed for the next.
    shift = np.zeros_like(lengths)
    shift[anchored] = ANCHOR * lengths[anchored] ** 2
    if (unbiased := system.factor(shift, workers)) is None:
        return None
    return T if whitens(B, lengths, T := Root(unbiased, pivots, anchored), ACCURACY / 2) else None

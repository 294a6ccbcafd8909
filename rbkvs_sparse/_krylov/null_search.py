"""The null space of ``A``, by solving ``A v = 0`` from random starts.

A right preconditioner takes each start to some null vector. A start that vanishes shows that there
is none, and further ones are taken until they add nothing to the span.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from .._kernels.compile import Array
from .._kernels.lanes import LANES
from .._kernels.splitmix import probe_vector
from .._kernels.vectors import EPS, norm, norms, times_each
from .._linear.map import LinearMap
from .._linear.null_basis import NULL_VECTOR, TOLERATED, NullBasis, Orthonormal, null_level
from .._linear.null_support import DUST_MARGIN, by_support, graded_basis
from .iteration import Iterate
from .preconditioners.base import STEP_GAIN, Preconditioner
from .watched import WatchedRun

# Null vectors are dependent below this share of their largest singular value, or more if they are
# inexact. As many random vectors as there are dimensions are so by chance about this often.
DEPENDENT = 1e-5
# Starts are taken one by one up to this many, unless the first shows that more will be needed.
SINGLE_STARTS = 3
# A panel of starts takes about as long as this many solves.
PANEL_SOLVES = 7.0
# A column this many times longer or shorter than all that the null space involves stands apart.
APART = 10.0


class NullSpace(NamedTuple):
    """What the search has found."""

    basis: NullBasis | None = None
    """Unless it is too large or too unclear for the effort."""
    apart: Array | None = None
    """Without a basis: a mask of the columns, if there are any, that no null vector involves and
    that are far longer or shorter than those that some do."""


class Effort(NamedTuple):
    accuracy: float
    """The share of a null vector that may lie in the row space. Zero for as little as can be."""
    passes: int
    """For each start."""
    panels: int
    guess: Array | None = None
    """A basis to try first, from an earlier matrix. New weights leave the null space as it was."""


def find_null_space(
    A: LinearMap, preconditioner: Preconditioner, effort: Effort, steps_only: bool = False
) -> NullSpace:
    """With `steps_only`, the preconditioner is a factor made for a matrix only near ``A``."""
    columns, stream = A.columns, np.zeros(1, np.uint64)
    most = effort.panels * LANES + SINGLE_STARTS
    is_large = np.count_nonzero(columns.lengths) - A.all_rows >= most

    def solve(*lanes: int) -> Array | None:
        return random_null_vectors(A, preconditioner, effort, stream, lanes, steps_only)

    if (is_large and not columns.are_uneven) or (first := solve()) is None:
        return NullSpace()
    size = norm(first.ravel())
    if size <= _vanished(effort.accuracy):
        return NullSpace(Orthonormal(first[:, :0]))
    if effort.guess is not None and _still_spans(A, effort.guess, first.ravel()):
        return NullSpace(Orthonormal(effort.guess))
    # Each dimension keeps, on average, a third for each real part of the start's squared length.
    expected = 3 * size**2 / (A.dtype.itemsize // 8)
    if expected >= SINGLE_STARTS and not effort.accuracy and A.whole and not A.is_dense:
        budget = preconditioner.set_up + 2 * PANEL_SOLVES * preconditioner.cost
        Z = by_support(A.whole, first.ravel(), budget)
        if Z is not None and _are_null(A, Z, _tolerated(A, 0.0)):
            return NullSpace(Orthonormal(Z))
    if not is_large and expected <= 1.2 * most:
        singles = SINGLE_STARTS - 1 if expected < SINGLE_STARTS else 0
        more = (solve(*lanes) for lanes in [()] * singles + [(LANES,)] * effort.panels)
        if (basis := _spanned(A, first, more, effort.accuracy)) is not None:
            return NullSpace(Orthonormal(basis))
    return NullSpace(None, _apart(A, first.ravel(), effort.accuracy))


def _still_spans(A: LinearMap, basis: Array, v: Array) -> bool:
    """Whether the basis is null and holds `v`, a random null vector for unit columns."""
    lengths, v = A.columns.lengths, A.columns.scales * v
    if norm(lengths * (v - basis @ (basis.T @ v.conj()).conj())) > TOLERATED:
        return False
    mixture = basis @ probe_vector(basis.shape[1], A.dtype)
    is_null = A.data_norms(A.times(mixture))[0] <= 10 * NULL_VECTOR * norm(lengths * mixture)
    return is_null and _is_null(A, mixture, _tolerated(A, 0.0))


def _spanned(
    A: LinearMap, vectors: Array, more: Iterator[Array | None], accuracy: float
) -> Array | None:
    """A basis, once further null vectors add nothing to their span."""
    cut = max(1e3 * accuracy, DEPENDENT)
    for each in takewhile(lambda each: each is not None, more):
        vectors = np.concatenate([vectors, each], axis=1)
        if (basis := _orthonormal(vectors, cut)).shape[1] < vectors.shape[1]:
            basis = _orthonormal(basis, 0.0)
            # What the vectors have outside their common span shows how exact they are, and the
            # direction that they share least is known least well.
            parts, (size, count) = basis.conj().T @ vectors, (basis.shape[1], vectors.shape[1])
            outside = np.linalg.norm(vectors - basis @ parts) / math.sqrt(count - size)
            error = float(outside / np.linalg.norm(parts, -2))
            # One spare vector may show too little by chance, and uneven units magnify the rest.
            if size < count - 1 or (error < DEPENDENT and not A.columns.are_uneven):
                return _in_callers_units(A, basis, error, _tolerated(A, accuracy))
    return None


def _apart(A: LinearMap, v: Array, accuracy: float) -> Array | None:
    """From one random null vector for unit columns."""
    columns, tolerated = A.columns, _tolerated(A, accuracy)
    lengths = columns.lengths
    is_involved = abs(v) > tolerated * abs(v).max()
    involved, lightest = lengths[is_involved], 1 / columns.light_scales[is_involved].max()
    apart = (lengths > APART * involved.max()) | (APART * lengths < involved.min())
    # A very short column may depend on long ones through their light rows, unseen in `v`.
    apart &= (lengths > DUST_MARGIN * tolerated * involved.max()) | (APART * lengths < lightest)
    apart &= lengths > 0
    rest = np.where(apart, 0.0, columns.scales * v)
    return apart if apart.any() and _is_null(A, rest / norm(rest), tolerated) else None


def _tolerated(A: LinearMap, accuracy: float) -> float:
    return max(TOLERATED, 1e3 * accuracy, 1e3 * A.precision)


def _is_null(A: LinearMap, v: Array, tolerated: float) -> bool:
    """Row by row. Beside heavy rows, a vector that only the light ones see would pass for null."""
    rows = np.maximum(np.sqrt(A.row_squares()), 100 * A.eps * A.least_norm)
    return A.data_norms(A.times(v) / rows)[0] <= tolerated


def _are_null(A: LinearMap, basis: Any, tolerated: float) -> bool:
    """By a random mixture of unit length."""
    mixture = basis @ probe_vector(basis.shape[1], A.dtype)
    return _is_null(A, mixture / norm(mixture), tolerated)


def random_null_vectors(
    A: LinearMap,
    preconditioner: Preconditioner,
    effort: Effort,
    stream: Array,
    lanes: tuple[int, ...] = (),
    steps_only: bool = False,
) -> Array | None:
    """What remains of the next random starts of a stream, as columns, for unit columns of ``A``."""
    columns, n = A.columns, A.shape[1]
    start = probe_vector(n * math.prod(lanes), A.dtype, stream).reshape(n, *lanes)
    v = _solve(A, preconditioner, times_each(columns.scales, start), *effort[:2], steps_only)
    return None if v is None else times_each(columns.lengths, v).reshape(n, -1)


def _vanished(accuracy: float) -> float:
    """The length below which a start has. One with a part in the null space vanishes with about
    that probability."""
    return max(100 * accuracy, TOLERATED)


def _solve(
    A: LinearMap,
    preconditioner: Preconditioner,
    v: Array,
    accuracy: float,
    passes: int,
    steps_only: bool,
) -> Array | None:
    """Iterate on ``A v = 0`` until each lane has vanished or is a null vector."""
    columns, floor = A.columns, null_level(A)

    def shortfalls(v: Array, images: Iterable[float]) -> list[float]:
        sizes, lengths = norms(v, columns.lengths), norms(v)
        return [
            max(
                _vanished(accuracy) / size,
                max(floor * size, accuracy * columns.shortest * length) / image,
            )
            if image and size
            else math.inf
            for size, length, image in zip(sizes, lengths, images, strict=True)
        ]

    is_stepping, before = preconditioner.is_direct, math.inf
    while passes > 0:
        if max(norms(v, columns.lengths)) <= _vanished(accuracy):
            return v
        start = Iterate(A, v, -A.times(v))
        short = shortfalls(v, start.residuals)
        if min(short) >= 1.0:
            return v
        worst = max(start.residuals)
        if not worst < before / 2 and not is_stepping:
            return None
        is_stepping, before = is_stepping and worst < 10 * before / STEP_GAIN, worst
        if is_stepping:
            v, passes = v + preconditioner.correction(preconditioner.gradient(start)), passes - 1
            continue
        if steps_only or not worst < math.inf:
            return None
        lsqr, lanes, origin = WatchedRun(preconditioner, start), range(len(short)), v
        del start  # The run has its own copy of the residual.
        while passes > 0 and min(short) < 1.0:
            for lane, image in enumerate(lsqr.run.estimates()[0]):
                lsqr.aim(lane, image * min(max(short[lane] / 2, 1 / STEP_GAIN), 1.0))
            passes -= len(lsqr.advance(passes))
            while passes > 0 and not lsqr.has_arrived:
                passes -= len(lsqr.advance(passes))
            v = origin + preconditioner.correction(lsqr.y)
            short = shortfalls(v, lsqr.run.estimates()[0])
            if any(lsqr.run.is_exhausted(lane) and short[lane] < 1.0 for lane in lanes):
                break
    return None


def _orthonormal(vectors: Array, cut: float) -> Array:
    values, directions = np.linalg.eigh(vectors.conj().T @ vectors)
    kept = values > cut**2 * values[-1]
    return vectors @ (directions[:, kept] / np.sqrt(values[kept]))


def _in_callers_units(A: LinearMap, basis: Array, error: float, tolerated: float) -> Array | None:
    """From a basis for unit columns, one for the columns as they are, if it is exact enough."""
    columns = A.columns
    if max(error, EPS) * columns.longest < tolerated * columns.shortest / DUST_MARGIN:
        basis = _orthonormal(_orthonormal(times_each(columns.scales, basis), 0.0), 0.0)
    elif error < tolerated:  # An error in a short column could outweigh the long ones.
        basis = graded_basis(basis, columns.scales, max(error, 100 * A.precision))
    else:
        return None
    basis = np.ascontiguousarray(basis)
    A.team.agree(basis)
    # Its error can be some times what the rows show.
    return basis if _are_null(A, basis, tolerated / 10) else None

"""The null space of ``A``: from its structure, or else by solving ``A v = 0`` from random starts.

A right preconditioner finds some least-squares solution. Removing its part in the null space
leaves the one of least norm, in the caller's units. A start that vanishes shows that there is
nothing to remove.
"""

import math
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from .._kernels.compile import Array
from .._kernels.lanes import LANES
from .._kernels.splitmix import probe_vector
from .._kernels.vectors import EPS, norm, norms, times_each
from .._krylov.iteration import Iterate
from .._krylov.lsqr import new_log
from .._krylov.preconditioners.base import Form, Preconditioner
from .._krylov.problem import Problem
from .._linear import costs
from .._linear.map import LinearMap
from .._linear.null_basis import NULL_VECTOR, TOLERATED, NullBasis, Orthonormal, null_level
from .._linear.null_support import DUST_MARGIN, by_support, graded_basis
from .candidates import SCALED
from .choose import Chooser, build
from .prices import OVERHEAD
from .round import STEP_GAIN

# The share of a null vector that may lie in the row space. The caller's tolerance for the misfit
# may raise it to the root of this figure, and a factor goes as far as rounding allows.
ACCURACY = 1e-12
# Null vectors are dependent below this share of their largest singular value, likewise. As many
# random vectors as there are dimensions are so by chance about this often.
DEPENDENT = 1e-5
# Starts are taken one by one up to this many, unless the first shows that more will be needed.
SINGLE_STARTS = 3
# A panel of starts takes about as long as this many solves.
PANEL_SOLVES = 7.0
# No more panels are tried than this.
MOST_PANELS = 8
# A start may take this many times the passes of the solve, or of a short one.
PATIENCE = 6
# A column this many times longer or shorter than all that the null space involves stands apart.
APART = 10.0


class _Basis(Enum):
    """What a problem keeps for the next one with the same pattern."""

    FOUND = auto()
    EARLIER = auto()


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


def null_space_for(chooser: Chooser, fit_rtol: float) -> NullSpace:
    """That of the problem without its damping, sought with what the chooser has been running."""
    problem, candidate, preconditioner = chooser.problem, chooser.current, chooser.preconditioner
    rows, columns = problem.row_space, problem.A.columns
    loosest = min(fit_rtol, math.sqrt(ACCURACY), columns.shortest / columns.longest)
    accuracy = max(loosest, 100 * ACCURACY)
    if preconditioner is None:
        return NullSpace()
    if candidate.is_direct or candidate.form is not Form.RIGHT:
        accuracy = 0.0
    if not (candidate.form is Form.RIGHT or (candidate.is_direct and problem.damp is None)):
        # Its own rounding is what is in doubt, and that comes from the units as a rule.
        candidate = SCALED

    def search() -> NullSpace:
        panels = int(min(_worthwhile_panels(chooser, preconditioner), MOST_PANELS))
        effort = Effort(
            accuracy, PATIENCE * (chooser.passes + 10), panels, problem.built.get(_Basis.EARLIER)
        )
        # Slight damping hardly changes a factor. Anything else is built again without it.
        if rows is not problem and candidate.is_direct:
            found = find_null_space(rows.A, preconditioner, effort, steps_only=True)
            if found.basis is not None:
                return found
        if (own := build(rows, candidate)) is None:
            return NullSpace()
        return find_null_space(rows.A, own, effort)

    def cheapest_first() -> NullSpace:
        if rows is problem and (columns := preconditioner.null_space()) is not None:
            return NullSpace(Orthonormal(columns))
        if not candidate.is_direct and (basis := problem.structural_null_space):
            return NullSpace(basis)
        if (found := search()).basis is None:
            return found._replace(basis=problem.structural_null_space)
        if isinstance(found.basis, Orthonormal) and found.basis.dimension and not accuracy:
            problem.built[_Basis.FOUND] = found.basis.columns
        return found

    if candidate.is_direct and not chooser.expects_search and problem.structural_null_space:
        return NullSpace(problem.structural_null_space)  # The policy has paid for the look.
    return problem.once((NullSpace, candidate, problem.A.shares, accuracy), cheapest_first)


def _worthwhile_panels(chooser: Chooser, preconditioner: Preconditioner) -> float:
    """How many panels of starts cost less than second solves in the row space would."""
    if not preconditioner.is_direct:
        return max(chooser.gain * chooser.solves / PANEL_SOLVES, 1)
    if chooser.problem.A.columns.are_uneven:  # No factor that stays in the row space suits them.
        return math.inf
    each_solve = 2 * preconditioner.cost + OVERHEAD / 2
    return (preconditioner.set_up + 2 * chooser.solves * each_solve) / (PANEL_SOLVES * each_solve)


def share_null_space(earlier: Problem, later: Problem) -> None:
    """Let the search for the null space of `later` first try that of `earlier`."""
    basis = earlier.built.get(_Basis.FOUND)
    if basis is not None and basis.dtype == later.A.dtype and basis.shape[0] == later.shape[1]:
        later.built[_Basis.EARLIER] = basis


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
            if size < count - 1 or error < DEPENDENT:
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
    count = basis.shape[1]
    return _is_null(A, basis @ probe_vector(count, A.dtype), tolerated * math.sqrt(count))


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
        run, lanes, origin = preconditioner.begin(start), range(len(short)), v
        del start  # The run has its own copy of the residual.
        stride = 1 + int(costs.INTERRUPT_WORK / preconditioner.cost)
        while passes > 0 and min(short) < 1.0:
            for lane, image in enumerate(run.estimates()[0]):
                run.aim(lane, image * min(max(short[lane] / 2, 1 / STEP_GAIN), 1.0), 0.0)
            arrived = False
            while passes > 0 and not arrived:
                done, arrived = preconditioner.advance(run, new_log(min(passes, stride), v))
                passes -= done
            v = origin + preconditioner.correction(A.team.whole(run.y))
            short = shortfalls(v, run.estimates()[0])
            if any(run.is_exhausted(lane) and short[lane] < 1.0 for lane in lanes):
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
    return basis if _are_null(A, basis, tolerated) else None

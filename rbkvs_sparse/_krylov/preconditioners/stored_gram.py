"""LSQR on a stored Gram matrix.

With unit columns, write ``AᴴA = E + I + Eᴴ``. Where the rows are short and overlap, ``E`` has fewer
entries than ``A``, and far fewer rows. LSQR's vector ``u`` is then never formed: the recurrence
keeps ``Kᴴu`` in its place and finds ``‖u‖`` by Pythagoras, which is the Lanczos process on ``KᴴK``.

There are two choices of ``K``. Plain ``A`` stays in the row space. ``A (I/ω + Eᴴ)⁻¹`` is a Kaczmarz
sweep over the single columns, there and back, also known as SSOR. Its ``KᴴK v`` takes just the two
triangular solves (Eisenstat, SIAM J. Sci. Stat. Comput. 2, 1981), so a pass costs about as much as
a plain one, and does the work of two or three.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._checks.limits import memory_limit
from ..._cholesky.summed import SummedGram
from ..._kernels.compile import Array, kernel
from ..._kernels.lanes import get, put, real_product, zero
from ..._kernels.loops import keep_loops_plain
from ..._kernels.rows import Rows, row_add, row_dot
from ..._kernels.vectors import times_each
from ..._linear import costs
from ..._linear.map import LinearMap
from ..._linear.matrix import Matrix
from ..._linear.split import LEAST_SHARE, Split, threads_for_x
from ..iteration import Iterate
from ..lsqr import FORWARD, KEEP, SQUARES, Limits, Run, State, finish_pass
from ..problem import Problem, kept
from .base import Candidate, Form, Preconditioner, Price, in_parts, plain_pass
from .cholesky import gram_of
from .gram_domains import in_domains
from .gram_levels import ByLevels, few_levels
from .gram_lockstep import InLockstep, suits_lockstep
from .gram_parts import GramParts, gram_parts
from .gram_sweep import GramSweep, OnOneThread, by_pythagoras, relaxation
from .sweeps.gains import column_sweep_gain

# Beyond this many products of two entries for each nonzero, summing them all is too dear.
MOST_PAIRS = 16
# Short rows overlap, so they are expected to make this many entries of E for each nonzero,
USUAL_ENTRIES = 0.6
# or one for this many products if that is more. Long rows only cross, and make one for each.
USUAL_OVERLAP = 5
# A row is long if it has this many times the mean length, within the two bounds that follow.
LONG_OVER_MEAN = 4
# Up to this length its products take little more room than the row itself.
ALWAYS_SHORT = 8
# Beyond this length they are too dear to sum, however they overlap.
ALWAYS_LONG = 2 * MOST_PAIRS
# The fixed cost of the set-up and of the restart that the lost digits bring.
SET_UP_CALLS = 300 * costs.CALL
# The price of sending an entry of the Gram matrix to another rank, and of adding it there.
JOINED_ENTRY = 10.0
# Reads of a matrix on a disk that a solve on its Gram matrix takes, for restarts and checks.
CHECKING_READS = 8
# The least work in a thread's share of a pass of sweeps, in which it is woken four times.
LEAST_SWEEP = 10 * LEAST_SHARE

_ON_WHOLE = "Kaczmarz column sweeps on the stored Gram matrix"


class _OnGram(Preconditioner):
    # Squaring halves the digits of the residual's estimate.
    limits = Limits(singular=1e-7, residual=1e-6, gradient=1e-12)

    def __init__(self, A: LinearMap, name: str, cost: float) -> None:
        super().__init__(A, name, cost)
        self._columns = A.columns
        self.rounded_norm = A.least_norm if self.form is Form.NEUTRAL else None

    def begin(self, start: Iterate) -> Run:
        v = self.gradient(start)
        return Run(v.copy(), v.copy(), start.residuals, self.limits)


class _Plain(_OnGram):
    form = Form.NEUTRAL

    def __init__(self, A: LinearMap, L: Matrix) -> None:
        super().__init__(A, "the stored Gram matrix", _pass_cost(A, L.nnz, 0, self.form))
        self._L = L

    def times(self, v: Array) -> Array:
        return self.A.times(v)

    def adjoint_times(self, u: Array) -> Array:
        return self.A.adjoint_times(u)

    def gradient(self, start: Iterate) -> Array:
        return times_each(np.sign(self._columns.lengths), start.gradient)

    def advance(self, run: Run, log: Array) -> tuple[int, bool]:
        spare = np.empty_like(run.y)
        return _run_plain(self._L.rows, self._columns.lengths, spare, run.state, log)


class _Swept(_OnGram):
    form = Form.RIGHT

    def __init__(self, A: LinearMap, sweep: GramSweep, name: str) -> None:
        cost = sweep.share * _pass_cost(A, *sweep.entries, self.form) + sweep.meetings
        super().__init__(A, in_parts(name, sweep.threads), cost)
        self._sweep = sweep

    @property
    def steps(self) -> int:  # type: ignore[override]
        return 2 * self.A.shape[1]

    def times(self, v: Array) -> Array:
        return self.A.times(self.correction(v))

    def adjoint_times(self, u: Array) -> Array:
        return self._whitened(self.A.adjoint_times(u))

    def gradient(self, start: Iterate) -> Array:
        return self._whitened(start.gradient)

    def correction(self, y: Array) -> Array:
        return times_each(self._columns.scales, self._sweep.backward(y))

    def advance(self, run: Run, log: Array) -> tuple[int, bool]:
        return self._sweep.advance(run.state, log)

    def _whitened(self, gradient: Array) -> Array:
        return self._sweep.forward(times_each(self._columns.scales, gradient))


class _Rows(NamedTuple):
    """Totals over some rows."""

    nnz: int
    pairs: int
    """Products of two entries of a row."""


class _Lengths(NamedTuple):
    longest: int
    """Of a short row."""
    short: _Rows
    long: _Rows


@dataclass(frozen=True, eq=False)
class _WholeGram(Candidate):
    """With the products of all the rows."""

    swept: bool

    @property
    def name(self) -> str:  # type: ignore[override]
        return "gram sweeps" if self.swept else "gram"

    @property
    def method(self) -> str | None:  # type: ignore[override]
        return "kaczmarz" if self.swept else None

    @property
    def form(self) -> Form:  # type: ignore[override]
        return Form.RIGHT if self.swept else Form.NEUTRAL

    def _gain(self, problem: Problem) -> float:
        return column_sweep_gain(problem, 0.0) if self.swept else 1.0

    def _on(self, A: LinearMap, parts: GramParts) -> Preconditioner | None:
        if self.swept:
            return _Swept(A, _sweep(A, parts), _ON_WHOLE)
        if parts.B.nnz or _pass_cost(A, parts.L.nnz, 0, self.form) > plain_pass(A):
            return None  # It has more entries than were expected.
        return _Plain(A, parts.L)


class StoredGram(_WholeGram):
    """Ranks share the summing. Each makes every pass, unless the sweep goes by levels."""

    def applies(self, problem: Problem) -> bool:
        return problem.is_tall and problem.s is None and not problem.A.is_streamed

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        if (lengths := _lengths_within(problem, budget)) is None:
            return None
        A, (_, short, long) = problem.A, lengths
        if (summed := _all_rows(problem, lengths)) is None:
            return None
        entries = _room(A, math.ceil(_usual_entries(short)) + long.pairs)
        set_up = _set_up_cost(summed, 0) / A.team.size
        set_up += JOINED_ENTRY * entries * math.log2(A.team.size)
        each_pass = _pass_cost(A, entries, 0, self.form) / (threads_for_x(A) if self.swept else 1)
        return Price(set_up / threads_for_x(A), each_pass, self._gain(problem), 8.0)

    def build(self, problem: Problem) -> Preconditioner | None:
        A, lengths = problem.stored(), _lengths_within(problem, math.inf)
        if A is None or lengths is None or (summed := _all_rows(problem, lengths)) is None:
            return None
        if self.swept and isinstance(rows := problem.undamped.stored(), Split):
            cost = _pass_cost(A, _room(A, math.ceil(_usual_entries(summed))), 0, self.form)
            if levels := few_levels(rows, cost):
                sweep = ByLevels(rows, A.columns.scales, _room(A, summed.pairs), levels)
                return _Swept(A, sweep, _ON_WHOLE)
        return self._on(A, _parts(problem, A.shape[1], summed))


class PartlyStoredGram(Candidate):
    """Sweeps with the products of the short rows, and the long rows themselves."""

    name, method, form = "partial gram sweeps", None, Form.RIGHT

    def applies(self, problem: Problem) -> bool:
        is_tall = problem.shape[0] > problem.shape[1]  # With the damping rows.
        return is_tall and problem.s is None and problem.A.is_local

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        if (lengths := _lengths_within(problem, budget)) is None or not lengths.long.nnz:
            return None
        A, (_, short, long) = problem.A, lengths
        entries = _room(A, math.ceil(_usual_entries(short)))
        return Price(
            _set_up_cost(short, long.nnz) / threads_for_x(A),
            _pass_cost(A, entries, long.nnz, self.form) / threads_for_x(A),
            column_sweep_gain(problem, long.nnz / (short.nnz + long.nnz)),
            8.0,
            _nbytes(A, short, long.nnz),
        )

    def build(self, problem: Problem) -> Preconditioner | None:
        A, lengths = problem.stored(), _lengths_within(problem, math.inf)
        if A is None or lengths is None:
            return None
        (longest, short, long), threads = lengths, threads_for_x(A)
        if suits_lockstep(A.shape[1], short.nnz, long.nnz, threads):
            rows, room = _own_rows(problem.undamped.stored() or A), _room(A, short.pairs)
            sweep: GramSweep = InLockstep(rows, A.columns.scales, longest, room, threads)
        else:
            sweep = _sweep(A, _parts(problem, longest, short))
        return _Swept(A, sweep, "Kaczmarz column sweeps on a partly stored Gram matrix")


class SummedStoredGram(_WholeGram):
    """For a matrix on a disk whose Gram matrix fits in memory, though its factor may not. Its
    passes read nothing."""

    def applies(self, problem: Problem) -> bool:
        A = problem.A
        return A.is_streamed and problem.is_tall and problem.s is None and not A.is_dense

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        A = problem.A
        if (gram := self._gram(problem)) is None:
            return None
        set_up = gram.summing_cost / A.shares + CHECKING_READS * A.cost
        if set_up > budget or (summed := gram.triangle()) is None:
            return None
        if summed.long_rows.nnz and not self.swept:
            return None
        each_pass = _pass_cost(A, len(summed.values), summed.long_rows.nnz, self.form)
        return Price(set_up, each_pass, self._gain(problem), 8.0)

    def build(self, problem: Problem) -> Preconditioner | None:
        if (gram := self._gram(problem)) is None or (summed := gram.triangle()) is None:
            return None
        (i, j, values, long_rows), scales = summed, problem.A.columns.scales
        starts = np.searchsorted(i, np.arange(len(scales) + 1)).astype(j.dtype)
        L = Matrix((starts, j, scales[i] * values * scales[j]), (len(scales),) * 2)
        return self._on(problem.A, GramParts(L, long_rows.scaled(columns=scales).adjoint()))

    def _gram(self, problem: Problem) -> SummedGram | None:
        A = problem.undamped.stored()
        gram = A and gram_of(problem.undamped, A, "columns")
        return gram if isinstance(gram, SummedGram) else None


def _sweep(A: LinearMap, parts: GramParts) -> GramSweep:
    cost = _pass_cost(A, parts.L.nnz, parts.B.nnz, Form.RIGHT)
    omega, threads = relaxation(parts), min(threads_for_x(A), int(cost / LEAST_SWEEP))
    return (threads > 1 and in_domains(parts, omega, threads)) or OnOneThread(parts, omega)


def _lengths_within(problem: Problem, budget: float) -> _Lengths | None:
    """None unless the matrix is sparse, and the least set-up is within the budget."""
    A = problem.stored(budget)
    if A is None or A.is_dense or _set_up_cost(_Rows(0, 0), A.nnz) / A.shares > budget:
        return None
    return _lengths(problem.undamped)


@kept
def _lengths(problem: Problem) -> _Lengths | None:
    if (A := problem.stored()) is None or A.is_dense:
        return None
    longest = min(max(LONG_OVER_MEAN * A.nnz // A.all_rows, ALWAYS_SHORT), ALWAYS_LONG)
    lengths = np.diff(_own_rows(A).rows[0])
    totals = np.array([_totals(lengths), _totals(lengths[lengths > longest])], float)
    every, long = (_Rows(*map(int, each)) for each in A.team.total(totals))
    return _Lengths(longest, _Rows(every.nnz - long.nnz, every.pairs - long.pairs), long)


def _own_rows(A: LinearMap) -> Matrix:
    """Those of this process, in a stored map."""
    own = A.local if isinstance(A, Split) else A
    assert own.whole is not None
    return own.whole.as_sparse().as_type(A.dtype)


def _totals(lengths: Array) -> _Rows:
    nnz = int(lengths.sum())
    return _Rows(nnz, (int(np.einsum("i,i", lengths, lengths, dtype=np.uint64)) - nnz) // 2)


def _all_rows(problem: Problem, lengths: _Lengths) -> _Rows | None:
    """Their totals, unless their products are too many."""
    _, short, long = lengths
    rows = _Rows(short.nnz + long.nnz, short.pairs + long.pairs)
    fits = _nbytes(problem.A, rows, 0) <= memory_limit()
    return rows if fits and rows.pairs <= MOST_PAIRS * rows.nnz else None


@kept
def _parts(problem: Problem, longest: int, summed: _Rows) -> GramParts:
    """A damping row has one entry, so it counts only in the lengths of the columns."""
    # The lengths must be those of the entries, since an operator's own are estimates.
    A, undamped = problem.stored(), problem.undamped.stored()
    assert A is not None
    assert undamped is not None
    rows, room = _own_rows(undamped), _room(A, summed.pairs)
    own = gram_parts(rows, A.columns.scales, longest, room, A.threads)
    return A.team.join(own, _added)


def _added(first: GramParts, second: GramParts) -> GramParts:
    L = first.L.to_scipy() + second.L.to_scipy()
    B = sparse.hstack([first.B.to_scipy(), second.B.to_scipy()], format="csr")
    return GramParts(Matrix.from_csr(L), Matrix.from_csr(B))


def _room(A: LinearMap, entries: int) -> int:
    return min(entries, A.shape[1] * (A.shape[1] - 1) // 2)


def _usual_entries(short: _Rows) -> float:
    return min(short.pairs, max(USUAL_ENTRIES * short.nnz, short.pairs / USUAL_OVERLAP))


def _nbytes(A: LinearMap, summed: _Rows, long: int) -> int:
    return (A.dtype.itemsize + 4) * (max(summed.nnz, long) + _room(A, summed.pairs))


def _set_up_cost(summed: _Rows, long: int) -> float:
    summing = costs.GRAM_ENTRY * summed.nnz + costs.GRAM_PAIR * summed.pairs
    return SET_UP_CALLS + summing + costs.TRANSPOSED_ENTRY * long


def _pass_cost(A: LinearMap, entries: float, long: int, form: Form) -> float:
    trips = 2 if form is Form.RIGHT else 1
    cost = 2 * costs.ENTRY * (entries + trips * long)
    each_row = costs.SWEPT_ROW if form is Form.RIGHT else costs.ROW
    cost += (2 * trips * each_row + 3 * costs.UPDATE) * A.shape[1]
    return (costs.COMPLEX * cost if A.dtype.kind == "c" else cost) + costs.CALL / 10


@kernel
def _run_plain(L: Rows, lengths: Array, s: Array, state: State, log: Array) -> tuple[int, bool]:
    keep_loops_plain()
    table, scalars, u, v, z, _, _ = state
    for entry in range(len(log) // 2):
        # With s = D v, one trip through L gives z = (L + I + Lᴴ) s.
        for j in range(len(v)):
            mine = get(lengths, j) * get(v, j)
            put(s, j, mine)
            put(z, j, mine + row_dot(L, j, s))
            row_add(L, j, mine, z)
        forward, keep, energy = get(scalars, FORWARD), get(scalars, KEEP), zero(scalars)
        for j in range(len(v)):
            energy += real_product(get(s, j), get(z, j))
            put(u, j, forward * (get(lengths, j) * get(z, j)) - keep * get(u, j))
            put(z, j, get(u, j))
        put(scalars, SQUARES, energy)
        by_pythagoras(table, 0.0, 1.0)
        if finish_pass(state, log, entry):
            return entry + 1, True
    return len(log) // 2, False

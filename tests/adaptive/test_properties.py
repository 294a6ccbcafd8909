"""What must hold for any input, checked by dense NumPy on problems that Hypothesis makes up.

For a long run with fresh examples and checked indices, in a cache of its own:

    RBKVS_EXAMPLES=20000 NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) \\
        pytest tests/adaptive/test_properties.py
"""

import os
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, example, given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rbkvs_sparse import factorize, lsmr, lsqr, rbkvs

pytestmark = pytest.mark.slow

EXAMPLES = int(os.environ.get("RBKVS_EXAMPLES", "0"))
EPS = np.finfo(float).eps
searching = settings(
    max_examples=EXAMPLES or 150,
    derandomize=not EXAMPLES,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def matrix_free(A):
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=A.dtype)


FORMATS = {
    "csr": sparse.csr_array,
    "csc": sparse.csc_array,
    "coo": sparse.coo_matrix,
    "operator": matrix_free,
    "dense": np.array,
}


class Case(NamedTuple):
    """A recipe for a problem. The solver sees ``A * 2**A_power`` and ``b * 2**b_power``."""

    m: int
    n: int
    kind: str
    deficiency: int
    digits: int
    dtype: str
    format: str
    rhs: str
    columns: int
    start: float
    damp: float
    A_power: int
    b_power: int
    seed: int


CHOICES = {
    "m": [1, 2, 3, 5, 8, 13, 30, 70, 200],
    "n": [1, 2, 3, 5, 8, 13, 30, 70, 200],
    "kind": ["spectrum", "integers", "sparse", "graded rows", "graded columns", "graph"],
    "deficiency": [0, 0, 1, 4, 1000],
    "digits": [0, 1, 2, 4, 6, 8, 12],
    "dtype": ["float64", "float64", "complex128", "float32", "complex64"],
    "format": list(FORMATS),
    "rhs": ["consistent", "consistent", "random", "noisy", "orthogonal", "zero"],
    "columns": [0, 0, 0, 2, 5],
    "start": [0.0, 0.0, 1.0, 1e3],
    "damp": [0.0, 0.0, 0.0, 1e-7, 1e-3, 1.0, 1e3],
    "A_power": [0, 0, 0, -30, 60, -70, 400, -400],
    "b_power": [0, 0, 0, 30, -60, 70, 560, -560],
}
OPTIONS = {
    "s": [None, None, None, 1, 2, 3, 7],
    "beta": [None, None, None, 0.0, 0.3, 0.9],
    "sampling": ["volume", "volume", "partition", "norm", "cyclic"],
    "rtol": [1e-5, 1e-2, 1e-10, 1e-14, 0.0],
    "maxiter": [None, None, None, 0, 1, 7],
    "workers": [1, 1, 1, 2],
}


def one_of_each(choices):
    return {name: st.sampled_from(values) for name, values in choices.items()}


def is_cheap_to_compile(case):
    """Each mix of field, storage and panels compiles anew, so the quick run keeps to four."""
    is_complex, is_sparse = "complex" in case.dtype, case.format not in ("dense", "operator")
    return is_complex + (not is_sparse) + (case.columns > 2) <= 1


cases = st.builds(Case, **one_of_each(CHOICES), seed=st.integers(0, 2**32)).filter(
    lambda case: EXAMPLES or is_cheap_to_compile(case)
)
options = st.fixed_dictionaries(one_of_each(OPTIONS))


def make_matrix(case, normal, rng):
    m, n = case.m, case.n
    rank = max(min(m, n) - case.deficiency, 1)
    if case.kind == "spectrum":
        U, V = (np.linalg.qr(normal(size, rank))[0] for size in (m, n))
        return U * np.logspace(0, -case.digits, rank) @ V.conj().T
    if case.kind == "integers":
        return normal(m, rank).round() @ normal(rank, n).round()
    if case.kind == "graph":
        return np.eye(n)[rng.integers(n, size=m)] - np.eye(n)[rng.integers(n, size=m)]
    A = normal(m, n) * (rng.random((m, n)) < 4 / min(m, n))
    if case.deficiency:
        A = A[rng.integers(m, size=m)][:, rng.integers(n, size=n)]
    if case.kind == "graded rows":
        return 10 ** -rng.uniform(0, case.digits, (m, 1)) * A
    return A * 10 ** -rng.uniform(0, case.digits, n) if case.kind == "graded columns" else A


class Problem:
    """The arguments for the solver, and the same in doubles and unscaled for the checks."""

    def __init__(self, case):
        rng, dtype = np.random.default_rng(case.seed), np.dtype(case.dtype)
        self.case, self.eps = case, float(np.finfo(dtype).eps)
        self.single = self.eps > EPS

        def normal(*shape):
            values = rng.standard_normal(shape)
            return values + 1j * rng.standard_normal(shape) if dtype.kind == "c" else values

        def rounded(values):
            return values.astype(dtype).astype(np.result_type(dtype, float))

        self.A = A = rounded(make_matrix(case, normal, rng))
        U, sigma, Vh = np.linalg.svd(A)
        self.norm = sigma[0]
        self.rank = rank = int(np.sum(sigma > 1e-14 * sigma[0]))
        self.condition = sigma[0] / sigma[rank - 1] if rank else 1.0
        self.null_space = Vh[rank:]
        k = max(case.columns, 1)
        inside, outside = A @ normal(case.n, k), U[:, rank:] @ normal(case.m - rank, k)
        right_sides = {
            "consistent": inside,
            "random": normal(case.m, k),
            "noisy": inside + 1e-6 * outside,
            "orthogonal": outside,
            "zero": 0 * inside,
        }
        self.b, self.x0 = rounded(right_sides[case.rhs]), rounded(case.start * normal(case.n, k))
        self.scales = norm(np.where(self.b.any(axis=0), self.b, A @ self.x0), axis=0)
        self.damp = case.damp * (self.norm or 1.0)
        shrink = 16 if self.single else 1
        self.A_scale, self.b_scale = (2.0 ** (p // shrink) for p in (case.A_power, case.b_power))
        self.x_scale = self.b_scale / self.A_scale

    def arguments(self):
        case, columns = self.case, slice(None) if self.case.columns else 0
        A = FORMATS[case.format]((self.A_scale * self.A).astype(case.dtype))
        b = (self.b_scale * self.b[:, columns]).astype(case.dtype)
        x0 = (self.x_scale * self.x0[:, columns]).astype(case.dtype) if case.start else None
        return A, b, x0, self.A_scale * self.damp

    def measure(self, x):
        """For each column: x unscaled, ‖r‖, the norm of the gradient, and the rounding in r."""
        x = x.astype(self.A.dtype).reshape(self.x0.shape) / self.x_scale
        r = self.b - self.A @ x
        gradient = self.A.conj().T @ r - self.damp**2 * (x - self.x0)
        sizes = norm(self.b, axis=0) + self.norm * (norm(x, axis=0) + norm(self.x0, axis=0))
        return x, norm(r, axis=0), norm(gradient, axis=0), sizes

    def check_row_space(self, x, tolerances=0.0, eps=EPS):
        stray = norm(self.null_space @ (x - self.x0), axis=0)
        # No method can place the null space more exactly than eps times the condition number.
        blur = 1e-7 + 1e3 * eps * self.condition + self.eps
        natural = norm(x, axis=0) + norm(self.x0, axis=0) + norm(self.b, axis=0) / (self.norm or 1)
        allowed = blur * natural
        if self.damp and self.norm:
            # A damped problem has one solution. It is met to the tolerance, and a rounding error
            # in A moves it into the null space by eps·‖A‖·‖r‖ / damp².
            residuals = norm(self.b - self.A @ x, axis=0)
            allowed += tolerances / self.norm + EPS * self.norm * residuals / self.damp**2
        assert np.all(stray <= allowed), "x - x0 has left the row space"


def solve(problem, options, reuse, **extra):
    A, b, x0, damp = problem.arguments()
    options = dict(options, **extra)
    if options["beta"] is not None and options["maxiter"] is None:
        options["maxiter"] = 300
    if options["s"] is not None:
        options["s"] = min(options["s"], problem.rank if problem.condition < 1e8 else 1) or None
    if not reuse:
        return rbkvs(A, b, x0, damp=damp, rng=problem.case.seed, **options)
    setup = {name: options.pop(name) for name in ("s", "sampling", "workers")}
    return factorize(A, damp=damp, rng=problem.case.seed, **setup).solve(b, x0, **options)


def check_result(problem, options, result):
    case, size = problem.case, problem.norm
    assert result.x.dtype == case.dtype
    assert result.x.shape == ((case.n, case.columns) if case.columns else (case.n,))
    assert np.isfinite(result.x).all()
    assert len(result.residual_history) == result.iterations + 1
    if result.reason == "diverged":
        assert options["beta"], "diverged without momentum"
        return

    x, residuals, gradients, sizes = problem.measure(result.x)
    rounding = 30 * EPS * sizes
    reported = result.residual_norm / problem.b_scale
    assert np.all(abs(reported - residuals) <= rounding), "residual_norm is not that of x"
    tolerances = options["rtol"] * problem.scales
    converged = residuals <= tolerances + rounding
    if result.reason == "converged":
        assert converged.all(), "converged above the tolerance"
    if result.reason == "least_squares":
        move, size = norm(x - problem.x0, axis=0), np.hypot(size, problem.damp)
        slack = 5e-11 * size * np.hypot(residuals, problem.damp * move)
        slack += 30 * problem.eps * size * (sizes + problem.damp * norm(x, axis=0))
        if problem.damp:
            slack = np.maximum(slack, problem.norm * tolerances)
        assert np.all(converged | (gradients <= slack)), "not a least-squares solution"
        if case.rhs in ("consistent", "zero") and problem.condition < 1e10:
            assert problem.damp, "a consistent system passed for inconsistent"
    if result.reason == "inconsistent" and problem.condition < 1e10 and not problem.single:
        assert case.rhs not in ("consistent", "zero"), "a consistent system called inconsistent"
    if result.info == 0:
        problem.check_row_space(x, tolerances)

    attainable = options["rtol"] >= 1e4 * problem.eps * max(case.start, 1) or (
        options["rtol"] >= 1e-2 and case.start <= 1
    )
    if attainable and problem.condition <= 1e3 and options["beta"] is options["maxiter"] is None:
        assert result.info == 0, f"an easy problem ended as {result.reason}"


def check_scipy_fields(problem, solver, atol, btol):
    A, b, x0, damp = problem.arguments()
    out = solver(A, b, damp, atol, btol, x0=x0)
    x, (residual,), (gradient,), (size,) = problem.measure(out[0])
    istop, reported = out[1], out[4 if solver is lsqr else 3] / problem.b_scale
    anorm = np.hypot(norm(problem.A), problem.damp * problem.case.n**0.5)
    anorm = max(anorm, out[5] / problem.A_scale)  # Rounding inflates SciPy's estimate.
    residual = np.hypot(residual, problem.damp * norm(x - problem.x0))
    # An operator, or a large matrix in another format than CSR, multiplies in its own precision.
    case = problem.case
    is_own = case.format == "operator" or (case.format != "csr" and case.m * case.n > 30_000)
    eps = problem.eps if is_own else EPS
    rounding = 30 * eps * (size + problem.damp * norm(x))
    assert not np.isnan(out[1:8]).any(), "NaN among the fields"
    assert abs(reported - residual) <= rounding, "the residual is not that of x"
    length = max(norm(x), norm(x - problem.x0))
    if istop == 1:
        bound = btol * problem.scales[0] + atol * anorm * length
        assert residual <= bound + rounding, "istop 1 above the tolerance"
    if istop in (0, 2):
        assert gradient <= anorm * (atol * residual + rounding), "not a least-squares solution"
    if istop <= 2:
        problem.check_row_space(x, eps=eps)
    if problem.condition <= 1e3:
        # With b = 0 and btol = 0 the answer may be x = 0, and rule 1 then asks for r = 0.
        attainable = atol >= 1e-6 and problem.case.start <= 1 and (btol or problem.b.any())
        allowed = (0, 1, 2) if attainable else (0, 1, 2, 4, 5)
        assert istop in allowed, f"an easy problem ended with istop {istop}"


USUAL = {"s": None, "beta": None, "sampling": "volume", "rtol": 1e-5, "maxiter": None, "workers": 1}
ZERO_MATRIX_WITH_DAMPING = Case(
    200, 1, "graph", 0, 0, "float64", "csr", "zero", 0, 0, 1e-7, 0, 0, 0
)
STOPS_AMONG_THE_COLUMNS = Case(
    70, 8, "graded rows", 4, 6, "complex64", "operator", "noisy", 0, 1e3, 0.0, -70, -560, 436
)
ZERO_MATRIX = Case(1, 1, "integers", 0, 0, "float64", "csr", "consistent", 0, 0.0, 0.0, 0, 0, 0)
DAMPED_FROM_AFAR = Case(3, 2, "spectrum", 0, 0, "float64", "csr", "consistent", 0, 1e3, 1, 0, 0, 0)
SLIGHTLY_DAMPED_SHORT_COLUMNS = Case(
    5, 5, "graded columns", 1, 6, "float64", "csr", "consistent", 0, 0.0, 1e-7, 0, 0, 0
)


@searching
@given(cases, options, st.booleans())
@example(ZERO_MATRIX, USUAL, True)
@example(DAMPED_FROM_AFAR, USUAL | {"s": 1}, False)
@example(SLIGHTLY_DAMPED_SHORT_COLUMNS, USUAL, False)
@example(ZERO_MATRIX_WITH_DAMPING, USUAL, True)
@example(STOPS_AMONG_THE_COLUMNS, USUAL | {"s": 2, "maxiter": 7}, True)
def test_the_status_is_true(case, options, reuse):
    problem = Problem(case)
    check_result(problem, options, solve(problem, options, reuse))


@searching
@given(cases, options)
def test_the_status_is_true_with_a_factor_of_the_graph(case, options):
    problem = Problem(case._replace(kind="graph"))
    options |= {"s": None, "beta": None, "method": "graph"}
    check_result(problem, options, solve(problem, options, reuse=False))


@searching
@given(cases, options, st.booleans())
def test_a_callback_changes_nothing(case, options, reuse):
    problem, calls = Problem(case), []
    options["maxiter"] = 40 if options["maxiter"] is None else options["maxiter"]
    alone = solve(problem, options, reuse)
    watched = solve(problem, options, reuse, callback=lambda x: calls.append(x.fill(np.nan)))
    assert (alone.reason, alone.iterations) == (watched.reason, len(calls))
    np.testing.assert_array_equal(alone.x, watched.x)
    np.testing.assert_array_equal(alone.residual_history, watched.residual_history)


tolerances = st.sampled_from([1e-6, 1e-2, 1e-12, 0.0])


@searching
@given(cases, st.sampled_from([lsqr, lsmr]), tolerances, tolerances)
def test_istop_is_true(case, solver, atol, btol):
    check_scipy_fields(Problem(case._replace(columns=0)), solver, atol, btol)


def check_sweeps(problem, s):
    A, b, _, damp = problem.arguments()
    F = factorize(A, min(s, problem.rank) or None, damp=damp, rng=problem.case.seed)
    y = (problem.x_scale * problem.x0).astype(problem.case.dtype).reshape(-1, *b.shape[1:])
    F.smooth(y, b, sweeps=2)
    x = problem.measure(y)[0]
    problem.check_row_space(x)
    if problem.case.rhs == "consistent" and not damp:
        solution = problem.x0 + np.linalg.pinv(problem.A, 1e-14) @ (
            problem.b - problem.A @ problem.x0
        )
        before, after = norm(problem.x0 - solution), norm(x - solution)
        assert after <= before + 1e3 * problem.eps * problem.condition * norm(solution)

    M = F.aspreconditioner()
    forward, backward = M @ np.eye(problem.case.m), M.H @ np.eye(problem.case.n)
    forward, backward = problem.A_scale * forward, problem.A_scale * backward
    assert norm(forward - backward.conj().T) <= 1e-6 * norm(forward), "a wrong adjoint"
    N = F.aspreconditioner(normal=True) @ np.eye(problem.case.n) * problem.A_scale**2
    assert np.all(N.diagonal().real > 0)
    N = N / np.sqrt(np.outer(N.diagonal().real, N.diagonal().real))
    assert norm(N - N.conj().T) <= 1e-6 * norm(N), "not Hermitian"
    assert np.linalg.eigvalsh(N)[0] > 0, "not definite"


@searching
@given(cases, st.integers(1, 3))
def test_sweeps_are_projections(case, s):
    problem = Problem(case._replace(n=min(case.n, 30), m=min(case.m, 30)))
    assume(problem.rank and problem.condition < 1e4)
    check_sweeps(problem, s)

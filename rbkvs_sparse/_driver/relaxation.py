"""Fixed sweeps as a smoother and as preconditioners. Only a fixed sweep is a linear operator."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._checks.arguments import as_numbers, check_columns, double_type, exponent_of, scaled, widened
from .._kernels.compile import Array
from .._kernels.vectors import norm
from .._krylov.preconditioners.sweeps.sweep import Sweep
from .._linear import damping
from .._linear.read import MatrixFree
from .setup import Setup

Map = Callable[[Array], Array]


def smooth(problem: Setup, x: Any, b: Any, sweeps: int) -> None:
    """Forward row sweeps on ``A x = b``, in place."""
    _require_plain(problem)
    shape = m, n = problem.A.shape
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "fc":
        raise TypeError("x must be a NumPy array of floats or complex numbers, to change in place")
    if not x.flags.writeable:
        raise ValueError("x is read-only, but smooth changes it in place")
    xs, bs = check_columns(x, "x", n, shape), check_columns(b, "b", m, shape)
    if xs.shape[1:] != bs.shape[1:]:
        raise ValueError(f"x has shape {x.shape}, which does not fit b of shape {bs.shape}")
    if x.dtype.kind != "c" and "c" in (problem.A.dtype.kind, bs.dtype.kind):
        raise TypeError("x must be complex, as A or b is")

    # With each right-hand side in a contiguous row, a single one needs no copy.
    rows, dtype = _row_sweep(problem), double_type(x.dtype.kind == "c")
    work = _finite(widened(xs.T, dtype), "x")
    targets = _finite(widened(bs.T, dtype, copy=np.may_share_memory(bs, x)), "b")
    if rows.shape[1] > n:
        work = _padded(work, rows.shape[1])
    for column, target in zip(
        *np.atleast_2d(work, scaled(targets, -problem.exponent)), strict=True
    ):
        for _ in range(sweeps):
            rows.relax(column, target)
    if not np.may_share_memory(work, x):
        xs[...] = work[..., :n].T


def approximate_inverse(problem: Setup, sweeps: int) -> LinearOperator:
    """Symmetric row sweeps on ``A x = b`` from zero."""
    _require_plain(problem)
    rows, (m, n) = _row_sweep(problem), problem.A.shape

    def apply(b: Array) -> Array:
        x = np.zeros(rows.shape[1], b.dtype)
        for turn in range(2 * sweeps):
            rows.relax(x, b, reverse=turn % 2 == 1)
        return scaled(x[:n], -problem.exponent)

    def adjoint(c: Array) -> Array:
        y, r = np.zeros(m, c.dtype), _padded(c, rows.shape[1])
        for turn in range(2 * sweeps):
            rows.relax_adjoint(y, r, reverse=turn % 2 == 0)
        return scaled(y, -problem.exponent)

    return _Preconditioner(problem, (n, m), apply, adjoint)


def approximate_normal_inverse(problem: Setup, sweeps: int) -> LinearOperator:
    """Block SSOR on ``(AᴴA + damp²I) x = c`` from zero, by sweeps over the columns."""
    _require_plain(problem)
    n = problem.A.shape[1]

    def build() -> Sweep:
        B = problem.entries.adjoint()
        B = damping.beside(B, problem.damp) if problem.damp else B
        return Sweep(B, problem.schemes.s, problem.sampling, problem.seed)

    columns = problem.schemes.once("normal", build)
    # No sweep reaches a zero column. Any positive value there keeps the operator definite.
    unswept = np.setdiff1d(np.arange(n), columns.blocks.order)
    filler = n / problem.A.frobenius**2 if problem.A.frobenius else 1.0

    def apply(c: Array) -> Array:
        # With B = Aᴴ, row sweeps on B z = c are SSOR on B Bᴴ x = c, where z = Bᴴ x.
        x, defect = np.zeros(n, c.dtype), c
        for turn in range(sweeps):
            if turn:
                A = problem.entries
                defect = c - A.adjoint_times(A.times(x)) - problem.damp**2 * x
            x += columns.weights(columns.weigh(defect))
        x[unswept] = filler * c[unswept]
        return scaled(x, -2 * problem.exponent)

    return _Preconditioner(problem, (n, n), apply, apply)


class _Preconditioner(LinearOperator):
    def __init__(self, problem: Setup, shape: tuple[int, int], apply: Map, adjoint: Map) -> None:
        is_complex = problem.A.dtype.kind == "c"
        single = np.complex64 if is_complex else np.float32
        super().__init__(single if problem.single else double_type(is_complex), shape)
        self._maps = apply, adjoint

    def _matvec(self, x: Array) -> Array:
        return self._map(self._maps[0], x)

    def _rmatvec(self, x: Array) -> Array:
        return self._map(self._maps[1], x)

    def _matmat(self, X: Array) -> Array:
        return self._map_columns(self._maps[0], X, self.shape[0])

    def _rmatmat(self, X: Array) -> Array:
        return self._map_columns(self._maps[1], X, self.shape[1])

    def _map(self, function: Map, x: Array) -> Array:
        x = as_numbers(x, "x").reshape(-1)
        dtype = np.result_type(self.dtype, x.dtype)
        return function(widened(x, double_type(dtype.kind == "c"))).astype(dtype, copy=False)

    def _map_columns(self, function: Map, X: Array, length: int) -> Array:
        X = as_numbers(X, "X")
        out = np.empty((length, X.shape[1]), np.result_type(self.dtype, X.dtype))
        for k, column in enumerate(X.T):
            out[:, k] = self._map(function, column)
        return out


def _row_sweep(problem: Setup) -> Sweep:
    schemes = problem.schemes
    if problem.damp and not problem.is_beside:
        s, sampling, seed = schemes.s, problem.sampling, problem.seed
        return schemes.once("smoother", lambda: Sweep(problem.rows, s, sampling, seed))
    return schemes.sweep()


def _require_plain(problem: Setup) -> None:
    if isinstance(problem.A, MatrixFree) and problem.A.operator.real_linear:
        raise ValueError(
            "A is linear over the reals only, so it has no smoother or preconditioner. "
            "Write it as a real operator on stacked real and imaginary parts."
        )


def _finite(values: Array, name: str) -> Array:
    if not np.isfinite(norm(values.reshape(-1))):
        exponent_of(values, name)
    return values


def _padded(values: Array, length: int) -> Array:
    out = np.zeros((*values.shape[:-1], length), values.dtype)
    out[..., : values.shape[-1]] = values
    return out

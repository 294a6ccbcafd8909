"""The solve behind `lsqr` and `lsmr`, and the estimates that they return."""

import math
from typing import Any

import numpy as np

from .._adaptive.refinement import Accelerated
from .._checks.arguments import (
    as_numbers,
    check_limit,
    check_nonnegative,
    check_real,
    scaled_number,
)
from .._kernels.compile import Array
from .._kernels.splitmix import probe_vector
from .._kernels.vectors import norm
from .._krylov import lsqr as krylov
from .._linear.read import MatrixFree, read_matrix
from .._result import Reason
from .session import Session
from .setup import Setup
from .task import Options

DEFAULT_CONLIM = 1e8
# Passes between looks at the condition estimate, at first. Later it is a quarter of those done.
STRIDE = 64
# SciPy's estimate of ‖A‖_F sums over as many singular values as it has done iterations, so on a
# large matrix its rules are stricter than they read. Aiming as if it had seen this many keeps our
# answers about as accurate as its own. More would save passes.
SEEN_VALUES = 25
# A rule holds "as nearly as rounding allows" within this many rounding errors.
ROUNDINGS = 1000

# Only `conlim` stops a solve from outside, as a callback would.
_EARLY_STOPS = {Reason.CALLBACK: 3, Reason.BREAKDOWN: 6, Reason.MAXITER: 7}
_EXPLANATIONS = (
    "The start is a solution.",
    "The residual is small enough for atol and btol.",
    "x is a least-squares solution within atol.",
    "The estimate of the condition number has passed conlim.",
    "The residual is as small as rounding allows.",
    "x is a least-squares solution as nearly as rounding allows.",
    "The matrix is too ill-conditioned for further progress.",
    "The limit on passes was reached.",
)


def solve_by_scipy_rules(
    name: str,
    A: Any,
    b: Any,
    damp: Any,
    atol: Any,
    btol: Any,
    conlim: Any,
    limit: Any,
    show: bool,
    calc_var: bool,
    x0: Any,
) -> tuple[Array, int, int, float, float, float, float, float, float, Array]:
    """The return values of `lsqr`. For "lsmr" the condition number is that of the 2-norm."""
    atol, btol = check_nonnegative(atol, "atol"), check_nonnegative(btol, "btol")
    if not (conlim := check_real(conlim, "conlim")) >= 0:
        raise ValueError(f"conlim must not be negative, not {conlim}")
    limit = check_limit(limit, "iter_lim" if name == "lsqr" else "maxiter")
    damp = abs(check_real(damp, "damp"))  # As in SciPy, only its square counts.
    conlim, spectral = conlim or math.inf, name == "lsmr"
    # Both the variance and a regularising limit are defined by SciPy's own iterates.
    plain = calc_var or conlim < DEFAULT_CONLIM

    problem = Setup(read_matrix(A, copy=False), None, damp, "volume", 0, 1, 1, any_form=not plain)
    most_rank = problem.A.shape[1] if damp else min(problem.A.shape)
    aim = atol * math.sqrt(SEEN_VALUES / max(most_rank, SEEN_VALUES))
    options = Options(None, 1.0, btol, 0.0, limit, aim, plain)
    b, x0 = _flat(b, "b"), None if x0 is None else _flat(x0, "x0")
    solve = Session(problem, b, x0, options, None)
    (task,) = solve.tasks
    iteration: Any = task.iteration
    var = np.zeros(problem.A.shape[1])
    if show:
        _print_heading(name, problem.A.shape, damp, atol, btol, conlim)
    while iteration.reason is None:
        before = iteration.passes
        solve.advance(1 if plain else max(STRIDE, before // 4))
        run = iteration.krylov
        if run is None or run.table is not iteration.plain_table or iteration.passes == before:
            continue
        if calc_var:
            var += abs(run.w / run.table[krylov.RHO, 0]) ** 2
        if conlim < math.inf and _running_condition(run.table, spectral) >= conlim:
            solve.stop()

    result = solve.result()
    size = math.hypot(problem.A.frobenius, problem.damp * math.sqrt(len(var)))
    anorm = scaled_number(size, problem.exponent)
    x, (bnorm, r1norm, xnorm, move, image, arnorm) = result.x, task.measures()
    rounding = ROUNDINGS * problem.A.eps * (bnorm + anorm * max(xnorm, move))
    verdict = iteration.reason
    if xnorm == math.inf or result.residual_norm > r1norm + rounding:
        # The answer overflows or underflows a double, so all that can be returned is the start.
        start = Session(problem, b, x0, options._replace(maxiter=0), None)
        x, (bnorm, r1norm, xnorm, move, image, arnorm) = start.x(), start.tasks[0].measures()
        verdict = Reason.BREAKDOWN
    r2norm = math.hypot(r1norm, damp * move)
    stretch = move / math.hypot(image, damp * move) if image else 0.0
    acond = _condition(problem, iteration, scaled_number(stretch, problem.exponent), size, spectral)

    # With damping beside the matrix, a small residual there is a small gradient here.
    if verdict is Reason.CONVERGED and problem.is_beside:
        verdict = Reason.LEAST_SQUARES
    if verdict in (Reason.CONVERGED, Reason.LEAST_SQUARES) and not (result.iterations or arnorm):
        istop = 0
    elif verdict is Reason.CONVERGED or r2norm <= btol * bnorm + atol * anorm * xnorm < math.inf:
        istop = 1
    elif 0.0 < arnorm <= atol * anorm * r2norm < math.inf or (
        verdict is Reason.LEAST_SQUARES and (atol > ROUNDINGS * problem.A.eps or not arnorm)
    ):
        istop = 2
    elif verdict in _EARLY_STOPS:
        istop = _EARLY_STOPS[verdict]
    else:
        istop = 4 if r2norm <= rounding else 5 if arnorm <= anorm * rounding else 6

    if calc_var:
        var = scaled_number(var, -2 * problem.exponent)
    if isinstance(problem.A, MatrixFree) and len(var) != len(x):
        var = var.reshape(2, -1).sum(axis=0)  # Real and imaginary parts were separate unknowns.
    if show:
        _print_log(result.residual_history, result.method, istop)
        print(f"r1norm = {r1norm:.2e}   r2norm = {r2norm:.2e}   arnorm = {arnorm:.2e}")
        print(f"anorm  = {anorm:.2e}   acond  = {acond:.2e}   xnorm  = {xnorm:.2e}")
    return x, istop, result.iterations, r1norm, r2norm, anorm, acond, arnorm, xnorm, var


def _flat(value: Any, name: str) -> Array:
    array = as_numbers(value, name)
    if array.ndim > 1 and (array := array.squeeze()).ndim > 1:
        raise ValueError(
            f"{name} must be one vector, not of shape {array.shape}. rbkvs takes several."
        )
    return array


def _running_condition(table: Array, spectral: bool) -> float:
    """SciPy's kind of estimate, from the bidiagonal matrix alone."""
    if spectral:
        return math.sqrt(table[krylov.SPECTRAL, 0] * table[krylov.INVERSE_SPECTRAL, 0])
    return math.sqrt(table[krylov.FROBENIUS, 0] * table[krylov.INVERSE_FROBENIUS, 0])


def _condition(
    problem: Setup, iteration: Accelerated, inverse: float, frobenius: float, spectral: bool
) -> float:
    """The best estimate that the solve affords. `inverse` is a lower bound on ``‖A⁺‖₂``."""
    system, scheme, table = problem.schemes.system, iteration.scheme, iteration.plain_table
    size, running = max(system.least_norm, problem.damp) if spectral else frobenius, 0.0
    if table is not None:
        running = _running_condition(table, spectral)
        row = krylov.INVERSE_SPECTRAL if spectral else krylov.INVERSE_FROBENIUS
        inverse = max(inverse, math.sqrt(table[row, 0]))
        size = max(size, math.sqrt(table[krylov.SPECTRAL, 0]))
    if scheme is not None and scheme.is_whole:
        # For a random e, ‖A⁺e‖ is about ‖A⁺‖_F times the size of an entry, and A⁺e leans toward
        # the last singular vector.
        e = probe_vector(system.shape[0], system.dtype)
        y = scheme.project(system.times(scheme.project(e)))
        if image := norm(system.times(y)):
            inverse = max(inverse, norm(y) * (1 / image if spectral else len(e) ** 0.5 / norm(e)))
    stopped = iteration.reason is Reason.CALLBACK
    return max(size * inverse, running if stopped else 0.0, 1.0 if spectral else 0.0)


def _print_heading(
    name: str, shape: tuple[int, int], damp: float, atol: float, btol: float, conlim: float
) -> None:
    print(f"{name.upper()} (rbkvs_sparse): least squares with a {shape[0]} x {shape[1]} matrix")
    print(f"damp = {damp:.2e}   atol = {atol:.2e}   btol = {btol:.2e}   conlim = {conlim:.2e}")


def _print_log(history: Array, method: str, istop: int) -> None:
    last = len(history) - 1
    print("   itn   residual")
    for k in np.unique(np.r_[0 : min(last, 10), np.linspace(0, last, 20).astype(int)]):
        print(f"{k:6d}   {history[k]:.3e}")
    print(f"Ran {method}.\nistop = {istop}, itn = {last}. {_EXPLANATIONS[istop]}")

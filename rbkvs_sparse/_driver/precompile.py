"""Compiling ahead of time all that real double-precision solves need.

A kernel is compiled for the types of its arguments, so small problems of each kind stand for all.
Every job in `JOBS` is run on every matrix of `_matrices`, through the public calls.
"""

import sys
import time
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from .._checks.arguments import SAMPLING_RULES
from .._kernels.cache import unsaved
from .._kernels.sources import PACKAGE

# The public calls live above this folder, so they are looked up when they are run.
api: Any = import_module(PACKAGE)

# A title, the call with its matrix and right-hand side, and the keywords of each variant.
Job = tuple[str, Callable[..., object], list[dict[str, Any]]]

_BLOCKS: list[dict[str, Any]] = [
    {"s": s, "sampling": rule} for rule in SAMPLING_RULES for s in (1, 2, 3)
] + [{"s": 12}]
_FORMS: list[dict[str, Any]] = [{}, {"damp": 1e-3}, {"workers": 2}]
# Enough for a solve to get through every stage, and no more for one that will not converge.
_PASSES = 400


def _solve(A: Any, b: Any, maxiter: int = _PASSES, **keywords: Any) -> None:
    for each in b, np.column_stack([b, -b, A @ np.ones(A.shape[1])]):
        api.rbkvs(A, each, rtol=1e-12, maxiter=maxiter, rng=0, **keywords)


def _solve_again(A: Any, b: Any, **keywords: Any) -> None:
    factorization = api.factorize(A, rng=0, **keywords)
    for each in b, np.column_stack([b, -b, A @ np.ones(A.shape[1])]):
        factorization.solve(each, rtol=1e-12, maxiter=_PASSES)


def _solve_operator(A: Any, b: Any, **keywords: Any) -> None:
    _solve(aslinearoperator(A), b, **keywords)


def _solve_as_scipy(A: Any, b: Any, **keywords: Any) -> None:
    api.lsqr(A, b, **keywords)
    api.lsmr(A, b, **keywords)


def _relax(A: Any, b: Any, **keywords: Any) -> None:
    factorization = api.factorize(A, rng=0, **keywords)
    factorization.sample(2)
    factorization.smooth(np.zeros(A.shape[1]), b)
    factorization.aspreconditioner(normal=True) @ np.ones(A.shape[1])
    if A.shape[0] == A.shape[1]:
        factorization.aspreconditioner() @ b


JOBS: list[Job] = [
    ("rbkvs", _solve, _FORMS),
    ("factorize", _solve_again, _FORMS),
    ("lsqr and lsmr", _solve_as_scipy, [{}, {"damp": 1e-3}, {"atol": 1e-2, "btol": 1e-2}]),
    ("operators", _solve_operator, [{}, {"damp": 1e-3}]),
    ("sweeps", _solve, [{"maxiter": 5} | each for each in _BLOCKS]),
    ("sweeps with damping or threads", _solve, [{"s": s} | f for s in (1, 2, 3) for f in _FORMS]),
    ("the paper's method", _solve, [{"beta": 0.3, "maxiter": 2} | each for each in _BLOCKS]),
    ("smoothers and preconditioners", _relax, [{"s": s} for s in (1, 2, 3)]),
]


def _matrices() -> Iterator[Any]:
    """Square, tall and wide; with a sparse factor and a dense one; stored sparse and dense."""
    rng = np.random.default_rng(0)
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(600, 600), format="csr")
    scattered = sparse.random_array((300, 100), density=0.1, rng=rng, format="csr")
    graded = scattered @ sparse.diags_array(np.logspace(0, -4, 100))
    yield from (line, sparse.vstack([line, line[::2]], format="csr"), graded, graded.T.tocsr())
    yield from (graded.toarray(), graded.T.toarray(), line[:100, :100].toarray())


def precompile() -> None:
    """Fill the cache of kernels, with a line on stderr for each step.

    Raises `OSError` if the kernels could not be stored, since the work would then be lost.
    """
    rng = np.random.default_rng(0)
    problems = [(A, rng.standard_normal(A.shape[0])) for A in _matrices()]
    for step, (title, call, variants) in enumerate(JOBS, start=1):
        print(f"[{step}/{len(JOBS)}] {title} ...", end=" ", file=sys.stderr, flush=True)
        began = time.perf_counter()
        for keywords in variants:
            for A, b in problems:
                call(A, b, **keywords)
        print(f"{time.perf_counter() - began:.1f} s", file=sys.stderr, flush=True)
        for error in unsaved.values():
            raise OSError(
                f"Compiled kernels cannot be stored ({error}). "
                "Set NUMBA_CACHE_DIR to a folder that can be written to."
            )

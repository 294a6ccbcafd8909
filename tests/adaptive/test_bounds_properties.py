"""Seeded problems within bounds, with every keyword that changes the objective or the stop.

The oracle is SciPy's BVLS on the dense stacked matrix, in even units.
For a long run, from any first seed:

    RBKVS_SYSTEMS=100000 RBKVS_SEED=1000000 pytest tests/adaptive/test_bounds_properties.py
"""

import os
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import LinearOperator

from rbkvs_sparse import rbkvs

pytestmark = pytest.mark.slow

SYSTEMS, BATCH = int(os.environ.get("RBKVS_SYSTEMS", "2000")) // 5, 200
FIRST = int(os.environ.get("RBKVS_SEED", "0"))
KINDS = "plain", "deficient", "repeated", "degenerate", "ill-conditioned", "sparse", "consistent"


class Case(NamedTuple):
    A: Any
    b: np.ndarray
    options: dict
    stacked: np.ndarray
    """The weighted matrix above the damping."""
    data: np.ndarray
    """Its right-hand sides, one in each column."""
    is_deficient: bool


def draw_matrix(kind, rng):
    m, n = rng.integers(2, 30 if rng.random() < 0.9 else 120, 2)
    A, k = rng.standard_normal((m, n)), min(m, n)
    if kind == "deficient":
        return A[:, : k // 2] @ rng.standard_normal((k // 2, n))
    if kind == "repeated":
        return A.round()[:, rng.integers(n, size=n)]
    if kind == "ill-conditioned":
        U, _, V = np.linalg.svd(A, full_matrices=False)
        return U * np.logspace(0, -rng.uniform(2, 5), k) @ V
    return A * (rng.random((m, n)) < 0.2) if kind == "sparse" else A


def draw(seed):
    rng, kind = np.random.default_rng([seed, 20]), KINDS[seed % len(KINDS)]
    A = draw_matrix(kind, rng)
    (m, n), k = A.shape, 1 if rng.random() < 0.8 else rng.integers(2, 10)
    centre, width = rng.integers(2) * rng.standard_normal(n), rng.choice([1, 1, 1, 100])
    lower = np.where(rng.random(n) < 0.2, -np.inf, centre - width * rng.random(n))
    upper = np.where(rng.random(n) < 0.4, np.inf, centre + width * rng.random(n))
    x, noise = rng.standard_normal((k, n)), rng.standard_normal((m, k))
    if kind in ("degenerate", "consistent"):  # Bounds are touched, with multipliers of zero.
        x, noise = x.clip(lower, upper), noise - A @ np.linalg.lstsq(A, noise)[0]
    b = A @ x.T + noise * (0 if kind == "consistent" else rng.choice([1, 1e-3, 1e-6]))

    units = 10 ** rng.uniform(-4, 4, n) if rng.random() < 0.3 else np.ones(n)
    dtype = np.float32 if rng.random() < 0.2 else np.float64
    A, b = (A * units).astype(dtype), b.astype(dtype)
    options = {"bounds": (lower / units, upper / units), "rng": seed}
    weights, damp, x0 = np.ones(m), np.zeros(n), np.zeros(n)
    if rng.random() < 0.3:
        weights = 10 ** (rng.choice([1, 4]) * rng.uniform(-1, 1, m)) * (rng.random(m) < 0.9)
        options["weights"] = weights
    if rng.random() < 0.3:
        shape = rng.choice([units.min() + damp, units, units * (rng.random(n) < 0.5)])
        options["damp"] = damp = 10 ** rng.uniform(-3, 1) * shape
    if rng.random() < 0.3:
        options["x0"] = x0 = (rng.standard_normal(n) / units).astype(dtype)
    if rng.random() < 0.4:
        options["method"] = str(rng.choice(["cholesky", "scaled", "kaczmarz"]))
    stops = [{}, {}, {"rtol": 1e-10}, {"fit_rtol": 1e-3}, {"maxiter": int(rng.integers(12))}]
    options |= stops[rng.integers(len(stops))]
    if dtype is np.float32 and "rtol" in options:
        options["rtol"] = 1e-4

    roots = np.sqrt(weights)[:, None]
    stacked = np.r_[roots * A, np.diag(damp)]
    data = np.r_[roots * b, np.tile(damp * x0, (k, 1)).T]
    is_deficient = kind in ("deficient", "repeated")
    form = rng.choice(["dense", "sparse", "operator"], p=[0.5, 0.4, 0.1])
    if form == "operator" and dtype is np.float64:
        A = LinearOperator(A.shape, A.dot, A.T.dot, dtype=dtype)
    A = sparse.csr_array(A) if form == "sparse" else A
    return Case(A, b[:, 0] if k == 1 else b, options, stacked, data, is_deficient)


def minimiser(B, g, lower, upper):
    """That of BVLS, unless it is so large as to be made of rounding."""
    lengths = np.where(B.any(axis=0), norm(B, axis=0), 1.0)
    box, found = (lower * lengths, upper * lengths), [np.zeros(len(lower)).clip(lower, upper)]
    with np.errstate(all="ignore"):
        y = lsq_linear(B / lengths, g, box, method="bvls", tol=1e-15, max_iter=1000).x
    if norm(y) < 1e7 * norm(g):
        found.append((y / lengths).clip(lower, upper))
    return min(found, key=lambda x: norm(B @ x - g))


def judge(seed):
    """Asserts all that the result claims, and returns how it ended and the method."""
    A, b, options, B, data, is_deficient = draw(seed)
    result, (lower, upper) = rbkvs(A, b, **options), options["bounds"]
    X, m, is_single = result.x.astype(float).reshape(len(lower), -1), len(b), b.itemsize == 4
    assert ((lower <= X.T) & (upper >= X.T)).all()
    assert sum(passes for _, passes in result.stages) == result.iterations
    assert result.iterations <= options.get("maxiter", np.inf)
    reason = result.reason
    is_full = "rtol" not in options and (m > len(lower) or "weights" in options)
    for x, g, reported in zip(X.T, data.T, np.atleast_1d(result.residual_norm), strict=True):
        size, start = norm(g[:m]), options.get("x0", 0 * x).clip(lower, upper)
        rounding = norm(abs(B) @ abs(x)) + size
        assert abs(reported - norm((g - B @ x)[:m])) <= 1e-12 * rounding
        allowed = (3e-7 if is_single else 1e-11) * (rounding + norm(abs(B) @ abs(start)))
        residual = norm(g - B @ x)
        assert residual <= norm(g - B @ start) + allowed
        if result.info:
            continue
        best = minimiser(B, g, lower, upper)
        least = norm(g - B @ best)
        if is_single and is_deficient:  # The oracle may fit the rounding of the entries.
            allowed += 3e-7 * norm(abs(B) @ abs(best))
        excess = np.sqrt(max(max(residual - allowed, 0) ** 2 - (least * (1 + 1e-10)) ** 2, 0))
        if excess <= (tolerance := options.get("fit_rtol", 0) * size):
            continue
        if residual <= options.get("rtol", 1e-5) * size:
            reason = "not fully" if is_full else reason
        else:  # Only an estimated misfit may be exceeded, and that counts as a failure.
            assert excess <= (10 if "method" in options else 1.5) * tolerance
            reason = "underestimated"
    return "stopped" if "maxiter" in options else reason, options.get("method", "auto")


def test_a_block_of_five_columns_is_never_left_to_the_kernels_for_eight():
    A, b, options, *_ = draw(1002842)
    result = rbkvs(A, b, **options)
    assert (b.shape[1], result.info) == (5, 0)
    assert {name for name, _ in result.stages} <= {"active set", "qr"}


def test_an_estimated_misfit_does_not_outweigh_a_better_fit():
    assert judge(80006805)[0] in ("converged", "least_squares")


@pytest.mark.parametrize("first", range(FIRST, FIRST + SYSTEMS, BATCH))
def test_a_success_is_a_minimiser_and_failures_are_few(first):
    failures = Counter()
    for seed in range(first, first + BATCH):
        try:
            reason, method = judge(seed)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error
        failures[method == "auto"] += reason not in ("stopped", "converged", "least_squares")
    assert failures[True] <= 0.01 * BATCH
    assert failures[False] <= 0.05 * BATCH

"""Success means a right answer, whatever the units of the data.

The random systems have columns and rows in units up to 13 orders of magnitude apart, dependent
and nearly dependent columns, and come as matrices or as operators. The oracle is Householder QR in
extended precision, on columns that are known to be independent. For a long run:

    RBKVS_SYSTEMS=100000 python -m pytest -n 2 tests/test_units.py
"""

import os

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rbkvs_sparse import factorize, rbkvs

SYSTEMS, BATCH = int(os.environ.get("RBKVS_SYSTEMS", "2000")), 250
EPS, SINGLE_EPS = np.finfo(float).eps, np.finfo(np.float32).eps


def least_squares(C, b):
    """For independent columns. With rows and columns pivoted, each row keeps its own accuracy."""
    R, order = np.column_stack([C, b]).astype(np.longdouble), np.arange(C.shape[1])
    lengths = np.sqrt((R[:, :-1] ** 2).sum(axis=0))
    R[:, :-1] /= lengths
    for k in range(len(order)):
        j = k + (R[k:, k:-1] ** 2).sum(axis=0).argmax()
        i = k + abs(R[k:, j]).argmax()
        R[:, [k, j]], order[[k, j]] = R[:, [j, k]], order[[j, k]]
        R[[k, i]] = R[[i, k]]
        v = R[k:, k].copy()
        v[0] += np.copysign(np.sqrt(v @ v), v[0])
        R[k:, k:] -= np.outer(v, 2 * (v @ R[k:, k:]) / (v @ v))
    y, x = np.zeros_like(lengths), np.zeros_like(lengths)
    for k in reversed(range(len(order))):
        y[k] = (R[k, -1] - R[k, :-1] @ y) / R[k, k]
    x[order] = y
    return x / lengths


def independent_columns(rng, kind, m, rank):
    while True:
        C = rng.standard_normal((m, rank))
        if kind == "sparse":
            C *= rng.random((m, rank)) < 0.2
            C[rng.permutation(m)[:rank], np.arange(rank)] = 1.0
        elif kind == "dummies":
            C[:, 1:] = rng.integers(rank, size=(m, 1)) == np.arange(1, rank)
            C[:rank, 1:] = np.eye(rank)[:, 1:]
        if np.linalg.cond(C) < 1e3:
            break
    if kind == "nearly dependent" and rank > 1:
        gap = 10 ** -rng.uniform(2, 8) * C[:, 1]
        C[:, 1] = C[:, 0] + gap if rng.random() < 0.7 else C[:, 0].astype(np.float32)
    return C


def units(rng, kind, count):
    """Powers of two, so that dependent columns stay as dependent as they were."""
    orders = rng.uniform(0, 13) if rng.random() < 0.7 else 13
    if kind == "graded":
        return 2.0 ** np.round(rng.uniform(-0.5, 0.5, count) * orders * np.log2(10))
    return np.where((kind == "few") & (rng.random(count) < 0.25), 2.0 ** int(3.32 * orders), 1.0)


class System:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        self.seed, m = seed, pick(2, 3, 5, 12, 30, 80)
        rank = min(pick(1, 2, 3, 6, 15), m)
        self.kinds = kinds = {
            "columns": pick("gaussian", "sparse", "dummies", "nearly dependent"),
            "dependent": pick(0, 0, 0, 1, 3, 12),
            "units": pick(
                *[("graded", "even"), ("few", "even"), ("even", "graded")] * 2,
                ("even", "few"),
                ("even", "even"),
                ("graded", "graded"),
            ),
            "b": pick("consistent", "noisy", "random", "light"),
            "form": pick("sparse", "sparse", "dense", "operator"),
            "call": pick("rbkvs", "rbkvs", "factorize"),
            "method": pick(*["auto"] * 6, "scaled", "kaczmarz", "cholesky", "lsqr"),
            "least_norm": pick(True, True, False),
            "rtol": pick(1e-5, 1e-10),
        }
        C = independent_columns(rng, kinds["columns"], m, rank)
        T = rng.integers(-2, 3, (rank, kinds["dependent"])) * (
            rng.random((rank, kinds["dependent"])) < 0.5
        )
        if kinds["columns"] == "nearly dependent":
            T[:2] = 0
        n = rank + kinds["dependent"]
        share = 0.5 if kinds["units"] == ("graded", "graded") else 1.0
        columns, rows = (
            2 ** np.round(share * np.log2(units(rng, *each)))
            for each in zip(kinds["units"], (n, m), strict=True)
        )
        self.A = A = rows[:, None] * np.column_stack([C, C @ T]) * columns
        self.null_space = np.vstack([-T, np.eye(n - rank)]) / columns[:, None]
        noise, fitted = rng.standard_normal(m), A @ (rng.standard_normal(n) / columns)
        self.b = {
            "consistent": fitted,
            "noisy": fitted + 0.01 * rows * noise,
            "random": rows * noise,
            "light": rows.min() * noise,
        }[kinds["b"]]
        self.x0 = pick(0, 0, 1) * rng.standard_normal(n) / columns * norm(self.b) / norm(rows)

        self.lengths = norm(A, axis=0)
        sigma = np.linalg.svd(A[:, :rank] / self.lengths[:rank], compute_uv=False)
        self.condition = sigma[0] / max(sigma[-1], 1e-300)
        x = np.r_[least_squares(A[:, :rank], self.b), np.zeros(n - rank)]
        self.fitted = A @ x
        self.x = (x - self.null_part(x)).astype(float)
        self.order = rng.permutation(n)

    def null_part(self, x):
        N = self.null_space
        return N @ least_squares(N, x - self.x0) if N.size else 0 * x

    def solve(self):
        kinds, A = self.kinds, self.A[:, self.order]
        form = {"sparse": sparse.csr_array, "dense": np.array, "operator": matrix_free}
        choices = {"method": kinds["method"], "least_norm": kinds["least_norm"], "rng": 0}
        A, x0 = form[kinds["form"]](A), self.x0[self.order] if self.x0.any() else None
        if kinds["call"] == "rbkvs":
            result = rbkvs(A, self.b, x0, rtol=kinds["rtol"], **choices)
        else:
            result = factorize(A, **choices).solve(self.b, x0, rtol=kinds["rtol"])
        result.x[self.order] = result.x.copy()
        return result

    def fault(self, result):
        """What is wrong with a result, if anything."""
        A, b, x, kinds = self.A, self.b, result.x, self.kinds
        fitted = A @ x.astype(np.longdouble)
        rounding = EPS * (norm(b) + norm(abs(A) @ (abs(self.x) + abs(self.x0))))
        residual, least = float(norm(b - fitted)), float(norm(b - self.fitted))
        if residual > norm(b - A @ self.x0) + 100 * rounding:
            return "it is worse than the start"
        if result.info:
            # A named method is kept to, even where it is the wrong one.
            is_hard = kinds["method"] != "auto" and not self.suits_its_method()
            is_unclear = rounding > 1e-7 * norm(b) or self.condition > 1e11
            is_noise = least < 1e4 * rounding and kinds["rtol"] * norm(b) < 100 * rounding
            return None if is_hard or is_unclear or is_noise else "it failed"
        if result.reason == "converged":
            if residual > kinds["rtol"] * norm(b) + 100 * rounding:
                return "the residual is too large"
        elif (misfit := norm(fitted - self.fitted)) > (
            1e-9 + 1e-13 * self.condition
        ) * least + 1e-5 * least + 1e3 * rounding:
            return f"the fitted values are off by {misfit / least:.0e} of the residual"
        if kinds["least_norm"]:
            size = norm(x - self.x0) + norm(self.x - self.x0) + 1e-6 * norm(self.x0)
            if (stray := norm(self.null_part(x))) > (1e-6 + 1e3 * EPS * self.condition) * size:
                return f"{stray / size:.0e} of it is in the null space"
        return None

    def suits_its_method(self):
        lengths = self.lengths[self.lengths > 0]
        has_units = lengths.max() > 1e3 * lengths.min()
        rows = norm(self.A / np.where(self.lengths > 0, self.lengths, 1), axis=1)
        is_even = rows.max() < 1e6 * rows[rows > 0].min()
        is_unique = not (self.kinds["dependent"] and self.kinds["least_norm"])
        return (
            self.condition < 1e4
            and is_even
            and not (has_units and (self.kinds["method"] == "lsqr" or not is_unique))
        )


def matrix_free(A):
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y, dtype=A.dtype)


@pytest.mark.parametrize("first", range(0, SYSTEMS, BATCH))
def test_random_systems(first):
    faults = []
    for system in map(System, range(first, first + BATCH)):
        if fault := system.fault(result := system.solve()):
            faults.append(f"System({system.seed}): {fault}. {result.reason}: {result.method}")
    assert not faults

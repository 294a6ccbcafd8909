"""Success means a right answer on problems too large for the dense factor, as users have them.

Each seed draws a matrix of hundreds to thousands of unknowns, with weights or damping, and solves
with it in several ways. The oracle is a dense SVD on unit columns. For a long run on fresh seeds:

    RBKVS_SYSTEMS=100000 RBKVS_SEED=1000000 python -m pytest -m "" tests/adaptive/test_medium.py
"""

import os

import cases
import numpy as np
import pytest
from numpy.linalg import norm
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from rbkvs_sparse import factorize, gallery, rbkvs
from rbkvs_sparse._checks.choices import METHODS

pytestmark = pytest.mark.slow

FIRST = int(os.environ.get("RBKVS_SEED", "0"))
COUNT = int(os.environ.get("RBKVS_SYSTEMS", "10000")) // 250
CALLS = 6
HARD_SEEDS = {
    "a residual at the very edge of rounding": 80000233,
    "a misfit that is estimated after a restart": 100000210,
    "one after a restart with another preconditioner in between": 140000170,
    "one that is estimated before the short columns are met": 100000254,
    "a second solve that uses up the tolerance on the misfit": 110000057,
}
EPS = np.finfo(float).eps


def scattered(rng, m, n):
    A = sparse.random_array(
        (m, n), density=5 / min(m, n), rng=rng, data_sampler=rng.standard_normal
    )
    return sparse.csr_array(A + sparse.eye_array(m, n))


def nearly_repeated(rng):
    A = scattered(rng, 3000, 300)
    gap = 2.0 ** -rng.integers(10, 30) * rng.standard_normal((3000, 1))
    return cases.beside(A, A[:, [0]].toarray() + gap)


def grid(rng):
    D, eye = gallery.line_graph(side := int(rng.integers(15, 26))), sparse.eye_array(side)
    return cases.above(sparse.kron(D, eye), sparse.kron(eye, D))


def in_units(rng):
    A = scattered(rng, 1500, 400)
    A = cases.beside(A, A[:, : rng.choice([0, 2, 60])])
    return A @ sparse.diags_array(2.0 ** rng.integers(-10, 10, A.shape[1]))


KINDS = {
    "firms": lambda rng: cases.firms(int(rng.integers(200, 500)), 20, 4)[0],
    "gravity": lambda rng: cases.gravity(int(rng.integers(10, 16)), 6)[0],
    "surface": lambda rng: cases.surface(rng.integers(1000), rng.choice([500, 2000]), 1)[0],
    "survey": lambda rng: cases.survey(rng.integers(1000), 120)[0],
    "two-way": lambda rng: cases.two_way()[0],
    "interferograms": lambda rng: cases.interferograms()[0],
    "wide": lambda rng: scattered(rng, 300, 700),
    "square": lambda rng: scattered(rng, 500, 500),
    "nearly repeated": nearly_repeated,
    "grid": grid,
    "units": in_units,
}


def unscaled(null, lengths, rounding):
    """An orthonormal basis in the caller's units, from rows that span the null space in even ones.

    Rounding in a short column would outweigh the rest of a vector. So the basis is brought to
    echelon form, with its pivots in the short columns, where those entries are exact.
    """
    if not len(null):
        return null.T
    null = null * (norm(null, axis=0) > rounding)
    pivots = linalg.qr(null / lengths**0.5, mode="r", pivoting=True)[1][: len(null)]
    echelon = np.linalg.solve(null[:, pivots], null)
    echelon[:, pivots] = np.eye(len(null))
    echelon[abs(echelon) < rounding * abs(echelon).max(axis=1, keepdims=True)] = 0
    return np.linalg.qr((echelon / lengths).T)[0]


class Medium:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.kind = list(KINDS)[seed % len(KINDS)]
        self.A = A = sparse.csr_array(KINDS[self.kind](rng))
        (m, n), self.choices = A.shape, {}
        B = A.toarray()
        self.roots = np.ones((m, 1))
        if rng.random() < 0.3:
            self.choices["weights"] = weights = 10 ** rng.uniform(-2, 2, m)
            self.roots = np.sqrt(weights)[:, None]
        B = self.roots * B
        if rng.random() < 0.3:
            typical = np.median(norm(B, axis=0)[B.any(axis=0)])
            damp = typical * 10 ** rng.uniform(-3, 0) * self.pick(1, 1, rng.random(n) < 0.7)
            self.choices["damp"], B = damp, np.r_[B, damp * np.eye(n)]
        self.B, lengths = B, np.where(B.any(axis=0), norm(B, axis=0), 1)
        U, sigma, Vh = linalg.svd(B / lengths, full_matrices=len(B) < n)
        rank = np.count_nonzero(sigma > 1e-14 * sigma[0])
        self.lengths, self.U, self.condition = lengths, U[:, :rank], sigma[0] / sigma[rank - 1]
        self.has_gap = sigma[rank - 2] > 10 * sigma[rank - 1]
        self.null_space = unscaled(Vh[rank:], lengths, 100 * EPS * self.condition)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def call(self):
        """A random call: what it was, its result, and what is wrong with that."""
        rng, A, pick, (m, n) = self.rng, self.A, self.pick, self.A.shape
        k = pick(1, 1, 1, 4)
        b = A @ (rng.standard_normal((n, k)) / self.lengths[:, None])
        b += pick(0, 1e-5, 0.1, 1) * b.std() * rng.standard_normal((m, k))
        x0 = pick(0, 0, 1) * rng.standard_normal((n, k)) / self.lengths[:, None]
        choices = {
            "method": pick(*["auto"] * len(METHODS), *METHODS),
            "least_norm": pick(True, True, False),
        }
        options = pick({}, {}, {"rtol": 1e-9}, {"fit_rtol": 1e-6}, {"maxiter": 40})
        form = pick("rbkvs", "rbkvs", "factorize", "operator")
        given = LinearOperator(A.shape, A.dot, A.T.dot, dtype=float) if form == "operator" else A
        start = x0 if x0.any() else None
        try:
            if form == "factorize":
                result = factorize(given, rng=0, **self.choices, **choices).solve(
                    b, start, **options
                )
            else:
                result = rbkvs(given, b, start, rng=0, **self.choices, **choices, **options)
        except ValueError as error:
            if f'method="{choices["method"]}"' not in str(error):  # It may not apply.
                raise
            return self.call()
        words = f"{self.kind}, {form}, {k}, {list(self.choices)}, {choices}, {options}"
        return words, result, self.fault(result, b, x0, choices | options)

    def fault(self, result, b, x0, options):
        if result.info:
            is_excused = options["method"] != "auto" or "maxiter" in options
            return None if is_excused or self.condition > 1e10 else "it failed"
        move, size = result.x.reshape(x0.shape) - x0, norm(self.roots * b, axis=0)
        r = np.zeros((len(self.B), b.shape[1]))
        r[: len(b)] = self.roots * (b - self.A @ x0)
        r -= self.B @ move
        misfit, residual = norm(self.U.T @ r, axis=0), norm(r, axis=0)
        allowed = (1e-7 + 1e-13 * self.condition) * residual
        allowed += 1.5 * options.get("fit_rtol", 0) * size
        allowed += 1e3 * EPS * (size + norm(self.lengths[:, None] * (x0 + move), axis=0))
        is_full = self.A.shape[0] > self.A.shape[1] or "weights" in self.choices
        if "maxiter" in options:  # Then the promise is all that holds.
            allowed, is_full = allowed + 5e-11 * self.condition * residual, False
        if options["method"] != "auto" and result.iterations > 1000:
            is_full = False  # Where its passes run out or stall, 1e-5 is still a success.
        rtol = options.get("rtol", 0 if is_full else 1e-5)
        is_isolated = self.kind == "nearly repeated" or (
            self.has_gap and "damp" not in self.choices
        )
        if "fit_rtol" in options and is_isolated:
            # The estimate is documented to miss an isolated small singular value.
            allowed += 2 * options["fit_rtol"] * self.condition * size
        if (misfit > allowed + rtol * np.maximum(size, norm(self.B @ move, axis=0))).any():
            return f"the fitted values are off by {max(misfit / allowed):.0e} times what is allowed"
        stray = norm(self.null_space.T @ move, axis=0) / norm(move, axis=0)
        allowed = 1e-4 if "fit_rtol" in options else 1e-6 + 1e3 * EPS * self.condition
        if options["least_norm"] and stray.max() > allowed:
            return f"{stray.max():.0e} of it is in the null space"
        return None


@pytest.mark.parametrize("seed", [*range(FIRST, FIRST + COUNT), *HARD_SEEDS.values()])
def test_medium_systems(seed):
    system = Medium(seed)
    calls = [system.call() for _ in range(CALLS)]
    assert not [f"{words}: {fault}. {result.stages}" for words, result, fault in calls if fault]

"""Success means a right answer, whatever the units of the data.

The random systems have columns and rows in units up to 13 orders of magnitude apart, dependent
and nearly dependent columns, and come as matrices or as operators. The oracle is Householder QR in
extended precision, on columns that are known to be independent. For a long run:

    RBKVS_SYSTEMS=100000 RBKVS_SEED=1000000 python -m pytest -n 2 -m "" \\
        tests/adaptive/test_units.py
"""

import os

import numpy as np
import pytest
from extended import extended, least_squares, product
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import fft, linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve
from scipy.sparse.linalg import lsqr as scipy_lsqr
from systems import with_spectrum

from rbkvs_sparse import factorize, lsqr, rbkvs

FIRST = int(os.environ.get("RBKVS_SEED", "0"))
SYSTEMS, BATCH = int(os.environ.get("RBKVS_SYSTEMS", "2000")), 250
EPS, SINGLE_EPS = np.finfo(float).eps, np.finfo(np.float32).eps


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
        x = extended(np.r_[least_squares(A[:, :rank], self.b), np.zeros(n - rank)])
        self.fitted = product(A, x)
        self.x = (x - self.null_part(x)).astype(float)
        self.order = rng.permutation(n)

    def null_part(self, x):
        N, x = extended(self.null_space), extended(x)
        return N @ least_squares(N, x - extended(self.x0)) if N.size else 0 * x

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
        fitted = product(A, x)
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
        # A named method has none to hand over to, and may stall at ten times the aim.
        ratio = 1e-13 if kinds["method"] == "auto" else 1e-12
        if result.reason == "converged":
            if residual > kinds["rtol"] * norm(b) + 100 * rounding:
                return "the residual is too large"
        elif (misfit := norm(fitted - self.fitted)) > (
            1e-5 + ratio * self.condition
        ) * least + 1e3 * rounding:
            return f"the fitted values are off by {misfit / least:.0e} of the residual"
        if kinds["least_norm"]:
            size = norm(x - self.x0) + norm(self.x - self.x0) + 1e-6 * norm(self.x0)
            stray = float(norm(self.null_part(x)))
            if stray > (1e-6 + 1e3 * EPS * self.condition) * size:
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


@pytest.mark.parametrize(
    "first",
    [
        first if first < FIRST + 2 * BATCH else pytest.param(first, marks=pytest.mark.slow)
        for first in range(FIRST, FIRST + SYSTEMS, BATCH)
    ],
)
def test_random_systems(first, monkeypatch):
    """Every other batch does without the dense opening, and so runs what a large problem would."""
    if first // BATCH % 2:
        monkeypatch.setattr("rbkvs_sparse._adaptive.choose.SMALL_PROBLEM", 0.0)
    faults, failures = [], {"default": [], "named": []}
    for system in map(System, range(first, first + BATCH)):
        if fault := system.fault(result := system.solve()):
            faults.append(f"System({system.seed}): {fault}. {result.reason}: {result.stages}")
        failures["default" if system.kinds["method"] == "auto" else "named"].append(
            result.info != 0
        )
    assert not faults
    # The other failures have an excuse, but excuses must stay rare. These shares are about five
    # standard deviations above the usual 2% and 4%.
    assert np.mean(failures["default"]) < 0.09
    assert np.mean(failures["named"]) < 0.16


HARD_SYSTEMS = {
    "a small singular value": [7082, 9205, 12838, 20361, 20431, 28603, 49385, 67747, 69827, 77549],
    "one that only a factor reveals": [17350, 91106, 140289, 172067, 177230, 177259],
    "rounding in a row that is fitted exactly": [7172, 14882, 22431, 30233, 44076, 96082],
    "drift from the row space": [10672, 11790, 13526, 34744, 123939, 265642, 215968, 453787],
    "long columns beside short ones in a QR factor": [9274, 26398, 47532],
    "a basis of the null space beside heavy rows": [75031, 136392, 194484, 61010922],
    "a better fit with a rougher gradient": [4008254],
    "the last digits of plain LSQR": [24546, 64975, 89776, 95143],
    "a projection whose fit must be mended": [
        20019344,
        21020813,
        21027869,
        6004438,
        8000427,
        61027045,
    ],
    "an x that earlier rounds have inflated": [21009331, 21036899, 8000894, 50022632],
    "a stall just short of the aim": [12002840, 50059337, 61014136, 40005880],
    "drift of a guarded factor": [4008656, 20027323],
    "a projection that loses the fit": [50017209],
    "a factor of the rows of very uneven columns": [80005474, 80012662, 62021062],
    "a residual that is small only by the rounding of a large x": [61039010],
    "a null basis whose error one spare vector hides": [110058278],
}


@pytest.mark.parametrize("difficulty", HARD_SYSTEMS)
@pytest.mark.parametrize("opens_by_qr", [True, False])
def test_hard_systems_of_longer_runs(difficulty, opens_by_qr, monkeypatch):
    if not opens_by_qr:
        monkeypatch.setattr("rbkvs_sparse._adaptive.choose.SMALL_PROBLEM", 0.0)
    systems = map(System, HARD_SYSTEMS[difficulty])
    assert not {each.seed: fault for each in systems if (fault := each.fault(each.solve()))}


METHODS = pytest.mark.parametrize("method", ["auto", "scaled", "kaczmarz", "cholesky"])
FORMS = pytest.mark.parametrize("form", [sparse.csr_array, np.array, matrix_free])


def on_unit_columns(A, b):
    lengths = norm(A, axis=0)
    return np.linalg.lstsq(A / lengths, b, rcond=1e-13)[0] / lengths


@METHODS
@FORMS
@pytest.mark.parametrize(
    ("A", "b", "expected"),
    [
        ([[1, 0], [0, 1e13]], [1, 0], [1, 0]),
        ([[1e12, 1], [2e12, 1], [3e12, 1]], [3, 5, 7], [2e-12, 1]),
        ([[1e12, 1], [2e12, 1], [3e12, 1]], [4, 3, 8], [2e-12, 1]),
    ],
)
def test_a_short_column_is_solved_for(method, form, A, b, expected):
    x, info = rbkvs(form(np.array(A, float)), b, rtol=1e-10, method=method, rng=0)
    assert info == 0
    assert_allclose(x, expected, rtol=1e-8, atol=1e-22)


def test_a_column_of_rounding_errors_counts_as_zero():
    x, info = rbkvs([[1.0, 1e-17], [1.0, -1e-17], [1.0, 0.0]], [1.0, 3.0, 2.0])
    assert info == 0
    assert_allclose(x, [2, 0], atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"s": 2}, {"workers": 2}, {"fit_rtol": 1e-8}], ids=str)
@FORMS
def test_a_line_through_unix_times(rng, form, options):
    t = 1.7e9 + 86400 * np.arange(365)
    A, b = np.c_[t, np.ones(365)], 3 + 1e-6 * (t - t[0]) + rng.standard_normal(365)
    x, info = rbkvs(form(A), b, rng=0, **options)
    assert info == 0
    assert_allclose(x, on_unit_columns(A, b), rtol=1e-6)


@pytest.mark.parametrize("n", [60, 5000])
@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9, 1e12])
def test_a_smoother_with_a_large_weight(rng, n, weight):
    """In the limit it fits a constant, and it is within n²/weight² of that."""
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    A = sparse.vstack([sparse.eye_array(n), weight * difference], format="csr")
    y = 2 + rng.standard_normal(n)
    result = rbkvs(A, np.r_[y, np.zeros(n - 1)])
    assert result.reason == "least_squares" or (weight > 1e9 and result.reason == "stagnated")
    spectrum = 1 + (2 * weight * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2
    assert_allclose(result.x, fft.idct(fft.dct(y) / spectrum), rtol=1e-5)


@pytest.mark.parametrize("n", [20, 1500])
@pytest.mark.parametrize("weight", [1e4, 1e8, 1e11])
def test_constraints_by_a_penalty(rng, n, weight):
    B = sparse.random_array((3 * n, n), density=3 / n, rng=rng) + sparse.eye_array(3 * n, n)
    C = sparse.eye_array(n // 10, n) - sparse.eye_array(n // 10, n, k=n // 2)
    b, zero = rng.standard_normal(3 * n), np.zeros(n // 10)
    x, info = rbkvs(sparse.vstack([B, weight * C]), np.r_[b, zero])
    K = sparse.block_array([[B.T @ B, C.T], [C, None]], format="csc")
    assert info == 0
    assert_allclose(x, spsolve(K, np.r_[B.T @ b, zero])[:n], atol=1e-6)


@pytest.mark.parametrize("form", [sparse.csr_array, matrix_free])
def test_covariates_in_mixed_units_beside_a_large_null_space(rng, form):
    """Two factors whose levels fall into 60 separate groups, each with a null vector."""
    first = rng.integers(1200, size=9000)
    second = first % 60 + 60 * rng.integers(3, size=9000)
    dummies = [
        sparse.eye_array(k, format="csr")[each] for k, each in ((1200, first), (180, second))
    ]
    B, b = (
        sparse.hstack([*dummies, rng.standard_normal((9000, 2))], "csr"),
        rng.standard_normal(9000),
    )
    units = np.r_[np.ones(1380), 1e9, 1e-4]
    x, info = rbkvs(form(B @ sparse.diags_array(units)), b, rng=0)
    assert info == 0
    assert_allclose(x * units, scipy_lsqr(B, b, atol=1e-15, btol=1e-15)[0], atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "lsqr", "kaczmarz"])
@pytest.mark.parametrize("lanes", [1, 4])
def test_rounding_in_long_dependent_columns_stays_out_of_the_null_space(rng, method, lanes):
    """The last column is three times the first, and so must get three times its unknown."""
    for _ in range(10):
        B, b = rng.standard_normal((6, 20)), rng.standard_normal((6, lanes)).squeeze()
        B[:, 0] = rng.integers(1, 2**40, size=6)
        x, info = rbkvs(np.c_[B, 3 * B[:, 0]], b, method=method, rng=0)
        assert info == 0 or method != "auto"
        assert info or norm(3 * x[0] - x[-1]) < 1e-6 * norm(x)


def test_plain_lsqr_succeeds_where_its_rounding_has_no_null_space_to_enter(rng):
    A = np.c_[1e11 * rng.standard_normal(30), rng.standard_normal(30)]
    x, info = rbkvs(A, A @ [1e-11, 1], method="lsqr")
    assert info == 0
    assert_allclose(x, [1e-11, 1], rtol=1e-4)


@pytest.mark.parametrize(("method", "rtol"), [("auto", 1e-13), ("lsqr", 1e-11)])
def test_an_ill_posed_system_in_even_units_meets_a_tight_tolerance(rng, method, rtol):
    A = linalg.hilbert(200)
    b = A @ rng.standard_normal(200)
    x, info = rbkvs(A, b, rtol=rtol, method=method, rng=0)
    assert info == 0
    assert norm(b - A @ x) < 1.1 * rtol * norm(b)


def slopes_by_group(rng):
    """Two factors with an intercept and a slope for each level, the second slope in float32."""
    z = 10 * rng.random((200, 1))
    first, second = (np.eye(levels)[rng.integers(levels, size=200)] for levels in (20, 4))
    return np.c_[first, first * z, second, second * z.astype(np.float32)], rng.standard_normal(200)


@pytest.mark.parametrize("seed", range(10))
def test_nearly_dependent_columns(seed):
    A, b = slopes_by_group(np.random.default_rng(seed))
    fitted, csr, seen = A @ on_unit_columns(A, b), sparse.csr_array(A), []
    for result in rbkvs(csr, b, callback=seen.append, rng=0), factorize(csr, rng=0).solve(b):
        assert (result.reason, result.iterations < 300) == ("least_squares", True)
        assert norm(A @ result.x - fitted) < 1e-5 * norm(b)
    theirs = norm(b - A @ scipy_lsqr(csr, b)[0])
    x, istop = lsqr(csr, b)[:2]
    assert (istop, norm(b - A @ x) <= 1.0001 * theirs) == (2, True)


@pytest.mark.parametrize("n", [3, 8])
def test_a_nearly_repeated_column_among_many_rows(rng, n):
    """The noise has a share of only 1/√m along the difference, which hardly shows in a gradient."""
    C, b = rng.standard_normal((30_000, n)), rng.standard_normal(30_000)
    A = np.c_[C[:, :-1], C[:, 0] + 2.0**-29 * C[:, -1]]
    x, info = rbkvs(sparse.csr_array(A), b, rng=0)
    assert info == 0
    assert norm(A @ x - C @ on_unit_columns(C, b)) < 1e-5 * norm(b)


@pytest.mark.parametrize("method", ["auto", "lsqr", "scaled", "kaczmarz", "cholesky"])
@pytest.mark.parametrize("maxiter", [3, 12, 40, 200])
@pytest.mark.parametrize("seed", range(3))
def test_no_iterate_on_the_way_was_better(seed, maxiter, method):
    (A, b), seen = slopes_by_group(np.random.default_rng(seed)), []
    result = rbkvs(
        sparse.csr_array(A), b, None, None, None, seen.append, maxiter=maxiter, method=method, rng=0
    )
    least = min(norm(b - A @ x) for x in [0 * result.x, *seen])
    assert norm(b - A @ result.x) <= (1 + 1e-6) * least


@pytest.mark.parametrize("condition", [1e8, 1e10, 1e12])
@pytest.mark.parametrize("shape", [(60, 30), (30, 60)])
def test_rank_deficient_inconsistent_and_ill_conditioned(rng, shape, condition):
    A, b = with_spectrum(rng, shape, 20, condition), rng.standard_normal(shape[0])
    U = np.linalg.svd(A.toarray())[0][:, :20]
    result = rbkvs(A, b, rng=0)
    assert result.reason == "least_squares" or (condition > 1e10 and result.reason == "stagnated")
    assert norm(A @ result.x - U @ (U.T @ b)) < 1e-14 * condition * norm(b) + 1e-5


def low_pass(n):
    k = np.arange(n // 2 + 1)
    gain = np.where(k < n // 4, 1 / (1 + k), 0).astype(np.float32)

    def times(x):
        return fft.irfft(gain * fft.rfft(x.astype(np.float32)), n)

    exact = fft.irfft(gain[:, None] * fft.rfft(np.eye(n), axis=0), n, axis=0)
    return LinearOperator((n, n), times, times, dtype=np.float32), exact


def single_precision(rng, kind):
    if kind == "filter":
        return low_pass(2 ** rng.integers(4, 9))
    m, n = rng.choice([15, 40, 150], 2)
    U, V = (rng.standard_normal(shape).astype(np.float32) for shape in [(m, 6), (6, n)])
    given = {
        "factors": aslinearoperator(U) @ aslinearoperator(V),
        "closure": LinearOperator(
            (m, n),
            lambda x: U @ (V @ x.astype("f")),
            lambda y: V.T @ (U.T @ y.astype("f")),
            dtype="f",
        ),
        "stored": U @ V,
    }
    return given[kind], U.astype(float) @ V


def noisy_data(rng, exact, k):
    """In either precision, from pure noise to a hundredth of it, with the answer."""
    noise, signal = rng.standard_normal(len(exact)), exact @ rng.standard_normal(exact.shape[1])
    b = (noise + (0, 0, 1, 100)[k // 2 % 4] * (signal / signal.std())).astype("fd"[k % 2])
    return b, np.linalg.lstsq(exact, b, rcond=1e-10)[0]


@pytest.mark.parametrize("kind", ["filter", "factors", "closure", "stored"])
@pytest.mark.parametrize("method", ["auto", "lsqr", "scaled", "kaczmarz", "cholesky"])
def test_single_precision_noise_is_not_taken_for_rank(rng, kind, method):
    for k in range(max(SYSTEMS // 500, 8)):
        A, exact = single_precision(rng, kind)
        b, expected = noisy_data(rng, exact, k)
        for result in (
            rbkvs(A, b, method=method, rng=0),
            factorize(A, method=method, rng=0).solve(b),
        ):
            assert result.info == 0 or method != "auto", result
            assert norm(result.x - expected) < 2e-3 * norm(expected), result


@pytest.mark.parametrize(
    ("kind", "method", "seeds"),
    [
        ("filter", "kaczmarz", [32]),
        ("closure", "kaczmarz", [915]),
        ("stored", "kaczmarz", [31, 189, 1187, 4783]),
        ("stored", "auto", [1822]),
    ],
)
def test_hard_single_precision_systems(kind, method, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        A, exact = single_precision(rng, kind)
        b, expected = noisy_data(rng, exact, seed)
        x, info = factorize(A, method=method, rng=0).solve(b)
        assert info == 0
        assert norm(x - expected) < 2e-3 * norm(expected)


def test_single_precision_entries_of_full_rank_lose_no_accuracy(rng):
    A, b = with_spectrum(rng, (80, 40), 40, 1e4).astype(np.float32), rng.standard_normal(80)
    x, info = rbkvs(A, b, rtol=1e-12)
    assert info == 0
    assert_allclose(x, np.linalg.lstsq(A.toarray().astype(float), b)[0], rtol=1e-7)

"""Ordinary problems on which the layers must work together: the nearest minimiser, panels, the
default tolerance and weak damping."""

import tracemalloc

import cases
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse
from systems import gaussian, nearest_solution, ran, relative_error, with_spectrum

from rbkvs_sparse import gallery, rbkvs

methods = pytest.mark.parametrize("method", ["auto", "lsqr", "scaled", "kaczmarz", "cholesky"])


def stacked_solution(A, b, damp, weights=1.0):
    roots = np.sqrt(np.broadcast_to(weights, A.shape[0]))
    B = np.r_[roots[:, None] * sparse.csr_array(A).toarray(), damp * np.eye(A.shape[1])]
    g = np.r_[(roots * b.T).T, np.zeros((A.shape[1], *b.shape[1:]))]
    return np.linalg.lstsq(B, g, rcond=1e-12)[0]


@pytest.mark.parametrize("maxiter", [2, 5, 8, 30])
def test_a_search_that_is_cut_short_is_no_success(maxiter):
    A, _, x = cases.firms(1000, 50, 10)
    result = rbkvs(A.astype("f"), (A @ x).astype("f"), maxiter=maxiter, rng=0)
    assert result.info or relative_error(result.x, x) < 1e-3


def test_right_hand_sides_together_under_partial_damping(rng):
    A, b = cases.surface(8, 3000, 1)
    B, damp = b[:, None] + 0.1 * gaussian(rng, (3000, 4)), 1.0 * (np.arange(676) < 338)
    x, info = rbkvs(A, B, damp=damp, rng=0)
    assert info == 0
    assert relative_error(x, stacked_solution(A, B, damp)) < 1e-6


def test_many_right_hand_sides_of_a_singular_system_by_sweeps():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        A = with_spectrum(rng, (36, 36), 29, 100)
        B = A @ gaussian(rng, (36, 16)) + 0.1 * gaussian(rng, (36, 16))
        x, info = rbkvs(A, B, s=2, rng=0)
        assert info == 0
        assert relative_error(x, nearest_solution(A, B)) < 1e-7


def test_weights_sixteen_orders_apart_with_damping(rng):
    (A, b), weights = cases.surface(15, 500, 1), 10 ** rng.uniform(-8, 8, 500)
    x, info = rbkvs(A, b, weights=weights, damp=1e-3, rng=0)
    assert info == 0
    assert relative_error(x, stacked_solution(A, b, 1e-3, weights)) < 1e-4


def test_a_long_dependent_column_takes_few_stages():
    A, b, x = cases.firms(2500, 50, 40)
    result = rbkvs(A, b, rng=0)
    assert (result.info, len(result.stages) <= 3) == (0, True)
    assert relative_error(result.x, x) < 1e-6


def test_a_named_factor_of_a_tall_matrix_is_that_of_its_columns():
    A, b = cases.gravity(30, 15)
    expected = rbkvs(A, b, method="lsqr").x
    rbkvs(A, b, method="cholesky")  # Compiling takes memory too.
    tracemalloc.start()
    try:
        x, info = rbkvs(A, b, method="cholesky", rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert info == 0
    assert relative_error(x, expected) < 1e-6
    assert peak < 2 * 8 * A.shape[1] ** 2


@pytest.mark.parametrize("count", [2, 8, 3000])
@pytest.mark.parametrize("lost", [0, 5])
def test_a_dense_matrix_takes_all_right_hand_sides_at_once(rng, count, lost):
    A, B = with_spectrum(rng, (60, 20), 20 - lost, 30).toarray(), gaussian(rng, (60, count))
    B[:, 1] = A @ gaussian(rng, 20)
    result = rbkvs(A, B)
    assert (result.reason, ran(result)) == ("least_squares", ["qr"])
    assert_allclose(result.x, np.linalg.lstsq(A, B, rcond=1e-10)[0], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "qr"),
        ({"method": "lsqr"}, "lsqr"),
        ({"method": "scaled"}, "scaled"),
        ({"method": "cholesky"}, "cholesky"),
        ({"s": 2}, "row sweeps"),
        ({"beta": 0.3}, "paper"),
        ({"M": np.eye(16)}, "M"),
    ],
)
def test_a_small_problem_runs_what_is_named(options, name):
    result = rbkvs(gallery.poisson(4), np.ones(16), rng=0, **options)
    assert result.stages == ((name, result.iterations),)


@methods
@pytest.mark.parametrize("weight", [1e4, 1e10, 1e14])
def test_the_default_tolerance_fits_the_light_rows(method, weight):
    A, b = [[1, 0], [0, 1], [1, 1]], [0.9, 0.2, 1]
    x, info = rbkvs(A, b, weights=[1, 1, weight], method=method, rng=0)
    shift = 0.1 * weight / (1 + 2 * weight)
    assert info == 0
    assert_allclose(x, [0.9 - shift, 0.2 - shift], rtol=1e-6)


@methods
def test_the_default_tolerance_keeps_the_slopes_beside_a_large_offset(rng, method):
    _, _, effects = cases.panel()
    A = cases.beside(effects, gaussian(rng, (10_000, 3)))
    b = 6e6 + A @ gaussian(rng, 503) + 0.01 * gaussian(rng, 10_000)
    result = rbkvs(A, b, method=method, rng=0)
    assert result.reason == "converged"
    assert_allclose(result.x[500:], nearest_solution(A, b - 6e6)[500:], atol=1e-6)
    loose = rbkvs(A, b, rtol=1e-5, method=method, rng=0)
    assert loose.iterations <= result.iterations
    assert norm(b - A @ loose.x) <= 1e-5 * norm(b)


@methods
@pytest.mark.parametrize("lost", [0, 2, 50])
def test_the_default_succeeds_wherever_its_tolerance_would(rng, method, lost):
    A = with_spectrum(rng, (300, 150), 150 - lost, 30)
    b = A @ gaussian(rng, 150)
    passes = rbkvs(A, b, rtol=1e-5, method=method, rng=0).iterations
    for more in 0, 1, 10:
        result = rbkvs(A, b, maxiter=passes + more, method=method, rng=0)
        assert result.reason == "converged"
        assert norm(b - A @ result.x) <= 1e-5 * norm(b)
        assert relative_error(result.x, nearest_solution(A, A @ result.x)) < 1e-6


def test_firm_damping_ends_a_solve_at_its_tolerance(rng):
    A = sparse.random_array((300, 900), density=0.02, rng=rng, data_sampler=rng.standard_normal)
    b = gaussian(rng, 300)
    loose, tight = (rbkvs(A, b, damp=3.0, rtol=rtol, method="lsqr") for rtol in (None, 1e-12))
    assert (loose.info, tight.info) == (0, 0)
    assert relative_error(loose.x, stacked_solution(A, b, 3.0)) < 1e-5
    assert loose.iterations < 0.6 * tight.iterations


def test_a_square_system_keeps_the_tolerance_of_cg():
    A, b = gallery.poisson(30), np.ones(900)
    assert rbkvs(A, b, method="lsqr").iterations == rbkvs(A, b, rtol=1e-5, method="lsqr").iterations


@pytest.mark.parametrize("points", [120, 500])
@pytest.mark.parametrize("method", ["auto", "lsqr", "cholesky"])
def test_under_weak_damping_the_status_follows_the_accuracy(rng, points, method):
    t = np.linspace(0, 1, points)
    A = np.exp(-(((t[:, None] - t) / 0.05) ** 2) / 2)
    A /= A.sum(axis=1).max()
    b = A @ np.sin(7 * t) + 1e-3 * gaussian(rng, points)
    U, sigma, Vh = np.linalg.svd(A)
    for damp in 1e-3, 1e-5, 1e-6, 3e-7, 1e-7, 1e-8, 1e-9:
        result = rbkvs(A, b, damp=damp, method=method, maxiter=500, rng=0)
        error = relative_error(result.x, Vh.T @ (sigma / (sigma**2 + damp**2) * (U.T @ b)))
        assert result.info == 0 or method != "auto"
        assert error < 1e-4 or result.info
        assert error > 1e-6 or result.reason != "stagnated"


@pytest.mark.parametrize("options", [{}, {"method": "scaled"}, {"bounds": (-100, 100)}], ids=str)
@pytest.mark.parametrize("size", [1e6, 1.7e9, 1.7e18])
def test_a_ridge_fit_succeeds_beside_columns_that_the_damping_hardly_reaches(rng, size, options):
    effects = cases.dummies(np.arange(2000) % 100, 100)
    A = cases.beside(effects, size * rng.uniform(0.9, 1, (2000, 2)))
    b = effects @ gaussian(rng, 100) + gaussian(rng, 2000)
    B = np.r_[A.toarray(), 0.01 * np.eye(102)]
    lengths = norm(B, axis=0)
    x, info = rbkvs(A, b, damp=0.01, rng=0, **options)
    assert info == 0
    assert relative_error(x * lengths, np.linalg.lstsq(B / lengths, np.r_[b, 0 * x])[0]) < 1e-7

"""The null space by substitution and from its support, against a dense SVD."""

import cases
import numpy as np
import pytest
from numpy.linalg import norm
from scipy import linalg, sparse

from rbkvs_sparse import factorize, rbkvs
from rbkvs_sparse._linear import null_basis, substitution
from rbkvs_sparse._linear.matrix import Matrix
from rbkvs_sparse._linear.null_basis import by_substitution


def effects(rng, m=600, levels=(150, 40, 6), covariates=0):
    sets = [cases.dummies(rng.integers(count, size=m), count) for count in levels]
    return cases.beside(*sets, rng.standard_normal((m, covariates)))


def matches(rng, m=150, n=200):
    """Many leagues that never meet, and a home advantage."""
    home, away = (cases.dummies(rng.integers(n, size=m), n) for _ in range(2))
    return cases.beside(home - away, 1.0 * (rng.random((m, 1)) < 0.7))


KINDS = {
    "effects": effects,
    "covariates": lambda rng: effects(rng, covariates=3),
    "repeated": lambda rng: cases.beside(A := effects(rng, covariates=2), 3 * A[:, -4:]),
    "anchored": lambda rng: cases.above(effects(rng), sparse.eye_array(196).tocsr()[[0, 151]]),
    "long row": lambda rng: cases.above(effects(rng, levels=(280, 9)), np.arange(289.0)[None]),
    "gravity": lambda rng: cases.gravity(8, 4)[0],
    "matches": matches,
}


def basis_of(A):
    A = sparse.csr_array(A)
    A.sum_duplicates()
    return by_substitution(Matrix.from_csr(A))


def null_vectors(A):
    """Those that leave the empty columns alone."""
    B = A.toarray()
    return linalg.null_space(np.r_[B, np.eye(B.shape[1])[~B.any(axis=0)]], 1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lanes", [(), (8,), (3,)])
def test_it_removes_the_null_space_and_nothing_else(rng, kind, lanes):
    A = KINDS[kind](rng)
    rows, columns = (sparse.diags_array(3 ** rng.uniform(-1, 1, size)) for size in A.shape)
    A = rows @ A @ columns if lanes else A
    basis, N, x = basis_of(A), null_vectors(A), rng.standard_normal((A.shape[1], *lanes))
    assert basis.dimension == N.shape[1]
    rest, bounds = basis.removed_from(x, 1e-12)
    assert norm(rest - (x - N @ (N.T @ x))) < 1e-9 * norm(x)
    assert max(bounds) < 1e-9 * norm(x)


def test_a_long_dependent_covariate_is_no_obstacle():
    A, b, shortest = cases.firms(300, 20, 4)
    x = np.r_[np.bincount(np.arange(1200) // 4, b) / 4, np.zeros(21)]
    rest, _ = basis_of(A).removed_from(x, 1e-12)
    assert norm(rest - shortest) < 1e-7 * norm(shortest)


def test_a_rough_projection_bounds_what_it_leaves(rng):
    A = KINDS["gravity"](rng)
    rest, (bound,) = basis_of(A).removed_from(rng.standard_normal(A.shape[1]), 1e-2)
    assert 1e-8 < norm(null_vectors(A).T @ rest) <= bound <= 1e-2 * norm(rest)


@pytest.mark.slow
def test_complex_entries(rng):
    A = effects(rng, covariates=2)
    rows, columns = (sparse.diags_array(np.exp(7j * rng.random(size))) for size in A.shape)
    A = cases.above(rows @ A @ columns, np.exp(7j * rng.random((1, A.shape[1]))))
    N, x = null_vectors(A), rng.standard_normal(A.shape[1]) + 1j
    rest, _ = basis_of(A).removed_from(x, 1e-12)
    assert N.shape[1] > 0
    assert norm(rest - (x - N @ (N.conj().T @ x))) < 1e-9 * norm(x)


@pytest.mark.slow
def test_indices_of_64_bits_and_a_complex_vector(rng):
    A = effects(rng, covariates=2)
    rows = A.indptr.astype(np.uint64), A.indices.astype(np.uint64), A.data
    N, x = null_vectors(A), rng.standard_normal(A.shape[1]) + 1j
    rest, _ = by_substitution(Matrix(rows, A.shape)).removed_from(x, 1e-12)
    assert norm(rest - (x - N @ (N.T @ x))) < 1e-9 * norm(x)


@pytest.mark.parametrize("fault", ["no memory", "no convergence"])
def test_the_nearest_minimiser_is_found_without_it_too(rng, monkeypatch, fault):
    def refuse(_):
        raise MemoryError

    if fault == "no memory":
        monkeypatch.setattr(null_basis, "find_triangle", refuse)
    monkeypatch.setattr(null_basis, "MOST_STEPS", 1)
    A, b = effects(rng), rng.standard_normal(600)
    x, info = rbkvs(A, b, method="scaled", rng=0)
    assert info == 0
    assert norm(x - linalg.lstsq(A.toarray(), b, cond=1e-10)[0]) < 1e-8 * norm(x)


def test_a_search_in_batches_finds_the_same_triangle(rng, monkeypatch):
    A = Matrix.from_csr(sparse.csr_array(effects(rng)))
    whole = substitution.find_triangle(A)
    monkeypatch.setattr(substitution, "BATCH", 10)
    assert np.array_equal(substitution.find_triangle(A).steps.unknowns, whole.steps.unknowns)


def test_a_triangle_that_is_singular_to_rounding_proves_nothing():
    """Every pivot is sound, but the vector of the powers of two is null to rounding."""
    A = sparse.diags_array([1.0, -2.0], offsets=[0, -1], shape=(80, 80))
    assert linalg.svdvals(A.toarray())[-1] < 1e-15
    assert basis_of(A) is None


@pytest.mark.parametrize("gap", [1e-6, 1e-8, 1e-10])
def test_a_vector_that_is_nearly_null_is_not_taken_for_null(rng, gap):
    A = sparse.csr_array(effects(rng, levels=(100, 20)))
    A.data[-1] += gap
    assert (basis := basis_of(A)) is None or basis.dimension == 0


def test_the_default_sweeps_fixed_effects_and_needs_no_second_solve(rng):
    m, levels = 30_000, (3000, 700, 12)
    sets = [cases.dummies((count * rng.random(m) ** 3).astype(int), count) for count in levels]
    A, b = cases.beside(*sets), rng.standard_normal(m)
    result = rbkvs(A, b, fit_rtol=1e-8, rng=0)
    assert result.info == 0
    assert result.iterations < 1.5 * rbkvs(A, b, fit_rtol=1e-8, least_norm=False, rng=0).iterations
    # Each set of effects has the same sum in the solution of least norm.
    sums = np.add.reduceat(result.x, [0, 3000, 3700])
    assert np.ptp(sums) < 1e-7 * norm(result.x)


@pytest.mark.parametrize("spread", [0, 3])
def test_a_null_space_within_few_columns_needs_no_second_factor(rng, spread):
    """As in tomography, where the cells at some edges outnumber the rays that cross them."""
    inner = sparse.random_array((1500, 600), density=0.03, rng=rng, format="csr")
    edges = [rng.random((4, 16)) * 10 ** rng.uniform(-spread, spread, 16) for _ in range(8)]
    edge = sparse.block_diag([sparse.coo_array(each) for each in edges])
    edge = cases.above(edge, sparse.csr_array((1468, 128)))
    A, b = cases.beside(inner, edge)[:, rng.permutation(728)], rng.standard_normal(1500)
    expected = linalg.lstsq(A.toarray(), b, cond=1e-13)[0]
    F = factorize(A, method="cholesky", rng=0)
    for result in F.solve(b), F.refactorize(A).solve(b):
        assert "96 null vectors" in result.method
        assert norm(result.x - expected) < 1e-7 * norm(expected)

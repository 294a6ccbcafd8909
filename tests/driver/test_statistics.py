"""Variances, covariances and leverages of ordinary problems that a Gram matrix does not suit."""

import cases
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator
from systems import gaussian

from rbkvs_sparse import RowBlocks, factorize, gallery
from rbkvs_sparse._cholesky import Plan
from rbkvs_sparse._linear.matrix import Matrix

TRIANGLE = [[1, 0], [0, 1], [1, 1]]


def by_svd(A, damp=0.0):
    """The variances and the leverages, from unit columns whose singular values have a wide gap."""
    A = sparse.csr_array(A).toarray().astype(np.result_type(A.dtype, float))
    B = np.r_[A, damp * np.eye(A.shape[1])]
    lengths = np.linalg.norm(B, axis=0)
    lengths[lengths == 0] = 1
    U, s, Vh = linalg.svd(B / lengths, full_matrices=False)
    rank = np.count_nonzero(s > 1e-13)
    variances = (abs(Vh[:rank] / s[:rank, None]) ** 2).sum(axis=0) / lengths**2
    variances[np.linalg.norm(Vh[rank:], axis=0) > 1e-8] = np.inf
    return variances, (abs(U[: len(A), :rank]) ** 2).sum(axis=1)


def check(A, **keywords):
    F, (variances, leverages) = factorize(A, **keywords), by_svd(A, **keywords)
    assert_allclose(F.variances(), variances, rtol=1e-5)
    assert_allclose(F.covariance([0, -1]).diagonal(), variances[[0, -1]], rtol=1e-5)
    assert_allclose(F.leverages(), leverages, rtol=1e-5, atol=1e-25)
    return variances


@pytest.fixture
def no_factor(monkeypatch):
    monkeypatch.setattr("rbkvs_sparse._cholesky.Gram.analyse", lambda *_: None)


@pytest.mark.parametrize("columns", [None, [0, 1]])
def test_an_offset_and_a_heavy_row(columns):
    F = factorize([[1, 1e8], [1, 1e8 + 1], [1, 1e8 + 2]])
    assert_allclose(F.variances(columns), [1 / 3 + (1e8 + 1) ** 2 / 2, 0.5], rtol=1e-9)
    assert_allclose(F.leverages(), [5 / 6, 1 / 3, 5 / 6], rtol=1e-9)
    F = factorize(TRIANGLE, weights=[1, 1, 1e16])
    assert_allclose(F.variances(columns), [0.5, 0.5], rtol=1e-9)
    assert_allclose(F.covariance([0, 1]), [[0.5, -0.5], [-0.5, 0.5]], rtol=1e-9)
    assert_allclose(F.leverages(), [0.5, 0.5, 1], rtol=1e-9)


@pytest.mark.parametrize("groups", [500, 20_000])
def test_powers_of_the_year_need_no_centring(rng, groups):
    group, years = np.arange(6 * groups) % groups, rng.integers(1960, 2021, (6 * groups, 1))
    centred = (years - 1990.0).reshape(6, groups, 1) ** [1, 2, 3]
    Q, R = np.linalg.qr((centred - centred.mean(axis=0)).reshape(-1, 3))
    F = factorize(cases.beside(cases.dummies(group, groups), years ** [1, 2, 3]))
    assert_allclose(F.variances()[-1], R[2, 2] ** -2, rtol=1e-8)
    assert_allclose(F.leverages(), 1 / 6 + (Q**2).sum(axis=1), rtol=1e-8)


@pytest.mark.parametrize("spread", [3, 5])
def test_a_covariate_that_the_effects_absorb_leaves_them_all_undetermined(spread):
    rng, group, effects = cases.panel()
    other = rng.standard_normal((20, 500))
    F = factorize(
        cases.beside(effects, rng.lognormal(14, spread, (500, 1))[group], other.ravel()[:, None])
    )
    expected = np.r_[np.full(501, np.inf), 1 / (20 * other.var(axis=0).sum())]
    assert_allclose(F.variances(), expected, rtol=1e-8)
    assert_allclose(F.leverages().sum(), 501, rtol=1e-8)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_slight_damping_determines_a_free_network(dtype):
    A = cases.survey(0, 60)[0].astype(dtype)
    A = A if dtype is np.float32 else A @ sparse.diags_array(1j ** np.arange(180))
    assert np.isfinite(check(A, damp=1e-3)).all()
    assert np.isinf(factorize(A).variances()).all()
    assert_allclose(factorize(A).leverages().sum(), 177, rtol=1e-6)


PROBLEMS = {
    "trends": lambda: cases.trends(0, 80)[0],
    "gravity": lambda: cases.gravity(8, 3)[0],
    "dense": lambda: np.asfortranarray(cases.gravity(8, 3)[0].toarray()),
    "wide fronts": lambda: gallery.fixed_effects(900, (200, 170), covariates=2, rng=0)[0],
}


@pytest.mark.parametrize("damp", [0.0, 1e-6])
@pytest.mark.parametrize("name", PROBLEMS)
def test_any_rank(name, damp):
    check(PROBLEMS[name](), damp=damp)


def test_a_good_range_whose_first_columns_are_a_poor_basis():
    A = sparse.diags_array([1.0, -3.0], offsets=[0, 1], shape=(60, 61)).toarray()
    for each in A, A[:, ::-1]:
        assert_allclose(factorize(np.r_[each, each]).leverages(), 0.5, rtol=1e-8)


@pytest.mark.parametrize("kind", ["full rank", "anchored by it", "still singular", "offset"])
def test_a_dense_row(rng, kind):
    n = 700
    steps = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    parts = {
        "full rank": [steps, sparse.eye_array(n)],
        "still singular": [steps[np.arange(n - 1) != 300]],
        "offset": [steps, 1e-7 * sparse.eye_array(n)],
    }.get(kind, [steps])
    row = np.r_[-np.ones(n // 2), np.ones(n // 2)] if kind == "offset" else rng.uniform(1, 2, n)
    check(cases.above(*parts, row[None]))


def test_covariance_is_a_hermitian_block_of_the_inverse(rng):
    A, weights = gaussian(rng, (40, 12), True), rng.uniform(1, 2, 40)
    F, columns = factorize(1e80 * A, weights=weights, damp=1e80), [3, -1, 3, *range(9)]
    inverse = np.linalg.inv(A.conj().T * weights @ A + np.eye(12)) / 1e160
    block = F.covariance(columns)
    assert_allclose(block, inverse[np.ix_(columns, columns)], rtol=1e-9)
    assert_array_equal(block, block.conj().T)
    assert_array_equal(block.diagonal(), F.variances(columns))


def test_nothing_to_work_on():
    F = factorize(np.zeros((3, 2)))
    assert_array_equal(F.leverages(), np.zeros(3))
    assert_array_equal(F.covariance([1]), [[np.inf]])
    assert F.covariance([]).shape == (0, 0)
    assert_allclose(F.refactorize(damp=[2, 0]).variances(), [0.25, np.inf])
    with pytest.raises(ValueError, match="columns has shape"):
        F.covariance([[0, 1]])


@pytest.mark.parametrize("weight", [1e26, 1e32, 1e60])
def test_what_rounding_would_change_is_refused(weight):
    F = factorize(TRIANGLE, weights=[1, 1, weight])
    for call in F.variances, F.leverages, lambda: F.covariance([0]):
        with pytest.raises(ValueError, match=r"lower rank.*Centre.*weights.*damp"):
            call()


@pytest.mark.usefixtures("no_factor")
def test_a_few_columns_need_no_factor():
    A = cases.two_way()[0]
    F = factorize(LinearOperator(A.shape, A.dot, A.T.dot))
    effects, covariates = A[:, :-2], A[:, -2:].toarray()
    normal = (effects.T @ effects).toarray()
    within = covariates - effects @ (linalg.pinvh(normal, rtol=1e-10) @ (effects.T @ covariates))
    block = F.covariance([-2, -1, 0])
    assert_allclose(block[:2, :2], np.linalg.inv(within.T @ within), rtol=1e-6)
    assert np.isinf([block[2], block[:, 2]]).all()
    with pytest.raises(ValueError, match=r"leverages need a Cholesky factor.*RBKVS_MEMORY_LIMIT"):
        F.leverages()


@pytest.mark.usefixtures("no_factor")
def test_powers_of_the_year_need_no_factor(rng):
    effects = cases.beside(*(cases.dummies(rng.integers(k, size=900), k) for k in (60, 20)))
    years = rng.integers(1960, 2021, (900, 1))
    expected = by_svd(cases.beside(effects, (years - 1990) ** [1, 2, 3]))[0][[0, -1]]
    F = factorize(cases.beside(effects, years ** [1, 2, 3]))
    assert_allclose(F.variances([0, -1]), expected, rtol=1e-4)


def test_a_matrix_in_blocks():
    A = cases.gravity(8, 3)[0]
    F = factorize(RowBlocks([lambda: A[:100], lambda: A[100:]]), damp=0.1)
    variances, leverages = by_svd(A, damp=0.1)
    assert_allclose(F.variances([0, 1]), variances[:2], rtol=1e-5)
    assert_allclose(F.variances(), variances, rtol=1e-5)
    assert_allclose(F.leverages(), leverages, rtol=1e-5)


def test_a_well_conditioned_problem_is_factored_once_and_checked_once(rng, monkeypatch):
    F, calls = factorize(cases.beside(cases.panel()[2], gaussian(rng, (10_000, 2)))), []
    for owner, name in (Plan, "factor"), (Matrix, "times"):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=method: calls.append(f.__name__) or f(*a))
    F.variances(), F.leverages(), F.covariance([0, 1])
    assert calls == ["factor", "times"]


def test_printing_builds_nothing():
    F = factorize(gallery.poisson(10), damp=0.1)
    built = dict(F._setup.problem.built)
    assert "100x100" in repr(F)
    assert F._setup.problem.built == built


def test_kernel_weights_beside_effects_and_powers_of_the_year(rng):
    """Rows of every weight down to 1e-24 are no reason to doubt which unknowns are determined."""
    m, year = 20_000, rng.uniform(1990, 2020, (20_000, 1))
    effects = [sparse.eye_array(k, format="csr")[rng.integers(k, size=m)] for k in (200, 30)]
    weights = np.exp(-((year.ravel() - 2005) ** 2) / 4)
    raw, centred = (
        factorize(sparse.hstack([*effects, t ** [1, 2, 3]]), weights=weights, rng=0).variances()
        for t in (year, year - 2005)
    )
    assert np.isinf(raw[:230]).all()
    assert_allclose(raw[-1], centred[-1], rtol=1e-4)

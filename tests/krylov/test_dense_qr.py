"""The dense factor gives the least-norm correction by each of its routes."""

import extended
import numpy as np
import pytest
from numpy.linalg import norm
from scipy import linalg

from rbkvs_sparse._krylov.preconditioners.dense_qr import DenseQR
from rbkvs_sparse._krylov.problem import Problem
from rbkvs_sparse._linear.matrix import Matrix
from rbkvs_sparse._linear.transforms import AugmentedRows, Transform


def gaussian(rng, shape, dtype):
    values = rng.standard_normal((2, *shape))
    return values[0] + 1j * values[1] if dtype is complex else values[0]


def with_singular_values(rng, shape, values, dtype=float):
    U, V = (np.linalg.qr(gaussian(rng, (size, len(values)), dtype))[0] for size in shape)
    return (U * values) @ V.conj().T


def solve(A, b, damp=0.0, steps=2):
    A = Matrix.from_dense(A)
    transform = AugmentedRows(A, np.full(A.shape[1], damp)) if damp else Transform(A)
    factor = DenseQR().build(Problem(transform.A, transform, None, "volume", 0, 1))
    b, B = transform.problem(b, None)[0], transform.A.as_array()
    x = np.zeros((A.shape[1], *b.shape[1:]), b.dtype)
    for _ in range(steps):
        step = factor.correction(factor.adjoint_times(b - B @ x))
        assert step.flags.c_contiguous
        x += step
    return x


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("columns", [(), (3,)])
@pytest.mark.parametrize("condition", [3, 1e6])
@pytest.mark.parametrize("rank", [1, 12, 20])
@pytest.mark.parametrize("shape", [(60, 20), (20, 20), (20, 60)])
def test_one_step_gives_the_least_norm_solution(rng, shape, rank, condition, columns, dtype):
    A = with_singular_values(rng, shape, np.geomspace(1, 1 / condition, rank), dtype)
    b = gaussian(rng, (shape[0], *columns), dtype)
    expected = np.linalg.lstsq(A, b, rcond=1e-10)[0]
    assert norm(solve(A, b, steps=1) - expected) < 1e-13 * condition * norm(expected)


@pytest.mark.slow
@pytest.mark.parametrize("damp", [1e-2, 1e-6, 1e-8, 1e-10])
def test_weak_damping_of_a_blur_is_as_accurate_as_rounding_allows(rng, damp):
    t = np.linspace(0, 1, 120)
    A = np.exp(-0.5 * ((t[:, None] - t) / 0.05) ** 2)
    A /= norm(A, 2)
    b = A @ np.sin(6 * t) + 1e-3 * rng.standard_normal(120)
    # An SVD in double precision would be as far out as the factor under test.
    expected = extended.least_squares(np.r_[A, damp * np.eye(120)], np.r_[b, np.zeros(120)])
    expected = expected.astype(float)
    assert norm(solve(A, b, damp) - expected) < 1e-14 / damp * norm(expected)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("damp", [1e-1, 1e-5, 1e-10, 1e-20])
@pytest.mark.parametrize("unit", [1.0, 2.0**20])
@pytest.mark.parametrize("m", [8, 60])
def test_damping_keeps_to_the_row_space(rng, m, unit, damp, dtype):
    """A column and its copy share the unknown of one that is √2 times as long."""
    C, b = gaussian(rng, (m, 6), dtype), gaussian(rng, (m,), dtype)
    C[:, 0] *= unit
    single = np.r_[np.sqrt(2) * C, damp * np.eye(6)]
    lengths = norm(single, axis=0)
    expected = np.linalg.lstsq(single / lengths, np.r_[b, np.zeros(6)])[0] / lengths / np.sqrt(2)
    x = solve(np.c_[C, C, np.zeros(m)], b, damp)
    np.testing.assert_allclose(x, np.r_[expected, expected, 0], rtol=1e-9)


@pytest.mark.parametrize("damp", [1e-3, 1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("rank", [12, 20])
@pytest.mark.parametrize("shape", [(60, 20), (20, 40)])
def test_slight_damping_is_accurate_on_either_side_of_the_gram_route(rng, shape, rank, damp):
    U, V = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in shape)
    values, b = np.geomspace(1, 1e-6, rank), rng.standard_normal(shape[0])
    expected = V @ (values / (values**2 + damp**2) * (U.T @ b))
    assert norm(solve(U * values @ V.T, b, damp) - expected) < 1e-7 * norm(expected)


@pytest.mark.parametrize("m", [300, 40_000])
def test_the_rounding_of_long_sums_is_not_taken_for_rank(rng, m):
    A = np.c_[np.ones(m), np.eye(5)[rng.integers(5, size=m)], np.eye(3)[np.arange(m) % 3]]
    b = rng.standard_normal(m)
    expected = np.linalg.lstsq(A, b, rcond=1e-9)[0]
    assert norm(solve(A, b) - expected) < 1e-10 * norm(expected)


@pytest.mark.parametrize("place", [0, 19, 60])
def test_heavy_rows_cost_the_light_ones_no_accuracy(rng, place):
    B, b = rng.standard_normal((60, 20)), rng.standard_normal(60)
    C = np.eye(2, 20) - np.eye(2, 20, k=10)
    saddle = np.block([[B.T @ B, C.T], [C, np.zeros((2, 2))]])
    expected = np.linalg.solve(saddle, np.r_[B.T @ b, 0, 0])[:20]
    A, b = np.insert(B, place, 1e11 * C, axis=0), np.insert(b, place, [0, 0])
    assert norm(solve(A, b) - expected) < 1e-13


@pytest.mark.parametrize("by", ["rows", "columns"])
def test_an_ill_posed_system_in_mixed_units_is_fitted(rng, by):
    units = np.geomspace(1, 1e-5, 60)
    A = linalg.hilbert(60) * (units[:, None] if by == "rows" else units)
    b = A @ rng.standard_normal(60)
    assert norm(b - A @ solve(A, b)) < 1e-12 * norm(b)


@pytest.mark.parametrize("gap", [0.0, 1e-6, 1e-10])
def test_only_columns_that_depend_on_others_to_rounding_are_left_out(rng, gap):
    """An intercept beside all its dummies, an empty column, and a covariate with a near copy."""
    data = rng.standard_normal((200, 2))
    copy = data[:, 0] + gap * data[:, 1]
    A = np.c_[np.ones(200), np.eye(8)[np.arange(200) % 8], np.zeros(200), 30 * data[:, 0], copy]
    b = rng.standard_normal(200)
    expected = np.linalg.lstsq(A, b, rcond=1e-14)[0]
    assert norm(solve(A, b) - expected) < 1e-14 / (gap or 0.1) * norm(expected)

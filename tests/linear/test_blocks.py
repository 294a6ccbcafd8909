"""Every kind of stored map, taken in blocks, against the dense array that it stands for."""

import operator
import tracemalloc

import numpy as np
import pytest
from maps import assert_same_map, derived, entries
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from rbkvs_sparse import lsmr, lsqr, rbkvs
from rbkvs_sparse._kernels.lanes import LANES
from rbkvs_sparse._krylov import lsqr as recurrence
from rbkvs_sparse._krylov.iteration import Iterate
from rbkvs_sparse._krylov.preconditioners.right_factor import RightFactor
from rbkvs_sparse._linear import dense_view, matrix, piecewise
from rbkvs_sparse._linear import entries as reading
from rbkvs_sparse._linear.read import read_matrix
from rbkvs_sparse._linear.split import Threaded
from rbkvs_sparse._linear.team import threads

M, N = 83, 11


@pytest.fixture
def small_pieces(monkeypatch):
    """Let a small matrix be treated as a large one is."""
    monkeypatch.setattr(reading, "COPIED_ENTRIES", 1)
    monkeypatch.setattr(matrix, "COPIED_ENTRIES", 1)
    monkeypatch.setattr(matrix, "COPIED_COST", 0)
    monkeypatch.setattr(dense_view, "PIECE_ENTRIES", 50)
    monkeypatch.setattr(dense_view, "LEAST_RUN", 4)


def read_only(array):
    array.flags.writeable = False
    return array


LAYOUTS = {
    "rows": np.ascontiguousarray,
    "read-only": lambda X: read_only(X.copy()),
    "columns": lambda X: read_only(np.asfortranarray(X)),
    "single": lambda X: X.astype(X.dtype.char.replace("d", "f").replace("D", "F")),
    "single columns": lambda X: np.asfortranarray(LAYOUTS["single"](X)),
    "some columns": lambda X: np.c_[X, X][:, : X.shape[1]],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "swapped bytes": lambda X: X.astype(X.dtype.newbyteorder()),
    "sparse": sparse.csr_array,
}


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("shape", "dtype"), [((M, N), float), ((M, N), complex), ((N, M), float)])
def test_a_map_in_pieces_is_the_matrix(rng, layout, shape, dtype):
    X = entries(rng, shape, dtype)
    for A, expected in derived(read_matrix(LAYOUTS[layout](X), copy=False).matrix, X, rng):
        assert_same_map(A, expected, rng)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("layout", ["rows", "columns", "single", "sparse"])
def test_products_and_sums_do_not_join_a_damped_matrix(rng, layout):
    X = entries(rng, (M, N), float)
    A = read_matrix(LAYOUTS[layout](X), copy=False).matrix.with_rows(np.ones(N))
    assert min(A.whole.nnz, A.cost, A.frobenius, A.columns.longest) > 0
    A.adjoint_times(A.times(np.ones(N)))
    assert A.sum_over_blocks(lambda block, _: block.shape[0], operator.add) == M + N
    assert A.nbytes == 0
    assert A.rows[2].nbytes <= A.nbytes


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("layout", ["rows", "columns", "single"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_wide_array_beside_its_damping_is_the_matrix(rng, monkeypatch, layout, dtype):
    monkeypatch.setattr(piecewise, "WIDENED_ENTRIES", 3 * M)
    X = entries(rng, (N, M), dtype)
    A = read_matrix(LAYOUTS[layout](X), copy=False).matrix.with_columns(0.5)
    assert not A.is_joined
    for each in Threaded(A, 3), A:
        assert_same_map(each, np.c_[X, 0.5 * np.eye(N)], rng)


class InverseFactor:
    nbytes = 0

    def __init__(self, X):
        self.W = np.linalg.inv(np.linalg.cholesky(X.conj().T @ X + 20 * np.eye(X.shape[1])))

    def forward(self, v, out):
        out[:] = self.W @ v

    def backward(self, v, out):
        out[:] = self.W.conj().T @ v


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("layout", ["single", "sparse"])
@pytest.mark.parametrize("lanes", [(), (LANES,)])
def test_a_right_factor_solves_on_every_map(rng, layout, lanes):
    X = entries(rng, (M, N), float)
    for A, D in derived(read_matrix(LAYOUTS[layout](X), copy=False).matrix, X, rng):
        b = rng.standard_normal((len(D), *lanes))
        K = RightFactor(A, InverseFactor(D), "a test", 1.0)
        with threads(2):
            run = K.begin(Iterate(A, np.zeros((N, *lanes)), b))
            K.advance(run, recurrence.new_log(2 * N, b))
        assert_allclose(K.correction(run.y), np.linalg.lstsq(D, b)[0], atol=1e-10)


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("layout", ["read-only", "columns", "single"])
def test_bad_and_extreme_entries_are_found_in_any_block(rng, layout):
    X = entries(rng, (M, N), float)
    for exponent in (100, -100):
        A, found, _ = read_matrix(LAYOUTS[layout](np.ldexp(X, exponent)), copy=False)
        assert_array_equal(np.ldexp(A.as_array(), found - exponent), X)
    X[-2, 3] = np.nan
    with pytest.raises(ValueError, match="A contains NaN"):
        read_matrix(LAYOUTS[layout](X), copy=False)


@pytest.mark.usefixtures("small_pieces")
def test_rounding_to_single_is_noticed_in_the_last_block(rng):
    X = entries(rng, (M, N), np.float32)
    assert not read_matrix(X, copy=False).matrix.is_rounded
    X[-1, -1] = 0.1
    assert read_matrix(X, copy=False).matrix.is_rounded


def peak_of(call):
    call()  # Loading the kernels takes memory too.
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("layout", ["read-only", "columns", "single", "some columns"])
@pytest.mark.parametrize("solver", [lsqr, lsmr, rbkvs])
def test_a_large_array_is_not_copied(rng, layout, solver):
    X, x = entries(rng, (10_000, 200), float), rng.standard_normal(200)
    A, b = LAYOUTS[layout](X), X @ x
    (found, *_), peak = peak_of(lambda: solver(A, b))
    assert_allclose(found, x, atol=1e-3)
    assert peak < X.nbytes / 4


@pytest.mark.parametrize("layout", ["read-only", "columns", "single"])
def test_a_wide_damped_array_is_not_copied_for_its_factor(rng, layout):
    X, b = entries(rng, (100, 40_000), float), rng.standard_normal(100)
    A = LAYOUTS[layout](X)
    result, peak = peak_of(lambda: rbkvs(A, b, damp=30.0, method="cholesky"))
    assert_allclose(result.x, X.T @ np.linalg.solve(X @ X.T + 900 * np.eye(100), b), atol=1e-9)
    assert peak < X.nbytes / 3


def test_a_stack_holds_as_many_entries_as_it_says(rng):
    top = rng.standard_normal((5, N)) * (rng.random((5, N)) < 0.3)
    layers = [read_matrix(each, False).matrix for each in (top, sparse.eye_array(N, format="csr"))]
    stacked = piecewise.stack(layers)
    assert (stacked.is_dense, stacked.nnz) == (False, len(stacked.rows[2]))
    assert_array_equal(stacked.as_array(), np.r_[top, np.eye(N)])

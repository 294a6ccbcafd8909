"""Solves with a matrix beyond the memory limit, against dense NumPy."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from systems import gaussian, nearest_solution, relative_error

from rbkvs_sparse import RowBlocks, factorize, lsmr, lsqr, rbkvs
from rbkvs_sparse._cholesky.pairs import summed_triangle
from rbkvs_sparse._command_line import main
from rbkvs_sparse._linear.read import read_matrix

M, N, PARTS = 3000, 20, 12
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setenv("RBKVS_MEMORY_LIMIT", "150000")


def cut(A):
    cuts = np.linspace(0, A.shape[0], PARTS + 1).astype(int)
    return [A[start:stop] for start, stop in itertools.pairwise(cuts)]


class Counted:
    """A matrix in parts that counts its reads."""

    def __init__(self, A):
        self.reads, (self._first, *others) = 0, cut(A)
        self.blocks = RowBlocks([self._read_first, *(block.copy for block in others)])

    def _read_first(self):
        self.reads += 1
        return self._first


def banded(rng, m, n, length=3, is_complex=False):
    columns = (rng.integers(n, size=(m, 1)) + np.arange(length)) % n
    values = gaussian(rng, m * length, is_complex)
    return sparse.csr_array((values, (np.arange(m).repeat(length), columns.ravel())), (m, n))


def with_spectrum(*arguments):
    return systems.with_spectrum(*arguments).toarray()


def dense(A):
    return A.toarray() if sparse.issparse(A) else A


KINDS = {
    "easy": lambda rng: gaussian(rng, (M, N)),
    "condition 1e4": lambda rng: with_spectrum(rng, (M, N), N, 1e4),
    "condition 1e7": lambda rng: with_spectrum(rng, (M, N), N, 1e7),
    "dependent": lambda rng: with_spectrum(rng, (M, N), N - 4, 100),
    "dependent and ill-conditioned": lambda rng: with_spectrum(rng, (M, N), N - 4, 1e5),
    "complex": lambda rng: with_spectrum(rng, (M, N), N - 1, 100, True),
    "sparse": lambda rng: banded(rng, 6000, 150),
    "sparse and complex": lambda rng: banded(rng, 6000, 120, is_complex=True),
    "sparse and dependent": lambda rng: sparse.hstack([banded(rng, 6000, N)] * 2, format="csr"),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_plain", [True, False])
def test_a_gram_matrix_that_fits_takes_ten_reads_at_most(rng, kind, is_plain):
    A = KINDS[kind](rng)
    (m, n), parts = A.shape, Counted(A)
    b, x0, damp, roots = gaussian(rng, m), None, 0.0, np.ones(m)
    keywords = {}
    if not is_plain:
        x0, damp, roots = gaussian(rng, n), 0.05, rng.uniform(0, 2, m)
        keywords = {"x0": x0, "damp": damp, "weights": roots**2}
    result = rbkvs(parts.blocks, b, rng=0, **keywords)
    assert result.reason == "least_squares"
    expected = nearest_solution(roots[:, None] * dense(A), roots * b, x0, damp)
    assert relative_error(result.x, expected) < 1e-6
    assert 3 < parts.reads <= 10, result.stages


@pytest.mark.slow
@pytest.mark.parametrize(("repeated", "is_complex"), [(1, False), (60, False), (5, True)])
@pytest.mark.parametrize(("damp", "lanes"), [(0.0, ()), (1e-7, ()), (0.0, (3,))])
def test_the_least_norm_takes_no_further_reads(rng, repeated, is_complex, damp, lanes):
    A = banded(rng, 6000, 100, is_complex=is_complex)
    A = sparse.hstack([A, 3 * A[:, :repeated], 0 * A[:, :1]], format="csr")
    parts, b, x0 = Counted(A), gaussian(rng, (6000, *lanes)), gaussian(rng, (A.shape[1], *lanes))
    result = rbkvs(parts.blocks, b, x0=x0, damp=damp, rng=0)
    assert (result.info, result.stages[0][0]) == (0, "cholesky")
    assert relative_error(result.x, x0 + np.linalg.lstsq(dense(A), b - A @ x0)[0]) < 1e-8
    assert parts.reads <= 10


def test_the_least_norm_from_a_gram_matrix_whose_factor_does_not_fit(rng, monkeypatch):
    monkeypatch.setenv("RBKVS_MEMORY_LIMIT", "400000")
    m, n, edges = 60_000, 600, 4000
    ends = rng.integers(n, size=(edges, 1)) + np.c_[np.zeros(edges), rng.integers(1, n, edges)]
    columns = (ends % n).astype(int)[rng.integers(edges, size=m)].ravel()
    A = sparse.csr_array((np.tile([1.0, -1.0], m), (np.arange(m).repeat(2), columns)), (m, n))
    parts, b = Counted(A), gaussian(rng, m)
    result = rbkvs(parts.blocks, b, rng=0)
    assert (result.info, result.stages[0][0]) == (0, "gram")
    expected = np.linalg.pinv(dense(A.T @ A), 1e-10, hermitian=True) @ (A.T @ b)
    assert relative_error(result.x, expected) < 1e-8
    assert parts.reads <= 10


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lsqr", "scaled", "kaczmarz", "cholesky", "sketch"])
@pytest.mark.parametrize("workers", [1, 2])
def test_named_methods_and_threads(rng, method, workers):
    A, B = banded(rng, 6000, N), gaussian(rng, (6000, 2))
    result = rbkvs(Counted(A).blocks, B, method=method, workers=workers, rng=0)
    assert result.stages[0][0] == method.replace("kaczmarz", "gram sweeps")
    assert_allclose(result.x, np.linalg.lstsq(A.toarray(), B)[0], atol=1e-9)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_row_sweeps_take_a_block_at_a_time(rng, form):
    A = with_spectrum(rng, (120, 400), 100, 30) * np.geomspace(1, 100, 120)[:, None]
    A[[0, 57]] = 0
    b = A @ gaussian(rng, 400)
    result = rbkvs(Counted(form(A)).blocks, b, s=3, rtol=1e-10, rng=0)
    assert result.stages == (("row sweeps", result.iterations),)
    assert_allclose(result.x, nearest_solution(A, b), atol=1e-7)
    assert result.iterations < rbkvs(A, b, method="lsqr", rtol=1e-10).iterations / 3


def test_without_room_for_a_factor_each_pass_is_one_read(rng):
    A, b = gaussian(rng, (60, 1500)), gaussian(rng, 60)
    parts = Counted(A)
    result = rbkvs(parts.blocks, b, rtol=1e-10, rng=0)
    assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-9)
    assert result.iterations < parts.reads <= result.iterations + 5


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_sparse_sum_is_the_gram_matrix(rng, is_complex):
    long = sparse.csr_array(gaussian(rng, (2, 60), is_complex))
    A = banded(rng, 6000, 60, 4, is_complex)
    streamed = read_matrix(Counted(sparse.vstack([A, long], format="csr")).blocks, False).matrix
    i, j, values, long_rows = summed_triangle(streamed, 10, 10**6)
    found = sparse.coo_array((values, (i, j)), (60, 60)).toarray()
    assert_allclose(found, np.tril((A.conj().T @ A).toarray(), -1), atol=1e-11)
    assert_array_equal(long_rows.as_array(), long.toarray())
    with pytest.raises(MemoryError):
        summed_triangle(streamed, 10, 1000)


@pytest.mark.parametrize("solver", [lsqr, lsmr])
def test_the_drop_ins(rng, solver):
    A, b = with_spectrum(rng, (M, N), N, 10), gaussian(rng, M)
    x = solver(Counted(A).blocks, b, atol=1e-12, btol=1e-12)[0]
    assert_allclose(x, np.linalg.lstsq(A, b)[0], atol=1e-8)


def test_bounds(rng):
    A, b = gaussian(rng, (M, N)), gaussian(rng, M)
    result = rbkvs(Counted(A).blocks, b, bounds=(0, np.inf), rng=0)
    assert result.info == 0
    assert_allclose(result.x, optimize.nnls(A, b)[0], atol=1e-8)


@pytest.mark.parametrize("kind", ["condition 1e4", "sparse"])
def test_statistics(rng, kind):
    A = KINDS[kind](rng)
    X, weights = dense(A), rng.uniform(1, 2, A.shape[0])
    F = factorize(Counted(A).blocks, weights=weights, damp=1e-4, rng=0)
    inverse = np.linalg.inv(X.T * weights @ X + 1e-8 * np.eye(X.shape[1]))
    assert_allclose(F.variances(), inverse.diagonal(), rtol=1e-4)
    assert_allclose(F.covariance([0, 1]), inverse[:2, :2], rtol=1e-3)
    assert_allclose(F.leverages(), weights * np.einsum("ij,ij->i", X @ inverse, X), rtol=1e-4)


@pytest.fixture
def mapped(rng, tmp_path):
    np.save(tmp_path / "A.npy", gaussian(rng, (M, N)))
    return np.load(tmp_path / "A.npy", mmap_mode="r")


def test_what_cannot_be_streamed_is_refused(rng, mapped):
    with pytest.raises(ValueError, match=r"paper's method.*needs all the rows of A in memory"):
        rbkvs(mapped, np.ones(M), beta=0.3)
    parts = Counted(np.array(mapped))
    F = factorize(parts.blocks)
    for call in lambda: F.sample(1), F.aspreconditioner, lambda: F.solve(np.ones(M), beta=0.3):
        with pytest.raises(ValueError, match="needs all the rows of A in memory"):
            call()
    assert "read in blocks" in repr(F)
    assert parts.reads == 1


def test_a_pickle_refers_to_the_file(mapped):
    F, b = factorize(mapped, rng=0), np.ones(M)
    pickled = pickle.dumps(pickle.loads(pickle.dumps(F)))
    assert len(pickled) < 2000
    assert_array_equal(pickle.loads(pickled).solve(b).x, F.solve(b).x)


def test_a_pickle_of_format_3(tmp_path, monkeypatch):
    """The file must never be made anew. Its paths are relative."""
    monkeypatch.chdir(tmp_path)
    h5py, A = pytest.importorskip("h5py"), np.vander(np.linspace(-1, 1, 30), 3)
    np.save("A.npy", A)
    with h5py.File("A.h5", "w") as file:
        file["A"] = A
    for F in pickle.loads((DATA / "format-3.pickle").read_bytes()):
        assert_allclose(F.solve(np.tile(A @ [1, 2, 3], F.shape[0] // 30)).x, [1, 2, 3])


def test_factorize_copies_the_parts_that_are_in_memory(rng):
    A, b = gaussian(rng, (M, N)), gaussian(rng, M)
    expected, F = np.linalg.lstsq(A, b)[0], factorize(RowBlocks(cut(A)))
    A[:] = 0
    assert_allclose(F.solve(b).x, expected)


def test_progress_counts_the_reads(rng, capsys):
    pytest.importorskip("tqdm")
    parts = Counted(gaussian(rng, (M, N)))
    rbkvs(parts.blocks, np.ones(M), show=True)
    shown = capsys.readouterr().err
    assert "read 1 of A" in shown
    assert f"read {parts.reads} of A" in shown


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["150000", "1e9"])
@pytest.mark.parametrize("flag", [[], ["--rhs"]])
def test_the_command_takes_shards(rng, tmp_path, monkeypatch, capsys, limit, flag):
    monkeypatch.setenv("RBKVS_MEMORY_LIMIT", limit)
    monkeypatch.chdir(tmp_path)
    A, b, weights = banded(rng, 6000, N), gaussian(rng, 6000), rng.uniform(1, 2, 6000)
    names = [f"{k}.npz" for k in range(PARTS)]
    for name, block in zip(names, cut(A), strict=True):
        sparse.save_npz(name, block, compressed=False)
    np.save("b.npy", b)
    np.save("w.npy", weights**2)
    assert main([*names, *flag, "b.npy", "--weights", "w.npy", "-o", "x.npy"]) == 0
    assert_allclose(np.load("x.npy"), nearest_solution(weights[:, None] * dense(A), weights * b))
    out = capsys.readouterr().out
    assert "0.npz to 11.npz, 12 shards" in out
    assert ("beyond the memory limit" in out) == (limit == "150000")
    assert "NOT in the order" not in out
    assert main([*sorted(names), *flag, "b.npy"]) == 0
    assert "NOT in the order" in capsys.readouterr().out
    assert main([*names, "absent.npz", *flag, "b.npy"]) == 2
    assert "absent.npz" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sketch", "scaled"])
def test_on_a_dask_cluster_no_block_comes_to_the_client(rng, monkeypatch, method):
    distributed, dask_array = map(pytest.importorskip, ("distributed", "dask.array"))
    A, b = with_spectrum(rng, (M, N), N - 1, 3), gaussian(rng, M)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, cluster.get_client():
        blocks = dask_array.from_array(A, chunks=(500, 10)).persist()
        # The workers have their own copies of this module, so only the client loses the check.
        monkeypatch.delattr("rbkvs_sparse._linear.disk.shards._as_matrix")
        result = rbkvs(blocks, b, damp=0.1, method=method, rng=0)
    assert relative_error(result.x, nearest_solution(A, b, None, 0.1)) < 1e-8

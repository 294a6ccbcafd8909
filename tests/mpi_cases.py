"""What `test_mpi` runs on real ranks: ``mpiexec ... python -m mpi_cases DIRECTORY CASE...``.

Each rank builds the whole system from one seed, keeps its share, and compares with dense NumPy.
A case asserts only what all ranks know alike, so that a failure leaves them in step.
"""

import contextlib
import faulthandler
import itertools
import json
import operator
import os
import pickle
import sys
import textwrap
import traceback
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from systems import SHAPES, gaussian, nearest_solution, relative_error, with_spectrum

import rbkvs_sparse
from rbkvs_sparse import RowBlocks, gallery
from rbkvs_sparse._cholesky import summed
from rbkvs_sparse._krylov.preconditioners import gram_levels, stored_gram
from rbkvs_sparse.integrations import mpi

# Seconds for a case, compilation included. After them a rank says where it hangs, and exits.
CASE_TIMEOUT = 90

CASES = {}
comm = None


def case(function):
    CASES[function.__name__] = function
    return function


def share(m, empty=None):
    """This rank's rows. The shares are uneven, and rank `empty` has none."""
    weights = [(rank != empty) * (1 + 2 * rank) for rank in range(comm.size)]
    cuts = np.cumsum([0, *weights]) * m // sum(weights)
    return slice(cuts[comm.rank], cuts[comm.rank + 1])


def is_last():
    return comm.rank == comm.size - 1


def agreed(result):
    """The result, once every rank is known to have it to the last bit."""
    fields = [repr(np.asarray(getattr(result, name)).tolist()) for name in result.__slots__]
    assert all(each == fields for each in comm.allgather(fields))
    return result


def solve(A, b, *args, empty=None, wrap=lambda rows: rows, **options):
    mine = share(len(b), empty)
    options = {"rtol": 1e-10, "rng": comm.rank, **options}
    return agreed(mpi.rbkvs(wrap(A[mine]), b[mine], *args, **options))


def check(A, b, x0=None, damp=0.0, **options):
    result = solve(A, b, x0, damp=damp, **options)
    assert result.info == 0, result
    assert relative_error(result.x, nearest_solution(A, b, x0, damp)) < 1e-7, result
    residual = np.linalg.norm(b - A @ result.x, axis=0)
    np.testing.assert_allclose(result.residual_norm, residual, rtol=1e-9, atol=1e-12)
    return result


def small(rng, shape=(40, 15), is_complex=False):
    A = with_spectrum(rng, shape, min(shape), 5, is_complex)
    return A, A @ gaussian(rng, shape[1], is_complex)


def against_serial(shape, rank, consistent, rng):
    A, x0 = with_spectrum(rng, shape, rank, 10), gaussian(rng, shape[1])
    b = A @ gaussian(rng, shape[1]) if consistent else gaussian(rng, shape[0])
    serial = rbkvs_sparse.rbkvs(A, b, x0, rtol=1e-10, rng=0)
    for s in None, 2:
        result = check(A, b, x0, s=s)
        assert result.reason == serial.reason
        assert relative_error(result.x, serial.x) < 1e-7
    assert f"row sweeps (s=2, volume) in {comm.size} parts" in result.method
    assert ("no preconditioner" in result.method) == (result.reason == "least_squares")


for name, shape in SHAPES.items():
    for fullness, rank in ("full", min(shape)), ("deficient", 12):
        for kind in "consistent", "inconsistent":
            CASES[f"{name}_{fullness}_{kind}"] = partial(
                against_serial, shape, rank, kind == "consistent"
            )


def differences(side):
    eye = sparse.eye_array(side, format="csr")
    steps = eye[1:] - eye[:-1]
    return sparse.vstack([sparse.kron(steps, eye, "csr"), sparse.kron(eye, steps, "csr")], "csr")


def limited(nbytes):
    """A memory limit on the last rank alone."""
    return mock.patch.dict(os.environ, {"RBKVS_MEMORY_LIMIT": str(nbytes)} if is_last() else {})


def in_parts(rows):
    cuts = np.linspace(0, rows.shape[0], 21).astype(int)
    return RowBlocks(rows[a:b].copy for a, b in itertools.pairwise(cuts) if a < b)


@case
def preconditioners_from_sums(rng):
    dense = with_spectrum(rng, (400, 12), 10, 1e3, True)
    grid = differences(15)
    fit = sparse.vstack([grid, sparse.eye_array(225)] * 8, format="csr")
    runs = [(dense, "cholesky"), (dense, "sketch"), (grid, "graph"), (grid, "cholesky")]
    for A, method in [*runs, (fit, "cholesky"), (fit, "kaczmarz")]:
        for damp, empty in (0.0, None), (0.1, 0):
            b = gaussian(rng, A.shape[0])
            result = check(A, b, method=method, damp=damp, empty=empty, workers=1 + comm.rank)
            assert result.stages[-1][0].endswith(method.replace("kaczmarz", "sweeps")), result


@case
def the_sketch(rng):
    """Its passes show that the ranks' sketches add up to one of the whole matrix."""
    A, B = with_spectrum(rng, (6000, 12), 11, 1e4), gaussian(rng, (6000, 3))
    for wrap in sparse.csr_array, lambda rows: rows.toarray(), in_parts:
        for b, empty in (B[:, 0], 0), (B, None):
            with limited(60_000 if wrap is in_parts else 1e9):
                result = check(A, b, method="sketch", wrap=wrap, empty=empty)
            assert result.stages[0][0] == "sketch"
            assert result.iterations < 40, result


@case
def the_least_norm_of_sparse_shares_on_disk(rng):
    grid = differences(12)
    A = sparse.vstack([grid] * 60, format="csr")
    with limited(150_000):
        result = check(A, gaussian(rng, A.shape[0]), wrap=in_parts)
    assert (result.stages[0][0], "null" in result.method) == ("cholesky", False), result


@case
def fixed_effects_are_swept_by_levels(rng):
    m, sizes = 2000, (60, 25, 4)
    A = sparse.hstack([sparse.eye_array(k, format="csr")[rng.integers(k, size=m)] for k in sizes])
    A, B = sparse.csr_array(A), gaussian(rng, (m, 3))
    spy = mock.patch.object(stored_gram, "ByLevels", wraps=stored_gram.ByLevels)
    with mock.patch.object(gram_levels, "LEVEL_COST", 1.0), spy as by_levels:
        for b, damp, empty in (B[:, 0], 0.0, None), (B, 0.0, 0), (B[:, 0], 1e-7, None):
            result = check(A, b, method="kaczmarz", damp=damp, empty=empty)
            assert result.stages[0][0] == "gram sweeps"
            assert "2 null vectors" in result.method
    assert by_levels.call_count == 3


@case
def shares_on_disk(rng):
    A, b = with_spectrum(rng, (6000, 12), 10, 1e3), gaussian(rng, 6000)
    with limited(60_000):
        for empty in None, 0:
            assert check(A, b, wrap=in_parts, empty=empty).stages[0][0] == "qr"
        check(A, b, wrap=in_parts if is_last() else sparse.csr_array, damp=0.1, method="scaled")


@case
def a_bad_part_on_one_rank(rng):
    A, b = gaussian(rng, (6000, 12)), gaussian(rng, 6000)

    def failing(good_reads, rows):
        reads = iter(range(good_reads if is_last() else 99, -99, -1))
        return RowBlocks([lambda: rows[: 5 - (next(reads) <= 0)], in_parts(rows[5:])])

    with limited(60_000):
        for good_reads in 1, 2, 3:
            with pytest.raises(ValueError, match="shape of part 0 of A has changed"):
                solve(A, b, wrap=partial(failing, good_reads))
        with pytest.raises(FileNotFoundError, match="part 0 of A"):
            solve(A, b, wrap=lambda rows: RowBlocks(["absent.npy" if is_last() else rows]))


@case
def one_rank_without_memory(rng):
    A = with_spectrum(rng, (400, 12), 12, 10)
    b = gaussian(rng, 400)
    with limited(1000), pytest.raises(ValueError, match="cannot be afforded"):
        solve(A, b, method="cholesky")
    for place, rank in ("add_gram", comm.size - 1), ("DensePlan._factor", 0):
        failure = mock.patch(f"{summed.__name__}.{place}", side_effect=MemoryError)
        with failure if comm.rank == rank else contextlib.nullcontext():
            assert "cholesky" not in dict(check(A, b, method="cholesky").stages)


@case
def sums_over_blocks(rng):
    A, damp = gaussian(rng, (40, 15), True), rng.uniform(1, 2, 15)
    F = mpi.factorize(A[share(40, empty=1)])
    with F._ranks.together():
        B = F._setup.A.with_rows(damp)
        listed = B.sum_over_blocks(lambda block, first: [(first, block.as_array())], operator.iadd)
        G = B.accumulate(
            lambda: np.zeros((15, 15), complex, order="F"),
            lambda total, block, _: total + (block.as_array().conj().T @ block.as_array()),
            operator.iadd,
        )
    firsts, blocks = zip(*listed, strict=True)
    assert list(firsts) == [sum(map(len, blocks[:k])) for k in range(len(blocks))]
    assert sum(map(len, blocks)) == 55
    for found in G, sum(block.conj().T @ block for block in blocks):
        np.testing.assert_allclose(found, A.conj().T @ A + np.diag(damp**2), atol=1e-11)


@case
def empty_shares(rng):
    A, b = small(rng)
    for empty in range(comm.size):
        check(A, b, s=2, empty=empty)
        check(A, b + 1, damp=0.1, empty=empty)
    assert agreed(mpi.rbkvs(np.empty((0, 3)), [], np.ones(3))).x.tolist() == [1, 1, 1]
    assert solve(sparse.csr_array((9, 4)), np.ones(9)).reason == "least_squares"


@case
def fewer_columns_than_ranks(rng):
    for damp in 0.0, 1.0:
        check(sparse.csr_array(np.ones((7, 1))), np.arange(7.0), damp=damp)


@case
def many_columns_in_unequal_shares(rng):
    """MPI has other ways to sum a long vector, and this one splits evenly among no few ranks."""
    n = 100_003
    diagonal, b = rng.uniform(1, 2, n), gaussian(rng, n)
    mine = share(n)
    rows = sparse.diags_array(diagonal, format="csr")[mine]
    result = mpi.rbkvs(rows, b[mine], method="lsqr", rtol=1e-8)
    assert relative_error(result.x, b / diagonal) < 1e-7


@case
def damping(rng):
    for shape in (40, 15), (15, 40):
        A, b, x0 = small(rng, shape)[0], gaussian(rng, shape[0]), gaussian(rng, shape[1])
        check(A, b, x0, damp=0.3)
        check(A, b, x0, damp=1e-3, s=2)
        assert "sweeps" in check(A, b, x0, damp=0.3, s=2, empty=1 if comm.size > 2 else None).method


@case
def named_methods_and_any_minimiser(rng):
    A = sparse.csr_array(with_spectrum(rng, (60, 20), 17, 10) * np.geomspace(1, 100, 20))
    b = gaussian(rng, 60)
    for method, word in ("lsqr", "LSQR in"), ("scaled", "scaling"), ("kaczmarz", "sweeps"):
        assert word in check(A, b, method=method).method
    fitted = A @ nearest_solution(A, b)
    full, quick = (solve(A, b, method="scaled", least_norm=False, fit_rtol=t) for t in (None, 1e-2))
    assert (full.info, quick.info, quick.iterations < full.iterations) == (0, 0, True)
    assert relative_error(A @ full.x, fitted) < 1e-9
    assert np.linalg.norm(A @ quick.x - fitted) < 1.5e-2 * np.linalg.norm(b)
    with pytest.raises(ValueError, match="method must be the same on every rank"):
        solve(A, b, method="lsqr" if is_last() else "auto")


@case
def mixed_units(rng):
    t = 1.7e9 + 86400 * np.arange(365.0)
    A, b = sparse.csr_array(np.c_[t, np.ones(365)]), 1e-6 * (t - t[0]) + gaussian(rng, 365)
    result = solve(A, b)
    assert result.reason == "least_squares"
    np.testing.assert_allclose(result.x, np.polyfit(t, b, 1), rtol=1e-7)


@case
def weights_and_a_vector_of_penalties(rng):
    (A, b), x0 = small(rng), gaussian(rng, 15)
    weights, damp = rng.uniform(0, 3, 40) * (np.arange(40) > 3), np.r_[0, rng.uniform(0, 1, 14)]
    stacked = np.vstack([weights[:, None] ** 0.5 * A.toarray(), np.diag(damp)])
    expected = nearest_solution(stacked, np.r_[weights**0.5 * b, damp * x0], x0)
    for wrap in sparse.csr_array, lambda rows: LinearOperator(rows.shape, rows.dot, rows.T.dot):
        result = solve(A, b, x0, weights=weights[share(40)], damp=damp, wrap=wrap)
        assert result.info == 0
        assert relative_error(result.x, expected) < 1e-8
    with pytest.raises(ValueError, match="weights must be given on every rank"):
        solve(A, b, weights=weights[share(40)] if is_last() else None)


@case
def several_right_hand_sides(rng):
    A, _ = small(rng)
    B = A @ gaussian(rng, (15, 10))
    check(A, B, gaussian(rng, (15, 10)), s=2)
    check(A, B[:, :4] + 1)
    only_last = (A, B) if is_last() else (A[:0], [])
    assert agreed(mpi.rbkvs(*only_last)).x.shape == (15, 10)


@case
def complex_on_one_rank(rng):
    A, b = small(rng)
    Z = sparse.diags_array(np.where(np.arange(40) < 39, 1, 1j)) @ A
    check(Z, b, wrap=lambda rows: rows if is_last() else rows.real)
    b = b + 1j * (np.arange(40) == 39)
    local = b[share(40)] if is_last() else b[share(40)].real
    result = agreed(mpi.rbkvs(A[share(40)], local))
    assert relative_error(result.x, nearest_solution(A, b)) < 1e-7


@case
def single_precision_needs_every_rank(rng):
    A, b = (each.astype(np.float32) for each in small(rng))
    assert solve(A, b, rtol=1e-4).x.dtype == np.float32
    widen_last = {"wrap": lambda rows: rows.astype(float) if is_last() else rows}
    assert solve(A, b, rtol=1e-4, **widen_last).x.dtype == np.float64


@case
def extreme_scales(rng):
    A, b = small(rng)
    x = nearest_solution(A, b)
    for scale_A, scale_b in (1e-170, 1e-170), (1e170, 1.0), (1e300, 1.5e308 / abs(b).max()):
        result = solve(A * scale_A, b * scale_b, empty=0 if comm.size > 2 else None)
        assert result.info == 0
        assert relative_error(result.x / (scale_b / scale_A), x) < 1e-7
    # One rank's rows are of ordinary size, and the others' would be rescaled if they were alone.
    weights = np.where(np.arange(40) < 20, 1e-30, 1.0)
    check(sparse.diags_array(weights) @ A, weights * (b + 1))


@case
def more_accuracy_than_rounding_allows(rng):
    A, b = small(rng)
    for s in None, 2:
        result = solve(A, b, s=s, rtol=0.0)
        assert result.reason == "stagnated"
        assert relative_error(result.x, nearest_solution(A, b)) < 1e-12


@case
def operators(rng):
    A, b = small(rng)
    assert check(A, b + 1, damp=0.2, wrap=aslinearoperator).method.startswith("LSQR in")

    def mixed(rows):
        return LinearOperator(rows.shape, rows.dot, rows.T.dot) if is_last() else rows

    check(A, b + 1, wrap=mixed)
    assert "row sweeps" in check(A, b, s=2, wrap=mixed).method


@case
def changes_its_preconditioner_by_itself(rng):
    """With even rows and its columns out of order, only the passes can tell how hard it is."""
    A = sparse.csr_array(gallery.poisson(20))[:, rng.permutation(400)]
    result = solve(A, b := A @ gaussian(rng, 400))
    assert result.info == 0
    assert result.method.startswith("LSQR in")
    assert [name for name, _ in result.stages] == ["lsqr", "cholesky"]
    assert np.linalg.norm(b - A @ result.x) <= 1e-10 * np.linalg.norm(b)


@case
def threads_within_ranks(rng):
    A, b = small(rng)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rbkvs_sparse._linear.split.LEAST_SHARE", 1.0)
        for options in {"s": 2}, {"damp": 0.1}:
            result = check(A, b, workers=1 + is_last(), **options)
            assert f"in {comm.size + 1} parts" in result.method


@case
def a_stack_of_scipy_operators(rng):
    pylops_mpi = pytest.importorskip("pylops_mpi")
    A, b = small(rng)
    rows = A[share(40)]
    parts = [
        aslinearoperator(rows[:3]),
        LinearOperator(rows[3:].shape, rows[3:].dot, rows[3:].T.dot),
    ]
    result = agreed(mpi.rbkvs(pylops_mpi.MPIVStack(parts), b[share(40)], rtol=1e-10))
    assert relative_error(result.x, nearest_solution(A, b)) < 1e-8


@case
def callbacks(rng):
    A, b = small(rng)
    seen, plain = [], solve(A, b, s=2)
    watched = solve(A, b, s=2, callback=seen.append if is_last() else None)
    assert watched.x.tobytes() == plain.x.tobytes()
    assert max(comm.allgather(len(seen))) == plain.iterations

    def stop_at_third(x):
        seen.append(x)
        if is_last() and len(seen) == 3:
            raise StopIteration

    seen.clear()
    stopped = solve(A, b, callback=stop_at_third)
    assert (stopped.reason, stopped.info, len(seen)) == ("callback", 3, 3)
    assert np.array_equal(stopped.x, seen[-1])
    assert solve(A, b, maxiter=2).reason == "maxiter"


@case
def progress_bar(rng):
    A, b = small(rng)
    assert solve(A, b, show=is_last()).x.tobytes() == solve(A, b).x.tobytes()


@case
def failure_in_the_middle_of_a_solve(rng):
    A, b = small(rng)

    class UnpicklableError(Exception):
        pass

    def raising(error):
        def callback(x):
            if is_last():
                raise error

        return callback

    with pytest.raises(ZeroDivisionError, match="mine" if is_last() else "Raised on rank"):
        solve(A, b, callback=raising(ZeroDivisionError("mine")))
    with pytest.raises(UnpicklableError if is_last() else RuntimeError, match="odd"):
        solve(A, b, callback=raising(UnpicklableError("odd")))

    def wearing_out(rows):
        def matvec(x):
            if is_last() and next(calls, None) is None:
                raise OSError("worn out")
            return rows @ x

        return LinearOperator(rows.shape, matvec, rows.T.dot, dtype=float)

    for good in range(0, 14, 3):
        calls = iter(range(good))
        with pytest.raises(OSError, match="worn out"):
            solve(A, b, wrap=wearing_out)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RBKVS_MEMORY_LIMIT", "1" if is_last() else "1e9")
        with pytest.raises(ValueError, match="memory limit"):
            solve(A, b, s=2)
    check(A, b)


@case
def bad_input_on_one_rank(rng):
    A, b = (each[share(40)] for each in small(rng))
    faults = [
        ({"A_local": A * np.nan}, ValueError, "A contains NaN"),
        ({"A_local": "rows"}, TypeError, "A must hold numbers"),
        ({"A_local": A[:, :14]}, ValueError, "columns of A must be the same"),
        ({"b_local": b * np.inf}, ValueError, "b contains NaN or infinity"),
        ({"b_local": b[1:]}, ValueError, "b has shape"),
        ({"b_local": np.c_[b, b]}, ValueError, "same number of columns"),
        ({"x0": np.ones(3)}, ValueError, "x0 has shape"),
        ({"x0": np.ones(15)}, ValueError, "x0 must be the same"),
        ({"beta": 0.3}, ValueError, "beta must be None"),
        ({"callback": 3}, TypeError, "callback must be callable"),
        ({"rtol": -1.0}, ValueError, "rtol must be finite"),
        ({"rng": "seed"}, TypeError, "rng must be"),
        ({"workers": 0}, ValueError, "workers must be"),
    ]
    differing = {"s": 3, "damp": 1, "sampling": "norm", "rtol": 0.1, "atol": 1, "maxiter": 5}
    faults += [({k: v}, ValueError, f"{k} must be the same") for k, v in differing.items()]
    for fault, kind, message in faults:
        with pytest.raises(kind, match=message):
            mpi.rbkvs(**{"A_local": A, "b_local": b} | (fault if is_last() else {}))
    with pytest.raises(ValueError, match="x0 must be the same"):
        mpi.rbkvs(A, b, np.full(15, comm.rank))
    with pytest.raises(ValueError, match="above the rank"):
        mpi.rbkvs(A, b, s=16)
    with pytest.raises(TypeError, match="comm must be"):
        mpi.rbkvs(A, b, comm="world")


@case
def factorization(rng):
    A, b = small(rng)
    mine = share(40)
    local = A[mine]
    F = mpi.factorize(local, rng=0)
    local.data[:] = 0
    first = agreed(F.solve(b[mine], rtol=1e-10))
    assert relative_error(first.x, nearest_solution(A, b)) < 1e-7
    with pytest.raises(ValueError, match="b has shape"):
        F.solve(b[mine][is_last() :])
    assert relative_error(F.solve(b[mine] + 1).x, nearest_solution(A, b + 1)) < 1e-7
    assert F.solve(b[mine], rtol=1e-10).x.tobytes() == first.x.tobytes()
    assert F.shape == (40, 15)
    assert f"rank {comm.rank} of {comm.size}" in repr(F)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(F)


@case
def communicators(rng):
    """The last rank solves alone, while the others solve something else."""
    A, b = small(rng)
    group, b = comm.Split(is_last()), b + is_last()
    mine = slice(group.rank, None, group.size)
    result = mpi.rbkvs(A[mine], b[mine], rtol=1e-10, comm=group)
    group.Free()
    assert max(comm.allgather(relative_error(result.x, nearest_solution(A, b)))) < 1e-7


@case
def pylops_mpi_types(rng):
    import pylops
    from pylops_mpi import DistributedArray, MPIBlockDiag, MPIVStack, Partition

    A, b = small(rng, (20, 30))
    x0, mine = gaussian(rng, 30), share(20)
    halves = [pylops.MatrixMult(A[rows]) for rows in np.array_split(np.arange(20)[mine], 2)]
    matching = DistributedArray(20, local_shapes=comm.allgather(len(b[mine])))
    matching[:] = b[mine]
    everywhere = partial(DistributedArray.to_dist, partition=Partition.BROADCAST)
    for ops, data, start in [
        (halves, matching, everywhere(x0)),
        ([pylops.MatrixMult(A[mine])], DistributedArray.to_dist(b), DistributedArray.to_dist(x0)),
        (halves, everywhere(b), x0),
    ]:
        result = agreed(mpi.rbkvs(MPIVStack(ops), data, start, rtol=1e-10))
        assert relative_error(result.x, nearest_solution(A, b, x0)) < 1e-7
    with pytest.raises(ValueError, match="20 rows in all"):
        mpi.rbkvs(MPIVStack(halves), DistributedArray.to_dist(b[1:]))
    with pytest.raises(TypeError, match="MPIVStack, not MPIBlockDiag"):
        mpi.rbkvs(MPIBlockDiag(halves), matching)
    with pytest.raises(ValueError, match="reals only"):
        mpi.rbkvs(pylops.signalprocessing.FFT(8, real=True), np.ones(5))


@case
def documented_examples(rng):
    for function in mpi.rbkvs, mpi.factorize:
        exec(textwrap.dedent(function.__doc__.split("::")[-1]), {})
    page, namespace = Path(__file__).parents[1] / "docs" / "large-problems.md", {}
    for block in page.read_text(encoding="utf-8").split("```py\n")[1:]:
        exec(block.split("```")[0], namespace)
    assert namespace["result"].info == 0


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD as comm

    directory, *names = sys.argv[1:]
    failures = {}
    for name in names:
        faulthandler.dump_traceback_later(CASE_TIMEOUT, exit=True)
        try:
            CASES[name](np.random.default_rng(7))
            failures[name] = ""
        except (Exception, pytest.fail.Exception):
            failures[name] = traceback.format_exc()
        Path(directory, f"{comm.rank}.json").write_text(json.dumps(failures))

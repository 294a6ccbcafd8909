"""Our Cholesky factorization of a Gram matrix, beside qdldl, SuperLU and dense LAPACK.

    python benchmarks/factor_libraries.py [NAME ...] [--quick] [--json PATH]

Each library starts from A, factors the smaller Gram matrix with a small shift, and solves with it.
The peers form that matrix with SciPy, and all run on one thread. A figure is the peer's time over
ours, so below 1 we lose. The matrices are those in RBKVS_MATRIX_DIR; without it, or with --quick,
they are generated. A wrong answer ends the run with a non-zero status.
"""

import argparse
import importlib.util
import json
import os
import time
from pathlib import Path
from statistics import geometric_mean

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"

import numpy as np
from scipy import io, linalg, sparse
from scipy.sparse.linalg import splu

from rbkvs_sparse import gallery
from rbkvs_sparse._cholesky import Gram
from rbkvs_sparse._matrix import Matrix

SHIFT = 1e-12  # of each diagonal entry
TOLERANCE = 1e-8  # on the relative residual
BUDGET = 1e9  # A matrix predicted to take more nanoseconds than this is left out.
LARGEST_DENSE = 5000
STAGES = ("set-up", "solve")


def ours(A, side, shift):
    plan = Gram(Matrix.from_csr(A), side).analyse(BUDGET)
    factor = plan.factor(shift)

    def solve(v):
        half, x = np.empty_like(v), np.empty_like(v)
        factor.forward(v, half)
        factor.backward(half, x)
        return x

    return solve


def product(A, side):
    adjoint = A.conj(copy=False).T
    return A @ adjoint if side == "rows" else adjoint @ A


def shifted(A, side, shift):
    return sparse.csc_matrix(product(A, side) + sparse.diags_array(shift))


def by_qdldl(A, side, shift):
    import qdldl

    return qdldl.Solver(shifted(A, side, shift)).solve


def by_splu(A, side, shift):
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(shifted(A, side, shift), "MMD_AT_PLUS_A", **symmetric).solve


def by_lapack(A, side, shift):
    G = product(A, side).toarray(order="F")
    G[np.diag_indices_from(G)] += shift
    potrf, potrs = linalg.get_lapack_funcs(("potrf", "potrs"), (G,))
    L, _ = potrf(G, lower=True, clean=False, overwrite_a=True)
    return lambda v: potrs(L, v, lower=True)[0]


def libraries(A):
    chosen = {"ours": ours, "splu": by_splu}
    if A.dtype.kind != "c" and importlib.util.find_spec("qdldl"):
        chosen["qdldl"] = by_qdldl
    if min(A.shape) <= LARGEST_DENSE:
        chosen["lapack"] = by_lapack
    return chosen


def timed(function, *arguments, patience):
    """The least processor time of a few calls, and the result."""
    times = []
    while not times or (len(times) < 20 and sum(times) < patience):
        began = time.process_time()
        result = function(*arguments)
        times.append(time.process_time() - began)
    return max(min(times), time.get_clock_info("process_time").resolution), result


def measure(name, A, patience):
    """Seconds for each library and stage; None if the matrix fills in too much."""
    side = "rows" if A.shape[0] <= A.shape[1] else "columns"
    gram = Gram(Matrix.from_csr(A), side)
    if gram.analyse(BUDGET) is None:
        return None
    shift = np.where(gram.diagonal > 0, SHIFT * gram.diagonal, 1.0)
    G = shifted(A, side, shift)
    v = G @ np.random.default_rng(0).standard_normal(len(shift))
    ours(A, side, shift)(v)  # Compile.
    seconds = {}
    for library, set_up in libraries(A).items():
        setting_up, solve = timed(set_up, A, side, shift, patience=patience)
        solving, x = timed(solve, v, patience=patience)
        if not np.linalg.norm(G @ x - v) <= TOLERANCE * np.linalg.norm(v):
            raise SystemExit(f"Wrong answer: {library} on {name}")
        seconds[library] = dict(zip(STAGES, (setting_up, solving), strict=True))
    return seconds


def ratios(seconds):
    """Each peer's time over ours, and that of the best peer at each stage."""
    mine = seconds["ours"]
    peers = {
        library: {stage: times[stage] / mine[stage] for stage in STAGES}
        for library, times in seconds.items()
        if library != "ours"
    }
    best = {stage: min(peer[stage] for peer in peers.values()) for stage in STAGES}
    return peers | {"best": best}


def summarise(table):
    summary = {}
    for peer in dict.fromkeys(peer for row in table.values() for peer in row):
        for stage in STAGES:
            figures = {name: row[peer][stage] for name, row in table.items() if peer in row}
            summary[f"{peer} {stage}"] = {
                "matrices": len(figures),
                "geometric mean": geometric_mean(figures.values()),
                "least": min(figures.values()),
                "losses": {name: ratio for name, ratio in figures.items() if ratio < 1},
            }
    return summary


def matrices(names, quick):
    folder = os.environ.get("RBKVS_MATRIX_DIR")
    if names and not folder:
        raise SystemExit("To name matrices, set RBKVS_MATRIX_DIR to the folder that holds them.")
    if not names and (quick or not folder):
        yield "poisson", gallery.poisson(25 if quick else 150)
        yield "tomography", gallery.tomography(*((8, 12) if quick else (40, 60)))
        return
    found = (path.name.removesuffix(".mtx.gz") for path in Path(folder).glob("*.mtx.gz"))
    for name in names or sorted(name for name in found if not name.endswith("_b")):
        yield name, io.mmread(Path(folder, f"{name}.mtx.gz"), spmatrix=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="matrices in RBKVS_MATRIX_DIR")
    parser.add_argument("--quick", action="store_true", help="two small generated matrices")
    parser.add_argument("--json", type=Path, metavar="PATH", help="also write the figures here")
    options = parser.parse_args()

    times, table = {}, {}
    print("Set-up / solve: our milliseconds, then each peer's time over ours.")
    for name, given in matrices(options.names, options.quick):
        A = sparse.csr_array(given, dtype=np.result_type(given.dtype, np.float64))
        A.sum_duplicates()
        times[name] = seconds = measure(name, A, patience=0.01 if options.quick else 0.2)
        if seconds is None:
            print(f"{name:15} left out: it fills in too much")
            continue
        table[name] = ratios(seconds)
        mine = "{:8.3f} /{:7.3f}".format(*(1e3 * value for value in seconds["ours"].values()))
        cells = (f"{peer} {r['set-up']:5.1f} /{r['solve']:5.1f}" for peer, r in table[name].items())
        print(f"{name:15}{mine}", *cells, sep="   ", flush=True)

    summary = summarise(table)
    for label, row in summary.items():
        losses = ", ".join(f"{name} {ratio:.2f}" for name, ratio in row["losses"].items())
        print(
            f"{label:14}{row['geometric mean']:5.1f}x over {row['matrices']} matrices, "
            f"at least {row['least']:.2f}x; losses: {losses or 'none'}"
        )
    if options.json:
        options.json.write_text(json.dumps({"seconds": times, "summary": summary}, indent=1))


if __name__ == "__main__":
    main()

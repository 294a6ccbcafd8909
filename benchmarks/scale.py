"""A system of 10⁸ nonzeros beside lsqr, and a sweep's share of the memory bandwidth.

It needs 4 GiB of memory. The times are on the wall clock, so the cores must be idle.
"""

import itertools
import time
from functools import partial

import _harness as harness
import numpy as np
from _large import SYSTEMS, check_solved, passes_of, with_lsqr

from rbkvs_sparse import rbkvs
from rbkvs_sparse._kernels.vectors import norm
from rbkvs_sparse._krylov.preconditioners.sweeps.sweep import Sweep, sweep
from rbkvs_sparse._linear.read import read_matrix

RTOL = 1e-4
GIB = 2**30


def with_rbkvs(A, b, rtol, method, workers):
    result = rbkvs(A, b, method=method, rtol=rtol, rng=0, workers=workers)
    return result.x, passes_of(result)


def measure(who, solve, A, b):
    """Peak memory is the matrix and the most that the call holds besides."""
    answer, began = [], time.perf_counter()
    peak = harness.peak_bytes(lambda: answer.extend(solve(A, b, RTOL))) + harness.matrix_bytes(A)
    seconds, (x, passes) = time.perf_counter() - began, answer
    check_solved(who, A, x, b, RTOL)
    return {"Solver": who, "Passes": passes, "Peak GiB": peak / GIB, "Seconds": seconds}


def solves(nonzeros):
    solvers = {"SciPy's `lsqr`": with_lsqr}
    for method, workers in itertools.product(("auto", "kaczmarz"), (1, 2)):
        solve = partial(with_rbkvs, method=method, workers=workers)
        solvers[f'`method="{method}", workers={workers}`'] = solve
    for size in min(nonzeros, 1_000_000), nonzeros:  # The first only compiles.
        A, b = SYSTEMS["tomography"](size)
        rows = [measure(who, solve, A, b) for who, solve in solvers.items()]
    print(f"Tomography: {A.shape[0]:,} by {A.shape[1]:,}, {A.nnz:,} nonzeros\n")
    return [row | {"Speed-up": rows[0]["Seconds"] / row["Seconds"]} for row in rows]


def sweep_rates(nonzeros):
    """A sweep must read its matrix, blocks and targets, write its gaps, and do both to x, once.

    The bandwidth is what one core reads in a vectorised sum over as many bytes.
    """
    for name, build in SYSTEMS.items():
        A, b = build(nonzeros)
        rows = Sweep(read_matrix(A, copy=False).matrix, 2, "volume", 0)
        targets, gaps, x = np.ones(rows.size), np.ones(rows.size), np.ones(rows.shape[1])
        moved = sum(each.nbytes for each in (*rows.rows, *rows.arrays[1:], targets, gaps, x, x))
        there_and_back = (
            partial(sweep, rows.arrays, targets, x, reverse, gaps, rows.scratch(x))
            for reverse in (False, True)
        )
        stream = partial(norm, np.ones(moved // 8))
        products = partial(A.dot, x), partial(A.T.dot, b)
        read, *seconds = harness.best_times(stream, *there_and_back, *products, rounds=5)
        swept, multiplied = seconds[:2], seconds[2:]
        rates = {"Sweep GB/s": moved / np.mean(swept) / 1e9, "Bandwidth GB/s": moved / read / 1e9}
        row = {"System": name, "Nonzeros": A.nnz, **rates, "Share": f"{read / np.mean(swept):.0%}"}
        yield row | {"Time over SciPy's two products": np.mean(swept) / sum(multiplied)}


def main():
    options = harness.parser(__doc__).parse_args()
    solved, swept = (200_000, 200_000) if options.quick else (100_000_000, 20_000_000)
    rows = {"scale": solves(solved), "bandwidth": list(sweep_rates(swept))}
    tables = {name: harness.record_table(each) for name, each in rows.items()}
    harness.report(options, rows, tables, cores=2)


if __name__ == "__main__":
    main()

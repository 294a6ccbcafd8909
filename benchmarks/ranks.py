"""Two MPI ranks beside pylops-mpi's cgls, and the passes that more parts would take.

It starts its own ranks, on loopback, with the launcher of the `mpich` wheel.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import _harness as harness
import numpy as np
from _large import SYSTEMS, check_solved, passes_and_scheme, printed, with_lsqr

from rbkvs_sparse._driver.session import Session, check_options
from rbkvs_sparse._driver.setup import Setup
from rbkvs_sparse._krylov.preconditioners.base import ByRows
from rbkvs_sparse._krylov.preconditioners.sweeps.added import AddedSweep
from rbkvs_sparse._linear import costs
from rbkvs_sparse._linear.read import read_matrix
from rbkvs_sparse._linear.split import Split
from rbkvs_sparse._linear.team import Team
from rbkvs_sparse.integrations import mpi

RTOL = 1e-5
TIMEOUT = 300


def race(nonzeros, rounds):
    """On each rank. ``cgls`` cannot stop by the residual, so it is told the passes it needs."""
    from mpi4py.MPI import COMM_WORLD as comm
    from pylops import MatrixMult
    from pylops_mpi import DistributedArray, MPIVStack, Partition, cgls

    A, b = SYSTEMS["tomography"](nonzeros)
    mine = np.array_split(np.arange(len(b)), comm.size)[comm.rank]
    Op, data, answers = MPIVStack([MatrixMult(A[mine])]), DistributedArray.to_dist(b), {}

    def theirs(passes):
        start = DistributedArray.to_dist(np.zeros(A.shape[1]), partition=Partition.BROADCAST)
        x, *_, history = cgls(Op, data, start, niter=passes, tol=0.0)
        answers["pylops_mpi.cgls"] = x.local_array, f"{passes} (CGLS)"
        return history

    def ours(s):
        result = mpi.rbkvs(Op, data, s=s, rtol=RTOL, rng=0)
        answers[f"mpi.rbkvs, s={s}"] = result.x, passes_and_scheme(result)

    def clock():
        comm.Barrier()
        return time.perf_counter()

    history = theirs(with_lsqr(A, b, RTOL)[1] + 50)
    needed = int(np.argmax(history <= RTOL * np.linalg.norm(b)))
    solves = partial(theirs, needed), partial(ours, None), partial(ours, 2)
    seconds, rows = harness.best_times(*solves, rounds=rounds, clock=clock), []
    for (who, (x, passes)), took in zip(answers.items(), seconds, strict=True):
        check_solved(who, A, x, b, RTOL)
        row = {"Solver": who, "Nonzeros": A.nnz, "Passes": passes}
        rows.append(row | {"Seconds": took, "Speed-up": seconds[0] / took})
    if comm.rank == 0:
        print(json.dumps(rows))


def launch_race(quick):
    mpiexec = shutil.which("mpiexec.hydra", path=Path(sys.executable).parent)
    if not (mpiexec and find_spec("pylops_mpi")):
        print("The race is left out: it needs the mpich and pylops-mpi packages.\n")
        return []
    command = [mpiexec, "-launcher", "fork", "-hosts", "127.0.0.1", "-n", "2"]
    command += [sys.executable, __file__, "--as-rank", *(quick * ["--quick"])]
    # Waiting ranks give up their cores, or a busy machine would punish the peer's many exchanges.
    settings = {"MPIEXEC_TIMEOUT": str(TIMEOUT), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    run = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    return printed(json.loads(run.stdout))


def passes_in_parts(A, b, parts):
    """The sweeps of this many ranks with consecutive rows, taken in turn in one process."""
    problem = Setup(read_matrix(A, copy=False), 2, 0.0, "volume", 0, 1, horizon=1)
    rows = AddedSweep(Split([problem.A], parts, Team()), 2, "volume", 0)
    scheme = ByRows(rows, "added sweeps", costs.sweep_pass(problem.A, 2))
    problem.schemes.row_sweeps = lambda: scheme
    options = check_options(None, 1.0, RTOL, 0.0, None)
    result = Session(problem, b, None, options, None).run(None, False)
    check_solved(f"{parts} parts", A, result.x, b, RTOL)
    return result.iterations


def simulate(nonzeros, counts):
    for name, build in SYSTEMS.items():
        A, b = build(nonzeros[name])
        passes = {str(parts): passes_in_parts(A, b, parts) for parts in counts}
        yield {"System": name, "Rows": len(b), **passes, "CGLS": with_lsqr(A, b, RTOL)[1]}


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_rank:
        race(*((30_000, 2) if options.quick else (5_100_000, 3)))
        return
    rows = launch_race(options.quick)
    nonzeros = {"random": 300_000, "flow": 200_000, "tomography": 2_000_000}
    counts = [2**k for k in range(9)]
    if options.quick:
        nonzeros, counts = dict.fromkeys(SYSTEMS, 10_000), [1, 4]
    harness.write_json(options.json, {"race": rows, "parts": printed(simulate(nonzeros, counts))})


if __name__ == "__main__":
    main()

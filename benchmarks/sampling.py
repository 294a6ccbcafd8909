"""What volume sampling buys over the other rules for drawing blocks, in both modes.

    python benchmarks/sampling.py [NAME ...] [-s 2] [--quick] [--json PATH] [--publish DOCS]

A ratio is the other rule's passes or time over those of volume sampling, set-up included, so
above 1 volume sampling wins. A wrong answer ends the run with a non-zero status.
"""

from statistics import fmean

import _harness as harness
import numpy as np
from _harness import figure
from scipy import sparse

from rbkvs_sparse import gallery, rbkvs

RULES = ["volume", "partition", "norm", "cyclic"]
MODES = {"The paper's, `beta=0`": 0.0, "Sweeps in LSQR": None}
RTOL, SEEDS = 1e-6, 3
# A run is stopped once it has read this many entries. The paper's method would go on for minutes.
MOST_ENTRIES = 5e7
# Larger matrices would only reach that cap, and are left out unless they are named.
MOST_NONZEROS = 50_000


def near_twins(m, n):
    """Tight bundles of rows: a pair from one bundle spans almost nothing."""
    rng = np.random.default_rng(0)
    bundles = rng.standard_normal((2, n)).repeat(m // 2, axis=0)
    return bundles + 0.1 * rng.standard_normal((m, n))


def generated(quick):
    if quick:
        return {"Type I": sparse.csr_array(gallery.type_one(60, 10, 10, 90.0, rng=0))}
    return {
        "Type I, σ₁/σ₂ = 9": gallery.type_one(500, 100, 100, 90.0, rng=0),
        "Type II, κ = 20": gallery.type_two(500, 100, 100, 20.0, rng=0),
        "Two bundles of rows": near_twins(400, 20),
        "Tomography": gallery.tomography(12, 36),
        "Poisson": gallery.poisson(12),
    }


def problems(options):
    """A name, a matrix, and whether it is generated."""
    if not options.names:
        yield from ((name, A, True) for name, A in generated(options.quick).items())
    for name, A, _ in harness.matrices(options):
        if options.names or A.nnz <= MOST_NONZEROS:
            yield name, A, False


def measure(name, A, s, beta, rule, verdicts):
    """Means over the seeds. The first run that stops short stands for them all."""
    b, cap = harness.consistent(A), max(1, int(MOST_ENTRIES / A.size))
    runs = []
    for seed in range(SEEDS):

        def solve(seed=seed):
            return rbkvs(A, b, s=s, beta=beta, rtol=RTOL, maxiter=cap, sampling=rule, rng=seed)

        seconds, result = harness.timed(solve, patience=0.003)
        if result.info > 0:
            return {"passes": result.iterations, "seconds": seconds, "reason": result.reason}
        right = result.info == 0 and harness.relative_residual(A, result.x, b) <= 1.01 * RTOL
        verdicts.check(right, f"{name}, beta={beta}, sampling={rule}")
        runs.append((result.iterations, seconds))
    passes, seconds = map(fmean, zip(*runs, strict=True))
    return {"passes": passes, "seconds": seconds, "reason": result.reason}


def finished(run):
    return run["reason"] == "converged"


def cell(run):
    return f"{'' if finished(run) else '>'}{run['passes']:,.0f}"


def summary_row(rows, mode, rule):
    pairs = [(row["runs"][rule], row["runs"]["volume"]) for row in rows if row["mode"] == mode]
    both = [pair for pair in pairs if all(map(finished, pair))]
    passes = [other["passes"] / volume["passes"] for other, volume in both]
    return [
        *(mode, f"`{rule}`", harness.mean_ratio(passes)),
        f"{figure(min(passes))} to {figure(max(passes))}" if passes else "–",
        harness.mean_ratio(other["seconds"] / volume["seconds"] for other, volume in both),
        sum(finished(volume) and not finished(other) for other, volume in pairs),
        sum(finished(other) and not finished(volume) for other, volume in pairs),
    ]


def main():
    parser = harness.parser(__doc__, names=True)
    parser.add_argument("-s", type=int, default=2, help="rows in a block")
    options = parser.parse_args()

    verdicts, rows = harness.Verdicts(), []
    for name, A, is_generated in problems(options):
        for mode, beta in MODES.items():
            runs = {rule: measure(name, A, options.s, beta, rule, verdicts) for rule in RULES}
            rows.append({"name": name, "generated": is_generated, "mode": mode, "runs": runs})
            cells = (f"{rule} {cell(run):9}" for rule, run in runs.items())
            print(f"{name:22}beta={beta!s:5}", *cells, flush=True)

    header = ["Mode", "Other rule", "Passes (matrices)", "Range", "Time"]
    header += ["Only volume finished", "Only the other"]
    summary = [summary_row(rows, mode, rule) for mode in MODES for rule in RULES[1:]]
    counts = [
        [mode, row["name"], *map(cell, row["runs"].values())]
        for mode in MODES
        for row in rows
        if row["mode"] == mode and (row["generated"] or options.names)
    ]
    tables = {
        "sampling": harness.table(header, summary),
        "sampling-passes": harness.table(["Mode", "Matrix", *(f"`{r}`" for r in RULES)], counts),
    }
    harness.report(options, {"s": options.s, "matrices": rows}, tables, verdicts)


if __name__ == "__main__":
    main()

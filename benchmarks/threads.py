"""Time to solution on several threads against one, set-up included.

The times are on the wall clock, so the cores must be idle. The ceiling is the speed-up of as many
separate solves, run side by side: what the machine gives when nothing needs to be combined.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import _harness as harness
import numpy as np
from _large import SYSTEMS, check_solved, passes_and_scheme, printed

from rbkvs_sparse import rbkvs

RTOL = 1e-5


def compare(name, A, b, s, workers, rounds):
    counts, results = (1, workers), {}

    def solve(count):
        results[count] = rbkvs(A, b, s=s, rtol=RTOL, rng=0, workers=count)

    def separately():
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(lambda own: rbkvs(own, b, s=s, rtol=RTOL, rng=0), copies))

    copies = [A.copy() for _ in range(workers)]
    solves = (partial(solve, count) for count in counts)
    *seconds, apart = harness.best_times(
        *solves, separately, rounds=rounds, clock=time.perf_counter
    )
    row = {"System": name, "Nonzeros": A.nnz, "s": str(s)}
    for count, took in zip(counts, seconds, strict=True):
        check_solved(f"workers={count} on {name}", A, results[count].x, b, RTOL)
        row[f"Passes on {count}"] = passes_and_scheme(results[count])
        row[f"Seconds on {count}"] = took
    return row | {"Speed-up": seconds[0] / seconds[1], "Ceiling": workers * seconds[0] / apart}


def comparisons(large, small, workers, rounds):
    for name, build in SYSTEMS.items():
        A, b = build(large)
        for s in None, 2:
            yield compare(name, A, b, s, workers, rounds)
    A, _ = SYSTEMS["random"](large // 5)
    B = A @ np.random.default_rng(1).standard_normal((A.shape[1], 8 * workers))
    yield compare(f"random, {8 * workers} right-hand sides", A, B, None, workers, rounds)
    for nonzeros in small:
        for name, build in SYSTEMS.items():
            yield compare(name, *build(nonzeros), None, workers, 2 * rounds)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--workers", type=int, default=2, help="threads to compare with one")
    options = parser.parse_args()
    if options.workers < 2:
        parser.error("--workers must be at least 2")
    large, small, rounds = (500_000, [], 2) if options.quick else (5_100_000, [700_000, 50_000], 5)
    rows = printed(comparisons(large, small, options.workers, rounds))
    harness.write_json(options.json, {"threads": rows})


if __name__ == "__main__":
    main()

"""The smoother beside PyAMG's: the time of a sweep, and the V-cycles that a solve takes.

    python benchmarks/smoother.py [--quick] [--json PATH] [--publish DOCS]

A wrong answer ends it with a non-zero status.
"""

from functools import partial

import _harness as harness
import numpy as np
import pyamg
from pyamg.relaxation.relaxation import gauss_seidel_ne

from rbkvs_sparse import factorize, gallery
from rbkvs_sparse.integrations.pyamg import install_smoother

TOLERANCE = 1e-8


def least_seconds(runs, rounds):
    """`best_times` for named runs."""
    return dict(zip(runs, harness.best_times(*runs.values(), rounds=rounds), strict=True))


def sweep_times(name, A, rounds):
    """One forward sweep. Unless it is given ``Dinv``, PyAMG finds the row norms in each call."""
    expected = np.random.default_rng(0).standard_normal(A.shape[0])
    b, inverse_norms = A @ expected, 1 / (A * A).sum(axis=1)
    smoothers = {
        "F.smooth": factorize(A, 2, rng=0).smooth,
        "gauss_seidel_ne, Dinv given": partial(gauss_seidel_ne, A, Dinv=inverse_norms),
        "gauss_seidel_ne": partial(gauss_seidel_ne, A),
    }
    iterates = {who: np.zeros_like(b) for who in smoothers}
    runs = {who: partial(smooth, iterates[who], b) for who, smooth in smoothers.items()}
    # Finding the norms sweeps the cache clean, which would count against whoever ran next.
    seconds = least_seconds({"gauss_seidel_ne": runs.pop("gauss_seidel_ne")}, rounds)
    seconds |= least_seconds(runs, rounds)
    for who, x in iterates.items():
        smooths = np.linalg.norm(x - expected) < 0.6 * np.linalg.norm(expected)
        harness.check(smooths, f"{who} does not smooth {name}")
        row = {"Matrix": name, "Rows": len(b), "Smoother": f"`{who}`", "ms": 1e3 * seconds[who]}
        yield row | {"Time over ours": seconds[who] / seconds["F.smooth"]}


def cycle_counts(name, build, rounds):
    """V-cycles alone and inside CG. PyAMG's smoothers do a symmetric sweep, so ours do two."""
    kaczmarz = ("gauss_seidel_ne", {"sweep": "symmetric"})
    hierarchies = {
        "Gauss-Seidel": build(),
        "gauss_seidel_ne": build(presmoother=kaczmarz, postsmoother=kaczmarz),
        "install_smoother": build(),
        "install_smoother, symmetric": build(),
    }
    install_smoother(hierarchies["install_smoother"], sweeps=2, rng=0)
    install_smoother(hierarchies["install_smoother, symmetric"], sweeps=2, rng=0, symmetric=True)
    A = hierarchies["Gauss-Seidel"].levels[0].A
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])

    def solve(who, accel):
        residuals = []
        x = hierarchies[who].solve(b, tol=TOLERANCE, maxiter=500, accel=accel, residuals=residuals)
        solves = harness.relative_residual(A, x, b) <= 1.01 * TOLERANCE
        harness.check(solves, f"{who} does not solve {name}")
        return len(residuals) - 1

    cases = [(who, None) for who in hierarchies]
    cases += [("Gauss-Seidel", "cg"), ("install_smoother, symmetric", "cg")]
    seconds = least_seconds({case: partial(solve, *case) for case in cases}, rounds)
    for who, accel in cases:
        cycles, ratio = solve(who, accel), seconds[who, accel] / seconds["Gauss-Seidel", accel]
        row = {"Matrix": name, "Smoother": who, "Inside": accel, "Cycles": cycles}
        yield row | {"Time over Gauss-Seidel's": ratio}


def main():
    arguments = harness.parser(__doc__).parse_args()
    side, cube, rounds = (40, 12, 4) if arguments.quick else (500, 63, 30)
    np.random.seed(0)  # noqa: NPY002  PyAMG estimates spectral radii with the global generator.

    grids = {
        "Poisson 2-D": gallery.poisson(side),
        "Poisson 3-D": pyamg.gallery.poisson(3 * (cube,)),
    }
    sweeps = [row for name, A in grids.items() for row in sweep_times(name, A.tocsr(), rounds)]
    elasticity = pyamg.gallery.linear_elasticity((side // 5, side // 5))
    builders = {
        "Poisson 2-D": partial(pyamg.ruge_stuben_solver, grids["Poisson 2-D"]),
        "elasticity": partial(pyamg.smoothed_aggregation_solver, *elasticity),
    }
    cycles = [row for name, build in builders.items() for row in cycle_counts(name, build, 2)]
    tables = {"smoother": harness.record_table(sweeps), "cycles": harness.record_table(cycles)}
    harness.report(arguments, {"sweeps": sweeps, "cycles": cycles}, tables)


if __name__ == "__main__":
    main()

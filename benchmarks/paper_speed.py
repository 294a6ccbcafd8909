"""Speed and memory of the paper's method, beside PyAMG, kaczmarz-algorithms and DPPy.

    python benchmarks/paper_speed.py [MEASUREMENT ...] [--quick] [--json PATH] [--publish DOCS]

A wrong answer, or a step count more than 15% from the paper's, ends it with a non-zero status.
A missed speed target is marked, except with --quick. A peer that is missing is skipped.
"""

import contextlib
import importlib.util

import _harness as harness
import numpy as np
from _harness import best_times, check
from _paper import published
from _paper.trials import Problem, run_trials
from scipy import sparse

from rbkvs_sparse import datasets, factorize, gallery, theory

FIRST_SOLVE = """
import numpy as np
from rbkvs_sparse import gallery, rbkvs
A = gallery.poisson(6)
x, info = rbkvs(A, A @ np.ones(36), s=2, beta=0.3, rtol=1e-8, rng=0)
assert info == 0 and np.allclose(x, 1)
"""


def figure(what, value, unit, *, most=None, least=None):
    row = {"what": what, "value": value, "unit": unit}
    if most is not None or least is not None:
        row["target"] = f"at most {most}" if least is None else f"at least {least}"
        row["met"] = bool(value <= most if least is None else value >= least)
    return row


def check_progress(x, expected, who):
    check(np.linalg.norm(x - expected) < 0.9 * np.linalg.norm(expected), f"{who} made no progress")


def one_pass(quick):
    """A pass with s=2 and beta=0.3, sampling included, against a sweep of gauss_seidel_ne."""
    from pyamg.relaxation.relaxation import gauss_seidel_ne

    A, passes = gallery.poisson(30 if quick else 100), 50
    expected = np.random.default_rng(0).standard_normal(A.shape[1])
    b, F = A @ expected, factorize(A, 2, rng=0)
    inverse_norms = 1 / (A * A).sum(axis=1)  # Or PyAMG would find them anew in each call.

    def ours():
        result = F.solve(b, beta=0.3, rtol=0, maxiter=passes, rng=0)
        check(result.iterations == passes, "the solve ended early")
        return result.x

    def theirs():
        gauss_seidel_ne(A, x := np.zeros(len(b)), b, iterations=passes, Dinv=inverse_norms)
        return x

    check_progress(ours(), expected, "rbkvs")
    check_progress(theirs(), expected, "PyAMG")
    own, peer = best_times(ours, theirs, rounds=3 if quick else 30)
    yield figure("Poisson: a pass", 1e6 * own / passes, "µs")
    yield figure("Poisson: a pass against PyAMG's sweep", own / peer, "×", most=5)


def per_row(quick):
    """Time for each row used, against the same rule (RK) in kaczmarz-algorithms."""
    import kaczmarz

    name = "Poisson" if quick else "well1033"
    A = gallery.poisson(10) if quick else datasets.load(name)[0]
    expected = np.random.default_rng(0).standard_normal(A.shape[1])
    b, rows, passes = A @ expected, 200 if quick else 3000, 500
    for storage, given in [("sparse", sparse.csr_matrix(A)), ("dense", A.toarray())]:

        def theirs(given=given):
            x = kaczmarz.SVRandom.solve(given, b, tol=None, maxiter=rows)
            check_progress(x, expected, "kaczmarz-algorithms")

        (peer,) = best_times(theirs, rounds=1 if quick else 3)
        yield figure(f"{name}: a row in kaczmarz-algorithms, {storage}", 1e9 * peer / rows, "ns")
        if storage == "sparse":
            reference = peer / rows
    for s, beta in [(1, 0.0), (2, 0.5)]:

        def ours(s=s, beta=beta):
            result = factorize(A, s, rng=0).solve(b, beta=beta, rtol=0, maxiter=passes, rng=0)
            check(result.iterations == passes, "the solve ended early")
            check_progress(result.x, expected, "rbkvs")

        own = best_times(ours, rounds=2 if quick else 10)[0] / (passes * len(b))
        yield figure(f"{name}: a row with s={s}, beta={beta}", 1e9 * own, "ns")
        yield figure(f"{name}: speed-up with s={s}, sparse", reference / own, "×", least=1000)


def set_up(quick):
    """From a SciPy matrix with a full column, whose A Aᵀ is dense, to the first block drawn."""
    m, rng = 20_000 if quick else 1_000_000, np.random.default_rng(0)
    band = m // 9
    indices = np.zeros((m, 10), np.int32)
    indices[:, 1:] = 1 + band * np.arange(9) + rng.integers(band, size=(m, 9))
    indptr = np.arange(0, 10 * m + 1, 10, dtype=np.int32)
    A = sparse.csr_array((rng.standard_normal(10 * m), indices.ravel(), indptr), (m, m))
    x = rng.standard_normal(m)

    def ours():
        F = factorize(A, 2, rng=0)
        i, j = F.sample(1, rng=0)[0]
        check(i != j and "approximate" not in repr(F), "the sampler is not exact")

    own, product = best_times(ours, lambda: A @ x, rounds=5)
    peak, size = harness.peak_bytes(ours), harness.matrix_bytes(A)
    yield figure(f"Set-up, {A.nnz:.0e} nonzeros: time", own / product, "products", most=20)
    yield figure(f"Set-up, {A.nnz:.0e} nonzeros: peak memory", peak / size, "matrices", most=2)


def sampling(quick):
    """Exact volume sampling against DPPy's k-DPP sampler, each after its set-up."""
    from dppy.finite_dpps import FiniteDPP

    m, n = (60, 10) if quick else (500, 100)
    matrices = {
        "Type I": gallery.type_one(m, n, n, 90.0, rng=0),
        "Type II": gallery.type_two(m, n, n, 20.0, rng=0),
    }
    for name, A in matrices.items():
        for s in [2] if quick else [2, 8]:
            with contextlib.redirect_stdout(None):  # Its set-up prints.
                dpp = FiniteDPP("likelihood", L_gram_factor=A.T)
            F, state = factorize(A, s, rng=0), np.random.RandomState(0)
            ours, theirs = 20_000, 100 if quick else 1000
            draws = {"rbkvs": F.sample(ours, rng=0)}

            def peer(dpp=dpp, s=s, state=state, size=theirs):
                return [dpp.sample_exact_k_dpp(s, random_state=state) for _ in range(size)]

            draws["DPPy"] = np.array(peer())
            chances = theory.expected_projection(A.T, s).diagonal()
            for who, blocks in draws.items():
                _check_frequencies(blocks, chances, who)
            own, other = best_times(lambda F=F, size=ours: F.sample(size, rng=0), peer, rounds=3)
            own, other = own / ours, other / theirs
            yield figure(f"{name}, s={s}: a draw", 1e9 * own, "ns")
            yield figure(f"{name}, s={s}: speed-up on DPPy", other / own, "×")


def _check_frequencies(blocks, chances, who):
    """Pearson's statistic for how often each row is drawn has a mean of about one for each row."""
    expected = len(blocks) * chances
    counts = np.bincount(blocks.ravel(), minlength=len(chances))
    statistic = np.mean((counts - expected) ** 2 / expected)
    check(statistic < 1 + 6 * np.sqrt(2 / len(chances)), f"{who} does not draw by volume")


def start_up(quick):
    """A whole process that imports and solves: with an empty Numba cache, and then again."""
    first, later = harness.process_seconds(FIRST_SOLVE)
    yield figure("The first process ever", first, "s", most=15)
    yield figure("A later process", later, "s", most=1.5)


def steps(quick):
    """Mean steps of mRBKVS over ten trials, against the paper's table."""
    for name, (beta, paper) in published.SUITESPARSE.items():
        problem, printed = Problem(datasets.load(name)[0]), paper["mRBKVS"]
        trials = run_trials(problem, "mRBKVS", 10, beta=beta, cap=3 * printed)
        yield figure(f"{name}: steps against the paper's", trials.steps / printed, "×")
        check(trials.outcome == "reached", f"a run on {name} was {trials.outcome}")
        check(abs(trials.steps / printed - 1) <= 0.15, f"{name} is over 15% from the paper's steps")


# name -> (the measurement, the peer that it imports, whether --quick includes it)
MEASUREMENTS = {
    "pass": (one_pass, "pyamg", True),
    "row": (per_row, "kaczmarz", True),
    "set-up": (set_up, None, True),
    "sampling": (sampling, "dppy", True),
    "start-up": (start_up, None, False),
    "steps": (steps, None, False),
}


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("measurements", nargs="*", help=f"any of {', '.join(MEASUREMENTS)}")
    args = parser.parse_args()
    everything = [name for name, entry in MEASUREMENTS.items() if entry[2] or not args.quick]

    results, lines = [], []
    for name in harness.chosen(parser, args.measurements, MEASUREMENTS, everything):
        measure, peer, _ = MEASUREMENTS[name]
        if peer and not importlib.util.find_spec(peer):
            print(f"{name}: skipped, as {peer} is not installed")
            continue
        for row in measure(args.quick):
            if args.quick:
                row = figure(row["what"], row["value"], row["unit"])
            verdict = (
                f"{row['target']}: {'met' if row['met'] else 'MISSED'}" if "met" in row else ""
            )
            print(f"{row['what']:<52}{row['value']:>10.4g} {row['unit']:<9}{verdict}", flush=True)
            results.append(row)
            lines.append([row["what"], f"{row['value']:.3g} {row['unit']}", verdict])
    table = harness.table(["Measurement", "Value", "Target"], lines)
    harness.report(args, {"measurements": results}, {"paper-speed": table})


if __name__ == "__main__":
    main()

"""Every experiment of the paper, with its published figures beside ours.

    python benchmarks/paper_experiments.py [EXPERIMENT ...] [--trials 50] [--figures DIRECTORY]

By default a mean is over ten trials, or fewer where those would take very many steps. The paper
takes 50. The SuiteSparse matrices come from RBKVS_MATRIX_DIR, the cache or the collection.
"""

from pathlib import Path

import _harness as harness
from _paper import published
from _paper.trials import METHODS, Problem, run_trials

from rbkvs_sparse import datasets, gallery, theory

# Without --trials: this many trials, or as many as are expected to fit in this many steps.
TRIALS, STEP_BUDGET = 10, 3e7
# A run is stopped, and marked, after this many steps: the largest count in the paper.
CAP = 2e8
MOMENTA = [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6]
CONSENSUS_MOMENTUM = 0.5


def repeat(args, problem, method, expected_steps, beta=0.0):
    count = args.trials or max(1, min(TRIALS, int(STEP_BUDGET / expected_steps)))
    return run_trials(problem, method, count, beta=beta, cap=args.cap)


def cell(summary):
    mark = {"reached": "", "capped": ", capped", "diverged": ", diverged"}[summary["outcome"]]
    return f"{summary['steps']:.2e} ({summary['trials']}{mark})"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells):
    print_row(*cells)
    print_row(*["---"] * len(cells))


def acceleration(args, table):
    """RK against RBKVS on Type I matrices. PTT is the gain as a percentage of the predicted one."""
    names = "RK", "RBKVS", "Acc", "PTT"
    print_header("n", "rank", "σ₁/σ₂", *(word for name in names for word in (name, "paper")))
    rows = []
    for (n, rank, ratio), paper in list(table.items())[: 1 if args.quick else None]:
        problem = Problem(gallery.type_one(500, n, rank, 10.0 * ratio, rng=0))
        single, pair = (
            repeat(args, problem, method, theory.predicted_steps(problem.sigma, s)).summary()
            for method, s in [("RK", 1), ("RBKVS", 2)]
        )
        gain = single["steps"] / pair["steps"]
        share = 100 * gain / theory.gain(problem.sigma)
        ours = single, pair, gain, share
        rows.append(
            {"n": n, "rank": rank, "ratio": ratio, "paper": dict(zip(names, paper, strict=True))}
            | dict(zip(names, ours, strict=True))
        )
        print_row(
            *(n, rank, ratio, cell(single), f"{paper[0]:.2e}", cell(pair), f"{paper[1]:.2e}"),
            *(f"{value:.1f}" for value in (gain, paper[2], share, paper[3])),
        )
    return rows


def curve_of(trials, label):
    steps, rse = trials.mean_curve()
    return {"label": label, "x": steps, "rse": rse, **trials.summary()}


def momentum(args, matrices):
    """mRBKVS for each beta."""
    print_header("matrix", *(f"β = {beta}" for beta in MOMENTA))
    panels = []
    for title, A in matrices[: 1 if args.quick else None]:
        problem = Problem(A)
        expected = theory.predicted_steps(problem.sigma)
        curves = [
            curve_of(repeat(args, problem, "mRBKVS", 4 * expected, beta), f"β = {beta}")
            for beta in MOMENTA
        ]
        print_row(title, *map(cell, curves))
        panels.append({"title": title, "axis": "steps", "curves": curves})
    return panels


def momentum_type_one(args):
    matrices = [
        (
            f"500 × 100, rank {rank}, σ₁/σ₂ = {ratio}",
            gallery.type_one(500, 100, rank, 10.0 * ratio, rng=0),
        )
        for rank in (100, 90)
        for ratio in (3, 9, 27)
    ]
    return momentum(args, matrices)


def momentum_type_two(args):
    matrices = [
        (f"500 × 100, rank {rank}, κ = {kappa}", gallery.type_two(500, 100, rank, kappa, rng=0))
        for rank in (100, 90)
        for kappa in (5, 20, 80)
    ]
    return momentum(args, matrices)


def consensus(args):
    """All five methods on a line and a cycle, against steps and against time."""
    n, panels = 12 if args.quick else 100, []
    print_header("graph", *METHODS)
    for name, graph in [("line", gallery.line_graph), ("cycle", gallery.cycle_graph)]:
        problem, title = Problem(graph(n), consensus=True), f"{name} graph, n = {n}"
        expected = theory.predicted_steps(problem.sigma, 1)
        by_steps, by_time = [], []
        for method in METHODS:
            beta = CONSENSUS_MOMENTUM if method == "mRBKVS" else 0.0
            trials = repeat(args, problem, method, 2 * expected, beta)
            by_steps.append(curve := curve_of(trials, method))
            by_time.append(curve | {"x": [steps * trials.step_seconds for steps in curve["x"]]})
        print_row(title, *(f"{cell(curve)}, {curve['seconds']:.2f} s" for curve in by_steps))
        panels.append({"title": title, "axis": "steps", "curves": by_steps})
        panels.append({"title": title, "axis": "seconds", "curves": by_time})
    return panels


def suitesparse(args):
    """RK, RBK, GTRK and mRBKVS on the paper's six matrices."""
    print_header("matrix", "method", "steps", "paper", "ours / paper", "set-up (s)", "solve (s)")
    rows = []
    for name, (beta, paper) in published.SUITESPARSE.items():
        problem = Problem(datasets.load(name)[0])
        for method, steps in paper.items():
            expected = min(steps, paper["RK"])  # The paper's RBK on WorldCities is an outlier.
            trials = repeat(args, problem, method, expected, beta if method == "mRBKVS" else 0.0)
            row = {"matrix": name, "method": method, "paper": steps, **trials.summary()}
            rows.append(row)
            print_row(
                *(name, method, cell(row), f"{steps:.2e}", f"{row['steps'] / steps:.3g}"),
                *(f"{row[key]:.2g}" for key in ("setup_seconds", "seconds")),
            )
    return rows


EXPERIMENTS = {
    "full-rank": lambda args: acceleration(args, published.FULL_RANK),
    "rank-deficient": lambda args: acceleration(args, published.RANK_DEFICIENT),
    "momentum-type-1": momentum_type_one,
    "momentum-type-2": momentum_type_two,
    "consensus": consensus,
    "suitesparse": suitesparse,
}
FIGURE_COLUMNS = {"momentum-type-1": 3, "momentum-type-2": 3, "consensus": 2}


def main():
    parser = harness.parser(__doc__, publishes=False)
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--trials", type=int, help="trials in every mean")
    parser.add_argument("--cap", type=float, default=CAP, help="most steps in a run")
    parser.add_argument("--figures", type=Path, help="draw the figures in this directory")
    args = parser.parse_args()
    if args.cap < 1 or (args.trials is not None and args.trials < 1):
        parser.error("--trials and --cap must be at least 1")
    if args.quick:
        args.trials = args.trials or 1
    everything = [name for name in EXPERIMENTS if not (args.quick and name == "suitesparse")]

    results = {}
    for name in harness.chosen(parser, args.experiments, EXPERIMENTS, everything):
        print(f"\n{name}: mean steps (trials)\n")
        results[name] = EXPERIMENTS[name](args)
        harness.write_json(args.json, results)
        if args.figures and name in FIGURE_COLUMNS:
            from _paper.figures import draw

            draw(results[name], args.figures / f"paper-{name}.png", columns=FIGURE_COLUMNS[name])


if __name__ == "__main__":
    main()

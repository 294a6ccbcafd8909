"""What the command line prints. It keeps to ASCII, which every console shows."""

from .._result import Reason, Result
from .problem import Problem
from .runs import Run

_ROW = "{:<8}{:<15}{:>7}{:>10}{:>10}{:>11}{:>11}"
COLUMNS = "\n" + _ROW.format(
    "solver", "status", "passes", "residual", "gradient", "time", "/ rbkvs"
)


def heading(problem: Problem) -> str:
    A, b = problem.A, problem.b
    several = f", {b.shape[1]} columns" if b.ndim == 2 else ""
    return (
        f"A       {problem.matrix_source}\n"
        f"        {A.shape[0]} x {A.shape[1]}, {A.nnz} nonzeros, {A.dtype}\n"
        f"b       {problem.rhs_source}{several}"
    )


def outcome(result: Result) -> str:
    return f"method  {result.method}\nresult  {result.message}"


def row(run: Run, ours: Run) -> str:
    gradient = "-" if run.gradient is None else f"{run.gradient:.1e}"
    cells = run.iterations, f"{run.residual:.1e}", gradient, duration(run.timing.seconds)
    return _ROW.format(run.solver, run.status, *cells, _comparison(run, ours)).rstrip()


def footnote(ours: Run) -> str:
    return (
        "\nresidual = |r| / |b| and gradient = |A'r| / (|A| |r|), recomputed from each x.\n"
        "Times include set-up. They leave out compiling the kernels, or loading them\n"
        f"from the cache, which took {ours.timing.compiling:.1f} s."
    )


def _comparison(run: Run, ours: Run) -> str:
    """A peer's time over ours: a lower bound if it met its limit, and nothing if either failed."""
    if run is ours or not ours.solved or not (run.solved or run.status == Reason.MAXITER):
        return ""
    factor = run.timing.seconds / ours.timing.seconds
    decimals = 2 if factor < 1 else 1 if factor < 10 else 0
    return f"{'' if run.solved else '> '}{factor:.{decimals}f}x"


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.2f} ms"

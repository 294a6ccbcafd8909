"""The files that the command line writes: the solution, and a plot of the residual."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from scipy.io import mmwrite

from .._checks.extras import require
from .._kernels.compile import Array
from .._result import Result
from .problem import Problem, columns, ratio
from .report import duration
from .runs import Run

_WRITERS: dict[str, Callable[[IO[bytes], Array], Any]] = {
    ".npy": np.save,
    ".mtx": lambda file, x: mmwrite(file, columns(x), symmetry="general"),
    ".txt": np.savetxt,
    ".csv": lambda file, x: np.savetxt(file, x, delimiter=","),
}
_PICTURES = (".png", ".svg", ".pdf")


def check_destinations(settings: Namespace) -> None:
    """Refuse now what would otherwise fail after a long solve, or destroy its input."""
    inputs = [Path(name) for name in (settings.matrix, settings.rhs) if name]
    for path, suffixes in ((settings.output, _WRITERS), (settings.plot, _PICTURES)):
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{path}: the name must end in one of {', '.join(suffixes)}")
        if not path.parent.is_dir():
            raise ValueError(f"{path}: there is no directory {path.parent}")
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise ValueError(f"{path}: this is an input, and would be overwritten")
    if settings.plot:
        require("matplotlib", "plot")


def save(path: Path, x: Array) -> None:
    with path.open("wb") as file:
        _WRITERS[path.suffix.lower()](file, x)


def plot(path: Path, problem: Problem, result: Result, ours: Run, peers: list[Run]) -> None:
    """Our residual at each pass. SciPy keeps no history, so its solvers show where they ended."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    history = ratio(columns(result.residual_history), problem.scales()).max(axis=1)
    # A logarithmic axis has no place for an exact solve.
    floor = np.finfo(np.float64).eps / 10
    axes.plot(np.maximum(history, floor), marker="o", markevery=[-1], label=_label(ours))
    for run, marker in zip(peers, "s^", strict=False):
        label = f"{_label(run)} (last iterate)"
        axes.plot(run.iterations, max(run.residual, floor), marker, fillstyle="none", label=label)

    longest = max([len(history), *(run.iterations for run in peers)])
    if longest > 10 * len(history):
        axes.set_xscale("symlog", linthresh=10)
        axes.set_xlim(0, 1.5 * longest)
    else:
        axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(yscale="log", xlabel="passes over the matrix", ylabel="relative residual")
    axes.set_title(Path(problem.matrix_source).name, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=150)


def _label(run: Run) -> str:
    # Passes differ in cost, so their count alone would flatter a large block.
    return f"{run.solver}, {duration(run.timing.seconds)}"

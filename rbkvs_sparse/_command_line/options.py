"""The arguments of the command line."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from .._checks.arguments import SAMPLING_RULES


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m rbkvs_sparse",
        description="Solve A x = b in the least-squares sense, beside SciPy's lsqr and lsmr.",
        epilog="Exit status: 0 if solved, 1 if the solver stopped short, 2 for bad input.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "matrix",
        nargs="?",
        metavar="MATRIX",
        help="a .mtx, .mtx.gz, .tar.gz, .mat, .npz or .npy file, or the name of a SuiteSparse "
        "matrix, such as HB/well1033 (default: a generated problem)",
    )
    parser.add_argument(
        "rhs",
        nargs="?",
        metavar="RHS",
        help="a file in any of those formats, or a column of numbers (default: the matrix's own, "
        "or else A times a random vector)",
    )
    parser.add_argument("--version", action="version", version=f"rbkvs_sparse {__version__}")

    add = parser.add_argument_group("solver").add_argument
    add("--rtol", type=float, default=1e-5, help="relative tolerance (default: %(default)g)")
    add("--atol", type=float, default=0.0, help="absolute tolerance (default: 0)")
    add("--maxiter", type=float, metavar="N", help="limit on passes, and on SciPy's iterations")
    add("--damp", type=float, default=0.0, help="minimise |Ax - b|^2 + DAMP^2 |x - x0|^2")
    add("--x0", type=Path, metavar="FILE", help="the start vector (default: zero)")
    add("-s", type=int, help="rows in a block (default: the solver chooses)")
    add("--beta", type=float, help="run the paper's method with this momentum, in [0, 1)")
    add("--omega", type=float, default=1.0, help="the paper's step size, in (0, 2) (default: 1)")
    add("--sampling", choices=SAMPLING_RULES, default="volume", help="(default: %(default)s)")
    add("--seed", type=_seed, default=0, metavar="N", help="fixes every random choice (default: 0)")
    add("--workers", type=int, default=1, metavar="N", help="threads; -1 for all (default: 1)")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="save x as .npy, .mtx, .txt or .csv")
    add("--plot", type=Path, metavar="FILE", help="plot the residual as .png, .svg or .pdf")
    add("--show", action="store_true", help="show a progress bar")
    add("--no-compare", dest="compare", action="store_false", help="do not run SciPy's solvers")
    return parser.parse_intermixed_args(arguments)


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, 0 or more, not {text!r}")
    return int(text)

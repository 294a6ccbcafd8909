"""What ``show=True`` prints."""

from ..._checks.arguments import scaled_number
from ..._krylov.golub_kahan import GolubKahan
from .fields import Fields
from .request import Request
from .system import System

_EXPLANATIONS = (
    "The start is a solution.",
    "The residual is small enough for atol and btol.",
    "x is a least-squares solution within atol.",
    "The estimate of the condition number has passed conlim.",
    "The residual is as small as rounding allows.",
    "x is a least-squares solution as nearly as rounding allows.",
    "No further progress is possible.",
    "The limit on iterations was reached.",
)


def print_heading(request: Request, system: System) -> None:
    name, damp, atol, btol, conlim = request[:5]
    m, n = system.shape
    print(f"{name.upper()} (rbkvs_sparse): least squares with a {m} x {n} matrix")
    print(f"damp = {damp:.2e}   atol = {atol:.2e}   btol = {btol:.2e}   conlim = {conlim:.2e}")
    print("   itn     r2norm     arnorm      anorm      acond")


def next_line(itn: int) -> int:
    """The iterations 1, 2, ..., 10, 20, ..., 100, 200 and so on get a line."""
    step = 10 ** (len(str(itn)) - 1)
    return int(itn - itn % step + step)


def print_line(path: GolubKahan, system: System) -> None:
    A, b = system.A_exponent, system.b_exponent
    exponents = {"rnorm": b, "arnorm": A + b, "anorm": A, "acond": 0}
    values = (scaled_number(path.state[name], each) for name, each in exponents.items())
    print(f"{path.itn:6d}", *(f"{value:10.3e}" for value in values), flush=True)


def print_ending(out: Fields) -> None:
    print(f"istop = {out.istop}, itn = {out.itn}. {_EXPLANATIONS[out.istop]}")
    print(f"r1norm = {out.r1norm:.2e}   r2norm = {out.r2norm:.2e}   arnorm = {out.arnorm:.2e}")
    print(f"anorm  = {out.anorm:.2e}   acond  = {out.acond:.2e}   xnorm  = {out.xnorm:.2e}")

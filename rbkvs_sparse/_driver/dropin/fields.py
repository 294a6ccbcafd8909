"""The values that `lsqr` returns, for an ``x`` from SciPy's path or from the core."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks.arguments import scaled_number
from ..._kernels.compile import Array
from ..._kernels.vectors import EPS, norm
from ..._krylov.golub_kahan import LSQR, GolubKahan, Stop
from ..._linear.matrix import Matrix
from ..._result import Result
from .system import Measures, System

# From this many iterations the norms are recomputed, which costs as much as one more.
LONG_SOLVE = 32
# A recomputed norm may miss its rule by this many rounding errors...
SLACK = 16
# ...and holds "as nearly as rounding allows" within this many.
ROUNDINGS = 1000
# Below this share of the damped residual, the plain one cannot be had from it by subtraction.
CANCELLATION = 0.01
# An x that differs by more than this share from the iterate has overflowed or underflowed.
UNREPRESENTED = 1e-8


class Fields(NamedTuple):
    x: Array
    istop: int
    itn: int
    r1norm: float
    r2norm: float
    anorm: float
    acond: float
    arnorm: float
    xnorm: float


def from_path(system: System, path: GolubKahan) -> Fields:
    """The norms are the running estimates, unless rounding has had time to part them from the
    truth. An operator is trusted even then."""
    s, d, x = path.state, path.correction, system.solution(path.correction)
    istop, anorm, move = Stop(s["istop"]), float(s["anorm"]), norm(d)
    if not _represents(system, x, d):
        x, istop = system.solution(np.zeros_like(d)), Stop.BREAKDOWN
        measures = system.measure(x)
    elif isinstance(system.A, Matrix) and path.itn >= LONG_SOLVE:
        measures = system.measure(x)
        if istop in (Stop.RESIDUAL, Stop.GRADIENT):
            istop = _rule_met(system, path, x, measures, anorm, EPS) or Stop.BREAKDOWN
    else:
        both, damping = float(s["rnorm"]), system.damp * move
        residual = math.sqrt(max(both - damping, 0.0)) * math.sqrt(both + damping)
        if isinstance(path, LSQR) and residual < CANCELLATION * both and istop != Stop.BREAKDOWN:
            residual = scaled_number(norm(system.residual(x)), -system.b_exponent)
        measures = Measures(residual if damping else both, move, float(s["arnorm"]))
    return _in_callers_units(system, x, istop, path.itn, measures, anorm, float(s["acond"]))


def from_core(system: System, path: GolubKahan, result: Result) -> Fields:
    """Every field is worked out from the core's ``x``, and from what the path had learnt."""
    s, x, (A, exponent, _) = path.state, result.x, system.checked
    measures, itn = system.measure(x), path.itn + result.iterations
    anorm = scaled_number(A.frobenius, exponent - system.A_exponent)
    # Since ‖A d‖ is at most the first residual, ‖d‖ gives a lower bound on ‖A⁺‖.
    inverse = measures.move / system.first_norm
    if isinstance(path, LSQR):
        size = anorm = math.hypot(anorm, system.damp * math.sqrt(len(x)))
        inverse = max(inverse, s["inverse"])
    else:
        size = s["largest"]
    acond = float(max(s["acond"], size * inverse))
    failure = Stop.LIMIT if itn >= s["limit"] else Stop.BREAKDOWN
    istop = (
        _rule_met(system, path, x, measures, anorm, A.eps, result.reason == "least_squares")
        or failure
    )
    return _in_callers_units(system, x, istop, itn, measures, anorm, acond)


def _represents(system: System, x: Array, d: Array) -> bool:
    if not system.x_exponent:
        return norm(x) < math.inf
    if not np.isfinite(x).all():
        return False
    length = max(norm(d), scaled_number(norm(x), -system.x_exponent))
    return norm(system.correction(x) - d) <= UNREPRESENTED * length


def _rule_met(
    system: System,
    path: GolubKahan,
    x: Array,
    measures: Measures,
    anorm: float,
    eps: float,
    is_minimal: bool = False,
) -> Stop | None:
    """The first of SciPy's rules that recomputed norms meet.

    A huge ``x`` meets the rule on the residual whatever that is. So where the residual `is_minimal`
    and not small, the rule on the gradient comes first.
    """
    atol, btol = float(path.state["atol"]), float(path.state["btol"])
    residual, move, gradient = measures
    residual = math.hypot(residual, system.damp * move)
    length = scaled_number(norm(x), -system.x_exponent)
    bound = btol * system.bnorm + atol * anorm * (move if isinstance(path, LSQR) else length)
    if residual <= bound and not is_minimal:
        return Stop.RESIDUAL
    # These are the errors of computing the two norms, and of rounding x.
    size = math.hypot(anorm, system.damp)
    error = eps * (system.bnorm + system.first_norm + size * max(length, move))
    allowed = atol * anorm * residual
    if gradient <= allowed:
        return Stop.GRADIENT
    if residual <= ROUNDINGS * error and not is_minimal:
        return Stop.RESIDUAL_AT_ROUNDING
    if atol > ROUNDINGS * eps and gradient <= allowed + SLACK * size * error:
        return Stop.GRADIENT
    if residual <= bound:
        return Stop.RESIDUAL
    return Stop.GRADIENT_AT_ROUNDING if gradient <= allowed + ROUNDINGS * size * error else None


def _in_callers_units(
    system: System, x: Array, istop: Stop, itn: int, measures: Measures, anorm: float, acond: float
) -> Fields:
    (residual, move, gradient), A, b = measures, system.A_exponent, system.b_exponent
    r1norm = scaled_number(residual, b)
    r2norm = scaled_number(math.hypot(residual, system.damp * move), b)
    anorm, arnorm = scaled_number(anorm, A), scaled_number(gradient, A + b)
    return Fields(x, int(istop), itn, r1norm, r2norm, anorm, acond, arnorm, norm(x))

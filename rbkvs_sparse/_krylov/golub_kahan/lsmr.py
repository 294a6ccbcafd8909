"""LSMR: each iterate minimises ``‖Aᴴr‖`` over the Krylov space.

D. C.-L. Fong and M. A. Saunders, SIAM Journal on Scientific Computing 33 (2011), 2950-2971. The
letters are theirs.
"""

import math
from typing import Any

import numpy as np

from ..._kernels.compile import Array, inline, kernel, vector_kernel
from ..._kernels.lanes import get, put
from ..._kernels.rows import Rows
from .process import GolubKahan, couple, extend, rotation
from .rules import RUNNING, conclude, state_type

# SciPy counts 1 among the singular values in its estimate of the condition number, and callers
# have tuned `conlim` to that. Below this norm it would stop a solve for its units alone.
NEAR_ONE = 0.01


@vector_kernel
def _step(record: Array, weight: float, parts: Any) -> None:
    s, (z, v, d, h, h_bar, origin) = record[0], parts
    s.frobenius = math.hypot(s.frobenius, math.hypot(s.alpha, s.beta))
    if not extend(s, weight, z, v):
        return

    # Two rotations make the damped bidiagonal matrix triangular, as in LSQR.
    kept, lost, alpha_hat = rotation(s.alpha_bar, s.damp)
    cosine, sine, rho = rotation(alpha_hat, s.beta)
    theta, s.alpha_bar = sine * s.alpha, cosine * s.alpha
    s.settled = math.hypot(s.settled, lost * s.beta_ddot)
    beta_hat, s.beta_ddot = cosine * kept * s.beta_ddot, -sine * kept * s.beta_ddot
    # A third does the same for the transpose of that triangle.
    theta_bar, diagonal = s.sine_bar * rho, s.cosine_bar * rho
    s.cosine_bar, s.sine_bar, rho_bar = rotation(diagonal, theta)
    zeta, s.zeta_bar = s.cosine_bar * s.zeta_bar, -s.sine_bar * s.zeta_bar

    carry, stride = (theta_bar / s.rho_bar) * (rho / s.rho), zeta / rho / rho_bar
    momentum, unit = theta / rho, 1 / s.alpha if s.alpha else 0.0
    squares = 0.0
    for j in range(len(v)):
        direction, fresh = get(h, j) - carry * get(h_bar, j), unit * get(v, j)
        moved = get(d, j) + stride * direction
        put(v, j, fresh)
        put(d, j, moved)
        put(h_bar, j, direction)
        put(h, j, fresh - momentum * get(h, j))
        squares += moved * moved
    if len(origin):
        squares = 0.0
        for j in range(len(origin)):
            squares += (get(origin, j) + get(d, j)) ** 2

    s.rnorm = _residual_norm(s, beta_hat, theta_bar, rho_bar, zeta)
    s.acond = _condition(s, diagonal, rho_bar)
    s.arnorm, s.anorm, s.xnorm = abs(s.zeta_bar), s.frobenius, math.sqrt(squares)
    s.rho, s.rho_bar, s.zeta = rho, rho_bar, zeta
    conclude(s)


@inline
def _residual_norm(s: Any, beta_hat: float, theta_bar: float, rho_bar: float, zeta: float) -> float:
    """After a fourth rotation, only two entries of the projected residual still change."""
    cosine, sine, rho_tilde = rotation(s.rho_dot, theta_bar)
    s.tau_tilde = (s.zeta - s.theta_tilde * s.tau_tilde) / rho_tilde
    s.theta_tilde, s.rho_dot = sine * rho_bar, cosine * rho_bar
    s.beta_dot = cosine * beta_hat - sine * s.beta_dot
    tau_dot = (zeta - s.theta_tilde * s.tau_tilde) / s.rho_dot
    return math.hypot(s.settled, math.hypot(s.beta_dot - tau_dot, s.beta_ddot))


@inline
def _condition(s: Any, diagonal: float, rho_bar: float) -> float:
    """The spread of the second triangle's diagonal, whose last entry is not final yet."""
    largest, smallest = max(s.largest, diagonal), min(s.smallest, diagonal)
    s.largest, s.smallest = max(s.largest, rho_bar), min(s.smallest, rho_bar)
    return (max(largest, s.one) if largest >= NEAR_ONE * s.one else largest) / smallest


@kernel
def _run(
    rows: Rows, fuse: bool, u: Array, v: Array, z: Array, record: Array, parts: Any, until: int
) -> None:
    s = record[0]
    while s.istop == RUNNING and s.itn < until:
        s.beta = couple(rows, fuse, s.alpha / s.beta, u, v, z)
        _step(record, 1 / s.beta, parts)


class LSMR(GolubKahan):
    """Its ``anorm`` leaves out the damping, its ``xnorm`` is ``‖origin + d‖``, and its ``acond``
    is in the 2-norm. `one` is what the number 1 became when ``A`` was scaled."""

    STATE = state_type(
        *("alpha_bar", "rho", "rho_bar", "cosine_bar", "sine_bar", "zeta", "zeta_bar"),
        *("beta_dot", "beta_ddot", "rho_dot", "tau_tilde", "theta_tilde", "settled"),
        *("frobenius", "largest", "smallest", "one"),
    )
    _step, _run = staticmethod(_step), staticmethod(_run)

    def __init__(self, *problem: Any, origin: Array | None, one: float) -> None:
        super().__init__(*problem)
        s, v = self.state, self.vectors[0]
        s["alpha_bar"], s["zeta_bar"], s["beta_ddot"] = s["alpha"], s["arnorm"], s["rnorm"]
        s["rho"] = s["rho_bar"] = s["rho_dot"] = s["cosine_bar"] = s["acond"] = 1.0
        s["anorm"], s["smallest"], s["one"] = s["alpha"], math.inf, one
        origin = np.empty(0, v.dtype) if origin is None else origin.astype(v.dtype)
        self.vectors += [v.copy(), np.zeros_like(v), origin]

    def bound_norm(self, frobenius: float) -> None:
        self.state["ceiling"] = frobenius

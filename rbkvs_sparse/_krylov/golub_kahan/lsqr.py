"""LSQR: each iterate minimises ``‖r‖`` over the Krylov space.

C. C. Paige and M. A. Saunders, ACM Transactions on Mathematical Software 8 (1982), 43-71 and
195-209. The letters are theirs.
"""

import math
from typing import Any

import numpy as np

from ..._kernels.compile import Array, kernel, vector_kernel
from ..._kernels.lanes import get, put
from ..._kernels.rows import Rows
from .process import GolubKahan, couple, extend, rotation
from .rules import RUNNING, conclude, state_type


@vector_kernel
def _step(record: Array, weight: float, parts: Any) -> None:
    s, (z, v, d, w, variances) = record[0], parts
    s.frobenius = math.hypot(math.hypot(s.frobenius, s.damp), math.hypot(s.alpha, s.beta))
    if not extend(s, weight, z, v):
        return

    # One rotation removes the damping, and a second the subdiagonal.
    cosine, sine, rho_hat = rotation(s.rho_bar, s.damp)
    s.settled = math.hypot(s.settled, sine * s.phi_bar)
    phi_hat = cosine * s.phi_bar
    cosine, sine, rho = rotation(rho_hat, s.beta)
    theta, s.rho_bar = sine * s.alpha, -cosine * s.alpha
    phi, s.phi_bar = cosine * phi_hat, sine * phi_hat

    for j in range(len(variances)):
        put(variances, j, get(variances, j) + (get(w, j) / rho) ** 2)
    stride, momentum, unit = phi / rho, theta / rho, 1 / s.alpha if s.alpha else 0.0
    d_squares = w_squares = 0.0
    for j in range(len(v)):
        direction, fresh = get(w, j), unit * get(v, j)
        moved = get(d, j) + stride * direction
        put(v, j, fresh)
        put(d, j, moved)
        put(w, j, fresh - momentum * direction)
        d_squares += moved * moved
        w_squares += direction * direction

    s.inverse = math.hypot(s.inverse, math.sqrt(w_squares) / rho)
    s.rnorm, s.arnorm = math.hypot(s.phi_bar, s.settled), abs(theta * phi)
    s.anorm, s.acond, s.xnorm = s.frobenius, s.frobenius * s.inverse, math.sqrt(d_squares)
    conclude(s)


@kernel
def _run(
    rows: Rows, fuse: bool, u: Array, v: Array, z: Array, record: Array, parts: Any, until: int
) -> None:
    s = record[0]
    while s.istop == RUNNING and s.itn < until:
        s.beta = couple(rows, fuse, s.alpha / s.beta, u, v, z)
        _step(record, 1 / s.beta, parts)


class LSQR(GolubKahan):
    """Its ``anorm`` counts the damping, its ``xnorm`` is ``‖d‖``, and its ``acond`` estimates
    ``‖A‖_F·‖A⁺‖_F``."""

    # `settled` is the part of the residual in the damping rows that no later step changes.
    STATE = state_type("rho_bar", "phi_bar", "settled", "frobenius", "inverse")
    _step, _run = staticmethod(_step), staticmethod(_run)

    def __init__(self, *problem: Any, calc_var: bool) -> None:
        super().__init__(*problem)
        s, v = self.state, self.vectors[0]
        s["rho_bar"], s["phi_bar"] = s["alpha"], s["rnorm"]
        self.vectors += [v.copy(), np.zeros(len(v) if calc_var else 0, v.dtype)]

    @property
    def variances(self) -> Array:
        """With `calc_var`, the diagonal of ``(AᴴA + damp²I)⁻¹`` within the Krylov space."""
        squares = self.vectors[3]
        return squares.real + squares.imag

    def bound_norm(self, frobenius: float) -> None:
        damping = self.state["damp"] * math.sqrt(len(self.correction))
        self.state["ceiling"] = math.hypot(frobenius, damping)

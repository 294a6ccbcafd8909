"""The numbers that LSQR and LSMR carry, and the rules by which both stop.

The rules are S1 to S3 of Paige and Saunders (1982), each with the caller's tolerance and again
with that of the machine.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.compile import inline
from ..._kernels.vectors import EPS

ROUNDOFF = EPS / 2
RUNNING = -1


class Stop(IntEnum):
    """The values of ``istop``."""

    START = 0
    RESIDUAL = 1
    GRADIENT = 2
    CONDITION = 3
    RESIDUAL_AT_ROUNDING = 4
    GRADIENT_AT_ROUNDING = 5
    BREAKDOWN = 6
    LIMIT = 7


class Tolerances(NamedTuple):
    atol: float
    btol: float
    conlim: float
    limit: int


def state_type(*own: str) -> np.dtype:
    """A record of what both methods keep, and of a method's `own` numbers.

    `distance` is the least factor by which an iterate has missed the rules, and `ceiling` is a
    bound on ``‖A‖_F`` that its estimate is held to.
    """
    given = "damp", "bnorm", "atol", "btol", "conlim", "ceiling"
    estimates = "rnorm", "arnorm", "anorm", "acond", "xnorm", "distance"
    reals = [(name, float) for name in (*given, *estimates, "alpha", "beta", *own)]
    return np.dtype([*reals, ("limit", np.int64), ("itn", np.int64), ("istop", np.int64)])


@inline
def conclude(s: Any) -> None:
    """Count an iteration whose estimates are up to date, and set ``istop`` if a rule holds."""
    s.itn += 1
    s.anorm = min(s.anorm, s.ceiling)
    image = s.anorm * s.xnorm
    allowed, rounding = s.btol * s.bnorm + s.atol * image, ROUNDOFF * (s.bnorm + image)
    slope = s.arnorm / s.rnorm / s.anorm
    s.distance = min(s.distance, s.rnorm / max(allowed, rounding), slope / max(s.atol, ROUNDOFF))
    if s.rnorm <= allowed:
        s.istop = Stop.RESIDUAL.value
    elif slope <= s.atol:
        s.istop = Stop.GRADIENT.value
    elif s.acond >= s.conlim:
        s.istop = Stop.CONDITION.value
    elif s.rnorm <= rounding:
        s.istop = Stop.RESIDUAL_AT_ROUNDING.value
    elif slope <= ROUNDOFF:
        s.istop = Stop.GRADIENT_AT_ROUNDING.value
    elif not s.acond * ROUNDOFF < 1.0:
        s.istop = Stop.BREAKDOWN.value
    elif s.itn >= s.limit:
        s.istop = Stop.LIMIT.value

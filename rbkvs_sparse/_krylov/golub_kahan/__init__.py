"""LSQR and LSMR as published, with their running estimates and stopping rules.

These serve `lsqr` and `lsmr`, whose callers count on the very iterates that SciPy gives. So they
have no preconditioner and never restart.
"""

from .lsmr import LSMR
from .lsqr import LSQR
from .process import GolubKahan
from .rules import RUNNING, Stop, Tolerances

__all__ = ["LSMR", "LSQR", "RUNNING", "GolubKahan", "Stop", "Tolerances"]

"""An estimate of the misfit ``‖A(x - x*)‖`` from the steps that LSQR has taken.

The steps change ``A x`` in orthogonal directions, so the squared misfit of an iterate is the sum
of the squares of all later *drops* ``‖A dx‖``. For earlier iterates much of that sum is known, and
shows how many times its own first term it can be. The largest such factor, times the latest drop,
estimates what is still to come (Papež and Tichý, Numer. Algorithms 97, 2024).
"""

import math

import numpy as np

from .._kernels.compile import Array

# The factor is taken over the steps in which the squared misfit has fallen by this much.
WINDOW = 1e4
# The estimate is this many times what the factor gives, since the sums behind it are unfinished.
# Up to about the second figure of steps they have hardly begun, and the margin is wider.
SAFETY, EARLY_STEPS = 1.1, 8
# Fewer steps than this tell nothing.
FEWEST_STEPS = 3


def estimate_misfit(drops: Array) -> float:
    if len(drops) < FEWEST_STEPS or not drops[-1]:
        return math.inf
    squares = np.square(drops[::-1] / drops[-1])
    tails = np.cumsum(squares)
    window = slice(1, max(int(np.searchsorted(tails, WINDOW * tails[1])), 2))
    with np.errstate(all="ignore"):
        factor = np.max((tails[window] - squares[window]) / squares[window])
    # A single drop may be small by chance.
    latest = max(drops[-1], math.sqrt(drops[-1] * drops[-2]))
    return SAFETY * (1 + (EARLY_STEPS / len(drops)) ** 2) * latest * math.sqrt(max(factor, 0.25))

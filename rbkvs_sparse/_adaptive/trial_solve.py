"""The scheme with which every solve of a reused factorization opens.

Learning it from the caller's first solve would make each result depend on those before. So it
comes from a short solve with a fixed right-hand side, which ends when it reaches the whole block.
"""

import numpy as np

from .._kernels.splitmix import probe_vector
from .._krylov.preconditioners.base import Scheme
from .candidates import Schemes
from .policy import FIRST_REVIEW, Cheapest, Outlook
from .refinement import Accelerated
from .stopping import Judge, Rule

# More passes would see further ahead, and delay the first solve.
PASSES = 8 * FIRST_REVIEW
TOLERANCE = 1e-8


def rehearse(schemes: Schemes, horizon: int) -> Scheme:
    A = schemes.system
    b = A.times(probe_vector(A.shape[1], A.dtype))
    sizes = A.data_norms(b)
    judge = Judge(A, b, sizes, Rule([TOLERANCE * sizes[0]], TOLERANCE))
    route = Cheapest(schemes, horizon, schemes.simultaneous)
    route.review_work /= horizon
    solve = Accelerated(route, judge, judge.at_zero(np.zeros(A.shape[1], A.dtype)), PASSES)
    scheme = schemes.simultaneous
    while solve.reason is None and not scheme.is_whole:
        solve.advance(FIRST_REVIEW)
        scheme = solve.scheme or scheme
    solve.release()
    return route.review(scheme, Outlook(solve.passes, 0.0, 0.0, A.least_norm)) or scheme

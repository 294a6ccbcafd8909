"""The preconditioner with which the solves of a `Factorization` open.

Learning it from the caller's first solve would make each result depend on those before. So it
comes from a short solve with a fixed right-hand side, which ends as soon as a factor is chosen.
"""

import math

from .._kernels.splitmix import probe_vector
from .._krylov.preconditioners.base import Candidate
from .._krylov.preconditioners.workspace import Workspace
from .least_norm import LeastNorm
from .policy import FIRST_REVIEW, Cheapest, Experience
from .refinement import Refinement
from .round import Outlook
from .stopping import StoppingTest, Tolerances

# More passes would see further ahead, and delay the first solve.
PASSES = 8 * FIRST_REVIEW
TOLERANCE = 1e-8


def find_opening(workspace: Workspace, least_norm: bool, solves: float) -> Candidate:
    A, policy = workspace.A, Cheapest(workspace, least_norm, Experience(solves))
    policy.review_work /= solves
    if policy.opening() and policy.current.is_direct:
        return policy.current
    b = A.times(probe_vector(A.shape[1], A.dtype))
    sizes = A.data_norms(b)
    test = StoppingTest(A, b, sizes, None, Tolerances([TOLERANCE * sizes[0]], [-1.0], TOLERANCE))
    solve = Refinement(policy, test, LeastNorm(workspace, test, 0.0), PASSES)
    while solve.reason is None and not policy.current.is_direct:
        solve.advance(FIRST_REVIEW)
    solve.release()
    if not policy.current.is_direct:
        policy.review(Outlook(solve.passes, 0.0, 0.0, 0.0, A.least_norm), math.inf)
    return policy.current

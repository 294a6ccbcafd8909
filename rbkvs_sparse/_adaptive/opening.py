"""The preconditioner with which the solves of a `Factorization` open.

Learning it from the caller's first solve would make each result depend on those before. So it
comes from a short solve with a fixed right-hand side.
"""

from functools import partial

import numpy as np

from .._kernels.splitmix import probe_vector
from .._krylov.preconditioners.base import Candidate, Form
from .._krylov.problem import Problem
from .choose import Chooser, Experience
from .goal import Tolerances, new_goal
from .minimise import minimise
from .null_space import null_space_for
from .solve import Solve

# More passes would see further ahead, and delay the first solve.
TRIAL_PASSES = 48


def find_opening(problem: Problem, least_norm: bool, solves: float) -> tuple[Candidate, bool]:
    """With it, whether the null space is too large to be removed from each answer."""
    chooser = _after_trial(problem, least_norm, Experience(solves))
    strays = least_norm and chooser.current.form is Form.RIGHT and not problem.seems_unique
    # Nothing that stays in the row space suits uneven columns.
    if not strays or problem.A.columns.are_uneven or null_space_for(chooser, 0.0).basis:
        return chooser.current, False
    experience = Experience(solves, has_large_null_space=True)
    return _after_trial(problem, least_norm, experience).current, True


def _after_trial(problem: Problem, least_norm: bool, experience: Experience) -> Chooser:
    A, chooser = problem.A, Chooser(problem, "auto", least_norm, experience)
    # A factor needs no trial, unless it may stall on what it takes for the noise of the entries.
    if chooser.choose(TRIAL_PASSES) and (A.is_rounded or not chooser.current.is_direct):
        b = A.times(probe_vector(A.shape[1], A.dtype))
        tolerance = np.float64(1e-8 * A.data_norms(b)[0])
        goal = new_goal(A, b, None, Tolerances(tolerance, tolerance))
        limit = TRIAL_PASSES * (4 if A.is_rounded else 1)
        Solve(partial(minimise, goal, goal.start, chooser), goal.start, limit).advance(limit)
    return chooser

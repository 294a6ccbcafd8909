"""How many passes remain: before the first from the matrix, and later from the steps so far."""

import math
from typing import NamedTuple

from .._krylov.problem import Problem
from .._linear.locality import sampled_hardness
from .candidates import GRAPH

# If nothing says otherwise, LSQR on unit columns is expected to take this many passes.
PRIOR_PASSES = 25
# From a disk this many are, since a trial would take more reads than a whole solve by a factor.
STREAMED_PASSES = 75
# For a square matrix, a forecast of up to this many times the passes done is taken as it stands.
QUICK_END = 1.6
# That figure grows by this much with the logarithm of the ratio of the sides.
OBLONG_END = 2.4
# Beyond it, the forecast is multiplied by this power of the excess. All three are fitted to runs.
SLOWING = 0.65


class Outlook(NamedTuple):
    """What a look at a run has seen."""

    age: int
    """Its passes so far."""
    remaining: float
    """The passes that it needs at its present rate."""
    is_converging: bool
    """Whether the residual falls as it would in a consistent system."""
    norm: float
    """A lower bound on the 2-norm of the preconditioned matrix."""

    def likely(self, shape: tuple[int, int], done: int, before: "Outlook | None") -> float:
        """The passes that remain, if slow convergence goes on slowing.

        It does once the forecast is a few times the passes `done`, and soonest if the matrix is
        nearly square, since its singular values then reach toward zero. An end that has receded
        since the look `before` will recede again.
        """
        oblong = min(abs(math.log(shape[0] / shape[1])), 2.0)
        slowing = max(self.remaining / ((QUICK_END + OBLONG_END * oblong) * done), 1.0)
        if before:
            slowing *= max(1.0, (self.age + self.remaining) / (before.age + before.remaining))
        return self.remaining * slowing**SLOWING


def foreseen_passes(problem: Problem, gain: float, budget: float) -> float:
    """Those of LSQR on unit columns, as far as a sample of the rows can tell.

    The graph is asked too, within the `budget`, if that sample or the `gain` from scaling hints at
    a hard problem.
    """
    A, damp = problem.transform.undamped, problem.damp
    if A.is_streamed:
        return STREAMED_PASSES
    if A.is_dense or not (A.has_entries and A.nnz):
        return PRIOR_PASSES
    by_rows, unevenness = sampled_hardness(
        A, 0.0 if damp is None else float(damp @ damp) / len(damp)
    )
    is_hard = budget and (gain > 1 or by_rows > PRIOR_PASSES)
    by_graph = GRAPH.foresee(problem, budget) if is_hard else None
    # The columns' units may be what makes the rows uneven.
    return max(by_rows, by_graph or PRIOR_PASSES * max(unevenness / gain, 1.0))

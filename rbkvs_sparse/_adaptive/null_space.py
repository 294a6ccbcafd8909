"""Where to get the null space from, and how much effort it is worth."""

import math
from enum import Enum, auto

from .._krylov.null_search import PANEL_SOLVES, Effort, NullSpace, find_null_space
from .._krylov.preconditioners.base import Form, Preconditioner
from .._krylov.problem import Problem
from .._linear.null_basis import Orthonormal
from .candidates import SCALED
from .choose import Chooser, build
from .prices import OVERHEAD

# The share of a null vector that may lie in the row space. The caller's tolerance for the misfit
# may raise it to the root of this figure, and a factor goes as far as rounding allows.
ACCURACY = 1e-12
# No more panels of starts are tried than this.
MOST_PANELS = 8
# A start may take this many times the passes of the solve, or of a short one.
PATIENCE = 6


class _Basis(Enum):
    """What a problem keeps for the next one with the same pattern."""

    FOUND = auto()
    EARLIER = auto()


def null_space_for(chooser: Chooser, fit_rtol: float) -> NullSpace:
    """That of the problem without its damping, sought with what the chooser has been running."""
    problem, candidate, preconditioner = chooser.problem, chooser.current, chooser.preconditioner
    rows, columns = problem.row_space, problem.A.columns
    loosest = min(fit_rtol, math.sqrt(ACCURACY), columns.shortest / columns.longest)
    accuracy = max(loosest, 100 * ACCURACY)
    if preconditioner is None:
        return NullSpace()
    if candidate.is_direct or candidate.form is not Form.RIGHT:
        accuracy = 0.0
    if not (candidate.form is Form.RIGHT or (candidate.is_direct and problem.damp is None)):
        # Its own rounding is what is in doubt, and that comes from the units as a rule.
        candidate = SCALED

    def search() -> NullSpace:
        panels = int(min(_worthwhile_panels(chooser, preconditioner), MOST_PANELS))
        effort = Effort(
            accuracy, PATIENCE * (chooser.passes + 10), panels, problem.built.get(_Basis.EARLIER)
        )
        # Slight damping hardly changes a factor. Anything else is built again without it.
        if rows is not problem and candidate.is_direct:
            found = find_null_space(rows.A, preconditioner, effort, steps_only=True)
            if found.basis is not None:
                return found
        if (own := build(rows, candidate)) is None:
            return NullSpace()
        return find_null_space(rows.A, own, effort)

    def cheapest_first() -> NullSpace:
        if rows is problem and (columns := preconditioner.null_space()) is not None:
            return NullSpace(Orthonormal(columns))
        if not candidate.is_direct and (basis := problem.structural_null_space):
            return NullSpace(basis)
        if (found := search()).basis is None:
            return found._replace(basis=problem.structural_null_space)
        if isinstance(found.basis, Orthonormal) and found.basis.dimension and not accuracy:
            problem.built[_Basis.FOUND] = found.basis.columns
        return found

    if candidate.is_direct and not chooser.expects_search and problem.structural_null_space:
        return NullSpace(problem.structural_null_space)  # The policy has paid for the look.
    return problem.once((NullSpace, candidate, problem.A.shares, accuracy), cheapest_first)


def _worthwhile_panels(chooser: Chooser, preconditioner: Preconditioner) -> float:
    """How many panels of starts cost less than second solves in the row space would."""
    if not preconditioner.is_direct:
        return max(chooser.gain * chooser.solves / PANEL_SOLVES, 1)
    if chooser.problem.A.columns.are_uneven:  # No factor that stays in the row space suits them.
        return math.inf
    each_solve = 2 * preconditioner.cost + OVERHEAD / 2
    return (preconditioner.set_up + 2 * chooser.solves * each_solve) / (PANEL_SOLVES * each_solve)


def share_null_space(earlier: Problem, later: Problem) -> None:
    """Let the search for the null space of `later` first try that of `earlier`."""
    basis = earlier.built.get(_Basis.FOUND)
    if basis is not None and basis.dtype == later.A.dtype and basis.shape[0] == later.shape[1]:
        later.built[_Basis.EARLIER] = basis

"""Where to get the null space from, and how much effort it is worth."""

import math
from enum import Enum, auto

from .._krylov.null_search import PANEL_SOLVES, Effort, NullSpace, find_null_space
from .._krylov.preconditioners.base import Form, Preconditioner
from .._krylov.problem import Problem
from .._linear.null_basis import Orthonormal, substitution_cost
from .candidates import SCALED
from .choose import Chooser, build
from .prices import OVERHEAD

# The least share of a vector that is left in the wrong space. The caller's tolerance for the misfit
# may raise it, for a null vector up to the root of this figure.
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
    if chooser.null_basis or preconditioner is None:
        return NullSpace(chooser.null_basis)
    accuracy = 0.0  # A factor goes as far as rounding allows.
    if candidate.form is Form.RIGHT and not candidate.is_direct:
        evenness = problem.A.columns.shortest / (problem.A.columns.longest or 1.0)
        accuracy = max(min(fit_rtol, math.sqrt(ACCURACY), evenness), 100 * ACCURACY)
    key = NullSpace, candidate, problem.A.shares, accuracy
    return problem.once(key, lambda: _cheapest_first(chooser, preconditioner, accuracy))


def _cheapest_first(chooser: Chooser, preconditioner: Preconditioner, accuracy: float) -> NullSpace:
    """A factor finds a small null space sooner than the structure does. Neither is worth more than
    second solves in the row space."""
    problem = chooser.problem
    if problem.row_space is problem and (columns := preconditioner.null_space()) is not None:
        return NullSpace(Orthonormal(columns))
    each_solve, look = 2 * preconditioner.cost + OVERHEAD / 2, substitution_cost(problem.A)
    if not preconditioner.is_direct:
        worth = max(chooser.gain * chooser.solves, PANEL_SOLVES) * each_solve
    elif problem.A.columns.are_uneven:  # No factor that stays in the row space suits them.
        worth = math.inf
    else:
        worth = preconditioner.set_up + 2 * chooser.solves * each_solve
    few, most = (
        int(min(work / (PANEL_SOLVES * each_solve), MOST_PANELS))
        for work in (min(chooser.solves * look, worth), worth)
    )

    def search(panels: int) -> NullSpace:
        passes, guess = PATIENCE * (chooser.passes + 10), problem.built.get(_Basis.EARLIER)
        found = _searched(chooser, preconditioner, Effort(accuracy, passes, panels, guess))
        if isinstance(found.basis, Orthonormal) and found.basis.dimension and not accuracy:
            problem.built.setdefault(_Basis.FOUND, found.basis.columns)
        return found

    first = search(few) if preconditioner.is_direct else None
    if first and (first.basis or worth <= look):
        return first
    if basis := problem.structural_null_space:
        return NullSpace(basis)
    return first if first and few == most else search(most)


def _searched(chooser: Chooser, preconditioner: Preconditioner, effort: Effort) -> NullSpace:
    problem, candidate, rows = chooser.problem, chooser.current, chooser.problem.row_space
    if not (candidate.form is Form.RIGHT or (candidate.is_direct and problem.damp is None)):
        # Its own rounding is what is in doubt, and that comes from the units as a rule.
        candidate = SCALED
    # Slight damping hardly changes a factor. Anything else is built again without it.
    if rows is not problem and candidate.is_direct:
        found = find_null_space(rows.A, preconditioner, effort, steps_only=True)
        if found.basis is not None:
            return found
    own = build(rows, candidate)
    return find_null_space(rows.A, own, effort) if own else NullSpace()


def share_null_space(earlier: Problem, later: Problem) -> None:
    """Let the search for the null space of `later` first try that of `earlier`."""
    basis = earlier.built.get(_Basis.FOUND)
    if basis is not None and basis.dtype == later.A.dtype:
        later.built[_Basis.EARLIER] = basis

"""Which candidates a solve may use at all, whatever their price."""

from .._krylov.preconditioners.base import Candidate, Form
from .._krylov.problem import Problem
from .candidates import PLAIN, QR, SCALED, SKETCH, candidates_for
from .prices import price_of

_SAFE, _STRAYING = {Form.NEUTRAL, Form.NORMAL}, {Form.RIGHT}
_CONSISTENT, _ANY_MINIMISER, _ALL = _SAFE | {Form.LEFT}, _SAFE | _STRAYING, set(Form)


class Shortlist:
    """If the solve `is_confined`, it must stay in the row space, and the system is consistent."""

    def __init__(self, problem: Problem, method: str, is_confined: bool) -> None:
        self._problem, self.method, self.is_confined = problem, method, is_confined
        self.is_named = method != "auto" or problem.M is not None
        """Whether the caller has chosen the preconditioner."""
        self.dropped: set[Candidate] = set()

    def drop(self, candidate: Candidate) -> None:
        self.dropped.add(candidate)

    def give_up(self, candidate: Candidate) -> None:
        """It has run, and gets no further."""
        self.drop(candidate)
        if candidate.form is Form.LEFT and not self.is_confined:  # The system is inconsistent.
            listed = candidates_for(self._problem, self.method)
            self.dropped.update(each for each in listed if each.form is Form.LEFT)

    def allowed(self, is_converging: bool = False) -> list[Candidate]:
        """Those that remain, and whose form suits the task. A tall system is taken for consistent
        only while its residual `is_converging`."""
        forms = self._forms(is_converging)
        return [
            each
            for each in candidates_for(self._problem, self.method)
            if each.form in forms[each.is_direct] and each not in self.dropped
        ]

    def has(self, candidate: Candidate) -> bool:
        """Whether it is allowed, and applies to this kind of matrix."""
        suits = candidate.form in self._forms(False)[candidate.is_direct]
        return suits and candidate not in self.dropped and candidate.applies(self._problem)

    def next_named(self, latest: Candidate | None, budget: float) -> Candidate | None:
        """The first of the caller's method that serves, after the `latest` to have run."""
        problem = self._problem
        if self.method == QR.name:  # It serves a block of any width, which no iteration can take.
            return QR if self.has(QR) else None
        for each in self.allowed():
            if each.is_direct and price_of(problem, each, budget, problem.A.least_norm):
                return each
            if not each.is_direct and each.applies(problem):
                return each
        if self.has(SCALED) and problem.A.columns.has_short_data:
            return SCALED  # Without it, no method sees a column within rounding of the longest.
        # Plain LSQR steps in where the method has nothing for the task, or where only rounding may
        # have stopped it: that of the entries, which it magnifies, or a sketch's own.
        has_served = latest is not None and latest.form is not Form.LEFT and latest is not SKETCH
        is_open = self.is_confined or not has_served or problem.A.is_rounded
        return PLAIN if is_open and PLAIN not in self.dropped else None

    def _forms(self, is_converging: bool) -> tuple[set[Form], set[Form]]:
        """Those that suit an iteration, and those that suit a factor."""
        problem = self._problem
        if self.is_confined:
            # Sweeps would magnify the noise of rounded entries, and find the stray part again.
            return _SAFE if problem.A.is_rounded else _CONSISTENT, _CONSISTENT
        # A row for each unknown is a prior, which like damping contradicts the other rows.
        may_be_consistent = problem.damp is None and (
            self.is_named or not problem.is_tall or (is_converging and not problem.has_own_rows)
        )
        forms = _ALL if may_be_consistent else _ANY_MINIMISER
        # A wide matrix has few distinct singular values, and column sweeps would spread them.
        is_wide = 2 * problem.transform.undamped.all_rows < problem.shape[1]
        return forms - _STRAYING if is_wide and not (
            self.is_named or self.dropped
        ) else forms, forms

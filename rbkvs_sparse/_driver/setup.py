"""Everything about a solve that does not depend on the right-hand side."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._adaptive.candidates import QR, candidates_for
from .._adaptive.choose import Chooser, Experience, opening_with
from .._adaptive.forecast import PRIOR_PASSES
from .._adaptive.null_space import share_null_space
from .._adaptive.opening import find_opening
from .._adaptive.prices import OVERHEAD
from .._checks.arguments import SAFE_EXPONENT, draw_seed, scaled, scaled_number
from .._checks.choices import Choices
from .._kaczmarz.sampling import Sampler, choose_sampler, rank_at_least
from .._kernels.compile import Array
from .._kernels.lazy import cached_property
from .._krylov.preconditioners.cholesky import share_analyses
from .._krylov.preconditioners.supplied import read_preconditioner
from .._krylov.problem import USUAL_S, Problem
from .._linear.map import LinearMap
from .._linear.matrix import Matrix
from .._linear.piecewise import stack
from .._linear.read import Checked, MatrixFree, without_gaps
from .._linear.split import threaded
from .._linear.transforms import AugmentedRows, Transform, Weights


class Setup:
    """The matrix with its choices, and whatever has been built for them.

    `solves` is the number of solves over which a set-up should pay for itself. `passes` are
    those that plain LSQR is known to need at least.
    """

    def __init__(
        self, checked: Checked, choices: Choices, rng: Any, solves: int, passes: float | None = None
    ) -> None:
        self.checked, self.seed, self.experience = (
            checked,
            draw_seed(rng),
            Experience(solves, passes),
        )
        A = checked.matrix
        self.operator = A.operator if isinstance(A, MatrixFree) else None
        self.shape = checked.shape
        """As the caller sees it."""
        self.choices = choices = choices.checked(self.shape)
        self.method = "kaczmarz" if choices.s is not None else choices.method
        if not A.frobenius < math.inf:
            checked = without_gaps(checked, choices.weights)
            A = checked.matrix

        self.weighting, damp = Transform(A), choices.damp
        if choices.weights is not None:
            self.weighting = Weights(A, _spread(choices.weights, A.shape[0]))
        is_damped = A.shape[1] and (damp if isinstance(damp, float) else damp.any())
        damp = _spread(np.atleast_1d(damp), A.shape[1]) if is_damped else None
        self.A, self.exponent = _normalised(self.weighting.A, checked.exponent, damp)
        """The weighted matrix is ``A * 2**exponent``."""
        self.A.unit = scaled_number(self.weighting.typical_root, -self.exponent)
        self.damp = None if damp is None else scaled(damp, -self.exponent)
        if self.damp is not None and not self.damp.any():
            self.damp = None

        transform = Transform(self.A) if self.damp is None else AugmentedRows(self.A, self.damp)
        M = None if choices.M is None else read_preconditioner(choices.M, self.shape, A)
        needs_entries = self.method not in ("auto", "lsqr", "scaled")
        self.problem = Problem(
            transform.A,
            transform,
            choices.s,
            choices.sampling,
            self.seed,
            choices.workers,
            M,
            needs_entries,
            self.A.unit,
        )
        if choices.s is not None:
            self._require_rank(choices.s)
        if self.method != "auto":
            candidates_for(self.problem, self.method)[-1].require(self.problem)

    def inherit(self, earlier: "Setup") -> None:
        """Take over what an earlier set-up has learnt, if its matrix has the same pattern."""
        if share_analyses(earlier.problem, self.problem):
            self.experience.opening = earlier.experience.opening
            share_null_space(earlier.problem, self.problem)

    def with_rows(self, rows: Matrix) -> "Setup":
        """One with the same choices, for further `rows` beneath those of `A` and in its units."""
        other, A = copy.copy(self), stack([self.A, rows])
        vars(other).pop("_threaded", None)
        other.A, other.experience = A, Experience(self.experience.solves)
        A.unit = self.A.unit
        transform = Transform(A) if self.damp is None else AugmentedRows(A, self.damp)
        other.problem = self.problem.of(transform)
        return other

    def problem_for(self, tasks: int) -> Problem:
        """Workers share the rows, unless there are tasks enough to give each its own."""
        return self.problem if tasks >= self.choices.workers else self._threaded

    @cached_property
    def _threaded(self) -> Problem:
        return replace(self.problem, A=threaded(self.problem.A, self.choices.workers))

    def chooser(self, problem: Problem, batch: float) -> Chooser:
        """A fresh one, for one vector or panel among the work of `batch` such."""
        least_norm, experience = self.choices.least_norm, self.experience
        if self._is_automatic and experience.solves > 1 and experience.opening is None:
            experience.opening, experience.has_large_null_space = problem.once(
                find_opening, lambda: find_opening(self._threaded, least_norm, experience.solves)
            )
        return Chooser(problem, self.method, least_norm, experience, batch)

    def block_chooser(self, columns: int) -> Chooser | None:
        """One for so many right-hand sides at once, if a dense factor is the way to solve them."""
        problem = self.problem
        if not (self._is_automatic and self.A.is_dense and QR.applies(problem)):
            return None
        if not QR.price(problem, columns * PRIOR_PASSES * self.A.cost + OVERHEAD, 0.0):
            return None
        return opening_with(QR, problem, self.choices.least_norm)

    @property
    def _is_automatic(self) -> bool:
        return self.method == "auto" and self.problem.M is None

    @property
    def by_rows(self) -> Problem:
        """The consistent form of the problem, on which the paper's method and the smoother work."""
        if self.damp is not None and not self.damp.all():
            raise ValueError(
                "damp has zero entries, which the paper's method, sample and row sweeps cannot "
                "take. Make all its entries positive, or solve with beta=None."
            )
        return self.problem.by_rows

    @property
    def rows(self) -> Matrix:
        """The matrix of `by_rows`."""
        return self.by_rows.entries()

    @property
    def sampler(self) -> Sampler:
        def build() -> Sampler:
            rows, s = self.rows, self.choices.s or USUAL_S
            if not rank_at_least(rows, s):
                if self.choices.s is not None:
                    raise _above_rank(s, " in the units given")
                s = 1
            rng = np.random.default_rng([self.seed, 1])
            return choose_sampler(rows, s, self.choices.sampling, rng)

        return self.problem.once(Sampler, build)

    def _require_rank(self, s: int) -> None:
        """Damping makes the rows independent. Over ranks or a disk, only the shape is checked."""
        m, n = self.A.all_rows, self.A.shape[1]
        if s > (min(m, n) if self.damp is None else m):
            raise _above_rank(s)
        if self.damp is None and self.A.is_local:
            A = self.problem.entries()
            if not (rank_at_least(A, s) or rank_at_least(A.scaled(columns=A.columns.scales), s)):
                raise _above_rank(s)


def _spread(values: Array, length: int) -> Array:
    """One value for all, or one for both the real and the imaginary part where they are apart."""
    return values if len(values) == length else np.tile(values, length // len(values))


def _normalised(A: LinearMap, exponent: int, damp: Array | None) -> tuple[LinearMap, int]:
    """Scale by a power of two if weights or damping have left the safe range of sizes."""
    excess = math.frexp(A.frobenius)[1]
    if damp is not None:
        of_damp = math.frexp(damp.max())[1] - exponent
        excess = max(excess, of_damp) if A.frobenius else of_damp
    if abs(excess) <= SAFE_EXPONENT + 1:
        return A, exponent
    return A.scaled(exponent=excess), exponent + excess


def _above_rank(s: int, where: str = "") -> ValueError:
    return ValueError(
        f"s={s} is above the rank of A{where}, so no block of {s} rows has a volume. "
        "Choose a smaller s, or s=None."
    )

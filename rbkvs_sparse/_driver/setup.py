"""Everything about a solve that does not depend on the right-hand side."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._adaptive.candidates import Schemes
from .._adaptive.policy import Cheapest, Route, SweepsOnly
from .._adaptive.threaded import SplitSchemes, useful_parts
from .._adaptive.trial_solve import rehearse
from .._checks.arguments import (
    SAFE_EXPONENT,
    check_block_size,
    check_nonnegative,
    check_sampling,
    check_workers,
    draw_seed,
    scaled_number,
)
from .._kaczmarz.sampling import Sampler, choose_sampler, rank_at_least
from .._linear import damping
from .._linear.map import LinearMap
from .._linear.matrix import Matrix
from .._linear.read import Checked, MatrixFree, rescaled

# Rows in a block when the caller does not say: the paper's choice.
USUAL_S = 2
# Damping goes beside a wide matrix only above this share of its norm. Below it, the system would
# be too ill-conditioned to pass for consistent.
BESIDE_FROM = 1e-5
# Row sweeps give far better early iterates than column sweeps, so with an explicit s it goes beside
# a tall matrix too, from the share at which that system is well-conditioned.
SWEPT_BESIDE_FROM = 0.1
# Damping above this share of the norm makes the columns safely independent.
INDEPENDENT_FROM = 1e-2


class Setup:
    """The matrix, checked and scaled, with its options and whatever set-up has been built.

    `horizon` is the number of solves over which a set-up should pay for itself. Without
    `any_form`, damping always goes below the matrix, where SciPy has it.
    """

    def __init__(
        self,
        checked: Checked,
        s: Any,
        damp: Any,
        sampling: Any,
        rng: Any,
        workers: Any,
        horizon: int,
        any_form: bool = True,
    ) -> None:
        self.s, self.sampling = check_block_size(s), check_sampling(sampling)
        self.workers, self.seed, self._horizon = check_workers(workers), draw_seed(rng), horizon
        self.A, self.exponent, self.single = checked
        self.damp = check_nonnegative(damp, "damp")
        self.is_beside = False
        system = self._damped(any_form) if self.damp else self.A
        self.schemes = Schemes(system, self.s or USUAL_S, self.sampling, self.seed)
        if self.damp and not self.is_beside:
            self.schemes.damp = self.damp
            self.schemes.independent = self.damp >= INDEPENDENT_FROM * self.A.least_norm
        if self.s is not None:
            self._require_rank(self.s)

    def schemes_for(self, tasks: int) -> Schemes:
        """Workers share the rows, unless there are tasks enough to give each its own."""
        if tasks >= self.workers or not isinstance(self.schemes.system, Matrix):
            return self.schemes
        return self._by_rows

    @cached_property
    def _by_rows(self) -> Schemes:
        parts = useful_parts(self.schemes.simultaneous.cost, self.workers)
        return SplitSchemes(self.schemes, parts) if parts > 1 else self.schemes

    def route(self, schemes: Schemes) -> Route:
        """A fresh route through the schemes, for one solve."""
        horizon = self._horizon
        if self.s is not None:
            return SweepsOnly(schemes)
        if horizon == 1:
            return Cheapest(schemes, horizon, schemes.simultaneous)
        opening = schemes.once(("opening", schemes.parts), lambda: rehearse(schemes, horizon))
        return Cheapest(schemes, horizon, opening)

    @property
    def entries(self) -> Matrix:
        """``A`` as a matrix."""
        A = self.A
        return A if isinstance(A, Matrix) else self.schemes.once("entries", lambda: A.entries)

    @property
    def rows(self) -> Matrix:
        """The matrix whose rows the paper's method and the smoother project on."""
        if self.is_beside or not self.damp:
            return self.schemes.matrix
        return self.schemes.once("rows", lambda: damping.beside(self.entries, self.damp))

    @property
    def sampler(self) -> Sampler:
        def build() -> Sampler:
            rows, s = self.rows, self.s or USUAL_S
            if self.s is None and not rank_at_least(rows, s):
                s = 1
            elif self.damp and not rank_at_least(rows, s):
                raise _above_rank(s)
            return choose_sampler(rows, s, self.sampling, np.random.default_rng([self.seed, 1]))

        return self.schemes.once("sampler", build)

    def _damped(self, any_form: bool) -> LinearMap:
        """Bring `damp` to the scale of the matrix, and choose where it goes."""
        if (excess := math.frexp(self.damp)[1] - self.exponent) > SAFE_EXPONENT or (
            not self.A.frobenius
        ):
            self.exponent += excess
            if isinstance(self.A, Matrix):
                self.A = rescaled(self.A, excess)
            else:
                self.A = MatrixFree(self.A.source, self.A.operator, self.exponent)
        A = self.A
        self.damp = damp = scaled_number(self.damp, -self.exponent)
        if not damp:
            return A
        if any_form and isinstance(A, Matrix) and self._goes_beside(*A.shape):
            self.is_beside = True
            return damping.beside(A, damp)
        return damping.below(A, damp)

    def _goes_beside(self, m: int, n: int) -> bool:
        least = BESIDE_FROM if m <= n else math.inf if self.s is None else SWEPT_BESIDE_FROM
        return self.damp >= least * self.A.least_norm

    def _require_rank(self, s: int) -> None:
        # Damping makes the rows independent.
        if s > self.A.shape[0] or not (self.damp or rank_at_least(self.schemes.matrix, s)):
            raise _above_rank(s)


def _above_rank(s: int) -> ValueError:
    return ValueError(
        f"s={s} is above the rank of A, so no block of {s} rows has a volume. "
        "Choose a smaller s, or s=None."
    )

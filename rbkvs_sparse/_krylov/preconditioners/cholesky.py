"""One block of ``rank(A)`` rows. Every such block spans the row space, so a shifted Cholesky
factor of a Gram matrix stands for them all.

The *direct* forms weight the rows or columns by that factor. They are the quickest, and take a
shift scaled entry by entry, but the first needs a consistent system and the second independent
columns. The *guarded* forms need neither, and pay for it with a second solve in each pass.
"""

import numpy as np

from ..._cholesky import Factor, Plan
from ..._kernels.compile import Array
from ..._kernels.splitmix import probe_vector
from ..._kernels.vectors import norm
from ..._linear.map import Adjoint, LinearMap
from ..._linear.matrix import Matrix
from .base import ByColumns, ByRows, Minimises, Scheme, Weighting

# Shifts, relative to each diagonal entry (direct) or to the largest (guarded). A smaller one
# takes fewer passes, but may meet a negative pivot, and amplifies rounding in the null space.
DIRECT_SHIFT, GUARDED_SHIFT = 3e-14, 1e-11
# Damping lets rounding into the null space again, by eps·damp² / (damp² + shift)². The shift is
# raised to keep that below eps / DAMPED_SHIFT².
DAMPED_SHIFT = 1e-4
# After a negative pivot the shift grows by this factor, this many times at most.
SHIFT_GROWTH, RETRIES = 100.0, 3
# The guarded forms have rounding errors of eps / GUARDED_SHIFT, so a run stops a little above.
GUARDED_DEPTH = 1e-4
# A gradient ratio that only an inconsistent system, or one of condition above 1e13, can reach.
SUSPICION = 1e-7

# Columns are independent if solving A e = 0 takes a probe this near to zero. Dependent ones pass
# with about this probability; a stricter test would take more passes.
VANISHED = 1e-7
# They are dependent if it ends at a vector with a relative residual this small...
NULL_VECTOR = 1e-13
# ...or if it has done neither after this many rounds of this many passes.
PROBE_ROUNDS, PROBE_PASSES = 6, 20


class Whitening(Weighting):
    """``W = L⁻¹`` with ``L Lᴴ ≈ B Bᴴ``."""

    def __init__(self, B: LinearMap, factor: Factor) -> None:
        self._B, self._factor = B, factor

    def weigh(self, r: Array) -> Array:
        out = np.empty_like(r)
        self._factor.forward(r, out)
        return out

    def weights(self, u: Array) -> Array:
        out = np.empty_like(u)
        self._factor.backward(u, out)
        return out

    def forward(self, v: Array) -> Array:
        return self.weigh(self._B.times(v))

    def backward(self, u: Array) -> Array:
        return self._B.adjoint_times(self.weights(u))


class PseudoInverse(Whitening):
    """``W = (L Lᴴ)⁻¹ Bᴴ`` with ``L Lᴴ ≈ Bᴴ B``. A product follows each solve on the way to ``x``,
    and removes what the solve put into the null space."""

    def weigh(self, r: Array) -> Array:
        return self._solve(self._B.adjoint_times(r))

    def weights(self, u: Array) -> Array:
        return self._B.times(self._solve(u))

    def _solve(self, v: Array) -> Array:
        return super().weights(super().weigh(v))


def direct(A: Matrix, side: str, plan: Plan, diagonal: Array, cost: float) -> Scheme | None:
    """None if the factorization fails."""
    shift = DIRECT_SHIFT * diagonal
    if not diagonal.all():
        shift[diagonal == 0] = diagonal.max()
    if (factor := _factor(plan, shift)) is None:
        return None
    name = f"whole block ({plan.kind} Cholesky, {side})"
    if side == "rows":
        return _finish(ByRows(Whitening(A, factor), name, cost), factor)
    return _finish(ByColumns(Whitening(Adjoint(A), factor), name, cost), factor)


def guarded(
    A: Matrix, side: str, plan: Plan, diagonal: Array, cost: float, damp: float
) -> Scheme | None:
    """None if the factorization fails. `damp` is that of any damping rows in ``A``."""
    peak = diagonal.max()
    shift = max(GUARDED_SHIFT * peak, damp * (DAMPED_SHIFT * peak**0.5 - damp))
    if (factor := _factor(plan, np.full(len(diagonal), shift))) is None:
        return None
    name = f"whole block ({plan.kind} Cholesky, {side}, guarded)"
    scheme: Scheme
    if side == "rows":
        scheme = ByColumns(PseudoInverse(Adjoint(A), factor), name, cost)
    else:
        scheme = ByRows(PseudoInverse(A, factor), name, cost)
        scheme.minimises = Minimises.ERROR
    scheme.depth = GUARDED_DEPTH
    return _finish(scheme, factor)


def _finish(scheme: Scheme, factor: Factor) -> Scheme:
    scheme.is_whole, scheme.suspicion, scheme.nbytes = True, SUSPICION, factor.nbytes
    return scheme


def _factor(plan: Plan, shift: Array) -> Factor | None:
    for _ in range(RETRIES + 1):
        if factor := plan.factor(shift):
            return factor
        shift = SHIFT_GROWTH * shift
    return None


def has_independent_columns(A: Matrix, scheme: Scheme, diagonal: Array) -> bool:
    """Judged by a direct scheme. Zero columns do not count: no correction has an entry there."""
    e = probe_vector(A.shape[1], A.dtype) * (diagonal > 0)
    for attempt in range(PROBE_ROUNDS):
        image, length = A.times(e), norm(e)
        if norm(image) <= NULL_VECTOR * A.least_norm * length:
            return False
        if attempt < PROBE_ROUNDS // 2:
            e -= scheme.project(image)
        else:
            krylov = scheme.begin(image)
            krylov.aim(0, VANISHED * norm(image), SUSPICION)
            scheme.run(krylov.state, np.empty(PROBE_PASSES))
            e -= scheme.correction(krylov.y)
        if norm(e) <= VANISHED:
            return True
    return False

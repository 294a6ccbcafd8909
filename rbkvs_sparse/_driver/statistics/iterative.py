"""A few variances and covariances without a factor.

Unknown ``j`` is determined if ``Bᴴy = eⱼ`` has a solution. The covariances are then the inner
products of the solutions of least norm. As with a factor, a random vector certifies them: once the
solver has taken from it all that it can, what is left must be a null vector. That shows that the
solver misses no direction, so the size of a correction is the size of the error.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._checks.choices import Choices, check_options
from ..._kernels.compile import Array
from ..._kernels.lanes import LANES
from ..._kernels.splitmix import probe_vector
from ..._kernels.vectors import EPS, norm
from ..._linear.map import Adjoint, LinearMap
from ..._linear.read import Checked
from ..._result import Result
from ..session import Session
from ..setup import Setup
from .certificate import (
    ACCURACY,
    LEAST_INVOLVED,
    MARGIN,
    NULL_ROUNDINGS,
    RESOLUTION,
    ROW_ROUNDINGS,
    UNLUCKY,
)

# The tolerance of a solve. A smaller one would more often spare a correction, or stall.
TOLERANCE = 1e-12
# The tolerance of a solve that polishes a null vector, which has few digits left to gain.
POLISHING = 1e-3
# Solves for one vector. If these do not settle it, more will not.
SOLVES = 3
# Random null vectors. A single one may hide a singular value that is just above rounding.
NULL_PROBES = 2


class UncertifiedError(Exception):
    """The solves cannot vouch for a variance."""


class _Null(NamedTuple):
    x: Array
    image: Array
    errors: Array
    """The rounding of the image, row by row."""

    def involves(self, j: int, y: Array) -> bool:
        """The entry of a determined unknown is ``yᴴ(B x)``, where ``Bᴴy = eⱼ``."""
        return abs(self.x[j] - np.vdot(y, self.image)) > MARGIN * norm(y * self.errors)


class Solves:
    """`scales` bring the columns of `B` to about length 1, and a singular value of the relative
    size `noise` may be rounding. It may raise `UncertifiedError`."""

    def __init__(self, B: LinearMap, scales: Array, noise: float, seed: int, workers: int) -> None:
        self._scales, self._B = scales, (B := B.scaled(columns=scales))
        B.entry_eps = noise
        adjoint, choices = B.whole.adjoint() if B.whole else Adjoint(B), Choices(workers=workers)
        self._setup = Setup(Checked(adjoint, 0, False), choices, seed, 1)
        self._inverse_norm, self._tolerance = 0.0, max(TOLERANCE, ROW_ROUNDINGS * B.eps)
        self._nulls: list[_Null] = []
        stream, forward = np.zeros(1, np.uint64), None
        for _ in range(NULL_PROBES):
            x, stretch = self._left_of(probe_vector(B.shape[1], B.dtype, stream))
            if x is None:
                break
            forward = forward or Setup(Checked(B, 0, False), choices, seed, 1)
            self._nulls.append(_polished(forward, x, stretch))

    def _left_of(self, probe: Array) -> tuple[Array | None, float]:
        """What the row space leaves of it, if anything, and about the norm of the inverse."""
        y = _solve(self._setup, probe, self._tolerance).x
        x, stretch = probe - self._B.adjoint_times(y), norm(y)
        self._inverse_norm = max(self._inverse_norm, stretch / UNLUCKY)
        if max(stretch * ROW_ROUNDINGS * self._B.entry_eps, self._inverse_norm * RESOLUTION) > 1:
            raise UncertifiedError
        self._tolerance = max(self._tolerance, MARGIN * EPS * stretch)
        is_left = norm(x) > min(UNLUCKY, MARGIN * self._tolerance * norm(probe))
        return x / min(norm(x), 1.0) if is_left else None, stretch

    def variances(self, wanted: Array) -> Array:
        return np.array([np.inf if y is None else norm(y) ** 2 for y in self._solutions(wanted)])

    def covariance(self, wanted: Array) -> Array:
        Y, variances = np.zeros((len(wanted), self._B.shape[0]), self._B.dtype), []
        for row, y in zip(Y, self._solutions(wanted), strict=True):
            row[:] = 0 if y is None else y
            variances.append(np.inf if y is None else norm(y) ** 2)
        block = Y.conj() @ Y.T
        np.fill_diagonal(block, variances)
        return block

    def _solutions(self, wanted: Array) -> Iterator[Array | None]:
        """``y`` for each unknown, or None if it is not determined."""
        for first in range(0, len(wanted), LANES):
            some = wanted[first : first + LANES]
            units = (np.arange(self._B.shape[1])[:, None] == some).astype(self._B.dtype)
            for j, unit, y in zip(some, units.T, self._solve(units).T.copy(), strict=True):
                if any(null.involves(j, y) for null in self._nulls):
                    yield None
                else:
                    yield self._scales[j] * self._refined(unit, y)

    def _refined(self, unit: Array, y: Array) -> Array:
        for _ in range(SOLVES):
            residual, allowed = unit - self._B.adjoint_times(y), ACCURACY / MARGIN * norm(y)
            if self._inverse_norm * norm(residual) <= allowed:
                return y
            y = y + (correction := self._solve(residual))
            if norm(correction) <= allowed:
                return y
        raise UncertifiedError

    def _solve(self, b: Array) -> Array:
        result = _solve(self._setup, b, self._tolerance)
        if result.info:  # Only a success vouches for the least norm.
            raise UncertifiedError
        return result.x


def _polished(setup: Setup, rough: Array, stretch: float) -> _Null:
    """A null vector that is near a `rough` one."""
    B, x = setup.A, rough
    rounding, rows = NULL_ROUNDINGS * B.eps * norm(x), np.sqrt(B.row_squares())
    # The rounding of heavy rows would hide an unknown that only light ones involve.
    spread = min(stretch, rows.max() / rows.min(initial=np.inf, where=rows > 0))
    if MARGIN * spread * rounding > max(LEAST_INVOLVED, B.eps / ACCURACY):
        raise UncertifiedError
    for _ in range(SOLVES):
        r = B.times(x)
        if norm(r) <= rounding and (abs(r) <= ROW_ROUNDINGS * rounding * rows).all():
            return _Null(x, r, np.minimum(abs(r) + rounding * rows, rounding))
        x = x - _solve(setup, r, POLISHING).x
        if norm(x - rough) > max(UNLUCKY, ROW_ROUNDINGS * rounding):
            break  # The first solve missed a direction.
    raise UncertifiedError


def _solve(setup: Setup, b: Array, rtol: float) -> Result:
    return Session(setup, b, None, check_options(rtol=rtol), None).run(None, False)

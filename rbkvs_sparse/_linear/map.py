"""What the iterations need from ``A``, whether it is stored, matrix-free or split among workers."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._kernels.compile import Array
from .._kernels.splitmix import probe_vector
from .._kernels.vectors import EPS, norm, norms

# Steps of the power method: a tighter bound on the norm for more products.
POWER_STEPS = 4


class LinearMap(ABC):
    """A linear map in double precision. Vectors and panels must be complex if it is."""

    shape: tuple[int, int]
    dtype: np.dtype
    frobenius: float
    """The Frobenius norm, or an estimate where the entries are not known."""
    eps = EPS
    """The relative precision of a product."""

    @abstractmethod
    def times(self, x: Array) -> Array:
        """``A @ x``, as a fresh array."""

    @abstractmethod
    def adjoint_times(self, y: Array) -> Array:
        """``Aᴴ @ y``, as a fresh array."""

    def residual(self, b: Array, x: Array) -> Array:
        """``b - A @ x``."""
        r = self.times(x)
        with np.errstate(all="ignore"):
            return np.subtract(b, r, out=r)

    def data_norms(self, y: Array) -> list[float]:
        """The norms of vectors like ``b``, which may be spread over several processes."""
        return norms(y)

    @cached_property
    def least_norm(self) -> float:
        """A lower bound on the 2-norm that costs nothing."""
        return self.frobenius / math.sqrt(max(min(self.shape), 1))

    def estimate_norm(self) -> float:
        """A tighter lower bound, from the power method."""
        x = probe_vector(self.shape[1], self.dtype)
        bound = self.least_norm
        for _ in range(POWER_STEPS):
            if not 0.0 < (length := norm(x)) < math.inf:
                break
            y = self.times(x / length)
            bound = max(bound, *self.data_norms(y))
            x = self.adjoint_times(y)
        return bound


class Adjoint(LinearMap):
    """``Aᴴ``, without a copy."""

    def __init__(self, A: LinearMap) -> None:
        self._A, self.shape, self.dtype = A, A.shape[::-1], A.dtype
        self.frobenius = A.frobenius

    def times(self, x: Array) -> Array:
        return self._A.adjoint_times(x)

    def adjoint_times(self, y: Array) -> Array:
        return self._A.times(y)

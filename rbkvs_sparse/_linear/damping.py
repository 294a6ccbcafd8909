"""Damping, as a larger undamped system for the correction ``d = x - x0``.

With ``r = b - A x0``, minimising ``‖A d - r‖² + damp²‖d‖²`` is either

- *beside*: the minimum-norm solution of ``[A, damp·I] (d, t) = r``, which is consistent, or
- *below*: the least-squares solution of ``[A; damp·I] d = (r, 0)``, whose columns are independent.
"""

import math
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from .._kernels.compile import Array
from .map import LinearMap
from .matrix import Matrix
from .read import MatrixFree

# Damping beyond this many times the norm of A no longer loosens the least-squares test.
OVERWHELMING = 100.0

Stacked = TypeVar("Stacked", bound=LinearMap)


def beside(A: Matrix, damp: float) -> Matrix:
    return _joined(A, damp, axis=1)


def below(A: Matrix | MatrixFree, damp: float) -> LinearMap:
    stacked = _joined(A, damp, axis=0) if isinstance(A, Matrix) else _Below(A, damp)
    return held_to(A, stacked, damp)


def held_to(A: LinearMap, stacked: Stacked, damp: float) -> Stacked:
    """Have gradients judged by the norm of ``A``, if that of ``[A; damp·I]`` dwarfs it.

    The gradient at ``d = 0`` is ``Aᴴr`` whatever the damping, so it would pass the test there.
    """
    if 0.0 < OVERWHELMING * A.least_norm < damp:
        stacked.least_norm = A.least_norm
    return stacked


def _joined(A: Matrix, damp: float, axis: int) -> Matrix:
    size, entries = A.shape[1 - axis], A.to_scipy()
    if A.is_dense and size <= A.shape[axis]:
        return Matrix.from_dense(np.concatenate([entries, damp * np.eye(size)], axis))
    parts = [sparse.csr_array(entries), damp * sparse.eye_array(size, format="csr")]
    joined = (sparse.vstack, sparse.hstack)[axis](parts, format="csr")
    joined.sum_duplicates()
    return Matrix.from_csr(joined)


class _Below(LinearMap):
    def __init__(self, A: MatrixFree, damp: float) -> None:
        self._A, self._damp = A, damp
        m, n = A.shape
        self.shape, self.dtype, self.eps = (m + n, n), A.dtype, A.eps
        self.frobenius = math.hypot(A.frobenius, damp * math.sqrt(n))
        self.least_norm = math.hypot(A.least_norm, damp)

    def times(self, x: Array) -> Array:
        return np.concatenate([self._A.times(x), self._damp * x])

    def adjoint_times(self, y: Array) -> Array:
        m = self._A.shape[0]
        return self._A.adjoint_times(y[:m]) + self._damp * y[m:]

    @property
    def extraction_products(self) -> int:
        return self._A.extraction_products

    @cached_property
    def entries(self) -> Matrix:
        return _joined(self._A.entries, self._damp, axis=0)

"""Calling an operator that somebody else wrote, and comparing what it returns."""

from operator import index
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse

from ..._kernels.compile import Array

Explicit: TypeAlias = sparse.csr_array | Array

DOUBLE_EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)


def checked_shape(A: Any) -> tuple[int, int]:
    try:
        m, n = map(index, A.shape)
    except (TypeError, ValueError):
        m = n = -1
    if m < 0 or n < 0:
        raise ValueError(f"A has shape {A.shape!r}: expected 2-D, in non-negative integers")
    return m, n


def declared_dtype(A: Any) -> np.dtype:
    """What `A` says of itself: a hint, since PyLops says float64 unless it is told otherwise."""
    return np.dtype(getattr(A, "dtype", None))


def is_single(dtype: np.dtype) -> bool:
    return dtype.char in "efF"


def float_type(*, is_complex: bool, single: bool = False) -> np.dtype:
    return np.dtype(("fF" if single else "dD")[is_complex])


def product(A: Any, x: Array, *, adjoint: bool = False) -> Array:
    """``A x`` or ``Aᴴ x`` for one vector, flat, in whatever dtype and memory `A` returns it.

    `A` gets a copy, since it may work in place. It never gets a panel: ``matmat`` hands
    ``(n, 1)`` columns to a ``matvec`` such as ``lambda x: d * x``, which makes them ``(n, n)``.
    """
    name, length = ("rmatvec", A.shape[1]) if adjoint else ("matvec", A.shape[0])
    y = np.asarray(getattr(A, name)(x.copy()))
    if y.dtype.kind not in "biufc":
        raise TypeError(f"A.{name} must return an array of numbers, not of dtype {y.dtype}")
    if y.size != length:
        raise ValueError(f"A.{name} must return {length} entries, not an array of shape {y.shape}")
    return y.reshape(-1)


def random_vector(rng: np.random.Generator, length: int, *, is_complex: bool) -> Array:
    """Gaussian entries of variance 1, so that ``‖A x‖`` is about ``‖A‖_F``."""
    if is_complex:
        return rng.normal(scale=0.5**0.5, size=2 * length).view(np.complex128)
    return rng.standard_normal(length)


def norm(x: Array) -> float:
    """The 2-norm of a vector, without overflow or underflow."""
    return float(linalg.norm(x, check_finite=False))


def agree(u: Array, v: Array, tolerance: float) -> bool:
    """Whether two vectors are finite, and equal to this relative tolerance."""
    if not (np.isfinite(u).all() and np.isfinite(v).all()):
        return False
    return norm(u - v) <= tolerance * norm(v)

"""Calling an operator that somebody else wrote, and comparing what it returns."""

import math
from operator import index
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..._checks.arguments import is_single, scaled, widened
from ..._kernels.compile import Array
from ..._kernels.vectors import norm

Explicit: TypeAlias = sparse.csr_array | Array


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


class Calls:
    """The products of `A`. If it refuses a dtype, it is given its declared one from then on.

    `A` never gets a panel: ``matmat`` hands ``(n, 1)`` columns to a ``matvec`` such as
    ``lambda x: d * x``, which makes them ``(n, n)``.
    """

    def __init__(self, A: Any) -> None:
        self.source, self.shape, self.declared = A, checked_shape(A), declared_dtype(A)
        self._accepts: dict[tuple[bool, str], bool] = {}

    @property
    def rounds_to_single(self) -> bool:
        """Whether `A` has had to be given single precision."""
        return is_single(self.declared) and not all(self._accepts.values())

    def __call__(self, x: Array, adjoint: bool = False) -> Array:
        """``A x`` or ``Aᴴ x``, flat, in whatever dtype and memory `A` returns it. `A` may work in
        place, so `x` must be a vector that can be spared."""
        kind = adjoint, x.dtype.char
        if (accepts := self._accepts.get(kind)) is not None:
            return self._call(x, adjoint) if accepts else self._call_as_declared(x, adjoint)
        try:
            y, self._accepts[kind] = self._call(x.copy(), adjoint), True
        except Exception as refusal:  # Each library has its own error for a wrong dtype.
            if x.dtype == self.declared or self.declared.kind not in "fc":
                raise
            try:
                y, self._accepts[kind] = self._call_as_declared(x, adjoint), False
            except Exception:
                raise refusal from None
        return y

    def by_parts(self, x: Array, adjoint: bool) -> Array:
        """The product with a complex vector, from those with its two real parts."""
        real = self(x.real.copy(), adjoint).copy()
        return real + 1j * self(x.imag.copy(), adjoint)

    def _call_as_declared(self, x: Array, adjoint: bool) -> Array:
        if x.dtype.kind == "c" and self.declared.kind != "c":
            return self.by_parts(x, adjoint)
        # A vector of any size fits single precision once it has about unit length.
        exponent = math.frexp(norm(x := widened(x)))[1]
        y = self._call(scaled(x, -exponent).astype(self.declared), adjoint)
        return scaled(widened(y), exponent)

    def _call(self, x: Array, adjoint: bool) -> Array:
        name, length = "rmatvec" if adjoint else "matvec", self.shape[adjoint]
        y = np.asarray(getattr(self.source, name)(x))
        if y.dtype.kind not in "biufc":
            raise TypeError(f"A.{name} must return an array of numbers, not of dtype {y.dtype}")
        if y.size != length:
            raise ValueError(
                f"A.{name} must return {length} entries, not an array of shape {y.shape}"
            )
        return y.reshape(-1)


def product(A: Any, x: Array) -> Array:
    """``A x``, for an occasional product."""
    return Calls(A)(x)


def first_adjoint_product(calls: Calls, y: Array) -> Array:
    """``Aᴴ y``, or an error that asks for the adjoint."""
    try:
        return calls(y, adjoint=True)
    except (NotImplementedError, AttributeError, TypeError) as error:
        # Which of these a missing adjoint raises depends on the library and on the wrapping.
        raise TypeError(
            "A needs an adjoint, and A.rmatvec is missing or failed "
            f"({type(error).__name__}: {error}). Define rmatvec, or pass A as a matrix."
        ) from error


def require_finite(*products: Array) -> None:
    if not all(norm(widened(y)) < math.inf or np.isfinite(y).all() for y in products):
        raise ValueError("A must be finite, but a product with it holds NaN or infinity")


def random_vector(rng: np.random.Generator, length: int, *, is_complex: bool) -> Array:
    """Gaussian entries of variance 1, so that ``‖A x‖`` is about ``‖A‖_F``."""
    if is_complex:
        return rng.normal(scale=0.5**0.5, size=2 * length).view(np.complex128)
    return rng.standard_normal(length)


def agree(u: Array, v: Array, tolerance: float) -> bool:
    """Whether two vectors are finite, and equal to this relative tolerance."""
    if not (np.isfinite(u).all() and np.isfinite(v).all()):
        return False
    u, v = widened(u), widened(v)
    return norm(u - v) <= tolerance * norm(v)

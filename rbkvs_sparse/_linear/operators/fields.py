"""Whether an operator takes and gives real or complex vectors, and over which it is linear."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.compile import Array
from .products import agree, declared_dtype, is_single, product, random_vector

# ``A(ix)`` and ``iA(x)`` differ by rounding or by a good part of their size; this lies between.
COMPLEX_LINEARITY = 1e-5


class Fields(NamedTuple):
    complex_model: bool
    complex_data: bool
    real_linear: bool
    """Linear over the reals only, like a real FFT or a conjugation."""
    single: bool
    """It rounds a product of doubles to single precision."""


def find_fields(A: Any, rng: np.random.Generator) -> Fields:
    """Ask the products, since neither ``dtype`` nor PyLops's ``clinear`` can be relied on."""
    m, n = A.shape
    x, y = rng.standard_normal(n), rng.standard_normal(m)
    forward, backward = product(A, x).copy(), _first_adjoint_product(A, y)
    single = is_single(forward.dtype) or is_single(backward.dtype)
    dtypes = forward.dtype, backward.dtype, declared_dtype(A)
    if getattr(A, "clinear", True) and all(dtype.kind != "c" for dtype in dtypes):
        return Fields(False, False, False, single)

    rotated = _complex_trial(A, 1j * x, adjoint=False)
    if rotated is not None and agree(rotated, 1j * forward, COMPLEX_LINEARITY):
        if _has_imaginary_part(backward) or not _has_imaginary_part(forward):
            return Fields(True, True, False, single)
        # A complex matrix whose adjoint keeps the real part is meant for real models.
        return Fields(False, True, True, single)

    # A side is complex if any product lands there with an imaginary part.
    complex_data = _has_imaginary_part(forward) or _has_imaginary_part(rotated)
    complex_model = _has_imaginary_part(backward) or _has_imaginary_part(
        _complex_trial(A, random_vector(rng, m, is_complex=True), adjoint=True)
    )
    return Fields(complex_model, complex_data, True, single)


def _first_adjoint_product(A: Any, y: Array) -> Array:
    try:
        return product(A, y, adjoint=True).copy()
    except (NotImplementedError, AttributeError, TypeError) as error:
        # Which of these a missing adjoint raises depends on the library and on the wrapping.
        raise TypeError(
            "A needs an adjoint, and A.rmatvec is missing or failed "
            f"({type(error).__name__}: {error}). Define rmatvec, or pass A as a matrix."
        ) from error


def _complex_trial(A: Any, x: Array, *, adjoint: bool) -> Array | None:
    """The product with a complex vector, or None if `A` takes only real ones."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        try:
            return product(A, x, adjoint=adjoint).copy()
        except (TypeError, ValueError):
            return None


def _has_imaginary_part(x: Array | None) -> bool:
    return x is not None and np.iscomplexobj(x) and bool(x.imag.any())

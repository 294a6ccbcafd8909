"""Whether an operator takes and gives real or complex vectors, and over which it is linear."""

from typing import NamedTuple

import numpy as np

from ..._checks.arguments import is_single
from ..._kernels.compile import Array
from .products import Calls, agree, first_adjoint_product, random_vector

# ``A(ix)`` and ``iA(x)`` differ by rounding or by a good part of their size; this lies between.
COMPLEX_LINEARITY = 1e-5


class Fields(NamedTuple):
    complex_model: bool
    complex_data: bool
    real_linear: bool
    """Linear over the reals only, like a real FFT or a conjugation."""
    single: bool
    """It rounds a product of doubles to single precision."""


def find_fields(A: Calls, rng: np.random.Generator) -> Fields:
    """Ask the products, since neither ``dtype`` nor PyLops's ``clinear`` can be relied on.

    A side that has shown itself to be real is never given a complex vector, which it might cast
    with a warning.
    """
    m, n = A.shape
    x, y = rng.standard_normal(n), rng.standard_normal(m)
    forward, backward = A(x.copy()).copy(), first_adjoint_product(A, y).copy()
    single = A.rounds_to_single or is_single(forward.dtype) or is_single(backward.dtype)
    if all(dtype.kind != "c" for dtype in (forward.dtype, backward.dtype, A.declared)):
        return Fields(False, False, not getattr(A.source, "clinear", True), single)

    def adjoint_trial() -> Array | None:
        return _complex_trial(A, random_vector(rng, m, is_complex=True), adjoint=True)

    # A side is complex if any product lands there with an imaginary part.
    complex_data, complex_model = _has_imaginary_part(forward), _has_imaginary_part(backward)
    if complex_data and not complex_model:
        return Fields(_has_imaginary_part(adjoint_trial()), True, True, single)
    rotated = _complex_trial(A, 1j * x, adjoint=False)
    if rotated is not None and agree(rotated, 1j * forward, COMPLEX_LINEARITY):
        return Fields(True, True, False, single)
    complex_data = complex_data or _has_imaginary_part(rotated)
    complex_model = complex_model or (complex_data and _has_imaginary_part(adjoint_trial()))
    return Fields(complex_model, complex_data, True, single)


def _complex_trial(A: Calls, x: Array, *, adjoint: bool) -> Array | None:
    """The product with a complex vector, or None if `A` takes only real ones."""
    try:
        return A(x, adjoint).copy()
    except (TypeError, ValueError, np.exceptions.ComplexWarning):
        return None


def _has_imaginary_part(x: Array | None) -> bool:
    return x is not None and np.iscomplexobj(x) and bool(x.imag.any())

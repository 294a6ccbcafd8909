"""The matrix of a derivative or a short convolution, from as many products as it has points.

Impulses that lie a stencil's width apart have responses that do not overlap, so one product with
a comb of them gives all their columns (Curtis, Powell and Reid's colouring).
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .products import DOUBLE_EPS, SINGLE_EPS, is_single, product

# The widest of PyLops's differences, the one-sided ones at the edges included.
DERIVATIVE_WIDTH = 5
# An entry below this many times eps times the largest is the rounding dust of an FFT.
DUST = 8


def stencil_widths(name: str, A: Any) -> tuple[int, ...] | None:
    """For a PyLops class of this name, the centred box that holds each row; None if not local."""
    if name in ("FirstDerivative", "SecondDerivative"):
        widths = [DERIVATIVE_WIDTH if axis == A.axis else 1 for axis in range(len(A.dims))]
    elif name in ("_Convolve1Dshort", "Convolve2D", "ConvolveND", "Smoothing2D", "SmoothingND"):
        widths = [size | 1 for size in A.h.shape]  # PyLops has padded `h` to centre it.
    else:
        return None
    return tuple(widths) if tuple(A.dims) == tuple(A.dimsd) else None


def probe_stencil(A: Any, widths: tuple[int, ...]) -> sparse.csr_array:
    dims, n, points = tuple(A.dims), A.shape[0], math.prod(widths)
    index = sparse.get_index_dtype(maxval=n * points)
    grid = np.indices(dims, index, sparse=True)
    responses, columns = [], []
    for colour in np.ndindex(widths):
        comb = np.zeros(dims)
        comb[tuple(map(slice, colour, dims, widths))] = 1
        responses.append(product(A, comb.ravel()).copy())
        # The one impulse within each row's box. Where it lies off the grid, the response is zero.
        impulse = [
            i + (c - i + width // 2) % width - width // 2
            for i, c, width in zip(grid, colour, widths, strict=True)
        ]
        columns.append(np.ravel_multi_index(impulse, dims, mode="clip").ravel().astype(index))

    data, indices = np.stack(responses, axis=1).ravel(), np.stack(columns, axis=1).ravel()
    del responses, columns
    eps = SINGLE_EPS if is_single(data.dtype) else DOUBLE_EPS
    data[abs(data) <= DUST * eps * abs(data).max(initial=0)] = 0
    matrix = sparse.csr_array((data, indices, points * np.arange(n + 1, dtype=index)), (n, n))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix

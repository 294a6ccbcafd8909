"""The matrix of a derivative or a short convolution, from as many products as it has points.

Impulses that lie a stencil's width apart have responses that do not overlap, so one product with
a comb of them gives all their columns (Curtis, Powell and Reid's colouring).
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..._checks.arguments import is_single, widened
from ..._kernels.vectors import EPS, SINGLE_EPS
from .products import Calls
from .recipes import Opaque, Recipe, require_room

# The widest of PyLops's differences, the one-sided ones at the edges included.
DERIVATIVE_WIDTH = 5
# An entry below this many times eps times the largest is the rounding dust of an FFT.
DUST = 8
# The work for a row of a stencil's product, beside its points, and for an entry of its matrix.
ROW_WORK, ENTRY_WORK = 10, 40


def stencil_recipe(name: str, A: Any) -> Recipe:
    """For a PyLops class of this name. `Opaque` says that it is no stencil."""
    if (widths := _widths(name, A)) is None:
        raise Opaque
    points, n = math.prod(widths), int(A.shape[0])
    require_room(points * n)
    product = (ROW_WORK + points) * n
    work = points * (product + ENTRY_WORK * n)
    return Recipe((n, n), lambda: _probe(A, widths), points * n, work, product, is_probed=True)


def _widths(name: str, A: Any) -> tuple[int, ...] | None:
    """The centred box that holds each row; None if there is none."""
    if name in ("FirstDerivative", "SecondDerivative"):
        widths = [DERIVATIVE_WIDTH if axis == A.axis else 1 for axis in range(len(A.dims))]
    elif name in ("_Convolve1Dshort", "Convolve2D", "ConvolveND", "Smoothing2D", "SmoothingND"):
        widths = [size | 1 for size in A.h.shape]  # PyLops has padded `h` to centre it.
    else:
        return None
    return tuple(widths) if tuple(A.dims) == tuple(A.dimsd) else None


def _probe(A: Any, widths: tuple[int, ...]) -> sparse.csr_array:
    dims, n, points = tuple(A.dims), A.shape[0], math.prod(widths)
    index = sparse.get_index_dtype(maxval=n * points)
    grid = np.indices(dims, index, sparse=True)
    calls, responses, columns = Calls(A), [], []
    for colour in np.ndindex(widths):
        comb = np.zeros(dims)
        comb[tuple(map(slice, colour, dims, widths))] = 1
        responses.append(calls(comb.ravel()).copy())
        # The one impulse within each row's box. Where it lies off the grid, the response is zero.
        impulse = [
            i + (c - i + width // 2) % width - width // 2
            for i, c, width in zip(grid, colour, widths, strict=True)
        ]
        columns.append(np.ravel_multi_index(impulse, dims, mode="clip").ravel().astype(index))

    data, indices = np.stack(responses, axis=1).ravel(), np.stack(columns, axis=1).ravel()
    del responses, columns
    eps = SINGLE_EPS if is_single(data.dtype) else EPS
    data = widened(data)
    data[abs(data) <= DUST * eps * abs(data).max(initial=0)] = 0
    matrix = sparse.csr_array((data, indices, points * np.arange(n + 1, dtype=index)), (n, n))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix

"""The matrix of an operator, from its products with unit vectors."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ..._checks.limits import require_memory
from ..._kernels.compile import Array
from .products import Explicit, agree, random_vector

if TYPE_CHECKING:
    from .matrix_free import Operator

# Probing looks at all m·n entries, zeros too. This many take minutes, and more are refused.
MAX_ENTRIES = 10**10
# Entries in a batch of probes: fewer calls into NumPy against staying in cache.
BATCH_ENTRIES = 2**17
# Probes from which the size of the whole is projected.
SAMPLE = 16
# An entry below this many times eps·‖A‖ may be rounding dust.
DUST = 8
# From this share of nonzeros, a dense array is both smaller and faster.
DENSE = 0.6

PURPOSE = "Extracting the matrix of the operator A"
ADVICE = "Pass A as a sparse matrix, solve matrix-free with s=None and beta=None"


def probing_products(shape: tuple[int, int]) -> int:
    """The price of `probe`. A row may be taken twice, to tell small entries from dust."""
    return 2 * min(shape)


def probe(A: "Operator") -> Explicit:
    """Extract the matrix from its shorter side, and check it with a random product."""
    m, n = A.shape
    if m * n > MAX_ENTRIES:
        raise ValueError(
            f"{PURPOSE} would take {min(m, n):,} products of length {max(m, n):,}. {ADVICE}, "
            "or split the problem."
        )
    if m * n == 0:
        return sparse.csr_array((m, n), dtype=A.dtype)
    if m <= n:
        matrix = _rows(A, lambda y: A.adjoint_times(y).conj(), m, n)
    else:
        matrix = _rows(A, A.times, n, m).T
    matrix = np.ascontiguousarray(matrix) if isinstance(matrix, np.ndarray) else matrix.tocsr()

    x = random_vector(np.random.default_rng(2), n, is_complex=A.dtype.kind == "c")
    if not agree(matrix @ x, A.times(x), max(1e-9, 1000 * A.eps)):
        raise ValueError(
            "A must be one fixed linear operator, but the matrix extracted from it does not "
            "reproduce its products"
        )
    return matrix


def _rows(A: "Operator", combine: Callable[[Array], Array], count: int, length: int) -> Explicit:
    """The matrix whose row ``i`` is ``combine(e_i)``."""
    dust = DUST * A.eps * A.norm
    itemsize, column_errors = A.dtype.itemsize, np.zeros(length)

    def row(i: int, height: float) -> Array:
        unit = np.zeros(count, A.dtype)
        unit[i] = height
        return combine(unit)

    def batch(indices: range) -> Array:
        rows = np.array([row(i, 1.0) for i in indices])
        small = (abs(rows) <= dust) & (rows != 0)
        for k in np.flatnonzero(small.any(axis=1)):
            # A true entry, however small, scales with the probe. The dust of an FFT does not.
            size, gap = abs(rows[k]), abs(row(indices[k], math.pi) / math.pi - rows[k])
            np.maximum(column_errors, gap, out=column_errors)
            # Nor does dust stand out from the errors of its row, or from those of its column.
            is_faint = size <= DUST * np.minimum(column_errors, gap.max())
            rows[k, small[k] & is_faint & (gap > math.sqrt(A.eps) * size)] = 0
        return rows

    sample = range(0, count, -(-count // SAMPLE))
    density = sum(np.count_nonzero(batch(sample[k : k + 1])) for k in range(len(sample))) / (
        len(sample) * length
    )
    size = max(BATCH_ENTRIES // length, 1)
    batches = (range(i, min(i + size, count)) for i in range(0, count, size))

    if density >= DENSE:
        require_memory(count * length * itemsize, PURPOSE, ADVICE)
        dense = np.empty((count, length), A.dtype)
        for indices in batches:
            dense[indices.start : indices.stop] = batch(indices)
        return dense

    require_memory(density * count * length * (itemsize + 4), PURPOSE, ADVICE)
    parts, nnz = [], 0
    for indices in batches:
        parts.append(sparse.csr_array(batch(indices)))
        nnz += parts[-1].nnz
        require_memory(nnz * (itemsize + 4), PURPOSE, ADVICE)  # The sample may have misled.
    return sparse.vstack(parts, format="csr")

"""What a few rows tell of how far a solve has to go.

Where each row joins unknowns with nearby numbers, as on a grid, a pass of LSQR carries news only
that far. This slows the solve only if some smooth vector is nearly in the null space, for otherwise
the news fades on the way. The constant vector is one for differences, and the alternating one for
averages.
"""

import math
import operator

import numpy as np
from numba import int64

from .._kernels.compile import Array, kernel
from .._kernels.lanes import abs2, get
from .._kernels.loops import keep_loops_plain
from .map import LinearMap
from .matrix import Matrix

# The rows that are looked at.
SAMPLED_ROWS = 128
# So many of them may be longer than the span. A few short cuts do not shrink a grid.
STRAY_ROWS = 2
# A row of more entries than this is no stencil, and is not read.
LONGEST_ROW = 200
# On a grid, LSQR takes this many passes for each row on the way across,
CROSSING_PASSES = 17.0
# but no more than this many times the square root of the stiffness, by Chebyshev's bound.
STIFF_PASSES = 18.0


def passes_across(A: LinearMap, shift: float) -> float:
    """For a map that has its entries, if damping adds `shift` to its Gram matrix's diagonal.

    The *stiffness* is the mean eigenvalue of that matrix, over the least Rayleigh quotient of those
    two vectors.
    """
    m, n = A.all_rows, A.shape[1]

    def sample(block: Matrix, first: int) -> Array:
        sums = np.zeros(SAMPLED_ROWS + 3)
        indptr, indices, data = block.as_sparse().rows
        assert indices is not None
        _sample(indptr, indices, data, first, m, sums)
        return sums

    sums = A.sum_over_blocks(sample, operator.iadd)
    constant, alternating, mean = (sums[-3:] * (m / n / SAMPLED_ROWS) + shift).tolist()
    span = float(np.sort(sums[:-3])[-1 - STRAY_ROWS])
    stiffness = mean / (min(constant, alternating) + 1e-300)
    return min(CROSSING_PASSES * (n / (span or n) - 1), STIFF_PASSES * math.sqrt(stiffness))


@kernel
def _sample(indptr: Array, indices: Array, data: Array, first: int, m: int, sums: Array) -> None:
    """The span of each sampled row in this block, and then their squared products with the two
    vectors and with themselves. No period in the rows can fall in step with the golden ratio."""
    keep_loops_plain()
    for k in range(SAMPLED_ROWS):
        i = int64(k * 0.6180339887498949 % 1 * m) - first
        if not (0 <= i < len(indptr) - 1 and get(indptr, i) < get(indptr, i + 1)):
            continue
        start, end = int64(get(indptr, i)), int64(get(indptr, i + 1))
        sums[k] = int64(get(indices, end - 1)) - int64(get(indices, start))
        if end - start > LONGEST_ROW:
            continue
        even = odd = 0.0 * get(data, start)
        for p in range(start, end):
            if get(indices, p) & 1:
                odd += get(data, p)
            else:
                even += get(data, p)
            sums[-1] += abs2(get(data, p))
        sums[-3] += abs2(even + odd)
        sums[-2] += abs2(even - odd)

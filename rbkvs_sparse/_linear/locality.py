"""What a few rows tell of how far a solve has to go.

Where each row joins unknowns with nearby numbers, as on a grid, a pass of LSQR carries news only
that far. This slows the solve only if some smooth vector is nearly in the null space, for otherwise
the news fades on the way. The constant vector is one for differences, and the alternating one for
averages.

Rows of different lengths slow it too, unless there are so many that their lengths average out.
"""

import math
import operator
from typing import NamedTuple

import numpy as np
from numba import int64

from .._kernels.compile import Array, kernel
from .._kernels.lanes import abs2, get
from .._kernels.loops import keep_loops_plain
from .._kernels.splitmix import GOLDEN
from .map import LinearMap
from .matrix import Matrix

# The rows that are looked at.
SAMPLED_ROWS = 128
# So many of them may be longer than the span. A few short cuts do not shrink a grid.
STRAY_ROWS = 2
# A row of more entries than this is no stencil, and its length is judged by so many.
LONGEST_ROW = 200
# On a grid, LSQR takes this many passes for each row on the way across,
CROSSING_PASSES = 17.0
# but no more than this many times the square root of the stiffness, by Chebyshev's bound.
STIFF_PASSES = 18.0
# If under this share of the rows restrain the constant vector, as at a boundary, another smooth one
# avoids them. Its quotient is then taken to be lower by the second figure.
FEW_ROWS, AVOIDED = 0.2, 6.0
# On real problems the passes grow by about exp(SPREAD_LOSS·σ), where σ is the standard deviation of
# the logarithms of the rows' lengths, up to 1.
SPREAD_LOSS = 3.0
# Beyond this many rows for each column, that exponent falls with the square of their number.
AVERAGING_ROWS = 3.0

# The sums over the sample, which follow the spans of its rows.
_SUMS = range(-7, 0)
_CONSTANT, _CONSTANT_SQUARED, _ALTERNATING, _SQUARES, _COUNT, _LOGARITHM, _LOGARITHM_SQUARED = _SUMS


class Hardness(NamedTuple):
    crossing: float
    """The passes that carry news across the unknowns."""
    unevenness: float
    """The factor by which the lengths of the rows raise the passes."""


def sampled_hardness(A: LinearMap, shift: float) -> Hardness:
    """For a map that has its entries, if damping adds `shift` to its Gram matrix's diagonal.

    The *stiffness* is the mean eigenvalue of that matrix, over the least Rayleigh quotient of those
    two vectors.
    """
    m, n = A.all_rows, A.shape[1]

    def sample(block: Matrix, first: int) -> Array:
        sums = np.zeros(SAMPLED_ROWS + len(_SUMS))
        indptr, indices, data = block.as_sparse().rows
        assert indices is not None
        _sample(indptr, indices, data, first, m, shift, sums)
        return sums

    sums = A.sum_over_blocks(sample, operator.iadd)
    constant, constant_squared, alternating, squares, *lengths = sums[SAMPLED_ROWS:].tolist()
    if constant * constant < FEW_ROWS * SAMPLED_ROWS * constant_squared:
        constant /= AVOIDED
    scale = m / n / SAMPLED_ROWS
    stiffness = (scale * squares + shift) / (scale * min(constant, alternating) + shift + 1e-300)
    (spans := sums[:SAMPLED_ROWS]).sort()
    crossing = CROSSING_PASSES * (n / (float(spans[-1 - STRAY_ROWS]) or n) - 1)
    spread = _deviation(*lengths) * min(AVERAGING_ROWS * n / m, 1.0) ** 2
    return Hardness(
        min(crossing, STIFF_PASSES * math.sqrt(stiffness)), math.exp(SPREAD_LOSS * min(spread, 1.0))
    )


def _deviation(count: float, total: float, squares: float) -> float:
    return math.sqrt(max(count * squares - total * total, 0.0)) / (count or 1.0)


@kernel
def _sample(
    indptr: Array, indices: Array, data: Array, first: int, m: int, shift: float, sums: Array
) -> None:
    """Add the sampled rows of this block."""
    keep_loops_plain()
    for k in range(SAMPLED_ROWS):
        i = int64(k * GOLDEN % 1 * m) - first
        if not (0 <= i < len(indptr) - 1 and get(indptr, i) < get(indptr, i + 1)):
            continue
        start, end = int64(get(indptr, i)), int64(get(indptr, i + 1))
        sums[k] = int64(get(indices, end - 1)) - int64(get(indices, start))
        read, squares = min(end - start, LONGEST_ROW), 0.0
        even = odd = 0.0 * get(data, start)
        for p in range(start, start + read):
            if get(indices, p) & 1:
                odd += get(data, p)
            else:
                even += get(data, p)
            squares += abs2(get(data, p))
        if read == end - start:
            sums[_CONSTANT] += abs2(even + odd)
            sums[_CONSTANT_SQUARED] += abs2(even + odd) ** 2
            sums[_ALTERNATING] += abs2(even - odd)
            sums[_SQUARES] += squares
        if squares > 0.0 and read > 1:  # A row of one entry is a prior, which only helps.
            logarithm = math.log(squares * (end - start) / read + shift) / 2
            sums[_COUNT] += 1.0
            sums[_LOGARITHM] += logarithm
            sums[_LOGARITHM_SQUARED] += logarithm**2

"""The price of each kind of work, in about nanoseconds, as measured on real matrices."""

import numpy as np

CALL = 1_000.0  # a kernel call with the arrays that it needs
FLOP = 0.014  # a floating-point operation in a large matrix product
COMPLEX_FLOPS = 4.0  # real operations in a complex one
COMPLEX_ENTRY = 2.5  # a loop over complex entries against one over real entries

# Forming the Gram matrix.
TRANSPOSE = 3.0  # a nonzero of A
SPREAD = 1.0  # a nonzero of A copied into a dense tile
TILE_ENTRY = 0.4  # an entry of that tile, cleared and read by the BLAS
DENSE_PRODUCT = 0.6  # a product of two nonzeros, added to a dense Gram matrix
SPARSE_PRODUCT = 1.0  # the same, added to a sparse one

# Analysis.
ANALYSIS_CALLS = 25 * CALL
GRAM_ENTRY = 12.0  # an entry of one triangle: stored, mirrored and traced
ORDERING_VISIT = 2.0  # a list entry read by the ordering
ORDERING_ROW = 100.0  # a row, through all the steps of the analysis
USUAL_VISITS = 8.0  # visits to expect for an entry of one triangle

# Numeric factorization.
COLUMN = 30.0
FACTOR_ENTRY = 1.5  # an entry of L: allocated, and swept by the loops of its leaf
SCATTER = 0.7  # an entry of a supernode's update, subtracted from a later supernode

# One forward and one backward solve.
SOLVE_COLUMN = 8.0
SOLVE_ENTRY = 0.2  # an entry of L
SOLVE_INDEX = 1.0  # a row of a supernode


def weights(dtype: np.dtype) -> tuple[float, float]:
    """The price of a flop in this type, and the factor on the price of a loop over entries."""
    return (FLOP * COMPLEX_FLOPS, COMPLEX_ENTRY) if dtype.kind == "c" else (FLOP, 1.0)

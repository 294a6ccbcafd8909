"""The volumes of blocks, as a share of the most that rows of their norms could span."""

import numpy as np

from ..._kernels.compile import Array, kernel
from ..._kernels.rows import Rows
from ..._linear.matrix import Matrix
from .base import between_interrupts
from .blocks import Frame, append_row, block_work, new_frame, row_length
from .pairs import split_pairs


def hadamard_ratios(matrix: Matrix, blocks: Array) -> Array:
    """``det(B Bᴴ) / ∏‖a_i‖²`` for blocks of nonzero rows: 1 if orthogonal, and 0 if dependent."""
    s = blocks.shape[1]
    ratios, frame = np.zeros(len(blocks)), new_frame(matrix, s)
    chunk = between_interrupts(block_work(row_length(matrix), s))
    for start in range(0, len(blocks), chunk):
        part = slice(start, start + chunk)
        ratios[part] = ratios_above(matrix, blocks[part], frame, ratios[part])
    return ratios


def ratios_above(matrix: Matrix, blocks: Array, frame: Frame, levels: Array) -> Array:
    """Each block's Hadamard ratio if that exceeds its level, and else a number that does not."""
    if blocks.shape[1] == 2:
        return split_pairs(matrix, blocks, frame)[1]
    ratios = np.empty(len(blocks))
    _measure(matrix.rows, matrix.row_norms2, blocks, frame, levels, ratios)
    return ratios


@kernel
def _measure(
    rows: Rows, norms2: Array, blocks: Array, frame: Frame, levels: Array, ratios: Array
) -> None:
    heights = frame[1]
    for t in range(len(blocks)):
        ratios[t] = 1.0
        for k in range(blocks.shape[1]):
            append_row(rows, norms2, blocks[t], k, frame)
            ratios[t] *= heights[k] * heights[k] / norms2[blocks[t, k]]
            if ratios[t] <= levels[t]:  # Further rows can only lower it.
                break

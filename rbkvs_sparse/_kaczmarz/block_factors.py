"""For each block ``B`` of a batch, an ``s`` by ``s`` factor ``T`` with ``B⁺ = Bᴴ Tᴴ T``.

The factors do not depend on ``x``. Finding them ahead of the steps leaves one short kernel to
step with any ``s``, and the general case is compiled only by those who use it.
"""

import math

import numpy as np

from .._kernels.compile import Array, kernel
from .._kernels.lanes import abs2, get, put, zero
from .._kernels.rows import Rows
from .._linear.matrix import Matrix
from .sampling.blocks import Frame, append_row
from .sampling.pairs import split_pairs


def factor_blocks(matrix: Matrix, blocks: Array, frame: Frame) -> Array:
    """The factors, as a ``(len(blocks), s, s)`` array. The rows may be dependent, or zero."""
    (size, s), norms2 = blocks.shape, matrix.row_norms2
    T = np.zeros((size, s, s), matrix.dtype)
    if s == 1:
        _factor_rows(norms2, blocks.reshape(-1), T.reshape(-1))
    elif s == 2:
        c, sines2 = split_pairs(matrix, blocks, frame)
        _factor_pairs(norms2, blocks.reshape(-1), c, sines2, T.reshape(-1))
    else:
        _factor_any(matrix.rows, norms2, blocks, frame, T)
    return T


@kernel
def _factor_rows(norms2: Array, blocks: Array, T: Array) -> None:
    for t in range(len(blocks)):
        norm2 = get(norms2, get(blocks, t))
        put(T, t, 1.0 / math.sqrt(norm2) if norm2 else 0.0)


@kernel
def _factor_pairs(norms2: Array, pairs: Array, cs: Array, sines2: Array, T: Array) -> None:
    for t in range(len(cs)):
        first, second = get(norms2, get(pairs, 2 * t)), get(norms2, get(pairs, 2 * t + 1))
        c, sine2 = get(cs, t), get(sines2, t)
        if sine2:
            scale = 1.0 / math.sqrt(sine2 * second)
            put(T, 4 * t, 1.0 / math.sqrt(first) if first else 0.0)
            put(T, 4 * t + 2, -c * scale)
            put(T, 4 * t + 3, scale)
        elif first:  # The rows are a and c a.
            scale = math.sqrt(first) / (first + second)
            put(T, 4 * t, scale)
            put(T, 4 * t + 1, c.conjugate() * scale)


@kernel
def _factor_any(rows: Rows, norms2: Array, blocks: Array, frame: Frame, T: Array) -> None:
    R, heights, inner = frame[:3]
    for t in range(len(blocks)):
        block, s = blocks[t], blocks.shape[1]
        while s > 1 and block[s - 1] == block[s - 2]:  # The padding of a short block.
            s -= 1
        for k in range(s):
            append_row(rows, norms2, block, k, frame)
            for j in range(k + 1 if heights[k] else 0):
                T[t, k, j] = R[k, j]
        # A dependent row has R[k] B = 0, so no x can change R[k] r. The step is the least-squares
        # one if T ignores that part of r: take R[k] out of T, and out of its like.
        for k in range(s):
            if heights[k]:
                continue
            norm2 = 0.0
            for j in range(k + 1):
                norm2 += abs2(R[k, j])
            for i in range(s):
                if heights[i] or i > k:
                    row = T[t, i] if heights[i] else R[i]
                    along = zero(inner)
                    for j in range(k + 1):
                        along += row[j] * R[k, j].conjugate()
                    for j in range(k + 1):
                        row[j] -= along * (1.0 / norm2) * R[k, j]

"""Whether a matrix has ``s`` independent rows, found without a decomposition."""

import math

import numpy as np

from ..._kernels.compile import Array, kernel
from ..._kernels.lanes import abs2
from ..._kernels.rows import Rows, row_inner
from ..._linear.matrix import NEGLIGIBLE, Matrix
from .base import between_interrupts
from .blocks import Frame, append_row, block_work, new_frame

# The angle that a row must make with those already taken. Taking wide angles first is a coarse
# pivoting. The last defines the numerical rank, and leaves a margin above `blocks.DEPENDENT`.
ANGLES = (1e-2, 1e-5, 1e-8, 1e-10)
# The squared cosine at the first of those angles.
WIDE = 1 - ANGLES[0] ** 2
# Rows tried in a round beyond twice those missing. More cost little and spare a product.
SPARE_ROWS = 16


def rank_at_least(matrix: Matrix, s: int) -> bool:
    """Whether the numerical rank, with every nonzero row scaled to unit norm, is ``s`` or more."""
    if s > min(matrix.shape):
        return False
    if s == 1:
        return matrix.frobenius > 0
    return (s == 2 and _has_wide_pair(matrix.rows)) or len(independent_rows(matrix, s)) == s


@kernel
def _has_wide_pair(rows: Rows) -> bool:
    """Whether a glance at a few rows shows two far from parallel. It nearly always does."""
    m = len(rows[0]) - 1
    anchor, anchor2 = 0, 0.0
    for i in range(0, m, 1 + m // SPARE_ROWS):
        norm2 = row_inner(rows, i, i).real
        if norm2 < NEGLIGIBLE:
            continue
        if not anchor2:
            anchor, anchor2 = i, norm2
        elif abs2(row_inner(rows, i, anchor) * (1.0 / math.sqrt(anchor2))) < WIDE * norm2:
            return True
    return False


def independent_rows(matrix: Matrix, s: int) -> Array:
    """``s`` independent rows, or as many as there are. The same matrix gives the same rows."""
    m = matrix.shape[0]
    frame, block = new_frame(matrix, s), np.empty(s, np.intp)
    chunk = between_interrupts(block_work(matrix.nnz / m, s) / s)

    def take(candidates: Array, angle: float, found: int) -> int:
        for start in range(0, len(candidates), chunk):
            part = candidates[start : start + chunk]
            found = _take(matrix.rows, matrix.row_norms2, part, angle, block, found, frame)
        return found

    found = take(np.arange(0, m, max(1, m // (2 * s + SPARE_ROWS))), ANGLES[0], 0)
    if found == s:
        return block
    rng = np.random.default_rng(0)
    for angle in ANGLES:
        before = -1
        while before < found < s:
            before = found
            R = np.tril(frame[0][:found, :found])
            count = 2 * (s - found) + SPARE_ROWS
            found = take(_farthest_rows(matrix, block[:found], R, count, rng), angle, found)
    return block[:found]


def _farthest_rows(
    matrix: Matrix, block: Array, R: Array, count: int, rng: np.random.Generator
) -> Array:
    """Rows at the widest angles to the block, judged by a random vector orthogonal to it."""
    B = matrix.to_scipy()[block]
    z = rng.standard_normal(matrix.shape[1]).astype(matrix.dtype)
    for _ in range(3):  # Repeating a projection removes its own rounding.
        z -= B.conj().T @ (R.conj().T @ (R @ (B @ z)))
    norms = np.sqrt(matrix.row_norms2)
    scores = -abs(matrix.times(z)) / np.where(norms > 0, norms, np.inf)
    scores[block] = 0
    best = np.argpartition(scores, min(count, len(scores)) - 1)[:count]
    return best[np.argsort(scores[best])]


@kernel
def _take(
    rows: Rows,
    norms2: Array,
    candidates: Array,
    angle: float,
    block: Array,
    found: int,
    frame: Frame,
) -> int:
    for i in candidates:
        if found == len(block):
            break
        block[found] = i
        found += append_row(rows, norms2, block, found, frame) > angle
    return found

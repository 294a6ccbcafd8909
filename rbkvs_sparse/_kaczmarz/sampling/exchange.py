"""Approximate volume sampling by a Metropolis chain, when no exact sampler is affordable.

Each move offers the place of the block's oldest row to another. The volume law is stationary,
and every block has independent rows, but how near a draw comes to that law is not bounded.
"""

import math

import numpy as np

from ..._kernels.compile import Array, inline, kernel
from ..._kernels.lanes import abs2
from ..._kernels.rows import Rows
from ..._kernels.splitmix import uniform
from ..._linear.matrix import Matrix
from .alias import AliasTable, alias_table, draw_alias
from .base import Sampler, Stream, between_interrupts
from .blocks import Frame, append_row, block_work, new_frame, row_length
from .rank import independent_rows
from .variates import new_counter

# Offers for each place between two draws, and draws discarded at the start. More bring the
# draws nearer to independence and to the law, at proportional cost.
OFFERS, BURN_IN = 8, 8


class ExchangeChain(Sampler):
    name = "exchange chain"
    exact = False

    def __init__(self, matrix: Matrix, s: int) -> None:
        self.s = s
        self.work = self.draw_work(matrix, s)
        self._matrix = matrix
        self._start = independent_rows(matrix, s)
        # Half of the offers ignore the norms, or a few heavy rows would crowd out the rest.
        norms2 = matrix.row_norms2
        self._chances = norms2 / norms2.sum() + (norms2 > 0) / np.count_nonzero(norms2)
        self._offers = alias_table(self._chances)
        self.nbytes = sum(part.nbytes for part in (self._start, self._chances, *self._offers))

    @staticmethod
    def draw_work(matrix: Matrix, s: int) -> float:
        return 3 * (OFFERS + 2) * block_work(row_length(matrix), s)

    def stream(self, rng: np.random.Generator) -> Stream:
        matrix, s = self._matrix, self.s
        fixed = matrix.rows, matrix.row_norms2, self._offers, self._chances
        state = self._start.copy(), new_frame(matrix, s), new_counter(rng)
        chunk = between_interrupts(self.work / s)  # One large block can take many seconds.

        def take(size: int) -> Array:
            blocks, moves = np.empty((size, s), np.intp), size * s
            for first in range(0, moves, chunk):
                _move(*fixed, *state, first, min(first + chunk, moves), blocks)
            return blocks

        for _ in range(BURN_IN):
            take(1)
        return take


@inline
def _drop_first(block: Array, frame: Frame) -> None:
    """Move the first row to the last place, and leave the frame that of the others."""
    R, heights, carry = frame[:3]
    s, oldest = len(block), block[0]
    for j in range(s):
        carry[j] = R[0, 0] if j == 0 else 0.0
    # Rotations gather the first column of R into `carry`, which is then discarded.
    for k in range(1, s):
        block[k - 1], heights[k - 1] = block[k], heights[k]
        if heights[k]:
            radius = math.sqrt(abs2(carry[0]) + abs2(R[k, 0]))
            cos, sin = carry[0] * (1.0 / radius), R[k, 0] * (1.0 / radius)
            carry[0] = radius
            for j in range(1, k + 1):
                R[k - 1, j - 1] = cos * R[k, j] - sin * carry[j]
                carry[j] = cos.conjugate() * carry[j] + sin.conjugate() * R[k, j]
    block[s - 1] = oldest


@kernel
def _move(
    rows: Rows,
    norms2: Array,
    offers: AliasTable,
    chances: Array,
    block: Array,
    frame: Frame,
    counter: Array,
    first: int,
    end: int,
    blocks: Array,
) -> None:
    """Make moves ``first`` to ``end``. Every ``s`` of them renew the block, and give a draw."""
    heights, s, last = frame[1], len(block), len(block) - 1
    for move in range(first, end):
        if move % s == 0:  # Afresh, so that the rotations' rounding cannot build up.
            for k in range(s):
                append_row(rows, norms2, block, k, frame)
        _drop_first(block, frame)
        holder, merit = block[last], 0.0
        for offer in range(OFFERS + 1):
            i = block[last] = draw_alias(offers, counter) if offer else holder
            append_row(rows, norms2, block, last, frame)
            # With the other rows fixed, the volume is proportional to the height.
            rival = heights[last] * heights[last] / chances[i]
            if rival > uniform(counter) * merit:
                holder, merit = i, rival
        blocks[move // s, move % s] = block[last] = holder
        append_row(rows, norms2, block, last, frame)

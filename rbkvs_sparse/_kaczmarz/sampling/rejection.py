"""Exact volume sampling by rejection, for any ``s``, without forming ``A Aᴴ``.

Rows are proposed by squared norm and accepted with chance ``det(B Bᴴ) / ∏‖a_i‖²``, which
Hadamard's inequality keeps below 1. That chance collapses when a few singular values dominate.
"""

import math

import numpy as np

from ..._checks.limits import memory_limit
from ..._kernels.compile import Array
from ..._linear.matrix import Matrix
from .alias import AliasSampler
from .base import Sampler, Stream, between_interrupts
from .blocks import block_work, new_frame, row_length
from .pairs import pair_work
from .subsets import SubsetSampler
from .volumes import hadamard_ratios, ratios_above

# Independent proposals are the quickest, and are wasted when a row repeats. Past this many
# expected repeats in a block, proposing distinct rows pays for its larger table.
MOST_REPEATS = 0.5
# Proposals that estimate the acceptance rate, and the work that they may take. The estimate
# decides only speed, never the law.
PILOT_SIZE, PILOT_WORK = 256, 2e6
# Proposals in one round. More spare calls from Python, and fewer stay in cache.
LARGEST_ROUND = 2**15


class RejectionSampler(Sampler):
    """Check that `work` is affordable before drawing: it is infinite if the pilot found nothing."""

    name = "rejection sampler"

    def __init__(self, matrix: Matrix, s: int, rng: np.random.Generator) -> None:
        self.s = s
        self._matrix = matrix
        norms2 = matrix.row_norms2
        repeats = math.comb(s, 2) * np.einsum("i,i", norms2, norms2) / matrix.frobenius**4
        distinct = repeats > MOST_REPEATS and 8 * s * len(norms2) <= memory_limit()
        self._proposer = SubsetSampler(norms2, s) if distinct else AliasSampler(norms2, s)
        self.nbytes = self._proposer.nbytes
        measuring = pair_work(matrix) if s == 2 else block_work(row_length(matrix), s)
        self._trial_work = self._proposer.work + measuring
        size = min(PILOT_SIZE, max(4, int(PILOT_WORK / self._trial_work)))
        self.acceptance = float(hadamard_ratios(matrix, self._proposer.draw(size, rng)).mean())
        self.work = self._trial_work / self.acceptance if self.acceptance else math.inf

    def stream(self, rng: np.random.Generator) -> Stream:
        matrix, propose = self._matrix, self._proposer.stream(rng)
        frame = new_frame(matrix, self.s)
        largest = min(LARGEST_ROUND, between_interrupts(self._trial_work))

        def take(size: int) -> Array:
            blocks, filled = np.empty((size, self.s), np.intp), 0
            while filled < size:
                trials = math.ceil(min(largest, (size - filled) / self.acceptance))
                proposals, levels = propose(trials), rng.random(trials)
                passed = ratios_above(matrix, proposals, frame, levels) > levels
                accepted = proposals.compress(passed, axis=0)[: size - filled]
                blocks[filled : filled + len(accepted)] = accepted
                filled += len(accepted)
            return blocks

        return take

"""Exact volume sampling by listing every block: for few rows, at any scaling and any angle."""

import itertools
import math

import numpy as np

from ..._linear.matrix import Matrix
from .alias import AliasSampler
from .base import Sampler, Stream
from .blocks import block_work, row_length
from .volumes import hadamard_ratios

# Work of listing one index in Python.
INDEX_WORK = 60


class EnumerationSampler(Sampler):
    name = "enumeration"

    def __init__(self, blocks: np.ndarray, weights: np.ndarray) -> None:
        self.s = blocks.shape[1]
        self.work = self.draw_work(self.s)
        self._blocks = blocks
        self._picker = AliasSampler(weights)
        self.nbytes = blocks.nbytes + self._picker.nbytes

    @classmethod
    def build(cls, matrix: Matrix, s: int) -> "EnumerationSampler | None":
        """The sampler, or None if every volume underflows."""
        norms2 = matrix.row_norms2
        subsets = itertools.combinations(np.flatnonzero(norms2).tolist(), s)
        blocks = np.fromiter(itertools.chain.from_iterable(subsets), np.intp).reshape(-1, s)
        if len(blocks) == 1:
            return cls(blocks, np.ones(1))
        ratios = hadamard_ratios(matrix, blocks)
        if not ratios.any():
            return None
        with np.errstate(divide="ignore", under="ignore"):
            logs = np.log(ratios) + np.log(norms2[blocks]).sum(axis=1)
            return cls(blocks, np.exp(logs - logs.max()))

    @staticmethod
    def predict(matrix: Matrix, s: int) -> tuple[float, float]:
        """The set-up's work and bytes."""
        count = float(min(math.comb(int(np.count_nonzero(matrix.row_norms2)), s), 2**100))
        return count * (block_work(row_length(matrix), s) + INDEX_WORK * s), count * 24 * (s + 2)

    @staticmethod
    def draw_work(s: int) -> float:
        return 8.0 + s

    def stream(self, rng: np.random.Generator) -> Stream:
        pick = self._picker.stream(rng)
        return lambda size: self._blocks.take(pick(size)[:, 0], axis=0)

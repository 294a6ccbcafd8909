"""Sets of ``s`` distinct indices, in proportion to the product of their weights.

This is volume sampling of orthogonal rows. It proposes blocks to the rejection sampler, and picks
the spectral sampler's eigenvectors.
"""

import math

import numpy as np

from ..._kernels.compile import Array, kernel
from ..._kernels.splitmix import uniform
from .base import Sampler, Stream
from .variates import first_above, new_counter


class SubsetSampler(Sampler):
    """At least ``s`` weights must be positive. Each set comes in ascending order."""

    name = "weighted subsets"

    def __init__(self, weights: Array, s: int) -> None:
        m = len(weights)
        self.s = s
        self.work = s * (10 + 3 * math.log2(m))
        # Row k holds -log e_{s-k}(weights[i:]) for each i, where e is the elementary symmetric
        # polynomial. Logarithms keep any spread of weights in range.
        self._tails = np.full((s, m + 1), np.inf)
        with np.errstate(divide="ignore"):
            logs = np.log(weights)
        terms = logs
        for tail in self._tails[::-1]:
            with np.errstate(under="ignore"):
                tail[:m] = -np.logaddexp.accumulate(terms[::-1])[::-1]
            terms = logs - tail[1:]
        self.nbytes = self._tails.nbytes

    def stream(self, rng: np.random.Generator) -> Stream:
        counter = new_counter(rng)

        def take(size: int) -> Array:
            blocks = np.empty((size, self.s), np.intp)
            _fill(self._tails, counter, blocks)
            return blocks

        return take


@kernel
def _fill(tails: Array, counter: Array, blocks: Array) -> None:
    m = tails.shape[1] - 1
    for t in range(len(blocks)):
        start = 0
        for k in range(len(tails)):
            # The next index is j or later with chance e(weights[j:]) / e(weights[start:]).
            level = tails[k, start] - math.log(1.0 - uniform(counter))
            start = first_above(tails[k], start + 1, m, level)
            blocks[t, k] = start - 1

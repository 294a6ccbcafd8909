"""Single rows by squared norm, in constant time: volume sampling for ``s = 1``, which is RK."""

import numpy as np
from numba import int64, uint64

from ..._kernels.compile import Array, inline, kernel
from ..._kernels.splitmix import uniform
from ..._linear.matrix import index_type
from .base import Sampler, Stream
from .variates import new_counter

AliasTable = tuple[Array, Array]


def alias_table(weights: Array) -> AliasTable:
    """Walker's table: slot ``i`` yields ``i`` with chance ``keep[i]``, and otherwise ``alias[i]``.

    An item of zero weight is never drawn, provided that some weight is positive.
    """
    m, total = len(weights), weights.sum()
    keep, alias = np.zeros(m), np.zeros(m, index_type(m))
    if total > 0:
        np.multiply(weights, m / total, out=keep)
        # Slots that rounding leaves unpaired fall back on the heaviest item.
        alias.fill(weights.argmax())
        _pair_slots(keep, alias, np.empty_like(alias))
    return keep, alias


@kernel
def _pair_slots(keep: Array, alias: Array, stacks: Array) -> None:
    # Vose's method. Underfull slots stack up from the left, and the others from the right.
    m = len(keep)
    under, over = 0, m
    for i in range(m):
        stacks[under] = stacks[over - 1] = i
        under += keep[i] < 1.0
        over -= keep[i] >= 1.0
    while under > 0 and over < m:
        taker, giver = stacks[under - 1], stacks[over]
        alias[taker] = giver
        keep[giver] -= 1.0 - keep[taker]
        if keep[giver] < 1.0:
            stacks[under - 1] = giver
            over += 1
        else:
            under -= 1


@inline
def draw_alias(table: AliasTable, counter: Array) -> int:
    keep, alias = table
    position = uniform(counter) * len(keep)
    slot = int64(position)
    other = int64(alias[uint64(slot)])
    # Arithmetic in place of a branch, which could not be predicted.
    return other + (slot - other) * (position - slot < keep[uint64(slot)])


@kernel
def _fill(table: AliasTable, counter: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = draw_alias(table, counter)


class AliasSampler(Sampler):
    """``s`` independent indices, each drawn in proportion to its weight. They may repeat."""

    name = "alias table"

    def __init__(self, weights: Array, s: int = 1) -> None:
        self.s = s
        self.work = 4.0 * s
        self._table = alias_table(weights)
        self._is_empty = not weights.any()
        self.nbytes = sum(part.nbytes for part in self._table)

    def stream(self, rng: np.random.Generator) -> Stream:
        if self._is_empty:
            raise ValueError("A has no nonzero row to sample")
        counter = new_counter(rng)

        def take(size: int) -> Array:
            out = np.empty(size * self.s, np.intp)
            _fill(self._table, counter, out)
            return out.reshape(size, self.s)

        return take

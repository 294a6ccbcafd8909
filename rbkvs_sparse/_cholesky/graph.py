"""The graph of ``G = Cᴴ C`` as a union of cliques, one for each distinct pattern of a row of ``C``.

Rows often repeat a pattern: the components of one measurement, or many measurements of the same
unknowns. The analysis then reads the pattern once, and the assembly looks up its places once.
"""

import math

import numpy as np
from numba import int64, uint64

from .._kernels.compile import Array, kernel
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain

NONE = 2**32 - 1

# Slots of the table that finds equal patterns. More would miss fewer, but fall out of the cache.
PATTERN_SLOTS = 2**16
_GOLDEN = 0x9E3779B97F4A7C15

# A *hub* would be rescanned by nearly every pivot and end up late anyway, so it goes last unseen.
# It has this many times the mean length of a list, or this many times the root of their number.
HUB_OVER_MEAN, HUB_OVER_ROOT = 8.0, 10.0
# Rescanning a list of no more entries than this costs too little to matter.
SHORT_LIST = 32


class Graph:
    """The vertices are the `k` columns of a sorted CSR pattern. A row of one entry is no clique."""

    def __init__(self, indptr: Array, indices: Array, k: int) -> None:
        rows = len(indptr) - 1
        self.pattern, self.k = (indptr, indices), k
        self.repeats = np.empty(rows, np.uint32)
        """For each row of a clique, another of its rows, until the chain ends in `NONE`."""
        heads, starts = np.empty(rows, np.uint32), np.zeros(k + 1, np.int64)
        table = np.zeros(min(1 << rows.bit_length(), PATTERN_SLOTS), np.uint64)
        count, self.entries, self.pairs = _find_cliques(
            indptr, indices, table, heads, self.repeats, starts
        )
        self.heads = heads[:count]
        """The row at which the chain of each clique begins."""
        self.lists = starts, np.empty(self.entries, np.uint32)
        """The cliques of each vertex in increasing order, as a CSR pattern."""
        self.sizes = np.empty(count, np.uint32)
        _list_cliques(indptr, indices, self.heads, self.sizes, *self.lists)
        self.lengths = starts[1:] - starts[:-1]
        self.hub = _hub_length(self.lengths, self.entries)
        """The length of a list above which its vertex is a hub."""
        others = self.lengths[self.lengths <= self.hub]
        self.rescans = int(others @ others)
        """The entries read if each list but the hubs' is scanned once for each of its cliques."""

    @property
    def nbytes(self) -> int:
        return 8 * len(self.repeats) + self.sizes.nbytes + 16 * self.k + 4 * self.entries


def _hub_length(lengths: Array, entries: int) -> int:
    k = len(lengths)
    over_mean, over_root = HUB_OVER_MEAN * entries / max(k, 1), HUB_OVER_ROOT * math.sqrt(k)
    either = max(int(min(over_mean, over_root)), SHORT_LIST)
    hubs = int(np.count_nonzero(lengths > either))
    # The hubs form a full block. If it would outweigh the lists, a hub must pass both tests.
    return either if hubs * hubs <= entries else max(int(max(over_mean, over_root)), SHORT_LIST)


@kernel
def _find_cliques(
    indptr: Array, indices: Array, table: Array, heads: Array, repeats: Array, ends: Array
) -> tuple[int, int, float]:
    """Return the number of cliques, of their members and of their pairs of members."""
    keep_loops_plain()
    count, pairs = 0, 0.0
    for row in range(len(repeats)):
        begin, end = int64(get(indptr, row)), int64(get(indptr, row + 1))
        if end - begin < 2:
            continue
        key = uint64(0)
        for p in range(begin, end):
            key = (key + uint64(get(indices, p)) + uint64(1)) * uint64(_GOLDEN)
        # A slot holds the upper half of a key, and below it the clique that had that key last.
        key = (key | uint64(1 << 32)) >> uint64(32) << uint64(32)
        slot = int64(key >> uint64(48)) & (len(table) - 1)
        c, p = int64(get(table, slot) ^ key), begin
        if 0 <= c < count:
            head = int64(get(heads, c))
            offset = int64(get(indptr, head)) - begin
            if int64(get(indptr, head + 1)) == end + offset:
                while p < end and get(indices, p) == get(indices, p + offset):
                    p += 1
        if p == end:
            put(repeats, row, get(heads, c))
            put(heads, c, row)
            continue
        put(table, slot, key | uint64(count))
        put(repeats, row, NONE)
        put(heads, count, row)
        count += 1
        pairs += (end - begin) * (end - begin - 1) / 2
        for p in range(begin, end):
            put(ends, get(indices, p), get(ends, get(indices, p)) + 1)
    entries = 0
    for v in range(len(ends)):
        entries += get(ends, v)
        put(ends, v, entries)
    return count, entries, pairs


@kernel
def _list_cliques(
    indptr: Array, indices: Array, heads: Array, sizes: Array, ends: Array, lists: Array
) -> None:
    """Filling each list from its end leaves `ends` pointing at the beginnings."""
    keep_loops_plain()
    for c in range(len(heads) - 1, -1, -1):
        row = int64(get(heads, c))
        put(sizes, c, int64(get(indptr, row + 1)) - int64(get(indptr, row)))
        for p in range(get(indptr, row), get(indptr, row + 1)):
            v = get(indices, p)
            put(ends, v, get(ends, v) - 1)
            put(lists, get(ends, v), c)

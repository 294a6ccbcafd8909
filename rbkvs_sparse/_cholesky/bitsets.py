"""Minimum fill on the adjacency matrix, a bit to an entry: for many cliques on few vertices.

Overlapping cliques make long lists and loose bounds. A row of bits has neither fault, and joining
it to the pivot's takes one instruction for 64 vertices.
"""

import math

import numpy as np
from numba import int64, uint64

from .._kernels.compile import Array, inline, kernel
from .._kernels.lanes import get, put
from .._kernels.loops import count_bits, keep_loops_plain
from .base import INTERRUPT_COST
from .graph import Graph
from .ordering import DENSE_TAIL, PROGRESS, Ordering, take_note
from .supernodes import SUPERNODE

# This many words are joined in the time of one visit of the other ordering.
WORDS_PER_VISIT = 6
# The most bits for each list entry that the other ordering would read, and for each that it holds.
BITS_PER_RESCAN, BITS_PER_ENTRY = 4, 512
_GONE = 2**31 - 1


def suits_bitsets(graph: Graph) -> bool:
    """Whether reading the lists would take longer than the bits, and these take little room."""
    return graph.k**2 <= min(BITS_PER_RESCAN * graph.rescans, BITS_PER_ENTRY * graph.entries)


class BitsetFill(Ordering):
    def __init__(self, graph: Graph) -> None:
        k, words = graph.k, -(-graph.k // 64)
        super().__init__(np.empty(k, np.uint32), np.empty(k, SUPERNODE), np.zeros(1, PROGRESS))
        bits, union = np.zeros(k * words, np.uint64), np.empty(k, np.uint64)
        members, done = np.empty(k, np.int64), 0
        while done < len(graph.heads):
            done = _join_cliques(done, *graph.pattern, graph.heads, words, members, union, bits)
        scores = np.bitwise_count(bits).reshape(k, words).sum(axis=1, dtype=np.int32)
        self._state = bits, np.full(words, 2**64 - 1, np.uint64), union, members, scores
        self._progress["left"], self.growth = k, bits.nbytes

    def _take_pivots(self, visits: float, outlook: float, flops: float) -> bool:
        results = self._progress, self.order, self._supernodes
        return _eliminate(visits, outlook, flops, *self._state, *results)


@inline
def _bit(v: int) -> int:
    return uint64(1) << uint64(v & 63)


@kernel
def _join_cliques(
    begin: int,
    indptr: Array,
    indices: Array,
    heads: Array,
    words: int,
    places: Array,
    masks: Array,
    bits: Array,
) -> int:
    """Enter some cliques from `begin`, each as the words that it touches. Return the next."""
    keep_loops_plain()
    work = 0
    for c in range(begin, len(heads)):
        row = int64(get(heads, c))
        start, end = int64(get(indptr, row)), int64(get(indptr, row + 1))
        last, word, mask = -1, -1, uint64(0)
        for p in range(start, end):
            v = int64(get(indices, p))
            last += v >> 6 != word
            mask = mask * uint64(v >> 6 == word) | _bit(v)
            word = v >> 6
            put(places, last, word)
            put(masks, last, mask)
        for q in range(last + 1):
            word, mask = get(places, q), get(masks, q)
            for p in range(start, end):
                entry = int64(get(indices, p)) * words + word
                put(bits, entry, get(bits, entry) | mask)
        work += (end - start) * (last + 4)
        if work > INTERRUPT_COST:
            return c + 1
    return len(heads)


@kernel
def _eliminate(
    visits: float,
    outlook: float,
    flops: float,
    bits: Array,
    alive: Array,
    union: Array,
    members: Array,
    scores: Array,
    progress: Array,
    order: Array,
    supernodes: Array,
) -> bool:
    """Take pivots until a total is passed. True once all are placed."""
    now, k, words = progress[0], len(order), len(alive)
    while now.left > 0:
        if (now.visits > visits) | (now.outlook > outlook) | (now.forecast > flops):
            return False
        score, pivot, size = _GONE, 0, 0
        for v in range(k):
            score = min(score, get(scores, v))
        while get(scores, pivot) != score:
            pivot += 1
        own = pivot * words + (pivot >> 6)  # A vertex in no clique lacks even its own bit.
        put(bits, own, get(bits, own) | _bit(pivot))
        for w in range(words):
            word = get(bits, pivot * words + w) & get(alive, w)
            put(union, w, word)
            while word:
                put(members, size, 64 * w + count_bits(~word & (word - uint64(1))))
                size += 1
                word &= word - uint64(1)
        if size >= DENSE_TAIL * now.left:
            break
        first = now.placed
        for p in range(size):
            v, outside = get(members, p), 0
            for w in range(words):
                word = get(bits, v * words + w)
                outside += count_bits(word & get(alive, w) & ~get(union, w))
                put(bits, v * words + w, word | get(union, w))
            put(scores, v, math.sqrt(outside * (outside + 2.0 * (size - 1))))
            if outside == 0:  # The pivot, or a vertex that can follow it with no more fill.
                put(scores, v, _GONE)
                put(alive, v >> 6, get(alive, v >> 6) & ~_bit(v))
                put(order, now.placed, v)
                now.placed += 1
        now.visits += (size * (words + WORDS_PER_VISIT) + k // 2) // WORDS_PER_VISIT
        take_note(now, supernodes, first, size - (now.placed - first), score)

    if now.left:
        supernodes[now.count].first, supernodes[now.count].width = now.placed, now.left
        now.count += 1
        for v in range(k):
            if get(scores, v) != _GONE:
                put(order, now.placed, v)
                now.placed += 1
    return True

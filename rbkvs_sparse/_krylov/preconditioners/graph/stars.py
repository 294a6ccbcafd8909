"""Kernels that replace the star of edges at a vertex by a few edges between its tips.

During a round the vertices are numbered in the order of elimination, and each edge is kept once,
in a linked list at its lower end. The list says what the tail is, so that field holds the link.
"""

from typing import NamedTuple

import numpy as np
from numba import int64, uint32, uint64

from ...._kernels.compile import Array, inline, kernel
from ...._kernels.lookahead import prefetch
from ...._kernels.loops import keep_loops_plain
from ...._kernels.splitmix import GOLDEN, uniform

# The end of a list.
END = 2**32 - 1
# A tip is joined to one more partner for each 1/DRAWS of the star's weight that it passes on. At
# 0, which is the published method, a solve takes twice the passes, and the factor is a third less.
DRAWS = 16
# Between vertices that the ground holds, new edges get lighter without end. One below this weight
# is left out, so that nothing underflows.
FAINT = 1e-280
# A column's entries are whole multiples of 1/QUANTA, so that single precision holds them, and
# their sum, exactly. A constant vector then stays a null vector, whatever the weights.
QUANTA = 2.0**24
# Up to this degree the tips are sorted by counting comparisons, and beyond it by octaves.
SMALL_STAR = 128
# The exponents of a double.
OCTAVES = 2048
# Vertices of notice for the first edge of a list.
NOTICE = 8
# A sweep moves through the edges roughly in order, but too irregularly for the processor to follow.
# So each edge that is read asks for the one this far ahead.
EDGE_LEAD = 2048


class Lists(NamedTuple):
    edges: Array
    first: Array
    """For each vertex, the first edge of its list."""
    spare: Array
    """The first edge in the list of freed ones, and the first that was never used."""


class Star(NamedTuple):
    """Room for the edges at one vertex, as gathered and then by increasing weight."""

    slots: Array
    """For each signed vertex, its place in `tips`, if it is there."""
    tips: Array
    weights: Array
    keys: Array
    sorted_tips: Array
    sorted_weights: Array
    sums: Array

    @classmethod
    def among(cls, n: int) -> "Star":
        size = 2 * n + 1
        slots, tips, sorted_tips = (np.zeros(size, np.uint32) for _ in range(3))
        weights, sorted_weights, sums = (np.empty(size) for _ in range(3))
        keys = np.empty(OCTAVES + 1, np.int32)
        return cls(slots, tips, weights, keys, sorted_tips, sorted_weights, sums)


class Columns(NamedTuple):
    """Consecutive columns of the unit triangular factor, negated and without the diagonal."""

    lengths: Array
    pivots: Array
    rows: Array
    shares: Array


@kernel
def link(lists: Lists, start: int, stop: int, rank: Array) -> None:
    """Renumber these edges' ends by `rank`, and put each in its list."""
    for e in range(uint64(start), uint64(stop)):
        edge = lists.edges[e]
        head = uint32(2 * rank[edge.head >> 1] + (edge.head & 1))
        _insert(lists, e, uint32(2 * rank[edge.tail]), head)


@kernel
def eliminate(
    lists: Lists,
    star: Star,
    ground: Array,
    names: Array,
    start: int,
    out: Columns,
    stream: Array,
) -> tuple[int, int]:
    """Eliminate vertices from `start`, until `out` or the edges have no room for the next.

    Returns the columns and the entries written. The factor's rows are the vertices' `names`.
    """
    entries = 0
    for k in range(len(out.pivots)):
        vertex = uint64(start + k)
        degree, last = _gather(lists, vertex, star)
        if entries + degree > len(out.rows) or lists.spare[1] + DRAWS > len(lists.edges):
            return k, entries
        if degree:
            lists.edges[last].tail, lists.spare[0] = lists.spare[0], lists.first[vertex]
        total = _sort(star, degree)
        out.pivots[k] = pivot = total + ground[vertex]
        # The ground is one more tip, whose edges are all kept since they cost nothing.
        passed = ground[vertex] / pivot
        for i in range(uint64(degree)):
            ground[star.sorted_tips[i] >> 1] += passed * star.sorted_weights[i]
        _write_column(star, degree, pivot, names, out, entries)
        out.lengths[k], entries = degree, entries + degree
        _join_tips(lists, star, degree, pivot, ground, stream)
    return len(out.pivots), entries


@kernel
def carry_over(
    lists: Lists, star: Star, start: int, stop: int, gone: int, out: Array, degrees: Array
) -> int:
    """Write out the merged edges of these vertices, less `gone` in number. Returns how many."""
    keep_loops_plain()
    count = uint64(0)
    for vertex in range(uint64(start), uint64(stop)):
        degree, _ = _gather(lists, vertex, star)
        tail = uint32(vertex - uint64(gone))
        degrees[tail] += degree
        for i in range(uint64(degree)):
            edge, head = out[count + i], uint32(star.tips[i] - 2 * gone)
            edge.tail, edge.head, edge.weight = tail, head, star.weights[i]
            degrees[head >> 1] += 1
        count += uint64(degree)
    return int64(count)


@inline
def _insert(lists: Lists, e: int, a: int, b: int) -> None:
    """Have the edge `e` join two signed vertices."""
    edge, low = lists.edges[e], min(a, b)
    edge.head = max(a, b) ^ (low & 1)
    edge.tail, lists.first[low >> 1] = lists.first[low >> 1], e


@inline
def _gather(lists: Lists, vertex: int, star: Star) -> tuple[int, int]:
    """Read a vertex's list, and add up parallel edges. Returns the degree, and the last edge."""
    prefetch(lists.edges, lists.first[min(int64(vertex) + NOTICE, len(lists.first) - 1)])
    degree = uint32(0)
    last = e = lists.first[vertex]
    while e != END:
        edge = lists.edges[e]
        prefetch(lists.edges, int64(e) + EDGE_LEAD)
        slot = min(star.slots[edge.head], degree)
        star.tips[degree], star.weights[degree] = edge.head, 0.0
        slot = slot if star.tips[slot] == edge.head else degree
        star.slots[edge.head] = slot
        star.weights[slot] += edge.weight
        degree = uint32(degree + (slot == degree))
        last, e = e, edge.tail
    return int64(degree), last


@inline
def _sort(star: Star, degree: int) -> float:
    """Order the tips by weight, nearly, and fill in the running sums. Returns the last."""
    keys, tips = star.keys, range(uint64(degree))
    if degree <= SMALL_STAR:
        for i in tips:
            keys[i] = (_leading_bits(star.weights[i]) & -SMALL_STAR) + int64(i)
        padded = (degree + 7) & -8
        keys[degree : degree + 8] = 2**31 - 1
        for i in tips:
            place, key = uint32(0), keys[i]
            for j in range(uint64(padded)):
                place = uint32(place + (keys[j] < key))
            star.sorted_tips[place], star.sorted_weights[place] = star.tips[i], star.weights[i]
    else:
        keys[:] = 0
        for i in tips:
            keys[_octave(star.weights[i]) + 1] += 1
        for octave in range(OCTAVES):
            keys[octave + 1] += keys[octave]
        for i in tips:
            octave = _octave(star.weights[i])
            place = uint32(keys[octave])
            keys[octave] += 1
            star.sorted_tips[place], star.sorted_weights[place] = star.tips[i], star.weights[i]
    total = 0.0
    for i in tips:
        total += star.sorted_weights[i]
        star.sums[i] = total
    return total


@inline
def _leading_bits(weight: float) -> int:
    """An integer below 2³¹ that grows with a positive weight."""
    return int64(np.float64(weight).view(np.int64) >> 32)


@inline
def _octave(weight: float) -> int:
    return _leading_bits(weight) >> 20


@inline
def _write_column(
    star: Star, degree: int, pivot: float, names: Array, out: Columns, start: int
) -> None:
    """Each tip's share of the pivot. It is their running sum that is rounded."""
    scale, before = QUANTA / pivot, 0.0
    for i in range(uint64(degree)):
        p, tip, so_far = uint64(start) + i, star.sorted_tips[i], np.rint(scale * star.sums[i])
        out.rows[p] = names[tip >> 1]
        out.shares[p] = (1.0 - 2.0 * (tip & 1)) * (so_far - before) / QUANTA
        before = so_far


@inline
def _join_tips(
    lists: Lists, star: Star, degree: int, pivot: float, ground: Array, stream: Array
) -> None:
    """Add edges whose expectation is the clique that exact elimination would leave.

    That joins tips ``i < j`` with the weight ``w[i]·w[j] / pivot``. Here each tip passes the whole
    of its part to a few later tips, drawn by weight, so what was connected stays connected.
    """
    if degree < 2:
        return
    tips, weights, sums = star.sorted_tips, star.sorted_weights, star.sums
    total, offset = sums[degree - 1], uniform(stream)
    inverse, rate = 1.0 / pivot, DRAWS / total
    for i in range(uint64(degree - 1)):
        later, rest, share = degree - 1 - int64(i), total - sums[i], weights[i] * inverse
        draws = min(1 + int64(rate * share * rest), later)
        offset += GOLDEN
        offset -= offset >= 1.0
        step = rest / draws
        for draw in range(draws):
            if draws == later:
                j = i + uint64(1 + draw)
                weight = share * weights[j]
            else:
                j = _search(sums, degree, sums[i] + (offset + draw) * step)
                weight = share * step
            _add_edge(lists, ground, tips[i], tips[j], weight)


@inline
def _search(sums: Array, count: int, target: float) -> int:
    """The first of `count` running sums that passes the target, or else the last."""
    low = uint64(0)
    while count > 1:
        half = count >> 1
        low += uint64(half * (sums[low + uint64(half - 1)] <= target))
        count -= half
    return low


@inline
def _add_edge(lists: Lists, ground: Array, a: int, b: int, weight: float) -> None:
    if weight < FAINT:
        return
    if a ^ b == 1:  # The difference between x and -x is 2x.
        ground[a >> 1] += 4.0 * weight
        return
    e = lists.spare[0]
    if e == END:
        e = lists.spare[1]
        lists.spare[1] += 1
    else:
        lists.spare[0] = lists.edges[e].tail
    lists.edges[e].weight = weight
    _insert(lists, e, a, b)

"""Approximate minimum degree: an order of elimination that keeps the factor sparse.

After Amestoy, Davis and Duff, SIAM J. Matrix Anal. Appl. 17 (1996). Eliminating a *variable* joins
its neighbours in a clique. That clique is kept as a list, an *element*, under the number of the
pivot. A variable lists the elements that contain it, then the variables that it still touches
directly. Variables with the same list are merged, and so leave together as one supernode.
"""

import math

import numpy as np
from numba import int64, uint32

from .._compile import Array, inline, kernel
from .._lanes import get, put
from .base import Sparse
from .loops import keep_loops_plain
from .supernodes import NONE, SUPERNODE

# A *hub* would be rescanned by nearly every pivot and end up late anyway, so it goes last unseen.
# It has this many times the mean degree, or this many times the square root of the order.
HUB_OVER_MEAN, HUB_OVER_ROOT = 8.0, 10.0
# Rescanning a row of no more entries than this costs too little to matter.
SHORT_ROW = 32
# Once a pivot touches this share of what is left, the rest is taken as full. A lower share ends
# the ordering sooner, and stores more zeros.
DENSE_TAIL = 0.75

# Moving a variable between buckets takes as long as reading this many list entries.
VISITS_TO_UPDATE = 8

ABSORBED = 0  # the stamp of an element that a later one contains

NODE = np.dtype(
    [
        ("start", np.int64),  # of its list in the pool
        ("stamp", np.int64),  # element: the clock plus its weight outside the pivot's element
        ("length", np.int32),  # of its list
        ("elements", np.int32),  # variable: how many entries of its list are elements
        ("weight", np.int32),  # rows that a variable stands for; negated while next to the pivot
        ("degree", np.int32),  # variable: a bound on its neighbours' weight; element: its weight
        ("next", np.uint32),  # in the bucket of its degree, or of its hash
        ("previous", np.uint32),  # in the bucket of its degree
        ("hash", np.uint32),
        ("ring", np.uint32),  # the next of the rows merged with it, in a circle
    ]
)
PROGRESS = np.dtype(
    [
        ("used", np.int64),  # entries of the pool
        ("count", np.int64),  # of supernodes
        ("visits", np.int64),  # list entries read
        ("forecast", np.float64),  # the most flops that the whole has yet been seen to need
        ("flops", np.float64),  # to factor the columns placed
        ("clock", np.int64),  # above every stamp given so far
        ("lowest", np.int64),  # no variable has a smaller degree
        ("placed", np.int64),  # rows eliminated
        ("left", np.int64),  # rows to eliminate, the hubs apart
    ]
)


class MinimumDegree:
    """An ordering in progress. Where it is paused has no effect on the result."""

    def __init__(self, G: Sparse) -> None:
        indptr, indices, _ = G
        k = len(indptr) - 1
        self._pool = np.empty(2 * len(indices) + 2 * k, np.uint32)
        self._nodes = np.empty(k, NODE)
        self._buckets = np.empty(k + 1, np.uint32)
        self._hashes = np.empty(1 << k.bit_length(), np.uint32)
        self._progress = np.zeros(1, PROGRESS)
        self.order = np.empty(k, np.uint32)
        """The rows in order of elimination."""
        self._supernodes = np.empty(k, SUPERNODE)
        self._state = self._nodes, self._buckets, self._hashes, self._progress, self.order
        _start(indptr, indices, self._pool, *self._state)
        self._used, self._count = len(indices), 0
        self.visits, self.forecast, self.finished = 0, 0.0, False

    @property
    def nbytes(self) -> int:
        return self._pool.nbytes + self._nodes.nbytes

    @property
    def supernodes(self) -> Array:
        """The runs of `order` that were eliminated together: their `first` and `width` only."""
        return self._supernodes[: self._count]

    def advance(self, visits: float, flops: float) -> None:
        """Go on until finished, or until the visits or the forecast pass these totals."""
        # Dead lists are not collected: the pool grows no faster than the factor's row indices.
        if self._used + len(self.order) > len(self._pool):
            self._pool = np.concatenate((self._pool, np.empty_like(self._pool)))
        self.finished = _eliminate(visits, flops, self._pool, *self._state, self._supernodes)
        self._used, self._count, self.visits, self.forecast, *_ = self._progress.item()


@inline
def _enqueue(nodes: Array, buckets: Array, v: int) -> None:
    node = nodes[v]
    head = get(buckets, node.degree)
    node.next, node.previous = head, NONE
    if head != NONE:
        nodes[head].previous = v
    put(buckets, node.degree, v)


@inline
def _dequeue(nodes: Array, buckets: Array, v: int) -> None:
    node = nodes[v]
    if node.next != NONE:
        nodes[node.next].previous = node.previous
    if node.previous != NONE:
        nodes[node.previous].next = node.next
    else:
        put(buckets, node.degree, node.next)


@inline
def _merge(nodes: Array, v: int, into: int) -> None:
    """Let `into` stand for the rows of `v` too. Swapping two links joins two rings."""
    node, keeper = nodes[v], nodes[into]
    keeper.weight += node.weight
    node.weight = 0
    node.ring, keeper.ring = keeper.ring, node.ring


@inline
def _place(nodes: Array, v: int, order: Array, placed: int) -> int:
    """Append the rows that `v` stands for to the order."""
    keep_loops_plain()
    member = v
    while True:
        put(order, placed, member)
        placed += 1
        member = nodes[member].ring
        if member == v:
            return placed


@inline
def _hub_degree(indptr: Array) -> int:
    """The degree above which a row is a hub."""
    keep_loops_plain()
    k = len(indptr) - 1
    entries = get(indptr, k)
    over_mean, over_root = HUB_OVER_MEAN * entries / k, HUB_OVER_ROOT * math.sqrt(k)
    either = max(int(min(over_mean, over_root)), SHORT_ROW)
    hubs = 0
    for v in range(k):
        hubs += get(indptr, v + 1) - get(indptr, v) > either
    # The hubs form a full block. If it would outweigh G, a hub must pass both tests.
    return either if hubs * hubs <= entries else max(int(max(over_mean, over_root)), SHORT_ROW)


@kernel
def _start(
    indptr: Array,
    indices: Array,
    pool: Array,
    nodes: Array,
    buckets: Array,
    hashes: Array,
    progress: Array,
    order: Array,
) -> None:
    keep_loops_plain()
    k = left = len(nodes)
    hub = _hub_degree(indptr)
    for h in range(len(hashes)):
        hashes[h] = NONE
    for degree in range(k + 1):
        buckets[degree] = NONE
    used = 0
    for v in range(k):
        node = nodes[v]
        node.start, node.stamp, node.elements, node.ring = used, 1, 0, v
        if indptr[v + 1] - indptr[v] > hub:
            node.weight = 0
            left -= 1
            order[left] = v
            continue
        for p in range(indptr[v], indptr[v + 1]):
            u = get(indices, p)
            put(pool, used, u)
            used += get(indptr, u + 1) - get(indptr, u) <= hub
        node.weight = 1
        node.length = node.degree = used - node.start
        _enqueue(nodes, buckets, uint32(v))
    now = progress[0]
    now.used, now.clock, now.left = used, 2, left


@inline
def _form_element(nodes: Array, pool: Array, buckets: Array, pivot: int, end: int) -> int:
    """List the pivot's neighbours from ``pool[end]``, absorbing its elements. Return the end."""
    keep_loops_plain()
    node = nodes[pivot]
    node.weight = -node.weight
    for turn in range(node.elements + 1):
        if turn < node.elements:
            element = nodes[get(pool, node.start + turn)]
            element.stamp = ABSORBED
            begin, stop = element.start, element.start + element.length
        else:
            begin, stop = node.start + turn, node.start + node.length
        for p in range(begin, stop):
            v = get(pool, p)
            if nodes[v].weight > 0:
                nodes[v].weight = -nodes[v].weight
                _dequeue(nodes, buckets, v)
                put(pool, end, v)
                end += 1
    return end


@inline
def _measure_elements(nodes: Array, pool: Array, begin: int, end: int, clock: int) -> None:
    """Stamp each element that meets the new one with its weight outside it."""
    keep_loops_plain()
    for p in range(begin, end):
        node = nodes[get(pool, p)]
        for q in range(node.start, node.start + node.elements):
            element = nodes[get(pool, q)]
            stamp = element.stamp if element.stamp >= clock else clock + element.degree
            element.stamp = stamp + node.weight if element.stamp != ABSORBED else ABSORBED


@inline
def _prune(nodes: Array, pool: Array, v: int, pivot: int, clock: int) -> tuple[int, int]:
    """Replace what the new element covers in the list of `v` by that element.

    Return the weight that `v` reaches outside the element, and a checksum of its list.
    """
    keep_loops_plain()
    node = nodes[v]
    start = kept = node.start
    outside = checksum = 0
    for p in range(start, start + node.elements):
        e = get(pool, p)
        beyond = nodes[e].stamp - clock
        if beyond > 0:
            outside += beyond
            checksum += e
            put(pool, kept, e)
            kept += 1
        else:
            nodes[e].stamp = ABSORBED
    boundary = kept
    for p in range(start + node.elements, start + node.length):
        u = get(pool, p)
        weight = nodes[u].weight
        put(pool, kept, u)
        alive = int64(weight > 0)  # A branch here could not be predicted.
        outside += alive * weight
        checksum += alive * u
        kept += alive
    # There is room: the list has lost the pivot, or an element of the pivot.
    put(pool, kept, get(pool, boundary))
    put(pool, boundary, pivot)
    node.elements, node.length = boundary + 1 - start, kept + 1 - start
    return outside, checksum


@inline
def _merge_twins(nodes: Array, pool: Array, v: int, clock: int) -> int:
    """Merge the variables with equal lists in the chain from `v`. Return the new clock."""
    keep_loops_plain()
    while v != NONE and nodes[v].next != NONE:
        node = nodes[v]
        # Stamps are free for marking, since the lists now hold no absorbed element.
        clock += 1
        for p in range(node.start, node.start + node.length):
            nodes[get(pool, p)].stamp = clock
        before, u = v, node.next
        while u != NONE:
            other = nodes[u]
            p, stop = other.start, other.start + other.length
            if other.length == node.length:
                while p < stop and nodes[get(pool, p)].stamp == clock:
                    p += 1
            if p == stop:
                _merge(nodes, u, v)
                nodes[before].next = other.next
            else:
                before = u
            u = other.next
        v = node.next
    return clock


@kernel
def _eliminate(
    visits: float,
    flops: float,
    pool: Array,
    nodes: Array,
    buckets: Array,
    hashes: Array,
    progress: Array,
    order: Array,
    supernodes: Array,
) -> bool:
    """Take pivots until a total is passed or the pool runs short. True once all are placed."""
    keep_loops_plain()
    now, k = progress[0], len(nodes)
    while now.left > 0:
        if now.visits > visits or now.forecast > flops or now.used + k > len(pool):
            return False
        while get(buckets, now.lowest) == NONE:
            now.lowest += 1
        pivot = get(buckets, now.lowest)
        element = nodes[pivot]
        if element.degree + element.weight >= DENSE_TAIL * now.left:
            break
        _dequeue(nodes, buckets, pivot)
        begin, clock = now.used, now.clock
        end = _form_element(nodes, pool, buckets, pivot, begin)
        _measure_elements(nodes, pool, begin, end, clock)

        size = 0
        for p in range(begin, end):
            v = get(pool, p)
            node = nodes[v]
            now.visits += node.length + node.elements + VISITS_TO_UPDATE
            outside, checksum = _prune(nodes, pool, v, pivot, clock)
            if outside == 0:  # It can follow the pivot with no more fill.
                _merge(nodes, v, pivot)
            else:
                size -= node.weight
                node.degree = min(node.degree, outside)
                node.hash = checksum & (len(hashes) - 1)
                node.next, hashes[node.hash] = hashes[node.hash], v

        clock += k
        for p in range(begin, end):
            node = nodes[get(pool, p)]
            if node.weight != 0:
                clock = _merge_twins(nodes, pool, hashes[node.hash], clock)
                hashes[node.hash] = NONE
        now.clock = clock + 1

        width = -element.weight
        now.left -= width
        for p in range(begin, end):
            v = get(pool, p)
            node = nodes[v]
            if node.weight != 0:
                node.weight = -node.weight
                node.degree = min(node.degree + size, now.left) - node.weight
                now.lowest = min(now.lowest, node.degree)
                _enqueue(nodes, buckets, v)
                put(pool, now.used, v)
                now.used += 1
        element.start, element.length = begin, now.used - begin
        element.weight, element.degree = 0, size

        supernodes[now.count].first, supernodes[now.count].width = now.placed, width
        now.count += 1
        now.placed = _place(nodes, pivot, order, now.placed)
        # The rows left have about this degree or more. At best they fall into separate cliques.
        now.flops += width * (size + width / 2) ** 2
        now.forecast = max(now.forecast, now.flops + now.left / 3 * size * size)

    if now.placed < k:  # The dense tail, and after it the hubs.
        supernodes[now.count].first, supernodes[now.count].width = now.placed, k - now.placed
        now.count += 1
        for v in range(k):
            if nodes[v].weight > 0:
                now.placed = _place(nodes, uint32(v), order, now.placed)
    return True

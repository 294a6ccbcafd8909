"""Breadth-first search in a union of cliques.

No edge skips a level, so each level separates the vertices before it from those after it.
"""

import numpy as np
from numba import int64

from .._kernels.compile import Array, inline, kernel
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain, prefetch
from .base import INTERRUPT_COST
from .graph import Graph

# How many lists before its turn a list is fetched, and twice that its bounds.
_AHEAD = 8
# Vertices and cliques that are reached between two returns to Python.
_INTERRUPT_VISITS = INTERRUPT_COST // 50

_PROGRESS = np.dtype(
    [
        ("begin", np.int64),  # of the latest level in the queue of vertices
        ("end", np.int64),
        ("cliques", np.int64),  # in their queue
        ("level", np.int64),
        ("seed", np.int64),  # the next to try, if the search comes to a dead end
    ]
)


class BreadthFirst:
    """The workspace for searches in parts of one graph."""

    def __init__(self, graph: Graph) -> None:
        k, cliques = graph.k, len(graph.heads)
        self._graph = *graph.lists, graph.heads, *graph.pattern
        self._unseen = np.zeros(k, np.uint8), np.ones(cliques, np.uint8)
        reached, rows = np.empty((2, cliques + 1), np.uint32)
        self._queues = np.empty(k + 1, np.uint32), reached, rows

    def measure(self, vertices: Array, seed: int, levels: Array) -> None:
        """Set ``levels[vertices]`` to the distances from ``vertices[seed]``, by paths among them.

        Each further component has a seed of its own, and follows an empty level.
        """
        progress = np.zeros(1, _PROGRESS)
        progress["seed"] = seed
        while not _search(vertices, *self._graph, *self._unseen, *self._queues, levels, progress):
            pass


@inline
def _spread(
    starts: Array, lists: Array, sources: Array, begin: int, end: int, unseen: Array, queue: Array
) -> int:
    """Enter in the queue what is unseen in the lists of ``sources[begin:end]``. Count it."""
    keep_loops_plain()
    count = 0
    for turn in range(begin, end):
        if turn + 2 * _AHEAD < end:
            prefetch(starts, int64(get(sources, turn + 2 * _AHEAD)))
            prefetch(lists, int64(get(starts, get(sources, turn + _AHEAD))))
        source = int64(get(sources, turn))
        for p in range(int64(get(starts, source)), int64(get(starts, source + 1))):
            # Whether it is new could not be predicted, so there is no branch.
            found = get(lists, p)
            put(queue, count, found)
            count += get(unseen, found)
            put(unseen, found, 0)
    return count


@kernel
def _search(
    vertices: Array,
    starts: Array,
    lists: Array,
    heads: Array,
    indptr: Array,
    indices: Array,
    unseen: Array,
    unseen_cliques: Array,
    queue: Array,
    cliques: Array,
    rows: Array,
    levels: Array,
    progress: Array,
) -> bool:
    """Search some more levels. True at the end, when the marks are again as they were."""
    keep_loops_plain()
    now = progress[0]
    if now.end == 0:
        for v in vertices:
            put(unseen, v, 1)
    pause = now.end + now.cliques + _INTERRUPT_VISITS
    while now.begin < len(vertices):
        if now.end + now.cliques > pause:
            return False
        if now.begin == now.end:
            while not get(unseen, get(vertices, now.seed)):
                now.seed = now.seed + 1 if now.seed + 1 < len(vertices) else 0
            put(queue, now.end, get(vertices, now.seed))
            put(unseen, get(vertices, now.seed), 0)
            now.level += now.end > 0
            now.end += 1
        for turn in range(now.begin, now.end):
            put(levels, get(queue, turn), now.level)
        reached = cliques[now.cliques :]
        count = _spread(starts, lists, queue, now.begin, now.end, unseen_cliques, reached)
        for turn in range(count):
            put(rows, turn, get(heads, get(reached, turn)))
        more = _spread(indptr, indices, rows, 0, count, unseen, queue[now.end :])
        now.begin, now.end = now.end, now.end + more
        now.cliques += count
        now.level += 1
    for turn in range(now.cliques):
        put(unseen_cliques, get(cliques, turn), 1)
    return True

"""The start of an ordering where many vertices of low degree hang on a few with long lists.

Pedigrees, fixed effects and scenario trees are like that. Minimum fill would read the long lists
again for every pivot. Here a pivot only leaves word with its neighbours, and a list is brought up
to date once enough of it has changed. Sweeps in the natural order, each with a higher bound on the
score, stand in for the priority queue.
"""

import math

import numpy as np
from numba import int64, uint32

from .._kernels.compile import Array, inline, kernel
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain
from .graph import Graph

# The highest score of a pivot in each sweep. Going higher leaves less to order, but fills in more.
BOUNDS = (2, 4, 8)
# A list is read again when it has had one pivot for this many of its cliques.
STALE = 4
# How many times the squares of the lists' lengths must outweigh those of the cliques' sizes.
LOPSIDED = 3.0
# A smaller graph is ordered before peeling could repay its second graph.
FEWEST_ENTRIES = 20_000

VERTEX = np.dtype(
    [
        ("length", np.int32),  # of its list, or -1 once eliminated
        ("score", np.int32),  # when its list was last read
        ("patience", np.int32),  # its list is out of date when this is negative
        ("seen", np.uint32),  # the last reading that met it
    ]
)
CLIQUE = np.dtype(
    [
        ("start", np.int64),  # of its members in the pool
        ("size", np.int32),
        ("heir", np.uint32),  # a clique that contains what is left of it, or itself
        ("seen", np.uint32),
    ],
    align=True,
)


def suits_peeling(graph: Graph) -> bool:
    """Whether most lists are short, and yet reading lists would cost more than reading cliques."""
    if graph.entries < FEWEST_ENTRIES or graph.rescans < LOPSIDED * (
        2 * graph.pairs + graph.entries
    ):
        return False
    return bool(2 * np.count_nonzero(graph.lengths <= BOUNDS[-1]) > graph.k)


def peel(graph: Graph) -> tuple[Array, Array, Graph]:
    """The first pivots, the other vertices, and the graph that is left on those."""
    starts, lists = graph.lists[0], graph.lists[1].copy()
    vertices, cliques = np.zeros(graph.k, VERTEX), np.zeros(len(graph.heads), CLIQUE)
    vertices["length"], vertices["patience"] = graph.lengths, -1
    # The sweeps stop taking pivots if the unions fill the pool.
    pool, order = np.empty(8 * graph.entries + graph.k, np.uint32), np.empty(graph.k, np.uint32)
    progress = 0, _start(*graph.pattern, graph.heads, cliques, pool), 0
    for bound in BOUNDS:
        progress = _sweep(bound, *progress, starts, lists, vertices, cliques, pool, order)
    others = np.flatnonzero(vertices["length"] >= 0).astype(np.uint32)
    indptr = np.zeros(len(cliques) + 1, graph.pattern[0].dtype)
    indices = np.empty(graph.entries, graph.pattern[1].dtype)
    count = _collect(others, starts, lists, vertices, cliques, indptr, indices)
    return order[: progress[0]], others, Graph(indptr[: count + 1], indices, len(others))


@kernel
def _start(indptr: Array, indices: Array, heads: Array, cliques: Array, pool: Array) -> int:
    keep_loops_plain()
    used = 0
    for c in range(len(heads)):
        clique, row = cliques[c], int64(get(heads, c))
        clique.start, clique.heir = used, c
        for p in range(get(indptr, row), get(indptr, row + 1)):
            put(pool, used, get(indices, p))
            used += 1
        clique.size = used - clique.start
    return used


@inline
def _refresh(lists: Array, start: int, length: int, cliques: Array, reading: int) -> int:
    """Replace the cliques of a list by their last heirs, each once. Return its new length."""
    keep_loops_plain()
    kept = start
    for p in range(start, start + length):
        c = get(lists, p)
        while cliques[c].heir != c:
            clique = cliques[c]
            c = clique.heir = cliques[clique.heir].heir  # This halves the path.
        put(lists, kept, c)
        kept += (cliques[c].seen != reading) & (cliques[c].size > 1)
        cliques[c].seen = reading
    return kept - start


@kernel
def _sweep(
    bound: int,
    placed: int,
    used: int,
    reading: int,
    starts: Array,
    lists: Array,
    vertices: Array,
    cliques: Array,
    pool: Array,
    order: Array,
) -> tuple[int, int, int]:
    """Eliminate the vertices whose score is within the bound when the sweep comes to them."""
    keep_loops_plain()
    for v in range(len(vertices)):
        vertex, start = vertices[v], get(starts, v)
        if vertex.length < 0 or (vertex.patience >= 0 and vertex.score > bound):
            continue
        if used + len(vertices) > len(pool):
            break
        reading += 1
        length = vertex.length = _refresh(lists, start, vertex.length, cliques, reading)
        vertex.patience, vertex.score = length // STALE, length
        if length > bound + 1:
            continue
        vertex.seen, end, inside, union = reading, used, 0, uint32(0)
        for p in range(start, start + length):
            clique = cliques[get(lists, p)]
            if clique.size > inside:
                inside, union = clique.size - 1, get(lists, p)
            for q in range(clique.start, clique.start + clique.size):
                other = vertices[get(pool, q)]
                put(pool, end, get(pool, q))
                end += other.seen != reading
                other.seen = reading
        outside = end - used - inside
        vertex.score = math.sqrt(outside * (outside + 2.0 * inside))
        if vertex.score > bound:
            continue
        for p in range(start, start + length):
            cliques[get(lists, p)].heir = union
        for q in range(used, end):
            vertices[get(pool, q)].patience -= 1
        if length:
            cliques[union].start, cliques[union].size, used = used, end - used, end
        vertex.length = -1
        put(order, placed, v)
        placed += 1
    return placed, used, reading


@kernel
def _collect(
    others: Array,
    starts: Array,
    lists: Array,
    vertices: Array,
    cliques: Array,
    indptr: Array,
    indices: Array,
) -> int:
    """Write the living cliques as a sorted pattern on the other vertices. Return their number."""
    keep_loops_plain()
    count = used = 0
    for c in range(len(cliques)):
        clique = cliques[c]
        clique.start, clique.seen = used, 0
        if clique.heir == c and clique.size > 1:
            count, used = count + 1, used + clique.size
            put(indptr, count, used)
    for i in range(len(others)):
        start, length = get(starts, get(others, i)), vertices[get(others, i)].length
        for p in range(start, start + _refresh(lists, start, length, cliques, i + 1)):
            clique = cliques[get(lists, p)]
            put(indices, clique.start, i)
            clique.start += 1
    return count

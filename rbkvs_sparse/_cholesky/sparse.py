"""The sparse route: left-looking supernodal Cholesky, after Ng and Peyton (1993)."""

import numpy as np
from numba import int64, uint32

from .._kernels.compile import Array, inline, kernel
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain
from . import costs
from .base import INTERRUPT_COST, Factor, Plan, Sparse
from .solves import SparseFactor
from .supernodes import NONE, SUPERNODE, Structure
from .tiles import STRIP, subtract_product, workspace
from .trapezoid import factor_columns

# Products in tiles between two returns to Python, and what it costs to begin a loop of products.
_INTERRUPT_PRODUCTS, _SETTING_OUT = 10 * INTERRUPT_COST, 16

# A finished supernode waits in the queue of the next supernode that it has to update.
_QUEUE = np.dtype(
    [
        ("head", np.uint32),  # the first one waiting for this supernode
        ("next", np.uint32),  # in the queue where this supernode waits
        ("done", np.int32),  # rows of this supernode that need no more work
    ]
)


class SparsePlan(Plan):
    kind = "sparse"

    def __init__(
        self, B: Sparse, bounds: Array, forming: float, diagonal: Array, structure: Structure
    ) -> None:
        self._B, self._bounds, self._diagonal, self._structure = B, bounds, diagonal, structure
        k, dtype = len(diagonal), B[2].dtype
        flop, entry = costs.weights(dtype)
        slowdown = costs.slowdown(dtype.itemsize * structure.stored / costs.STREAMING)
        looped = costs.FACTOR_ENTRY * structure.stored + costs.SCATTER * structure.updates
        factoring = slowdown * (costs.COLUMN * k + entry * looped) + flop * structure.flops
        self.cost = 10 * costs.CALL + forming + factoring
        swept = costs.SOLVE_ENTRY * structure.stored + costs.SOLVE_INDEX * structure.indices
        self.solve_cost = 2 * costs.CALL + slowdown * (costs.SOLVE_COLUMN * k + entry * swept)
        self.nbytes = (
            dtype.itemsize * (structure.stored + STRIP)
            + 4 * structure.indices
            + 2 * SUPERNODE.itemsize * k
            + 2 * (sum(part.nbytes for part in B) + bounds.nbytes)
        )

    def factor(self, shift: Array) -> Factor | None:
        structure = self._structure
        supernodes, rows = structure.listed
        L, owner = self._assembled(self._diagonal + shift)
        queues = np.empty(len(supernodes), _QUEUE)
        queues["head"] = NONE
        identity, scratch = workspace(structure.tallest, L.dtype)
        work = np.empty_like(owner), np.empty_like(identity), identity, scratch
        done = 0
        while 0 <= done < len(supernodes):
            done = _factor(done, supernodes, rows, owner, L, queues, *work)
        if done < 0:
            return None
        return SparseFactor(structure.order, supernodes, rows, L, structure.tallest)

    def _assembled(self, diagonal: Array) -> tuple[Array, Array]:
        """The permuted matrix, laid out as ``L``, and the supernode of each column."""
        order, (supernodes, rows) = self._structure.order, self._structure.listed
        data, ends = self._B[2], self._bounds[1:]
        cliques = ends.copy(), ends, np.empty(len(data), np.uint32), np.empty_like(data)
        L, owner = np.zeros(self._structure.stored + STRIP, data.dtype), np.empty_like(order)
        layout = order, supernodes, rows, np.empty_like(order)
        left = len(supernodes)
        while left:
            left = _assemble(left, *self._B, *cliques, diagonal, *layout, owner, L)
        return L, owner


@kernel
def _assemble(
    left: int,
    indptr: Array,
    indices: Array,
    data: Array,
    starts: Array,
    ends: Array,
    members: Array,
    values: Array,
    diagonal: Array,
    order: Array,
    supernodes: Array,
    rows: Array,
    local: Array,
    owner: Array,
    L: Array,
) -> int:
    """Form the last few of the first `left` supernodes. Return how many are then left.

    The columns go last to first and join their cliques on the way. So a clique holds, from its
    start to its end, just the rows below the diagonal.
    """
    keep_loops_plain()
    products = 0
    for s in range(left - 1, -1, -1):
        node = supernodes[s]
        for i in range(node.height):
            put(local, get(rows, node.rows + i), i)
        for j in range(node.width - 1, -1, -1):
            v, column = get(order, node.first + j), node.origin + j * node.height
            put(owner, node.first + j, s)
            put(L, column + j, get(diagonal, v))
            for p in range(get(indptr, v), get(indptr, v + 1)):
                c, value = get(indices, p), get(data, p)
                start, end = int64(get(starts, c)), int64(get(ends, c))
                for q in range(start, end):
                    entry = column + get(local, get(members, q))
                    put(L, entry, get(L, entry) + get(values, q) * value.conjugate())
                products += end - start + _SETTING_OUT
                put(starts, c, start - 1)
                put(members, start - 1, node.first + j)
                put(values, start - 1, value)
        products += _SETTING_OUT * node.width * node.height  # Memory is slow when first touched.
        if products > INTERRUPT_COST:
            return s
    return 0


@inline
def _wait(supernodes: Array, rows: Array, owner: Array, queues: Array, s: int, done: int) -> None:
    """Queue supernode `s` for the owner of its first row that is not done."""
    node = supernodes[s]
    if done < node.height:
        queue = queues[owner[get(rows, node.rows + done)]]
        queues[s].done, queues[s].next = done, queue.head
        queue.head = s


@kernel
def _factor(
    begin: int,
    supernodes: Array,
    rows: Array,
    owner: Array,
    L: Array,
    queues: Array,
    local: Array,
    places: Array,
    identity: Array,
    scratch: Array,
) -> int:
    """Factor some supernodes from `begin`. Return the next, or -1 on a bad pivot."""
    keep_loops_plain()
    products = 0
    for s in range(begin, len(supernodes)):
        target = supernodes[s]
        origin, width, height = target.origin, int64(target.width), int64(target.height)
        for i in range(height):
            local[get(rows, target.rows + i)] = i
        waiting = queues[s].head
        while waiting != NONE:
            source, queue = supernodes[waiting], queues[waiting]
            top, following = int64(queue.done), queue.next
            inside = int64(0)
            for i in range(source.height - top):
                place = local[get(rows, source.rows + top + i)]
                put(places, i, place)
                inside += place < width
            stride = int64(source.height)
            shape = stride - top, inside, int64(source.width)
            subtract_product(L, source.origin + top, stride, shape, origin, height, places, scratch)
            products += (source.height - top) * inside * (source.width + _SETTING_OUT)
            _wait(supernodes, rows, owner, queues, waiting, top + inside)
            waiting = following
        if not factor_columns(L, origin, height, height, width, identity, scratch):
            return -1
        _wait(supernodes, rows, owner, queues, uint32(s), width)
        if products > _INTERRUPT_PRODUCTS:
            return s + 1
    return len(supernodes)

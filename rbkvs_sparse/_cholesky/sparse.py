"""The sparse route: left-looking supernodal Cholesky, after Ng and Peyton (1993)."""

from typing import Any

import numpy as np
from numba import int64, uint32

from .._compile import Array, inline, kernel
from .._lanes import get, put
from . import costs
from .base import INTERRUPT_COST, Factor, Plan, Sparse
from .blas import ADJOINT, PLAIN, at, fortran, gemm_address
from .loops import keep_loops_plain
from .solves import SparseFactor
from .supernodes import NONE, SUPERNODE, Structure
from .trapezoid import PANEL, factor_columns

# An update of fewer multiplications than this is done by plain loops, sparing a call of the BLAS.
SMALL_UPDATE = 128

_INTERRUPT_PRODUCTS = 10 * INTERRUPT_COST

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
        looped = costs.FACTOR_ENTRY * structure.stored + costs.SCATTER * structure.updates
        self.cost = 10 * costs.CALL + costs.COLUMN * k + entry * looped + flop * structure.flops
        self.cost += forming
        swept = costs.SOLVE_ENTRY * structure.stored + costs.SOLVE_INDEX * structure.indices
        self.solve_cost = 2 * costs.CALL + costs.SOLVE_COLUMN * k + entry * swept
        self._buffer_size = structure.tallest * min(structure.tallest, PANEL)
        self.nbytes = (
            dtype.itemsize * (structure.stored + self._buffer_size)
            + 4 * structure.indices
            + 2 * SUPERNODE.itemsize * k
            + 2 * (sum(part.nbytes for part in B) + bounds.nbytes)
        )

    def factor(self, shift: Array) -> Factor | None:
        structure, dtype = self._structure, self._B[2].dtype
        supernodes, rows = structure.list_rows()
        order, L = structure.order, np.zeros(structure.stored, dtype)
        position, owner = np.empty_like(order), np.empty_like(order)
        ends, nnz = self._bounds[1:], len(self._B[2])
        cliques = ends.copy(), ends, np.empty(nnz, np.uint32), np.empty(nnz, dtype)
        diagonal = self._diagonal + shift
        _assemble(*self._B, *cliques, diagonal, order, supernodes, rows, position, owner, L)
        del cliques
        queues = np.empty(len(supernodes), _QUEUE)
        queues["head"] = NONE
        scratch = (
            position,
            np.empty(structure.tallest, np.uint32),
            np.empty(self._buffer_size, dtype),
        )
        gemm, done = gemm_address(dtype), 0
        while 0 <= done < len(supernodes):
            done = _factor(gemm, done, supernodes, rows, owner, L, queues, *scratch)
        return SparseFactor(order, supernodes, rows, L, structure.tallest) if done >= 0 else None


@kernel
def _assemble(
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
) -> None:
    """Form the lower triangle of the permuted matrix in `L`, and note each column's supernode.

    The columns go last to first and join their cliques on the way. So a clique holds, from its
    start to its end, just the rows below the diagonal.
    """
    keep_loops_plain()
    for s in range(len(supernodes) - 1, -1, -1):
        node = supernodes[s]
        for i in range(node.height):
            put(local, get(rows, node.rows + i), i)
        for j in range(node.width - 1, -1, -1):
            v, column = get(order, node.first + j), node.origin + j * node.height
            put(owner, node.first + j, s)
            put(L, column + j, get(diagonal, v))
            for p in range(get(indptr, v), get(indptr, v + 1)):
                c, value = get(indices, p), get(data, p)
                start = int64(get(starts, c))
                for q in range(start, int64(get(ends, c))):
                    entry = column + get(local, get(members, q))
                    put(L, entry, get(L, entry) + get(values, q) * value.conjugate())
                put(starts, c, start - 1)
                put(members, start - 1, node.first + j)
                put(values, start - 1, value)


@inline
def _update(
    gemm: int,
    L: Array,
    source: Any,
    top: int,
    width: int,
    target: Any,
    places: Array,
    buffer: Array,
) -> None:
    """Subtract ``S[top:] @ S[top:top + width]ᴴ`` of the source from rows `places` of the target."""
    keep_loops_plain()
    stride, depth = int64(source.height), int64(source.width)
    height, corner = stride - top, source.origin + top
    if depth == 1 or height * width * depth < SMALL_UPDATE:
        for j in range(width):
            column = target.origin + get(places, j) * int64(target.height)
            for t in range(depth):
                start = corner + t * stride
                multiplier = get(L, start + j).conjugate()
                i = j
                while i < height:
                    entry = column + get(places, i)
                    put(L, entry, get(L, entry) - multiplier * get(L, start + i))
                    i += 1
        return
    left, shape = at(L, corner), (PLAIN, ADJOINT, height, width, depth)
    top_place = int64(get(places, 0))
    if get(places, height - 1) - top_place == height - 1:  # No gaps: the BLAS can work in place.
        block = at(L, target.origin + top_place * (target.height + 1))
        fortran(gemm, (*shape, -1.0, left, stride, left, stride, 1.0, block, target.height))
        return
    fortran(gemm, (*shape, 1.0, left, stride, left, stride, 0.0, at(buffer, 0), height))
    for j in range(width):
        column = target.origin + get(places, j) * int64(target.height)
        i = j
        while i < height:
            entry = column + get(places, i)
            put(L, entry, get(L, entry) - get(buffer, j * height + i))
            i += 1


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
    gemm: int,
    begin: int,
    supernodes: Array,
    rows: Array,
    owner: Array,
    L: Array,
    queues: Array,
    local: Array,
    places: Array,
    buffer: Array,
) -> int:
    """Factor some supernodes from `begin`. Return the next, or -1 on a bad pivot."""
    keep_loops_plain()
    products = 0
    for s in range(begin, len(supernodes)):
        target = supernodes[s]
        width, height = int64(target.width), int64(target.height)
        for i in range(height):
            local[get(rows, target.rows + i)] = i
        waiting = queues[s].head
        while waiting != NONE:
            source, top, following = (
                supernodes[waiting],
                int64(queues[waiting].done),
                queues[waiting].next,
            )
            inside = int64(0)
            for i in range(source.height - top):
                place = local[get(rows, source.rows + top + i)]
                put(places, i, place)
                inside += place < width
            _update(gemm, L, source, top, inside, target, places, buffer)
            products += (source.height - top) * inside * (source.width + 16)
            _wait(supernodes, rows, owner, queues, waiting, top + inside)
            waiting = following
        if not factor_columns(gemm, L, target.origin, height, int64(0), width):
            return -1
        _wait(supernodes, rows, owner, queues, uint32(s), width)
        if products > _INTERRUPT_PRODUCTS:
            return s + 1
    return len(supernodes)

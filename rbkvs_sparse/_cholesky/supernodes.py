"""The structure of the factor: runs of columns, or *supernodes*, that share their rows."""

from functools import cached_property

import numpy as np
from numba import uint32

from .._kernels.compile import Array, kernel
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain
from .base import Sparse
from .tiles import PANEL

# A supernode joins its parent if that stores at most this many zeros for each row that it has
# below its diagonal block. Zeros slow the solves; small supernodes slow everything.
ZEROS_PER_ROW = 1.0

NONE = 2**32 - 1

SUPERNODE = np.dtype(
    [
        ("origin", np.int64),  # of its trapezoid among the values of L
        ("rows", np.int64),  # where its row indices begin; its own columns come first
        ("first", np.uint32),  # column
        ("width", np.int32),
        ("height", np.int32),
        ("parent", np.uint32),  # the supernode that holds its first row below the diagonal block
        ("last", np.uint32),  # of its rows
    ],
    align=True,
)
_FAMILY = np.dtype(
    [
        ("columns", np.int64),  # in its subtree
        ("joined", np.int64),  # columns of the supernodes that have joined it
        ("head", np.int64),  # the supernode that it has joined, or itself
        ("own", np.int64),  # its next column goes just before this place
        ("children", np.int64),  # its next child's subtree goes just before this place
    ]
)


class Structure:
    """The supernodes that an ordering leads to. Their row indices are listed only on demand."""

    def __init__(self, B: Sparse, cliques: int, order: Array, draft: Array) -> None:
        k, count = len(order), len(draft)
        self._pattern, self._earliest = B[:2], np.empty(cliques, np.uint32)
        starts = np.empty(k, np.uint32)
        _trace_rows(*self._pattern, order, draft, self._earliest, starts[:0])
        self.order = np.empty_like(order)
        _regroup(order, draft, np.zeros(count, _FAMILY), self.order, starts)
        supernodes = np.empty(count + k // PANEL, SUPERNODE)
        count, self.stored, self.indices, self.tallest, self.updates, self.flops = _lay_out(
            draft, starts, supernodes
        )
        self._supernodes = supernodes[:count]

    @cached_property
    def listed(self) -> tuple[Array, Array]:
        """The supernodes and their sorted row indices."""
        supernodes, rows = self._supernodes, np.empty(self.indices, np.uint32)
        _trace_rows(*self._pattern, self.order, supernodes, self._earliest, rows)
        return supernodes, rows


@kernel
def _trace_rows(
    indptr: Array, indices: Array, order: Array, supernodes: Array, earliest: Array, rows: Array
) -> None:
    """Find each supernode's height and parent, and its rows unless `rows` is empty.

    Row ``i`` of ``L`` lies in the supernodes on the paths up the tree from the earliest member of
    each of its cliques. That holds however the columns are split into supernodes.
    """
    keep_loops_plain()
    listing = len(rows) > 0
    for c in range(len(earliest)):
        put(earliest, c, NONE)
    for s in range(len(supernodes)):
        own = supernodes[s]
        own.height, own.parent = 0, NONE
        for i in range(own.first, own.first + own.width):
            if listing:
                put(rows, own.rows + own.height, i)
            own.height += 1
            own.last = i
            v = get(order, i)
            for p in range(get(indptr, v), get(indptr, v + 1)):
                c = get(indices, p)
                t = min(get(earliest, c), uint32(s))
                put(earliest, c, t)
                while supernodes[t].last != i:
                    node = supernodes[t]
                    if listing:
                        put(rows, node.rows + node.height, i)
                    node.height += 1
                    node.last = i
                    t = node.parent = min(node.parent, uint32(s))


@kernel
def _regroup(order: Array, draft: Array, family: Array, new_order: Array, starts: Array) -> None:
    """Join supernodes to their parents where few zeros result, and put the tree in postorder.

    ``starts[j]`` becomes the supernode that begins at column ``j``, if one does.
    """
    keep_loops_plain()
    for s in range(len(draft)):
        node, mine = draft[s], family[s]
        mine.head = s
        mine.columns += node.width
        if node.parent != NONE:
            parent, below = family[node.parent], node.height - node.width
            parent.columns += mine.columns
            width, height = node.width + mine.joined, draft[node.parent].height + parent.joined
            if width * (height - below) <= ZEROS_PER_ROW * below:
                mine.head = node.parent
                parent.joined += width
    roots = len(order)
    for s in range(len(draft) - 1, -1, -1):
        node, mine = draft[s], family[s]
        if mine.head != s:
            mine.head = family[mine.head].head
        else:
            if node.parent == NONE:
                mine.own = roots
                roots -= mine.columns
            else:
                above = family[family[node.parent].head]
                mine.own = above.children
                above.children -= mine.columns
            mine.children = mine.own - node.width - mine.joined
            put(starts, mine.children, s)
        head = family[mine.head]
        head.own -= node.width
        for j in range(node.width):
            put(new_order, head.own + j, get(order, node.first + j))
        node.width += mine.joined
        node.height += mine.joined


@kernel
def _lay_out(
    draft: Array, starts: Array, supernodes: Array
) -> tuple[int, int, int, int, float, float]:
    """Cut supernodes to at most `PANEL` columns, give each its storage, and total the work."""
    keep_loops_plain()
    count = stored = indices = tallest = column = 0
    updates = flops = 0.0
    while column < len(starts):
        whole = draft[get(starts, column)]
        for done in range(0, whole.width, PANEL):
            width, height = min(PANEL, whole.width - done), whole.height - done
            node = supernodes[count]
            node.origin, node.rows, node.first, node.width = stored, indices, column, width
            count += 1
            column += width
            stored += width * height
            indices += height
            tallest = max(tallest, height)
            updates += (height - width) / 2 * (height - width + 1)
            flops += width * (height - width / 2) ** 2
    return count, stored, indices, tallest, updates, flops

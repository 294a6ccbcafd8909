"""Triangular solves with a supernodal factor."""

from numba import int64

from .._kernels.compile import Array, kernel
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain
from .base import Factor
from .trapezoid import substitute_backward, substitute_forward

# A supernode this wide and tall repays packing its rows of the vector for vector instructions.
WIDE, TALL = 4, 40


class SparseFactor(Factor):
    def __init__(
        self, order: Array, supernodes: Array, rows: Array, L: Array, tallest: int
    ) -> None:
        self._parts = order, supernodes, rows, L
        self._tallest = tallest
        self.nbytes = order.nbytes + supernodes.nbytes + rows.nbytes + L.nbytes

    def forward(self, v: Array, out: Array) -> None:
        _forward(*self._parts, v, out, v[: self._tallest].copy())

    def backward(self, v: Array, out: Array) -> None:
        _backward(*self._parts, v.copy(), out, v[: self._tallest].copy())


@kernel
def _forward(
    order: Array, supernodes: Array, rows: Array, L: Array, v: Array, x: Array, packed: Array
) -> None:
    keep_loops_plain()
    for i in range(len(order)):
        put(x, i, get(v, get(order, i)))
    for s in range(len(supernodes)):
        node = supernodes[s]
        origin, start, first = node.origin, node.rows, node.first
        width, height = int64(node.width), int64(node.height)
        if width >= WIDE and height >= TALL:
            for i in range(height):
                put(packed, i, get(x, get(rows, start + i)))
            substitute_forward(L, origin, height, width, packed)
            for i in range(height):
                put(x, get(rows, start + i), get(packed, i))
            continue
        j = width & 1
        if j:  # The odd column out. The others go in pairs, which halves the scattered accesses.
            xa = get(L, origin).real * get(x, first)
            put(x, first, xa)
            for i in range(1, height):
                row = get(rows, start + i)
                put(x, row, get(x, row) - get(L, origin + i) * xa)
        while j < width:
            a = origin + j * height
            b = a + height
            xa = get(L, a + j).real * get(x, first + j)
            xb = get(L, b + j + 1).real * (get(x, first + j + 1) - get(L, a + j + 1) * xa)
            put(x, first + j, xa)
            put(x, first + j + 1, xb)
            j += 2
            for i in range(j, height):
                row = get(rows, start + i)
                put(x, row, get(x, row) - get(L, a + i) * xa - get(L, b + i) * xb)


@kernel
def _backward(
    order: Array, supernodes: Array, rows: Array, L: Array, x: Array, out: Array, packed: Array
) -> None:
    keep_loops_plain()
    for s in range(len(supernodes) - 1, -1, -1):
        node = supernodes[s]
        origin, start, first = node.origin, node.rows, node.first
        width, height = int64(node.width), int64(node.height)
        if width >= WIDE and height >= TALL:
            for i in range(height):
                put(packed, i, get(x, get(rows, start + i)))
            substitute_backward(L, origin, height, width, packed)
            for j in range(width):
                put(x, first + j, get(packed, j))
            continue
        # The nearest rows were solved last, so each sum reads them last.
        j = width - 2
        while j >= 0:
            a = origin + j * height
            b = a + height
            xa, xb = get(x, first + j), get(x, first + j + 1)
            for i in range(height - 1, j + 1, -1):
                known = get(x, get(rows, start + i))
                xa -= get(L, a + i).conjugate() * known
                xb -= get(L, b + i).conjugate() * known
            xb = get(L, b + j + 1).real * xb
            put(x, first + j + 1, xb)
            put(x, first + j, get(L, a + j).real * (xa - get(L, a + j + 1).conjugate() * xb))
            j -= 2
        if width & 1:
            xa = get(x, first)
            for i in range(height - 1, 0, -1):
                xa -= get(L, origin + i).conjugate() * get(x, get(rows, start + i))
            put(x, first, get(L, origin).real * xa)
    for i in range(len(order)):
        put(out, get(order, i), get(x, i))

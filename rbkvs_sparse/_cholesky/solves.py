"""Triangular solves with a supernodal factor."""

import numpy as np
from numba import int64

from .._compile import Array, kernel
from .._lanes import get, put
from .base import Factor
from .trapezoid import substitute_backward, substitute_forward

# From this width, a supernode repays copying its rows of the vector into contiguous storage.
WIDE = 4


class SparseFactor(Factor):
    def __init__(
        self, order: Array, supernodes: Array, rows: Array, L: Array, tallest: int
    ) -> None:
        self._parts = order, supernodes, rows, L
        self._tallest = tallest
        self.nbytes = order.nbytes + supernodes.nbytes + rows.nbytes + L.nbytes

    def forward(self, v: Array, out: Array) -> None:
        _forward(*self._parts, v, out, np.empty_like(v[: self._tallest]))

    def backward(self, v: Array, out: Array) -> None:
        _backward(*self._parts, v.copy(), out, np.empty_like(v[: self._tallest]))


@kernel
def _forward(
    order: Array, supernodes: Array, rows: Array, L: Array, v: Array, x: Array, packed: Array
) -> None:
    for i in range(len(order)):
        put(x, i, get(v, order[i]))
    for s in range(len(supernodes)):
        node = supernodes[s]
        origin, start, first = node.origin, node.rows, node.first
        width, height = int64(node.width), int64(node.height)
        if width >= WIDE:
            for i in range(height):
                put(packed, i, get(x, get(rows, start + i)))
            substitute_forward(L, origin, height, width, packed)
            for i in range(height):
                put(x, get(rows, start + i), get(packed, i))
            continue
        for j in range(width):
            column = origin + j * height
            known = get(L, column + j).real * get(x, first + j)
            put(x, first + j, known)
            for i in range(j + 1, height):
                row = get(rows, start + i)
                put(x, row, get(x, row) - get(L, column + i) * known)


@kernel
def _backward(
    order: Array, supernodes: Array, rows: Array, L: Array, x: Array, out: Array, packed: Array
) -> None:
    for s in range(len(supernodes) - 1, -1, -1):
        node = supernodes[s]
        origin, start, first = node.origin, node.rows, node.first
        width, height = int64(node.width), int64(node.height)
        if width >= WIDE:
            for i in range(height):
                put(packed, i, get(x, get(rows, start + i)))
            substitute_backward(L, origin, height, width, packed)
            for j in range(width):
                put(x, first + j, get(packed, j))
            continue
        for j in range(width - 1, -1, -1):
            column, rest = origin + j * height, get(x, first + j)
            # The nearest rows were solved last, so they are read last.
            for i in range(height - 1, j, -1):
                rest -= get(L, column + i).conjugate() * get(x, get(rows, start + i))
            put(x, first + j, get(L, column + j).real * rest)
    for i in range(len(order)):
        put(out, order[i], get(x, i))

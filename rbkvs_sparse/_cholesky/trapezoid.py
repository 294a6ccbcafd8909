"""Factor and solve with a dense lower trapezoid: a whole dense factor, or one supernode.

It has `height` rows and `width` columns, stored by columns from ``L[origin]``. Entries above the
diagonal are scratch. Once factored, the diagonal holds its reciprocals, so solves never divide.
"""

import math

from .._kernels.compile import Array
from .._kernels.lanes import get, put, zero
from .._kernels.loops import keep_loops_plain, keep_panel_loops_plain, subroutine, vector_subroutine
from .tiles import scale_strip, subtract_product, tile_shape


@subroutine
def factor_columns(
    L: Array, origin: int, stride: int, height: int, width: int, identity: Array, scratch: Array
) -> bool:
    """Factor a trapezoid whose columns lie `stride` apart. False on a bad pivot.

    This is recursive Cholesky, unrolled: at column ``j``, the lowest set bit of ``j`` is the size
    of the half just finished, which now updates the half to come.
    """
    keep_loops_plain()
    down, _ = tile_shape(L)
    for j in range(width):
        diagonal, below, half = origin + j * stride + j, height - j, j & -j
        if half:
            source, shape = diagonal - half * stride, (below, min(half, width - j), half)
            subtract_product(L, source, stride, shape, diagonal, stride, identity, scratch)
        pivot = get(L, diagonal).real
        if not pivot > 0:
            return False
        reciprocal, i = 1 / math.sqrt(pivot), 1
        while i < below:
            scale_strip(L, diagonal + i, below - i, reciprocal)
            i += down
        put(L, diagonal, reciprocal)
    return True


@vector_subroutine
def substitute_forward(L: Array, origin: int, height: int, width: int, x: Array) -> None:
    """Solve for ``x[:width]`` and take its share out of ``x[width:height]``."""
    keep_panel_loops_plain(x)
    grouped = width - width % 4
    # Four columns at a time, so that x is read and written a quarter as often.
    for j in range(0, grouped, 4):
        a = origin + j * height
        b, c, d = a + height, a + 2 * height, a + 3 * height
        xa = get(L, a + j).real * get(x, j)
        xb = get(L, b + j + 1).real * (get(x, j + 1) - get(L, a + j + 1) * xa)
        xc = get(x, j + 2) - get(L, a + j + 2) * xa - get(L, b + j + 2) * xb
        xc = get(L, c + j + 2).real * xc
        xd = get(x, j + 3) - get(L, a + j + 3) * xa - get(L, b + j + 3) * xb
        xd = get(L, d + j + 3).real * (xd - get(L, c + j + 3) * xc)
        put(x, j, xa)
        put(x, j + 1, xb)
        put(x, j + 2, xc)
        put(x, j + 3, xd)
        for i in range(j + 4, height):
            rest = get(x, i) - get(L, a + i) * xa - get(L, b + i) * xb
            put(x, i, rest - get(L, c + i) * xc - get(L, d + i) * xd)
    for j in range(grouped, width):
        a = origin + j * height
        xa = get(L, a + j).real * get(x, j)
        put(x, j, xa)
        for i in range(j + 1, height):
            put(x, i, get(x, i) - get(L, a + i) * xa)


@vector_subroutine
def substitute_backward(L: Array, origin: int, height: int, width: int, x: Array) -> None:
    """Solve the adjoint system for ``x[:width]``, given ``x[width:height]``."""
    keep_panel_loops_plain(x)
    grouped = width - width % 4
    for j in range(width - 1, grouped - 1, -1):
        a, sa = origin + j * height, zero(x)
        for i in range(j + 1, height):
            sa += get(L, a + i).conjugate() * get(x, i)
        put(x, j, get(L, a + j).real * (get(x, j) - sa))
    for j in range(grouped - 4, -1, -4):
        a = origin + j * height
        b, c, d = a + height, a + 2 * height, a + 3 * height
        sa = sb = sc = sd = zero(x)
        for i in range(j + 4, height):
            known = get(x, i)
            sa += get(L, a + i).conjugate() * known
            sb += get(L, b + i).conjugate() * known
            sc += get(L, c + i).conjugate() * known
            sd += get(L, d + i).conjugate() * known
        xd = get(L, d + j + 3).real * (get(x, j + 3) - sd)
        sc += get(L, c + j + 3).conjugate() * xd
        xc = get(L, c + j + 2).real * (get(x, j + 2) - sc)
        sb += get(L, b + j + 3).conjugate() * xd + get(L, b + j + 2).conjugate() * xc
        xb = get(L, b + j + 1).real * (get(x, j + 1) - sb)
        sa += get(L, a + j + 3).conjugate() * xd + get(L, a + j + 2).conjugate() * xc
        sa += get(L, a + j + 1).conjugate() * xb
        put(x, j, get(L, a + j).real * (get(x, j) - sa))
        put(x, j + 1, xb)
        put(x, j + 2, xc)
        put(x, j + 3, xd)

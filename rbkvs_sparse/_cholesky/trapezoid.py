"""Factor and solve with a dense lower trapezoid: a whole dense factor, or one supernode.

It has `height` rows and `width` columns, stored by columns from ``L[origin]``. Entries above the
diagonal are scratch. Once factored, the diagonal holds its reciprocals, so solves never divide.
"""

from .._compile import Array
from .._lanes import get, put, zero
from .blas import ADJOINT, PLAIN, at, fortran
from .loops import vector_subroutine

# Columns factored by plain loops. Fewer would mean more calls of the BLAS, on too little work.
LEAF = 8
# Columns updated by one product. More run the BLAS faster, but waste work above the diagonal.
PANEL = 128


@vector_subroutine
def factor_columns(gemm: int, L: Array, origin: int, height: int, begin: int, end: int) -> bool:
    """Factor columns ``begin:end``, those before being done. False on a bad pivot.

    This is recursive Cholesky, unrolled: at column ``j``, the lowest set bit of ``j`` is the size
    of the half just finished, which now updates the half to come. `begin` is a multiple of `PANEL`.
    """
    for j in range(begin, end):
        diagonal, below = origin + j * height + j, height - j
        if j > 0 and j % LEAF == 0:
            half = j & -j
            done = half if half < PANEL else j
            ahead = min(half, PANEL, end - j)
            left, target = at(L, diagonal - done * height), at(L, diagonal)
            shape = PLAIN, ADJOINT, below, ahead, done
            fortran(gemm, (*shape, -1.0, left, height, left, height, 1.0, target, height))
        for back in range(1, j % LEAF + 1):
            source = diagonal - back * height
            multiplier = get(L, source).conjugate()
            for i in range(below):
                put(L, diagonal + i, get(L, diagonal + i) - multiplier * get(L, source + i))
        pivot = get(L, diagonal).real
        if not pivot > 0:
            return False
        reciprocal = 1 / pivot**0.5
        for i in range(1, below):
            put(L, diagonal + i, reciprocal * get(L, diagonal + i))
        put(L, diagonal, reciprocal)
    return True


@vector_subroutine
def substitute_forward(L: Array, origin: int, height: int, width: int, x: Array) -> None:
    """Solve for ``x[:width]`` and take its share out of ``x[width:height]``."""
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

"""Selected inversion: the entries of the inverse that lie in the pattern of the factor.

After Takahashi, Fagan and Chin (1973). With ``Z = L⁻ᴴ K L⁻¹`` for a diagonal ``K``, the columns of
``Z`` in a supernode follow from those of ``L`` and from ``Z`` on the rows below. Those rows form a
clique, so their entries are in the pattern too, and are known if the supernodes go last to first.
"""

import numpy as np
from numba import int64
from scipy import linalg

from .._kernels.compile import Array, inline, kernel
from .._kernels.lanes import get, put, zero
from .._kernels.loops import keep_loops_plain, vector_subroutine
from .base import INTERRUPT_COST, prepare_blas, require_room

# A supernode goes to the BLAS if it is this wide, and takes this many products.
BLAS_WIDTH, BLAS_PRODUCTS = 4, 400_000


def selected_diagonal(supernodes: Array, rows: Array, L: Array, tallest: int, K: Array) -> Array:
    """The diagonal of ``L⁻ᴴ diag(K) L⁻¹``."""
    prepare_blas()
    require_room(L.nbytes + 2 * L.itemsize * tallest**2)
    Z, front = np.empty_like(L), np.empty(tallest * tallest, L.dtype)
    owners = np.repeat(np.arange(len(supernodes), dtype=np.uint32), supernodes["width"])
    places, left = np.empty(tallest, np.int64), len(supernodes)
    while left:
        left, gathered = _invert(left, supernodes, rows, owners, L, K, Z, front, places)
        if gathered:
            origin, _, first, width, height, *_ = supernodes[left].item()
            trapezoid, result = (
                each[origin : origin + width * height].reshape(width, height).T for each in (L, Z)
            )
            known = front[: height * height].reshape(height, height).T[width:, width:]
            _invert_by_blas(trapezoid, known, K[first : first + width], result)
    return Z[diagonal_places(supernodes)].real


def diagonal_places(supernodes: Array) -> Array:
    """Where the diagonal entries are among the values of ``L``."""
    steps, widths = supernodes["height"].astype(np.int64) + 1, supernodes["width"]
    starts = np.repeat(supernodes["origin"] - steps * supernodes["first"], widths)
    return starts + np.repeat(steps, widths) * np.arange(len(starts))


def _invert_by_blas(trapezoid: Array, known: Array, K: Array, result: Array) -> None:
    width = len(K)
    is_complex = trapezoid.dtype.kind == "c"
    gemm, hemm = linalg.get_blas_funcs(("gemm", "hemm" if is_complex else "symm"), (trapezoid,))
    triangle = np.tril(trapezoid[:width])
    np.fill_diagonal(triangle, 1 / triangle.diagonal().real)
    inverse, _ = linalg.get_lapack_funcs("trtri", (triangle,))(triangle, lower=True)
    result[:width] = gemm(1.0, inverse, K[:, None] * inverse, trans_a=2)
    if len(known):
        X = gemm(1.0, trapezoid[width:], inverse)
        result[width:] = below = hemm(-1.0, known, X, lower=True)
        result[:width] -= gemm(1.0, X, below, trans_a=2)


@inline
def _find(rows: Array, low: int, high: int, row: int) -> int:
    """The place of a row that is in ``rows[low:high]``, and most often first."""
    keep_loops_plain()
    while get(rows, low) != row:
        middle = (low + high + 1) >> 1
        if middle < high and get(rows, middle) <= row:
            low = middle
        else:
            low, high = low + 1, middle
    return low


@vector_subroutine
def _invert_columns(L: Array, origin: int, height: int, width: int, K: Array, front: Array) -> None:
    """Fill the first `width` columns of the lower triangle of `front` from the others."""
    for j in range(width - 1, -1, -1):
        mine, column = origin + j * height, j * height
        reciprocal, quadratic = get(L, mine + j).real, 0.0
        for i in range(j + 1, height):
            put(front, column + i, zero(front))
        for m in range(j + 1, height):
            other, factor = m * height, get(L, mine + m)
            total = get(front, column + m) + get(front, other + m).real * factor
            for i in range(m + 1, height):
                entry = get(front, other + i)
                total += entry.conjugate() * get(L, mine + i)
                put(front, column + i, get(front, column + i) + entry * factor)
            quadratic += (factor.conjugate() * total).real
            put(front, column + m, -reciprocal * total)
        put(front, column + j, reciprocal * reciprocal * (get(K, j) + quadratic))


@kernel
def _invert(
    left: int,
    supernodes: Array,
    rows: Array,
    owners: Array,
    L: Array,
    K: Array,
    Z: Array,
    front: Array,
    places: Array,
) -> tuple[int, bool]:
    """Invert the last few of the first `left` supernodes. Return how many are then left, and
    whether the last was only gathered into `front`, for the BLAS to finish."""
    keep_loops_plain()
    products = 0
    for s in range(left - 1, -1, -1):
        node, current = supernodes[s], -1
        width, height = int64(node.width), int64(node.height)
        for j in range(width, height):
            column = get(rows, node.rows + j)
            owner = supernodes[get(owners, column)]
            if get(owners, column) != current:
                current, place = int64(get(owners, column)), owner.rows
                for i in range(j, height):
                    place = _find(rows, place, owner.rows + owner.height, get(rows, node.rows + i))
                    put(places, i, place - owner.rows)
                    place += 1
            start = owner.origin + (int64(column) - owner.first) * owner.height
            for i in range(j, height):
                put(front, j * height + i, get(Z, start + get(places, i)))
        if width >= BLAS_WIDTH and width * height * height >= BLAS_PRODUCTS:
            return s, True
        _invert_columns(L, node.origin, height, width, K[node.first :], front)
        for j in range(width):
            for i in range(j * height + j, (j + 1) * height):
                put(Z, node.origin + i, get(front, i))
        products += (width + 2) * height * height
        if products > INTERRUPT_COST:
            return s, False
    return 0, False

"""Dense least squares within bounds, by the active-set method of Lawson and Hanson.

The unknown with the steepest slope is freed, the free ones move toward their least-squares values,
and any that meets a bound on the way is held again. Reflections and rotations keep the free columns
triangular, so the condition number is never squared.

Lawson and Hanson, Solving Least Squares Problems (1974), chapter 23, with upper bounds too.
"""

import math

from .._kernels.compile import Array, inline, vector_kernel


@vector_kernel
def solve_lanes(
    lanes: Array,
    columns: Array,
    scales: Array,
    data: Array,
    lows: Array,
    highs: Array,
    steps: Array,
    least: Array,
    zero: float,
    work: tuple[Array, Array, Array, Array],
) -> None:
    """Fit each of these rows of `data` by `steps` along the `columns`, which are stored as rows.

    No slope below `least` is followed, and no pivot below `zero` is taken. `W` holds the columns
    and `c` the residual, both in a basis in which the `p` columns `free` are triangular.
    """
    W, slopes, z, free = work
    n, k = W.shape
    for lane in lanes:
        c, low, high, d, p = data[lane], lows[lane], highs[lane], steps[lane], 0
        for j in range(n):
            for i in range(k):
                W[j, i] = columns[j, i]
        for _ in range(3 * n):  # Only rounding could make it cycle.
            for j in range(n):
                slope = _dot(W[j, p:], c[p:]) * scales[j]
                slopes[j] = abs(slope) if (d[j] < high[j] if slope > 0 else d[j] > low[j]) else 0.0
            j = _steepest(W, free, p, scales, slopes, least[lane], zero, z)
            if j < 0:
                break
            _reflect(W, c, j, p)
            free[p] = j
            p += 1
            while True:
                held = _move(W, free, p, c, low, high, d, z)
                if held < 0:
                    break
                _rotate_out(W, free, p, c, held)
                p -= 1


@vector_kernel
def _dot(u: Array, v: Array) -> float:
    total = 0.0
    for i in range(len(u)):
        total += u[i] * v[i]
    return total


@inline
def _subtract(u: Array, factor: float, v: Array) -> None:
    for i in range(len(u)):
        u[i] -= factor * v[i]


@inline
def _back_substitute(W: Array, free: Array, p: int, c: Array, z: Array) -> None:
    for i in range(p):
        z[i] = c[i]
    for i in range(p - 1, -1, -1):
        z[i] /= W[free[i], i]
        _subtract(z[:i], z[i], W[free[i]])


@inline
def _steepest(
    W: Array, free: Array, p: int, scales: Array, slopes: Array, least: float, zero: float, z: Array
) -> int:
    """The column with the steepest slope that is independent of the free ones, or -1."""
    while True:
        best, steepest = -1, least
        for j in range(len(slopes)):
            if slopes[j] > steepest:
                best, steepest = j, slopes[j]
        if best < 0:
            return best
        _back_substitute(W, free, p, W[best], z)
        squares = scales[best] ** -2
        for i in range(p):
            squares += (z[i] / scales[free[i]]) ** 2
        if _dot(W[best, p:], W[best, p:]) > zero**2 * squares:
            return best
        slopes[best] = 0.0


@inline
def _reflect(W: Array, c: Array, j: int, p: int) -> None:
    """Clear column `j` below row `p`. Its largest entry comes first, for the sake of light rows."""
    v, top = W[j, p:], p
    for i in range(len(v)):
        if abs(v[i]) > abs(W[j, top]):
            top = p + i
    c[p], c[top] = c[top], c[p]
    for other in range(len(W)):
        W[other, p], W[other, top] = W[other, top], W[other, p]
    pivot = math.sqrt(_dot(v, v)) * (-1.0 if v[0] > 0 else 1.0)
    v[0] -= pivot
    scale = -1 / (pivot * v[0])
    _subtract(c[p:], scale * _dot(v, c[p:]), v)
    for other in range(len(W)):
        product = _dot(v, W[other, p:])
        if other != j and product != 0:
            _subtract(W[other, p:], scale * product, v)
    for i in range(len(v)):
        v[i] = 0.0
    v[0] = pivot


@inline
def _move(
    W: Array, free: Array, p: int, c: Array, low: Array, high: Array, d: Array, z: Array
) -> int:
    """Go toward the minimiser on the face. Returns the place in `free` that stopped it, or -1."""
    _back_substitute(W, free, p, c, z)
    t, held = 1.0, -1
    for i in range(p):
        j = free[i]
        room = (high[j] if z[i] > 0 else low[j]) - d[j]
        if abs(room) < t * abs(z[i]):
            t, held = abs(room / z[i]), i
    for i in range(p):
        j = free[i]
        d[j] = min(max(d[j] + t * z[i], low[j]), high[j])
        if i == held:
            d[j] = high[j] if z[i] > 0 else low[j]
        c[i] *= 1 - t
    return held


@inline
def _rotate_out(W: Array, free: Array, p: int, c: Array, place: int) -> None:
    """Take a column out of `free`, and make the others triangular again."""
    for i in range(place, p - 1):
        free[i] = j = free[i + 1]
        length = math.hypot(W[j, i], W[j, i + 1])
        cos, sin = W[j, i] / length, W[j, i + 1] / length
        for other in range(len(W)):
            _rotate(W[other], i, cos, sin)
        _rotate(c, i, cos, sin)
        W[j, i + 1] = 0.0


@inline
def _rotate(v: Array, i: int, cos: float, sin: float) -> None:
    v[i], v[i + 1] = cos * v[i] + sin * v[i + 1], cos * v[i + 1] - sin * v[i]

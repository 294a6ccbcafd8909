"""The kernel of the paper's Algorithms 1 and 2: ``x += ω B⁺(b_B - B x) + β v``, with ``v`` the
last move.

Momentum would touch all of ``x`` at each step. So the kernel keeps ``y = x + β/(1-β) v``, the
point that ``x`` would coast to, and ``v = scale * w``. Both ``y`` and ``w`` change only on the
block's columns, and the decay of ``v`` goes into the scalar. If the matrix has long rows,
both are held in the form of `long_rows`.
"""

import math
from collections.abc import Sized
from typing import Any

import numpy as np
from numba import uint64

from .._kernels.compile import Array, inline, kernel
from .._kernels.lanes import abs2, get, put, zero
from .._kernels.rows import Rows, row_add, row_dot
from .long_rows import ShortRows
from .sampling.blocks import drain

# The scale falls from the first of these to the second, and is then folded into w. A wider range
# folds less often, and risks overflow.
LARGEST_SCALE, SMALLEST_SCALE = 1e100, 1e-100
# Momentum that has decayed by this factor is far below rounding, and may be dropped.
FORGOTTEN = 1e-20

# The rows added to w since it was last rebuilt, their factors, and how many of them outlive a
# fold. The arrays are empty if w is short.
Journal = tuple[Array, Array, int]
# Places in the array of scalars that the kernel keeps from call to call. DISTANCES sums the
# squared distance from x to each block's first equation, and LEAST is the best residual norm.
SCALE, JOURNALED, DISTANCES, LEAST = range(4)


def block_width(s: int) -> Sized:
    """Something of length ``s``. A tuple's length is compiled in, which unrolls the loops."""
    return (0,) * s if s <= 2 else np.empty(s)


@inline
def _dot_at(rows: Rows, indices: Array | None, i: int, y: Array, w: Array, lag: float) -> Any:
    """``A[i] @ (y - lag * w)``. On a sparse row, one loop is much quicker than two."""
    if indices is None:
        return row_dot(rows, i, y) - lag * row_dot(rows, i, w)
    else:
        indptr, _, data = rows
        total, p, end = zero(y), uint64(get(indptr, i)), uint64(get(indptr, i + 1))
        while p < end:
            j = get(indices, p)
            total += get(data, p) * (get(y, j) - lag * get(w, j))
            p += uint64(1)
        return total


@inline
def _add_to_both(
    rows: Rows, indices: Array | None, i: int, to_y: Any, y: Array, to_w: Any, w: Array
) -> None:
    """`row_add` to ``y`` and to ``w``, in one loop."""
    indptr, _, data = rows
    start = uint64(get(indptr, i))
    for p in range(start, uint64(get(indptr, i + 1))):
        j = p - start if indices is None else uint64(get(indices, p))
        entry = get(data, p).conjugate()
        put(y, j, get(y, j) + entry * to_y)
        put(w, j, get(w, j) + entry * to_w)


@inline
def _fold(rows: Rows, w: Array, factor: float, journal: Journal, length: int) -> int:
    """Multiply ``w`` by a tiny factor, and return the journal's new length."""
    owners, factors, kept = journal
    if not len(owners):
        for j in range(len(w)):
            # What has lain untouched since the last fold would become subnormal, and slow.
            put(w, j, get(w, j) * (factor if abs2(get(w, j)) > factor else 0.0))
        return 0
    # A long w is nearly all zeros: clear what the journal touched, and add its newest part again.
    for p in range(length):
        drain(rows, get(owners, p), w)
    for p in range(kept):
        put(owners, p, get(owners, length - kept + p))
        put(factors, p, get(factors, length - kept + p) * factor)
        row_add(rows, get(owners, p), get(factors, p), w)
    return kept


@inline
def _form_iterate(
    units: Rows, indices: Array | None, y: Array, w: Array, lag: float, x: Array
) -> None:
    """``x = y - lag * w``. The long rows' part of ``y`` starts afresh, so that it cannot drift."""
    n, k = len(x), len(units[0]) - 1
    if indices is not None:
        for h in range(k):
            row_add(units, h, get(y, n + k + h), y)
    for j in range(n):
        put(x, j, get(y, j) - lag * get(w, j))
    if indices is not None:
        for h in range(k):
            put(y, n + h, row_dot(units, h, y))
            put(y, n + k + h, zero(y))
            row_add(units, h, -lag * get(w, n + k + h), x)


@kernel
def take_steps(
    rows: Rows,
    short: ShortRows,
    b: Array,
    beta: float,
    omega: float,
    y: Array,
    w: Array,
    scalars: Array,
    journal: Journal,
    width: Sized,
    r: Array,
    u: Array,
    blocks: Array,
    T: Array,
    due: int,
    x: Array,
    best: Array,
    low: float,
    high: float,
    history: Array,
) -> tuple[int, int]:
    """Step through the blocks, the first ``due`` of which end the pass in progress.

    ``blocks`` and their factors ``T`` come flattened; ``r`` and ``u`` are room for ``s`` numbers.
    After each pass it sets ``x``, records the residual norm and keeps ``best``. It returns the
    steps and passes done when that norm leaves ``low..high``, or the blocks or ``history`` run out.
    """
    reads, writes = short.reads, short.writes
    s, scale, journaled = len(width), scalars[SCALE], int(scalars[JOURNALED])
    coast, stride = beta / (1.0 - beta), omega / (1.0 - beta)
    distances, steps, passes = scalars[DISTANCES], 0, 0
    while steps * s < len(blocks):
        first = steps * s
        for k in range(s):
            i = get(blocks, first + k)
            if beta:
                put(r, k, get(b, i) - _dot_at(reads, reads[1], i, y, w, coast * scale))
            else:
                put(r, k, get(b, i) - row_dot(reads, i, y))
        for k in range(s):  # u = T r
            total = zero(r)
            for j in range(s):
                total += get(T, (first + k) * s + j) * get(r, j)
            put(u, k, total)
        distances += abs2(get(u, 0))
        if beta:
            scale *= beta
        push = omega / scale
        for k in range(s):  # Move by Bᴴ Tᴴ u.
            i, total = get(blocks, first + k), zero(r)
            for j in range(s):
                total += get(T, (first + j) * s + k).conjugate() * get(u, j)
            if not beta:
                row_add(writes, i, omega * total, y)
            else:
                _add_to_both(writes, writes[1], i, stride * total, y, push * total, w)
                if len(journal[0]):
                    put(journal[0], journaled, i)
                    put(journal[1], journaled, push * total)
                    journaled += 1
        if scale < SMALLEST_SCALE:
            journaled = _fold(writes, w, scale / LARGEST_SCALE, journal, journaled)
            scale = LARGEST_SCALE
        steps += 1
        if steps < due:
            continue

        due += (len(b) + s - 1) // s
        _form_iterate(short.units, short.units[1], y, w, coast * scale, x)
        norm2 = 0.0
        for i in range(len(b)):
            norm2 += abs2(get(b, i) - row_dot(rows, i, x))
        norm = history[passes] = math.sqrt(norm2)
        passes += 1
        if norm < scalars[LEAST]:
            scalars[LEAST] = norm
            for j in range(len(x)):
                put(best, j, get(x, j))
        if passes == len(history) or not low < norm < high:
            break
    scalars[SCALE], scalars[JOURNALED], scalars[DISTANCES] = scale, journaled, distances
    return steps, passes

"""The kernel of the paper's Algorithms 1 and 2: ``x += ω B⁺(b_B - B x) + β v``, with ``v`` the
last move.

Momentum would touch all of ``x`` at each step. So the kernel keeps ``y = x + β/(1-β) v``, the
point that ``x`` would coast to, and ``v = scale * w``. Both ``y`` and ``w`` change only on the
block's columns, and the decay of ``v`` goes into the scalar.
"""

import math
from typing import Any

from .._compile import Array, inline, kernel, vector_kernel
from .._lanes import abs2, get, put, zero
from .._rows import Rows, row_add, row_dot
from .._sampling.blocks import Frame, append_row, drain, pair_geometry

# The scale is folded into w when it falls below this. Lower folds less often, and risks overflow.
SMALLEST_SCALE = 1e-100
# Momentum that has decayed by this factor is far below rounding, and may be dropped.
FORGOTTEN = 1e-20

# The rows added to w since it was last rebuilt, and their factors. Empty if w is short.
Journal = tuple[Array, Array]
# Places in the array of scalars that the kernel keeps from call to call.
SCALE, JOURNALED, DISTANCES = range(3)


@kernel
def _pseudoinverse(rows: Rows, norms2: Array, block: Array, frame: Frame, r: Array) -> int:
    """Turn a block's residual ``r`` into ``(B Bᴴ)⁺ r``, and return the rows that count."""
    R, heights, _, _ = frame
    s = len(block)
    while s > 1 and block[s - 1] == block[s - 2]:  # The padding of a short block.
        s -= 1
    for k in range(s):
        append_row(rows, norms2, block, k, frame)
        if heights[k]:
            continue
        # R[k] B = 0, so no x can change R[k] r: make R[k] orthonormal to its like, and remove it.
        for i in range(k):
            if not heights[i]:
                along = zero(frame[2])
                for j in range(i + 1):
                    along += R[k, j] * R[i, j].conjugate()
                for j in range(i + 1):
                    R[k, j] -= along * R[i, j]
        norm2, excess = 0.0, zero(r)
        for j in range(k + 1):
            norm2 += abs2(R[k, j])
        for j in range(k + 1):
            R[k, j] *= 1.0 / math.sqrt(norm2)
            excess += R[k, j] * r[j]
        for j in range(k + 1):
            r[j] -= R[k, j].conjugate() * excess
    for k in range(s - 1, -1, -1):  # r = R r
        total = zero(r)
        for j in range(k + 1 if heights[k] else 0):
            total += R[k, j] * r[j]
        r[k] = total
    for k in range(s):  # r = Rᴴ r
        for j in range(k):
            r[j] += R[k, j].conjugate() * r[k]
        r[k] *= R[k, k].conjugate()
    return s


@kernel
def _fold_scale(rows: Rows, w: Array, scale: float, journal: Journal, length: int, s: int) -> int:
    """Multiply ``w`` by the scale, and return the journal's new length."""
    owners, factors = journal
    if not len(owners):
        for j in range(len(w)):
            # What has lain untouched since the last fold would go on to be subnormal, and slow.
            value = get(w, j) * scale
            put(w, j, value if abs2(value) > 1e-300 else zero(w))
        return 0
    # A long w is nearly all zeros: clear what the journal touched, and add its newest part again.
    for p in range(length):
        drain(rows, owners[p], w)
    for p in range(s):
        owners[p], factors[p] = owners[length - s + p], factors[length - s + p] * scale
        row_add(rows, owners[p], factors[p], w)
    return s


@kernel
def take_steps(
    rows: Rows,
    norms2: Array,
    b: Array,
    blocks: Array,
    beta: float,
    omega: float,
    y: Array,
    w: Array,
    scalars: Array,
    journal: Journal,
    remembered: int,
    frame: Frame,
    r: Array,
) -> None:
    """One step for each block."""
    scale, journaled, distances = scalars[SCALE], int(scalars[JOURNALED]), scalars[DISTANCES]
    coast, stride = beta / (1.0 - beta), omega / (1.0 - beta)
    for t in range(len(blocks)):
        s = blocks.shape[1]
        for k in range(s):
            i = blocks[t, k]
            residual = get(b, i) - row_dot(rows, i, y)
            if beta:
                residual += (coast * scale) * row_dot(rows, i, w)
            put(r, k, residual)

        i = blocks[t, 0]
        inverse = 1.0 / get(norms2, i) if get(norms2, i) else 0.0
        distances += abs2(r[0]) * inverse
        if s == 1:
            r[0] *= inverse
        elif not (s == 2 and _solve_pair(rows, norms2, i, blocks[t, 1], inverse, r)):
            s = _pseudoinverse(rows, norms2, blocks[t], frame, r)

        if beta:
            scale *= beta
        push = omega / scale
        for k in range(s):
            i = blocks[t, k]
            row_add(rows, i, stride * get(r, k), y)
            if beta:
                row_add(rows, i, push * get(r, k), w)
                if len(journal[0]):
                    put(journal[0], journaled, i)
                    put(journal[1], journaled, push * get(r, k))
                    journaled += 1
        if scale < SMALLEST_SCALE:
            journaled = _fold_scale(rows, w, scale, journal, journaled, min(remembered, journaled))
            scale = 1.0
    scalars[SCALE], scalars[JOURNALED], scalars[DISTANCES] = scale, journaled, distances


@inline
def _solve_pair(rows: Rows, norms2: Array, i: int, j: int, inverse: float, r: Array) -> bool:
    """`_pseudoinverse` for two rows far from parallel. Returns whether they were."""
    c, height2 = pair_geometry(rows, norms2, i, j)
    if height2:
        r[1] = (r[1] - c * r[0]) * (1.0 / height2)
        r[0] = r[0] * inverse - c.conjugate() * r[1]
    return height2 > 0.0


@vector_kernel
def locate(y: Array, w: Array, lag: float, x: Array) -> None:
    """``x = y - lag * w``."""
    for j in range(len(x)):
        put(x, j, get(y, j) - lag * get(w, j))


@kernel
def take_passes(
    rows: Rows,
    norms2: Array,
    b: Array,
    blocks: Array,
    beta: float,
    omega: float,
    y: Array,
    w: Array,
    scalars: Array,
    journal: Journal,
    remembered: int,
    frame: Frame,
    r: Array,
    due: int,
    x: Array,
    best: Array,
    bounds: tuple[float, float, float],
    history: Array,
) -> tuple[int, int, Any]:
    """Step through the blocks, the first ``due`` of which end the pass in progress.

    After each pass it sets ``x`` and records the residual norm. ``bounds`` holds the residual
    norm of ``best``, and the range to stay in. It returns on leaving that range, or when the
    blocks or the room in ``history`` run out, with the steps, the passes and the least norm.
    """
    least, low, high = bounds
    steps = passes = 0
    while passes < len(history):
        part = blocks[steps : steps + due]
        take_steps(rows, norms2, b, part, beta, omega, y, w, scalars, journal, remembered, frame, r)
        steps += len(part)
        if len(part) < due:
            break
        due = (len(b) + len(r) - 1) // len(r)
        locate(y, w, beta / (1.0 - beta) * scalars[SCALE], x)
        total = 0.0
        for i in range(len(b)):
            total += abs2(get(b, i) - row_dot(rows, i, x))
        norm = history[passes] = math.sqrt(total)
        passes += 1
        if norm < least:
            least = norm
            for j in range(len(x)):
                put(best, j, get(x, j))
        if not low < norm < high:
            break
    return steps, passes, least

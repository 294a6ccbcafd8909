"""Sweeps as schemes. A pass is a sweep there and back, and whole runs of passes are compiled."""

from typing import Any

import numpy as np
from numba import boolean

from ...._kernels.compile import Array, kernel
from ...._kernels.lanes import get, put, zero
from ...lsqr import State, accelerate
from ..base import ByColumns, ByRows, Scheme, blend
from .sweep import Sweep, sweep

# Below these gradient ratios the row sweeps take a system for inconsistent. A false alarm costs
# a detour through the columns, and a late one costs passes. Tall systems are the usual suspects.
SUSPICION_IF_TALL, SUSPICION = 1e-5, 1e-7


def suspicion_for(shape: tuple[int, int]) -> float:
    return SUSPICION_IF_TALL if shape[0] > shape[1] else SUSPICION


class RowSweeps(ByRows):
    """Björck and Elfving's CGMN, on blocks."""

    weighting: Sweep

    def __init__(self, rows: Sweep, sampling: str, cost: float) -> None:
        super().__init__(rows, f"row sweeps (s={rows.s}, {sampling})", cost)
        self.steps = 2 * rows.steps
        self.suspicion = suspicion_for(rows.shape)

    def run(self, state: State, log: Array) -> tuple[int, bool]:
        u = state[2]
        spare = np.empty_like(u)
        return _run(
            self.weighting.arrays, True, spare, spare, self.weighting.scratch(u), state, log
        )


class ColumnSweeps(ByColumns):
    """Block Gauss-Seidel on the normal equations, which reaches some least-squares solution."""

    weighting: Sweep

    def __init__(
        self, columns: Sweep, sampling: str, cost: float, row_stage: Scheme | None
    ) -> None:
        super().__init__(columns, f"column sweeps (s={columns.s}, {sampling})", cost)
        self.steps, self.nbytes = 2 * columns.steps, columns.nbytes
        self.row_stage = row_stage

    def run(self, state: State, log: Array) -> tuple[int, bool]:
        u, v = state[2:4]
        spares = np.empty_like(u), np.empty_like(v), self.weighting.scratch(u)
        return _run(self.weighting.arrays, False, *spares, state, log)


@kernel
def _clear(x: Array) -> None:
    for j in range(len(x)):
        put(x, j, zero(x))


@kernel
def _forward(arrays: Any, v: Array, scratch: Array, out: Array, work: Array) -> None:
    """``out = W B v``: the residuals that a sweep on ``B x = 0`` meets, from ``x = -v``."""
    for j in range(len(v)):
        put(scratch, j, zero(v) - get(v, j))
    _clear(out)
    sweep(arrays, out, scratch, boolean(False), out, work)


@kernel
def _backward(arrays: Any, u: Array, scratch: Array, out: Array, work: Array) -> None:
    """``out = Bᴴ Wᴴ u``: where a sweep in reverse arrives from zero."""
    _clear(out)
    sweep(arrays, u, out, boolean(True), scratch, work)


@kernel
def couple_sweeps(
    arrays: Any, scalars: Array, u: Array, v: Array, z: Array, like_u: Array, work: Array
) -> None:
    """The scheme's part of a pass, for ``K = W B``."""
    _forward(arrays, v, z, like_u, work)
    blend(scalars, like_u, u)
    _backward(arrays, u, like_u, z, work)


@kernel
def _run(
    arrays: Any, by_rows: bool, like_u: Array, like_v: Array, work: Array, state: State, log: Array
) -> tuple[int, bool]:
    _, scalars, u, v, z, _, _ = state
    for entry in range(len(log)):
        if by_rows:
            couple_sweeps(arrays, scalars, u, v, z, like_u, work)
        else:
            _backward(arrays, v, like_v, like_u, work)
            blend(scalars, like_u, u)
            _forward(arrays, u, like_u, z, work)
        if accelerate(state, log, entry):
            return entry + 1, True
    return len(log), False

"""Accelerated passes over a split matrix.

A pass has two phases with a wait after each. First every worker takes its rows and adds to a
``z`` of its own. Then every worker takes a range of columns, sums the ``z`` there, and moves.
"""

import itertools
from collections.abc import Callable

import numpy as np

from .._compile import Array, vector_kernel
from .._iterations import krylov
from .._iterations.krylov import RESIDUAL, SQUARES, W_SQUARES, Krylov, State
from .._lanes import get, put, zero
from .._projections.base import ByRows
from .._projections.simultaneous import Simultaneous, couple_rows
from .._projections.swept import couple_sweeps, suspicion_for
from .split import Split, SplitSweep

# The first phase for part k, given its own scalars and z.
Couple = Callable[[int, Array, Array], None]


class SplitSimultaneous(Simultaneous):
    system: Split

    def run(self, state: State, log: Array) -> tuple[int, bool]:
        parts, u, v = self.system.parts, state[2], state[3]

        def couple(k: int, scalars: Array, z: Array) -> None:
            couple_rows(parts[k].matrix.rows, scalars, u[parts[k].rows], v, z)

        return _run(self.system, couple, state, log)


class SplitRowSweeps(ByRows):
    weighting: SplitSweep

    def __init__(self, rows: SplitSweep, name: str, cost: float) -> None:
        super().__init__(rows, name, cost)
        self.steps, self.nbytes = 2 * rows.steps, rows.nbytes
        self.suspicion = suspicion_for((rows.B.all_rows, rows.B.shape[1]))

    def begin(self, r: Array) -> Krylov:
        u = self.weighting.weigh(r)
        return Krylov(u, self.weighting.backward(u), self.weighting.B.data_norms(u))

    def run(self, state: State, log: Array) -> tuple[int, bool]:
        rows, u, v = self.weighting, state[2], state[3]
        like_u = np.empty_like(u)

        def couple(k: int, scalars: Array, z: Array) -> None:
            sweep, place, span = rows.sweeps[k], rows.places[k], rows.B.parts[k].columns
            work = sweep.scratch(u)
            couple_sweeps(sweep.arrays, scalars, u[place], v[span], z[span], like_u[place], work)

        return _run(rows.B, couple, state, log)


def _run(A: Split, couple: Couple, state: State, log: Array) -> tuple[int, bool]:
    table, scalars, _, v, z, w, y = state
    team, workers = A.team, range(len(A.parts))
    zs = [z, *(np.zeros(z.shape, z.dtype) for _ in workers[1:])]
    own = np.empty((len(workers), *scalars.shape))
    cuts = np.linspace(0, len(v), len(workers) + 1).astype(int).tolist()
    shares = [slice(*bounds) for bounds in itertools.pairwise(cuts)]

    def gather(share: slice) -> None:
        for part, other in zip(A.parts[1:], zs[1:], strict=True):
            both = slice(max(share.start, part.columns.start), min(share.stop, part.columns.stop))
            _drain(other[both], z[both])

    def move(k: int) -> None:
        share = shares[k]
        if not team.is_distributed:
            gather(share)
        krylov.move(own[k], v[share], z[share], w[share], y[share])

    for entry in range(len(log)):
        own[:] = scalars
        team.map(lambda k: couple(k, own[k], zs[k]), workers)
        table[SQUARES] = team.total(own[:, SQUARES].sum(axis=0, keepdims=True))
        if team.is_distributed:
            team.map(gather, shares)
            z[:] = team.total(z)
        krylov.choose_step(table)
        own[:] = scalars
        team.map(move, workers)
        scalars[[SQUARES, W_SQUARES]] = own[:, [SQUARES, W_SQUARES]].sum(axis=0)
        arrived = krylov.choose_momentum(table)
        log[entry] = scalars[RESIDUAL]
        if arrived:
            return entry + 1, True
    return len(log), False


@vector_kernel
def _drain(source: Array, target: Array) -> None:
    """Add `source` to `target`, and clear it."""
    for j in range(len(source)):
        put(target, j, get(target, j) + get(source, j))
        put(source, j, zero(source))

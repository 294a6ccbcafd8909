"""Passes of LSQR over a split matrix.

First every worker takes its rows and adds to ``z``. Then every worker takes a range of columns,
completes the sum there, and moves.
"""

from collections.abc import Callable

import numpy as np

from .._kernels.compile import Array, vector_kernel
from .._kernels.lanes import get, put, zero
from .._linear.split import Split
from .._linear.team import Team, ranges
from . import lsqr
from .lsqr import DROP, RESIDUAL, SQUARES, State


def run_adding(
    A: Split, couple: Callable[[int, Array, Array], None], state: State, log: Array
) -> tuple[int, bool]:
    """Passes in which part ``k`` calls ``couple(k, scalars, z)`` with a ``z`` of its own."""
    _, _, _, v, z, w, y = state
    team, workers = A.team, range(len(A.parts))
    zs = [z, *(np.zeros(z.shape, z.dtype) for _ in workers[1:])]
    everywhere = ranges(slice(0, len(v)), len(workers))
    shares = ranges(team.share(len(v)), len(workers))

    def gather(share: slice, target: Array) -> Array:
        for part, other in zip(A.parts, zs, strict=True):
            both = slice(max(share.start, part.columns.start), min(share.stop, part.columns.stop))
            if other is not target and both.start < both.stop:
                _drain(other[both], target[both])
        return target

    def couple_all(own: Array) -> None:
        team.map(lambda k: couple(k, own[k], zs[k]), workers)
        if team.is_distributed:
            team.map(lambda share: gather(share, z), everywhere)

    def move(k: int, scalars: Array) -> None:
        # On a banded matrix, nearly all of range k is in the z of part k already.
        share = shares[k]
        total = z if team.is_distributed else gather(share, zs[k])
        lsqr.move(scalars, v[share], total[share], w[share], y[share])

    return run_passes(team, len(workers), couple_all, move, state, log)


def run_passes(
    team: Team,
    count: int,
    couple: Callable[[Array], None],
    move: Callable[[int, Array], None],
    state: State,
    log: Array,
) -> tuple[int, bool]:
    """`Preconditioner.advance` for `count` workers, each with a copy of the scalars.

    No process moves more than its share of ``y``. So each number that steers the solve is computed
    once, and rounding errors cannot grow apart and send two processes down different branches.
    """
    table, scalars, _, v, z, _, _ = state
    own = np.empty((count, *scalars.shape))
    team.agree(table)
    done, arrived = 0, False
    while 2 * done < len(log) and not arrived:
        own[:] = scalars
        couple(own)
        scalars[[SQUARES]] = team.total(own[:, [SQUARES]].sum(axis=0))
        team.total_share(z)
        lsqr.choose_step(table)
        own[:] = scalars
        team.map(lambda k: move(k, own[k]), range(count))
        scalars[[SQUARES]] = team.total(own[:, [SQUARES]].sum(axis=0))
        team.spread(v)
        arrived = lsqr.choose_momentum(table)
        log[2 * done], log[2 * done + 1] = scalars[RESIDUAL], scalars[DROP]
        done += 1
    return done, arrived


@vector_kernel
def _drain(source: Array, target: Array) -> None:
    """Add `source` to `target`, and clear it."""
    for j in range(len(source)):
        put(target, j, get(target, j) + get(source, j))
        put(source, j, zero(source))

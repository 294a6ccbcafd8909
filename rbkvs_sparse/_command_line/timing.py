"""Timing a solver without the time that Numba takes to compile it."""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from numba.core import event

Answer = TypeVar("Answer")

# A solve is repeated until it has run so often or so long. More would steady the figure, and
# lengthen the wait.
_MOST_RUNS = 3
_ENOUGH_SECONDS = 1.0


class Timing(NamedTuple):
    seconds: float
    compiling: float


def timed(solve: Callable[[bool], Answer]) -> tuple[Answer, Timing]:
    """The answer, and the best time of a few runs. `solve` is told whether a run is the first."""
    runs: list[float] = []
    compiling: list[float] = []
    while len(runs) < _MOST_RUNS and sum(runs) < _ENOUGH_SECONDS:
        # Numba holds this lock both to compile a kernel and to load one from its cache.
        with event.install_timer("numba:compiler_lock", compiling.append):
            start, before = time.perf_counter(), sum(compiling)
            answer = solve(not runs)
            elapsed = time.perf_counter() - start
        runs.append(elapsed - (sum(compiling) - before))
    return answer, Timing(min(runs), sum(compiling))

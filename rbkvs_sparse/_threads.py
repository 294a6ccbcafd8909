"""Threads. The kernels release the GIL, so plain Python threads run them side by side."""

from concurrent.futures import ThreadPoolExecutor

from ._iterations.base import Iteration


def for_each(iterations: list[Iteration], passes: int, workers: int) -> None:
    """Advance several solves."""
    if workers == 1:
        for iteration in iterations:
            iteration.advance(passes)
        return
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(lambda iteration: iteration.advance(passes), iterations))

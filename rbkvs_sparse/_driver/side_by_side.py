"""Separate solves, each on a thread of its own."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

from .._krylov.iteration import Iteration

# Seconds between a thread's looks at whether it should stop. They change no result.
INTERVAL = 0.1


def advance_side_by_side(iterations: list[Iteration], passes: int, workers: int) -> None:
    """Advance separate solves, a thread to each."""
    cancelled = threading.Event()

    def advance(iteration: Iteration) -> None:
        left, stride = passes, 4
        while left > 0 and iteration.reason is None and not cancelled.is_set():
            began = time.perf_counter()
            iteration.advance(min(stride, left))
            left -= stride
            stride = 2 * stride if time.perf_counter() - began < INTERVAL else -(-stride // 2)

    pool = ThreadPoolExecutor(workers, "rbkvs")
    try:
        list(pool.map(advance, iterations))
    except BaseException:  # Above all Ctrl-C, which must not wait for the threads.
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()

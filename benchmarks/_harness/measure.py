"""Time and memory. Times are processor times, which other load on the machine disturbs least."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
from numba.core import event

# A call is repeated until it has run this often, or for this many seconds. More steadies a figure.
MOST_RUNS, PATIENCE = 20, 0.1
# Compiling disturbs the call around it. That is made again, unless it took this many seconds.
LONG = 2.0
TICK = time.get_clock_info("process_time").resolution


class _Compiling(event.Listener):
    """The time under the lock that Numba holds to compile a kernel or to load one."""

    seconds, depth = 0.0, 0

    def on_start(self, _):
        self.seconds -= 0.0 if self.depth else time.process_time()
        self.depth += 1

    def on_end(self, _):
        self.depth -= 1
        self.seconds += 0.0 if self.depth else time.process_time()


def timed(function, *arguments, patience=PATIENCE):
    """The least time of a few calls, without compilation, and the last result."""
    times = []
    while not times or (len(times) < MOST_RUNS and sum(times) < patience):
        with event.install_listener("numba:compiler_lock", compiling := _Compiling()):
            began = time.process_time()
            result = function(*arguments)
            elapsed = time.process_time() - began - compiling.seconds
        if not compiling.seconds or elapsed > LONG:
            times.append(elapsed)
    return max(min(times), TICK), result


def best_times(*functions, rounds, clock=time.process_time):
    """The least time of each. Taking turns exposes them all to the same load."""
    times = np.empty((rounds, len(functions)))
    for turn, k in np.ndindex(times.shape):
        began = clock()
        functions[k]()
        times[turn, k] = clock() - began
    return times.min(axis=0).tolist()


def peak_bytes(function):
    """The most that a call holds at once, in Python, NumPy and Numba."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def process_seconds(code):
    """A whole process that runs `code`: with an empty Numba cache, and then again."""
    with tempfile.TemporaryDirectory() as cache:

        def process():
            # An installed package has its bytecode.
            environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)

        def clock():
            return os.times().children_user + os.times().children_system

        return [best_times(process, rounds=rounds, clock=clock)[0] for rounds in (1, 3)]

"""Threads for a left-looking factorization, after Ng and Peyton, SIAM J. Sci. Comput. 14 (1993).

A *task* is some columns of ``L``. It takes updates from earlier tasks, its *sources*, and is then
factored. Threads take the tasks in order. A task first takes the updates of all sources but the
latest, which others may still be working on, so that even a chain keeps every thread busy.
"""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress

# Given (task, low, high), apply the updates of the sources in range(low, high). A task is begun
# when low is 0, and factored when high is beyond it. The result is False on a bad pivot.
Step = Callable[[int, int, int], bool]

# Each thread must have work of this cost to repay its start.
LEAST_SHARE = 2e6


def useful_workers(workers: int, cost: float) -> int:
    return max(1, min(workers, int(cost / LEAST_SHARE)))


def run_tasks(count: int, sources: Callable[[int], Sequence[int]], steps: list[Step]) -> bool:
    """Run the tasks with a thread for each of the `steps`. `sources` lists them in order."""
    if len(steps) == 1:
        return all(steps[0](task, 0, task + 1) for task in range(count))
    pipeline = _Pipeline(count, sources, len(steps))
    threads = []
    try:
        with suppress(RuntimeError):  # No more threads can be had. Fewer give the same result.
            for step in steps[1:]:
                thread = threading.Thread(target=pipeline.work, args=(step,), name="rbkvs")
                thread.start()
                threads.append(thread)
        pipeline.work(steps[0])
        for thread in threads:
            thread.join()
    except BaseException as error:  # Above all Ctrl-C. The other threads stop after their step.
        pipeline.stop(error)
        for thread in threads:
            thread.join()
    if pipeline.error:
        raise pipeline.error
    return not pipeline.stopped


def side_by_side(function: Callable[[int], None], count: int) -> None:
    """Call a function on ``range(count)``, with as many threads."""

    def step(task: int, *_: int) -> bool:
        function(task)
        return True

    run_tasks(count, lambda _: (), [step] * count)


class _Pipeline:
    def __init__(self, count: int, sources: Callable[[int], Sequence[int]], workers: int) -> None:
        self._sources, self._workers = sources, workers
        self._waiting, self._finished = iter(range(count)), set[int]()
        self._change = threading.Condition()
        self.stopped = False
        self.error: BaseException | None = None

    def work(self, step: Step) -> None:
        try:
            while (task := self._take()) is not None:
                if not self._run(task, step):
                    self.stop(None)
        except BaseException as error:
            self.stop(error)

    def stop(self, error: BaseException | None) -> None:
        with self._change:
            self.stopped, self.error = True, self.error or error
            self._change.notify_all()

    def _take(self) -> int | None:
        with self._change:
            return None if self.stopped else next(self._waiting, None)

    def _run(self, task: int, step: Step) -> bool:
        sources, low = self._sources(task), 0
        # The cuts are fixed beforehand, so that the order of the sums never depends on timing.
        latest = [source for source in sources[1 - self._workers :] if source > 0]
        for high in (*latest, task + 1):
            if not self._wait({source for source in sources if low <= source < high}):
                return False
            if not step(task, low, high):
                return False
            low = high
        with self._change:
            self._finished.add(task)
            self._change.notify_all()
        return True

    def _wait(self, tasks: set[int]) -> bool:
        with self._change:
            self._change.wait_for(lambda: self.stopped or tasks <= self._finished)
            return not self.stopped

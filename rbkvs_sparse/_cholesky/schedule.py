"""How threads share the supernodes: whole subtrees first, then the top of the tree."""

from typing import NamedTuple

import numpy as np

from .._kernels.compile import Array, kernel
from . import costs
from .graph import NONE
from .supernodes import Layout
from .tiles import STRIP

# A subtree is one task if it is this many times smaller than a thread's share of the work. More
# even out the threads, but leave more at the top, where they wait for each other.
SUBTREES_PER_WORKER = 12
# The same for a solve, where the top is left to one thread.
SOLVED_PER_WORKER = 3
# The least cost of a task at the top. Each takes some Python, which threads cannot share.
LEAST_TASK = 3e5


class Schedule(NamedTuple):
    layout: Layout
    sequence: Array  # of the supernodes, task by task
    bounds: Array  # of the tasks in that sequence
    tasks: Array  # of each supernode
    subtrees: int  # so many tasks come first, and have no sources
    padding: int  # entries that were added to L

    def sources(self, task: int) -> list[int]:
        if task < self.subtrees:
            return []
        ends, updates = self.layout.bounds[1::2], self.layout.updates
        nodes = self.sequence[self.bounds[task] : self.bounds[task + 1]]
        earlier = np.concatenate([updates[ends[s] : ends[s + 1] : 2] for s in nodes.tolist()])
        return [each for each in np.unique(self.tasks[earlier]).tolist() if each != task]


def schedule(layout: Layout, workers: int) -> Schedule:
    nodes = layout.supernodes
    count = len(nodes)
    if workers == 1:
        return Schedule(layout, np.arange(count), np.array([0, count]), np.zeros(count, int), 1, 0)
    width, height = nodes["width"], nodes["height"].astype(float)
    work = costs.SUPERNODE + width * height * (costs.FACTOR_ENTRY + costs.FLOP * height)
    work += costs.SCATTER * (height - width) ** 2 / 2
    below, lower, top = _divide(nodes, work, workers * SUBTREES_PER_WORKER)
    upper = _cut(work[top], np.arange(len(top)), LEAST_TASK)
    sequence, bounds = np.r_[below, top], np.r_[0, lower, len(below) + upper]
    tasks, turns = np.empty(count, int), np.empty(count, int)
    tasks[sequence] = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    turns[sequence] = np.arange(count)
    # A strip may reach beyond its supernode, so a gap goes before one that could be under way.
    gaps = STRIP * np.cumsum((np.diff(tasks) != 0) | (np.diff(turns) != 1))
    nodes = nodes.copy()
    nodes["origin"][1:] += gaps
    layout = layout._replace(supernodes=nodes)
    return Schedule(layout, sequence, bounds, tasks, len(lower), int(gaps.max(initial=0)))


def share_solves(nodes: Array, workers: int) -> list[Array]:
    """Each thread's subtrees for a triangular solve, and last the top, which is not shared."""
    work = nodes["width"] * nodes["height"].astype(float)
    below, ends, top = _divide(nodes, work, workers * SOLVED_PER_WORKER)
    loads, takers = np.zeros(workers), np.full(len(nodes), workers)
    for run in sorted(np.split(below, ends[:-1]), key=lambda run: -work[run].sum()):
        takers[run] = taker = loads.argmin()
        loads[taker] += work[run].sum()
    return [*(nodes[takers == taker] for taker in range(workers)), nodes[np.sort(top)]]


def _divide(nodes: Array, work: Array, parts: int) -> tuple[Array, Array, Array]:
    """The supernodes of the subtrees that have less than a part of the work, the ends of runs of
    whole subtrees among those, and the other supernodes, with the branches taking turns."""
    totals, grain, parent = work.copy(), work.sum() / parts, nodes["parent"]
    _add_to_parents(nodes, totals)
    is_top = totals > grain
    below, top = np.flatnonzero(~is_top), np.flatnonzero(is_top)
    # A run may end where no supernode so far still has to update a later one below the top.
    is_root = (parent == NONE) | is_top[np.minimum(parent, len(nodes) - 1)]
    reach = np.maximum.accumulate(np.where(is_root[below], below, parent[below]))
    ends = _cut(work[below], np.flatnonzero(reach == below), grain / 2)
    return below, ends, top[np.argsort(totals[top], kind="stable")]


def _cut(work: Array, lasts: Array, grain: float) -> Array:
    """The ends of runs of about `grain` of work, each of which stops after one of `lasts`."""
    grains = np.cumsum(work)[lasts] // grain
    return lasts[np.diff(grains, append=np.inf) > 0] + 1


@kernel
def _add_to_parents(supernodes: Array, totals: Array) -> None:
    for s in range(len(supernodes)):
        if supernodes[s].parent != NONE:
            totals[supernodes[s].parent] += totals[s]

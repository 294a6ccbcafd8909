"""A graph in domains, which threads eliminate and solve with side by side.

A domain is a range of the vertices, with each edge whose lower end is among them. Where the other
end is in a later domain, it has a *guest* stand in for it. Guests, and the vertices for which they
stand, are held back. What the domains leave is joined at those, and eliminated by one thread.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numba import int64

from ...._kernels.compile import Array, kernel
from ...._kernels.loops import keep_loops_plain
from ...._linear.team import Team, places
from .elimination import BATCH, Elimination
from .laplacian import Laplacian, joined_edges
from .substitution import Substitution

# The fewest edges in a domain. With fewer, waking a thread for each solve costs what it saves.
FEWEST_EDGES = 50_000
# The largest share of the vertices that may be held back. Up to three times as many are left over.
MOST_HELD = 0.15
# Edges from which the domains are cut to an equal number of them.
SAMPLED_EDGES = 2**12


class _Domain(NamedTuple):
    own: slice
    guests: Array
    """The vertices for which they stand. In its graph, they follow its own."""
    graph: Laplacian


class DomainFactors:
    """The counterpart of `Substitution`. It empties the list of `domains`, to free their edges."""

    def __init__(self, domains: list[_Domain], held: list[Array], seed: int) -> None:
        self.threads, self._own = len(domains), [domain.own for domain in domains]
        guests = [domain.guests for domain in domains]
        begun = [Elimination(d.graph, seed + 1 + k, held[k]) for k, d in enumerate(domains)]
        domains.clear()
        self._lower = Team().map(Substitution, begun)
        vertices, graphs = zip(*(each.rest() for each in begun), strict=True)
        names = list(map(_names, self._own, guests, vertices))
        left = np.unique(np.concatenate(names))
        self._left = [np.searchsorted(left, each) for each in names]
        """For each domain, where the vertices that it leaves are in the joined graph."""
        self._top = Substitution(Elimination(_joined(graphs, self._left, len(left)), seed))
        pieces = *self._lower, self._top
        *self._places, self._last = places(len(each.pivots) for each in pieces)
        self.pivots = np.concatenate([each.pivots for each in pieces])
        self.entries = sum(each.entries for each in pieces)
        self.nbytes = sum(each.nbytes for each in pieces) + self.pivots.nbytes

    def forward(self, scales: Array, v: Array, out: Array) -> None:
        def solve(k: int) -> Array:
            place = self._places[k]
            return self._lower[k].forward(scales[place], v[self._own[k]], out[place])

        joined = np.zeros_like(out[self._last])
        for left, rest in zip(self._left, Team().map(solve, range(self.threads)), strict=True):
            joined[left] += rest
        self._top.forward(scales[self._last], joined, out[self._last])

    def backward(self, scales: Array, v: Array, out: Array) -> None:
        def solve(k: int) -> None:
            place, rest = self._places[k], joined[self._left[k]]
            self._lower[k].backward(scales[place], v[place], out[self._own[k]], rest)

        joined = np.empty_like(v[self._last])
        self._top.backward(scales[self._last], v[self._last], joined)
        Team().map(solve, range(self.threads))


def in_domains(graph: Laplacian, seed: int, threads: int) -> DomainFactors | None:
    """None if the graph is too small, or too many of its vertices would be held back."""
    edges, n = graph.edges, len(graph.ground)
    if (count := min(threads, len(edges) // FEWEST_EDGES)) < 2:
        return None
    sample = edges[:: 1 + len(edges) // SAMPLED_EDGES]
    lower = np.minimum(sample["tail"], sample["head"] // 2)
    cuts = np.quantile(lower, np.arange(1, count) / count).astype(int).tolist()
    domains = Team().map(lambda own: _domain(graph, slice(*own)), pairwise([0, *cuts, n]))
    hosts = np.unique(np.concatenate([domain.guests for domain in domains]))
    held = []
    for own, guests, _ in domains:
        first, end = np.searchsorted(hosts, [own.start, own.stop])
        size = own.stop - own.start + len(guests)
        held.append(np.r_[hosts[first:end] - own.start, size - len(guests) : size])
        if 2 * len(held[-1]) >= size:  # It would eliminate nothing.
            return None
    return DomainFactors(domains, held, seed) if len(hosts) <= MOST_HELD * n else None


def _domain(graph: Laplacian, own: slice) -> _Domain:
    """Memory that is never touched costs nothing."""
    n, counts = len(graph.ground), (0, 0)
    edges, guests, numbers = np.empty_like(graph.edges), *np.zeros((2, n), np.uint32)
    for first in range(0, len(edges), BATCH):
        batch = graph.edges[first : first + BATCH]
        counts = _take(batch, own.start, own.stop, numbers, *counts, edges, guests)
    ground = np.concatenate([graph.ground[own], np.zeros(counts[1])])
    return _Domain(own, guests[: counts[1]].copy(), Laplacian(edges[: counts[0]], ground))


def _names(own: slice, guests: Array, vertices: Array) -> Array:
    """What some vertices of a domain are called in the whole graph."""
    names = own.start + vertices.astype(np.intp)
    is_guest = names >= own.stop
    names[is_guest] = guests[names[is_guest] - own.stop]
    return names


def _joined(graphs: tuple[Laplacian, ...], numbers: list[Array], n: int) -> Laplacian:
    edges, ground = joined_edges([graph.edges for graph in graphs]), np.zeros(n)
    for k, place in enumerate(places(len(graph.edges) for graph in graphs)):
        tails, heads = edges["tail"][place], edges["head"][place]
        tails[:], heads[:] = numbers[k][tails], 2 * numbers[k][heads // 2] + heads % 2
        ground[numbers[k]] += graphs[k].ground
    return Laplacian(edges, ground)


@kernel
def _take(
    edges: Array,
    start: int,
    stop: int,
    numbers: Array,
    taken: int,
    invited: int,
    out: Array,
    guests: Array,
) -> tuple[int, int]:
    """Add to the edges and the guests of a domain, and return how many it then has of each.

    `numbers` holds that of each guest in the domain, and zero for other vertices.
    """
    keep_loops_plain()
    for edge in edges:
        tail, head = int64(edge.tail), int64(edge.head >> 1)
        low, high = min(tail, head), max(tail, head)
        if not start <= low < stop:
            continue
        if high >= stop and not numbers[high]:
            numbers[high], guests[invited] = stop - start + invited, high
            invited += 1
        own, other = out[taken], high - start if high < stop else int64(numbers[high])
        own.tail, own.head, own.weight = low - start, 2 * other + (edge.head & 1), edge.weight
        taken += 1
    return taken, invited

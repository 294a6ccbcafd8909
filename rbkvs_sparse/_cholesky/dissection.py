"""A few levels of nested dissection, for a large graph that is shaped like a mesh.

Minimum fill sees only its neighbourhood, and the separators that it ends with are ragged. Here each
is a level of a breadth-first search (George and Liu, SIAM J. Numer. Anal. 15, 1978). A level of an
earlier search still separates any part of the graph, so a few searches serve as coordinates for
all the cuts. Minimum fill then orders the domains one by one, each within the cache, and last all
the separators together (Ashcraft and Liu, SIAM J. Matrix Anal. Appl. 19, 1998).
"""

import math
from bisect import bisect_left
from functools import reduce

import numpy as np

from .._kernels.compile import Array
from .._linear.team import Team, stop_if_abandoned
from . import costs
from .forecast import Forecast
from .graph import Graph
from .levels import BreadthFirst

# Parts are cut until they are this many times smaller than the graph. More cuts save little.
DOMAINS = 256
# A part with fewer vertices does not repay the calls that would cut it.
SMALLEST_PART = 2000
# The depths at which a part has a search of its own, the most useful first.
SEARCHED_DEPTHS = (0, 1, 3, 5, 2, 4, 6)
# So many of them are always taken,
FEWEST_SEARCHES = 4
# and more while they cost less than this share of the forecast. Each saves a little less.
SEARCH_SHARE = 0.04
# In the choice of a seed, the nearest of the earlier seeds counts this many times more.
NEAREST_WEIGHT = 8
# The least share of a part on each side of its separator.
LEAST_SIDE = 0.125
# A separator may be this many times wider than the forecast. A wider one would do more harm than
# good: its part is not a mesh.
WIDEST = 2.5
# A mesh has at least this many times more vertices than its separator.
FEWEST_SLICES = 25
# Dissection is expected to save this share of the cost that the forecast gives.
SAVING = 0.8

# An analysis reads no value, so it prices the factor as if they were real.
_REAL = np.dtype(float)


def suits_dissection(graph: Graph, forecast: Forecast) -> bool:
    """Whether the levels are good separators, and the factor is dear enough to repay them."""
    is_mesh = forecast.whole_width <= min(WIDEST * forecast.width, graph.k / FEWEST_SLICES)
    return is_mesh and SAVING * forecast.cost(_REAL) > dissection_cost(graph, forecast)


def dissection_cost(graph: Graph, forecast: Forecast) -> float:
    depth = math.log2(min(DOMAINS, 2 + graph.k / SMALLEST_PART))
    searching = len(_searched_depths(graph, forecast)) * costs.SEARCH_ENTRY * graph.entries
    return searching + depth * costs.CUT_ROW * graph.k


class Dissection:
    """It makes the first cut at once, and the others when its `stages` are asked for."""

    def __init__(self, graph: Graph, forecast: Forecast) -> None:
        self._graph, self._forecast = graph, forecast
        self._depths = _searched_depths(graph, forecast)
        self._distances = np.empty((len(self._depths), graph.k), np.int32)
        is_hub = graph.lengths > graph.hub
        self._hubs = np.flatnonzero(is_hub).astype(np.uint32)
        self._others = np.flatnonzero(~is_hub).astype(np.uint32)
        self._first = self._cut(BreadthFirst(graph), self._others, 0)

    def stages(self) -> list[Array]:
        """The domains, no two of which are adjacent, and last all the other vertices."""
        if self._first is None:
            return [self._others, self._hubs]
        separator, *halves = self._first
        (left, in_left), (right, in_right) = Team().map(self._dissect, halves)
        return [*left, *right, np.concatenate([self._hubs, separator, *in_left, *in_right])]

    def _dissect(self, half: Array) -> tuple[list[Array], list[Array]]:
        """Its domains and its separators."""
        search, parts, domains, separators = BreadthFirst(self._graph), [(half, 1)], [], []
        while parts:
            stop_if_abandoned()
            part, depth = parts.pop()
            if (cut := self._cut(search, part, depth)) is None:
                domains.append(part)
                continue
            separator, before, after = cut
            separators.append(separator)
            parts += (after, depth + 1), (before, depth + 1)
        return domains, separators

    def _cut(
        self, search: BreadthFirst, part: Array, depth: int
    ) -> tuple[Array, Array, Array] | None:
        """A separator and its two sides, unless the part is a domain."""
        k, forecast, distances = self._graph.k, self._forecast, self._distances
        if len(part) <= max(k / DOMAINS, SMALLEST_PART):
            return None
        searched = bisect_left(self._depths, depth)
        known = [_from_zero(each.take(part)) for each in distances[:searched]]
        if depth in self._depths:
            seed = _most_remote(known) if known else int(np.searchsorted(part[:-1], forecast.far))
            search.measure(part, seed, distances[searched])
            known.append(distances[searched].take(part))
        # Under this bound, the separators of each depth together cost what the first one may.
        widest = WIDEST * forecast.width * (len(part) / k) ** (1 / 3)
        cuts = [(*_best_level(levels, widest), levels) for levels in known]
        ratio, level, levels = min(cuts, key=lambda cut: cut[0])
        if ratio == math.inf:
            return None
        return part[levels == level], part[levels < level], part[levels > level]


def _searched_depths(graph: Graph, forecast: Forecast) -> list[int]:
    affordable = SEARCH_SHARE * forecast.cost(_REAL) / (costs.SEARCH_ENTRY * graph.entries + 1)
    return sorted(SEARCHED_DEPTHS[: max(int(affordable), FEWEST_SEARCHES)])


def _from_zero(levels: Array) -> Array:
    levels -= levels.min()
    return levels


def _most_remote(known: list[Array]) -> int:
    """The vertex that is farthest from where the searches began. Its levels will cross theirs."""
    nearest, total = reduce(np.minimum, known), reduce(np.add, known)
    return int((NEAREST_WEIGHT * nearest + total).argmax())


def _best_level(levels: Array, widest: float) -> tuple[float, int]:
    """The least ratio of a level's width to the product of its two sides, and that level."""
    widths = np.bincount(levels)
    before = np.cumsum(widths, dtype=float) - widths
    after = len(levels) - before - widths
    allowed = (widths <= widest) & (np.minimum(before, after) >= LEAST_SIDE * len(levels))
    ratios = np.divide(widths + 1, before * after, out=np.full(len(widths), np.inf), where=allowed)
    return float(ratios.min()), int(ratios.argmin())

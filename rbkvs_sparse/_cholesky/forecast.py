"""The size of a factor, foreseen from one breadth-first search before any ordering is paid for.

The work of a factor follows from the width of the graph's separators, and each level of a search
is one. But a level can be far wider than a separator need be, and a forecast that is too high
loses a good factor. So three things are discounted.

1. Vertices with long lists are left out. In a pedigree or among fixed effects they hold the graph
   together, and minimum fill eliminates the others around them.
2. Only the largest connected piece of a level counts. In a tree, or a mesh with a few shortcuts,
   a level is many small fronts that never meet.
3. A piece that is long and thin can be cut across, as where a tree of coarse unknowns stands on
   a fine mesh.

The result is about right for meshes and expanders, and low for the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.compile import Array
from . import costs
from .graph import Graph
from .levels import BreadthFirst

# A vertex is left out if its list is this many times longer than the mean. A higher figure
# overrates more graphs with hubs, and a lower one breaks up expanders.
LONG_OVER_MEAN = 2.0
# The levels that are measured come after these shares of the vertices.
SHARES = (0.25, 0.5)
# A cut across a piece of length d is taken to have this many times k / d vertices.
CROSS_CUT = 4.0
# With separators of width w, the flops are this share of the k·w² that a band would take,
BAND_SHARE = 0.05
# and at most this many times w³, which is about what dissection takes on a plane.
PLANE_CUBES = 25.0
# If all columns were equally tall, the factor would hold √(k·flops) entries. It holds this share.
EVENNESS = 0.45
# Scattered updates for each entry of the factor.
UPDATES_PER_ENTRY = 3.5


class Forecast(NamedTuple):
    width: float  # of a separator
    whole_width: float  # of a level, with all its pieces
    far: int  # a vertex at the edge of the graph
    flops: float
    stored: float  # entries of the factor

    def cost(self, dtype: np.dtype) -> float:
        return costs.arithmetic(self.stored, UPDATES_PER_ENTRY * self.stored, self.flops, dtype)


NO_FORECAST = Forecast(0.0, 0.0, 0, 0.0, 0.0)


def forecast(graph: Graph) -> Forecast:
    lengths, search = graph.lengths, BreadthFirst(graph)
    longest = LONG_OVER_MEAN * graph.entries / max(int(np.count_nonzero(lengths)), 1)
    vertices = np.flatnonzero((lengths > 0) & (lengths <= longest)).astype(np.uint32)
    if not (k := len(vertices)):
        return NO_FORECAST
    distances = np.empty(graph.k, np.int32)
    search.measure(vertices, int(lengths[vertices].argmin()), distances)
    levels = distances[vertices]
    widths = np.bincount(levels)
    chosen = np.searchsorted(np.cumsum(widths), np.multiply(SHARES, k))
    pieces = []
    for level in np.unique(chosen).tolist():
        # Within one level of a bipartite graph there are no edges, so the next one joins it.
        in_band = (levels == level) | (levels == level + 1)
        band, is_on_level = vertices[in_band], levels[in_band] == level
        size, length = _largest_piece(search, band, is_on_level, distances)
        pieces.append(min(size, CROSS_CUT * k / length))
    width, whole_width = float(np.mean(pieces)), float(widths[chosen].mean())
    flops = min(BAND_SHARE * k, PLANE_CUBES * width) * width**2
    far = int(vertices[levels.argmax()])
    return Forecast(width, whole_width, far, flops, EVENNESS * math.sqrt(k * flops))


def _largest_piece(
    search: BreadthFirst, band: Array, counted: Array, scratch: Array
) -> tuple[int, int]:
    """The most counted vertices in one component of the band, and the levels of that component."""
    search.measure(band, 0, scratch)
    levels = scratch[band]
    is_gap = np.bincount(levels) == 0
    pieces = np.cumsum(is_gap)
    sizes = np.bincount(pieces[levels[counted]])
    return int(sizes.max()), int((pieces[~is_gap] == sizes.argmax()).sum())

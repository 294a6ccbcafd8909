"""When the graph in the rows is worth factoring, and the preconditioner that it gives."""

import math
from typing import Any

from ...._kernels.vectors import EPS
from ...._linear import costs
from ...._linear.locality import STIFF_PASSES
from ...._linear.map import LinearMap
from ...._linear.split import threads_for_x
from ...problem import Problem
from ..base import Candidate, Form, Price, in_parts, plain_pass
from ..right_factor import RightFactor
from .factor import GraphFactor
from .laplacian import EDGE, MOST_EDGES, MOST_VERTICES
from .reading import SPANNING, read_graph, take_census
from .survey import Neighbourhood, Survey, explore, survey

# The set-up has a fixed part, and one for each edge of the graph.
FIXED_WORK, EDGE_WORK = 1000 * costs.CALL, 100.0
# Each edge beyond those of a tree adds this work, and this many entries to the factor.
CYCLE_WORK, CYCLE_ENTRIES = 450.0, 4.5
# Those figures hold up to so many such edges for each vertex, as in a 3-D grid. Further edges add
# nothing if they are soon merged, and this many times as much if they lead to new places.
SPARSE_CYCLES, BRANCHING_EXCESS = 2.5, 3.0
# Such a further edge costs this much to read and to merge.
MERGED_WORK = 35.0
# Reading the rows, in products.
READING_PRODUCTS = 4
# A vertex and an entry of the factor, in a solve.
VERTEX_WORK, ENTRY_WORK = 5.0, 1.3
# The bytes of each at the peak of the set-up, which also holds about so many copies of the edges.
VERTEX_BYTES, ENTRY_BYTES, EDGE_COPIES = 64, 16, 2

# The passes on a Laplacian, of any size, and how many more for each common column beside it.
PASSES, COMMON_PASSES = 13.0, 0.2
# On a Laplacian a pass replaces any number of plain ones.
UNLIMITED_GAIN = 1e6
# Beside long rows it replaces this many scaled ones, times the square root of its dominance.
MIXED_GAIN = 1.4
# However the graph dominates, the long rows leave no more gain than this.
MOST_MIXED_GAIN = 7.0

# Scaled LSQR takes this many passes for each edge on the way across a graph.
CROSSING_PASSES = 5.0
# A dense graph is clustered if its branching and the extent of a neighbourhood are below this.
# One that does not branch at all has small components, which a few passes cross.
CLUSTERED_SHARE = 0.3
# Scaled LSQR takes at least this many passes on one, however its vertices are numbered.
CLUSTERED_PASSES = 300.0
# On one that is not clustered it may take as few as this.
MIXED_PASSES = 10.0

# A pivot within this many roundings of the matrix leaves its rank in doubt.
DOUBTFUL_ROUNDINGS = 1e3


class GraphPreconditioner(RightFactor):
    factor: GraphFactor

    def __init__(self, A: LinearMap, factor: GraphFactor, is_exact: bool) -> None:
        name = in_parts("an approximate Cholesky factor of the graph", A.shares)
        super().__init__(A, factor, name, _pass_work(A, factor.entries, factor.threads))
        self._is_exact = is_exact
        filling = CYCLE_WORK / CYCLE_ENTRIES * factor.entries / factor.threads
        self.set_up = _least_set_up(A, A.shape[1]) + filling

    def null_space(self) -> Any:
        is_clear = self.factor.least_pivot > (DOUBTFUL_ROUNDINGS * EPS * self.A.frobenius) ** 2
        return self.factor.null_space() if self._is_exact and is_clear else None


class Graph(Candidate):
    name = method = "graph"
    form = Form.RIGHT

    def applies(self, problem: Problem) -> bool:
        m, n = problem.shape
        return n <= MOST_VERTICES and m <= MOST_EDGES

    def require(self, problem: Problem) -> None:
        if not self.applies(problem):
            raise ValueError(
                f'method="graph" takes at most {MOST_EDGES} rows and {MOST_VERTICES} columns, '
                f'but A has shape {problem.shape}. Use method="auto".'
            )
        if (A := problem.stored()) and _survey(problem, A) is None:
            graph, split_rows = read_graph(A, take_census(A, A.shape[1]))
            if split_rows and not len(graph.edges):
                raise ValueError(
                    'method="graph" needs rows that are differences of two unknowns, or that hold '
                    'two fixed effects, and A has none. Use method="auto", or "cholesky" for an '
                    "exact factor."
                )

    def foresee(self, problem: Problem, budget: float) -> float | None:
        """The passes of LSQR on unit columns, if the graph tells. A pass carries news over one
        edge, so the way is long where the edges are short, and short where they lead everywhere."""
        if not self.applies(problem) or (found := self._look(problem, budget)) is None:
            return None
        passes = CROSSING_PASSES * problem.shape[1] / found.span
        if near := _neighbourhood(problem, found):
            is_clustered = near.branching > 0 and max(near) < CLUSTERED_SHARE
            passes = max(passes, CLUSTERED_PASSES if is_clustered else MIXED_PASSES)
        elif passes < MIXED_PASSES:
            return None
        return min(passes, STIFF_PASSES * math.sqrt(found.stiffness))

    def price(self, problem: Problem, budget: float, norm: float) -> Price | None:
        if (found := self._look(problem, budget)) is None:
            return None
        A, n = problem.stored(budget), problem.shape[1]
        assert A is not None
        if (set_up := _least_set_up(A, found.edges) + problem.A.extraction_cost) > budget:
            return None
        cycles = max(found.edges - n, 0.0)
        if near := _neighbourhood(problem, found):
            cycles = max(n, BRANCHING_EXCESS * near.branching**2 * cycles)
        entries = n + CYCLE_ENTRIES * cycles
        gain = UNLIMITED_GAIN
        if found.dominance < math.inf:
            gain = A.columns.gain * min(MIXED_GAIN * math.sqrt(found.dominance), MOST_MIXED_GAIN)
        return Price(
            set_up + CYCLE_WORK * cycles / threads_for_x(A),
            _pass_work(A, entries, threads_for_x(A)),
            gain,
            PASSES + COMMON_PASSES * len(found.common_columns),
            VERTEX_BYTES * n + ENTRY_BYTES * entries + EDGE_COPIES * EDGE.itemsize * found.edges,
            tells_null_space=found.is_exact,
        )

    def build(self, problem: Problem) -> GraphPreconditioner | None:
        if (A := problem.stored()) is None:
            return None
        graph, split_rows = read_graph(A, take_census(A, A.shape[1]))
        factor = GraphFactor(graph, problem.seed, A.columns.negligible**2, threads_for_x(A))
        return GraphPreconditioner(A, factor, not split_rows)

    def _look(self, problem: Problem, budget: float) -> Survey | None:
        """The survey, if the budget could pay for a graph and there are edges enough for one."""
        (m, n), A = problem.shape, problem.A
        if m < SPANNING * n or A.is_dense or _least_set_up(A, SPANNING * n) > budget:
            return None
        stored = problem.stored(budget)
        found = _survey(problem, stored) if stored and not stored.is_dense else None
        return found if found and found.edges >= SPANNING * n else None


def _survey(problem: Problem, A: LinearMap) -> Survey | None:
    return problem.once(Survey, lambda: survey(A))


def _neighbourhood(problem: Problem, found: Survey) -> Neighbourhood | None:
    """None for a graph so sparse that its factor is cheap whatever its shape."""
    if found.edges <= (1 + SPARSE_CYCLES) * problem.shape[1] or (A := problem.stored()) is None:
        return None
    return problem.once(Neighbourhood, lambda: explore(A, found))


def _least_set_up(A: LinearMap, edges: float) -> float:
    sparse = min(edges, (1 + SPARSE_CYCLES) * A.shape[1])
    linking = EDGE_WORK * sparse + MERGED_WORK * (edges - sparse)
    return FIXED_WORK + READING_PRODUCTS * A.cost + linking / threads_for_x(A)


def _pass_work(A: LinearMap, entries: float, threads: int) -> float:
    solve = (VERTEX_WORK * A.shape[1] + ENTRY_WORK * entries) / threads
    return plain_pass(A) + 2 * (solve + 2 * costs.CALL)

"""Level sets, and the forecast and the dissection that are made from them."""

from functools import reduce

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from rbkvs_sparse._cholesky import Gram, analysis, dissection, levels
from rbkvs_sparse._cholesky.forecast import forecast
from rbkvs_sparse._cholesky.gram import WORK_OPTIMISM
from rbkvs_sparse._cholesky.graph import Graph
from rbkvs_sparse._linear.matrix import Matrix


def cliques(members, n):
    """A row of ones for each row of `members`."""
    count, size = members.shape
    A = sparse.csr_array((np.ones(members.size), members.ravel(), size * np.arange(count + 1)))
    A.resize(count, n)
    A.sum_duplicates()
    return A


def lattice(*sides):
    """The differences along each axis."""
    eyes, parts = [sparse.eye_array(side) for side in sides], []
    for axis, side in enumerate(sides):
        step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
        parts.append(reduce(sparse.kron, [*eyes[:axis], step, *eyes[axis + 1 :]]))
    A = sparse.vstack(parts, "csr")
    A.eliminate_zeros()
    return A


def plate(side):
    D = lattice(side, side)
    return sparse.csr_array(D.T @ D).sorted_indices()


def expander(rng, n=30_000):
    return cliques(rng.integers(n, size=(n, 6)), n)


def pedigree(rng, n=60_000, generation=6_000):
    young = np.arange(generation, n)
    before = (young // generation - 1) * generation
    sires, dams = rng.integers(60, size=len(young)), rng.integers(60, generation, len(young))
    return cliques(np.c_[young, before + sires, before + dams], n)


def tree(rng, n=60_000):
    return cliques(np.c_[np.arange(1, n), np.arange(n - 1) // 2], n)


def ratings(rng, users=30_000, items=300):
    chosen = users + rng.integers(items, size=4 * users)
    return cliques(np.c_[np.arange(4 * users) // 4, chosen], users + items)


def shortcuts(rng, side=220):
    ties = cliques(rng.integers(side**2, size=(100, 2)), side**2)
    return sparse.vstack([lattice(side, side), ties], "csr")


def ringed_tree(rng, n=2**16 - 1):
    """Each level of the tree is also a path. The graph is planar, but its levels are very wide."""
    return sparse.vstack([tree(rng, n), lattice(n)], "csr")


def graph_of(A):
    return Graph(*Matrix.from_csr(A).rows[:2], A.shape[1])


def gram_of(A):
    return Gram(Matrix.from_csr(A), "columns")


@pytest.mark.parametrize("pause", [5, 10**6])
def test_levels_are_distances_within_the_part(pause, rng, monkeypatch):
    monkeypatch.setattr(levels, "_INTERRUPT_VISITS", pause)
    A = cliques(rng.integers(400, size=(260, 3)), 400)
    search, found = levels.BreadthFirst(graph_of(A)), np.full(400, -1, np.int32)
    for _ in range(2):  # The first search must leave the workspace clean.
        part = np.flatnonzero(rng.random(400) < 0.8).astype(np.uint32)
        G = (A.T @ A)[part][:, part]
        seed = int(G.sum(axis=0).argmax())
        search.measure(part, seed, found)
        expected = csgraph.shortest_path(G, unweighted=True, indices=seed)
        reached = np.isfinite(expected)
        np.testing.assert_array_equal(found[part][reached], expected[reached])
        count, components = csgraph.connected_components(G)
        pieces = np.cumsum(np.bincount(found[part]) == 0)[found[part]]
        assert len(set(zip(pieces, components, strict=True))) == count == pieces.max() + 1 > 1


@pytest.mark.parametrize("A", [plate(260), lattice(100, 100, 5)], ids=["plate", "slab"])
def test_the_cost_of_a_mesh_is_foreseen(A):
    gram = gram_of(A)
    plan = gram.analyse(np.inf)
    assert 0.5 < (gram.least_cost - gram.analysis_cost) / WORK_OPTIMISM / plan.cost < 2
    assert gram_of(A).analyse(max(plan.cost, 4 * gram.analysis_cost)).cost == plan.cost


@pytest.mark.parametrize("make", [pedigree, tree, ratings, shortcuts, ringed_tree])
def test_wide_levels_do_not_hide_a_cheap_factor(make, rng):
    gram = gram_of(make(rng))
    plan = gram.analyse(np.inf)
    assert gram.analysis_cost > analysis.FORECAST_FROM
    assert gram.least_cost < 1.3 * (gram.analysis_cost + plan.cost)


@pytest.mark.parametrize(
    ("make", "budget", "limit"),
    [
        (expander, 3e9, "1e12"),
        (expander, 1e15, "1e8"),
        (lambda _: lattice(60, 60, 60), 7e8, "1e12"),
    ],
)
def test_a_hopeless_matrix_is_never_ordered(make, budget, limit, rng, monkeypatch):
    monkeypatch.setenv("RBKVS_MEMORY_LIMIT", limit)
    monkeypatch.setattr(analysis.Analysis, "run", lambda *_: pytest.fail("it was ordered"))
    gram = gram_of(make(rng))
    before = gram.least_cost
    assert gram.analyse(budget) is None
    assert gram.least_cost > 3 * before


def test_dissection_separates_its_domains(monkeypatch):
    monkeypatch.setattr(dissection, "SMALLEST_PART", 50)
    A = sparse.block_diag([plate(50), lattice(9, 9, 9), sparse.eye_array(30)], "csr")
    graph = graph_of(A)
    stages = dissection.Dissection(graph, forecast(graph)).stages()
    np.testing.assert_array_equal(np.sort(np.concatenate(stages)), np.arange(graph.k))
    domain = np.empty(graph.k, int)
    for number, stage in enumerate(stages):
        domain[stage] = number
    ends = domain[np.array((A.T @ A).nonzero())]
    assert len(stages) > 20
    assert ((ends[0] == ends[1]) | (ends.max(axis=0) == len(stages) - 1)).all()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_dissected_factor_is_smaller_and_right(workers, rng, monkeypatch):
    """One column, an offset that a tenth of the rows share, is a hub."""
    D = lattice(32, 32, 32)
    A = sparse.hstack([D, sparse.csr_array(rng.random((D.shape[0], 1)) < 0.1)], "csr", float)
    plan, v = gram_of(A).analyse(np.inf), rng.standard_normal(A.shape[1])
    half, x = np.empty_like(v), np.empty_like(v)
    factor = plan.factor(np.ones(len(v)), workers)
    factor.forward(v, half)
    factor.backward(half, x)
    np.testing.assert_allclose(A.T @ (A @ x) + x, v, atol=1e-10)
    monkeypatch.setattr(analysis, "suits_dissection", lambda *_: False)
    assert plan.cost < 0.8 * gram_of(A).analyse(np.inf).cost

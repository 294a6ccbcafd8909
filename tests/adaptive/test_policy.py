"""The preconditioner that the solver chooses follows from properties of the matrix."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from systems import gaussian, ran

from rbkvs_sparse import factorize, gallery, rbkvs
from rbkvs_sparse._adaptive import candidates
from rbkvs_sparse._krylov.preconditioners.base import Candidate, Form, Price, plain_pass
from rbkvs_sparse._krylov.preconditioners.right_factor import RightFactor

FACTORS = {"cholesky", "guarded cholesky", "qr"}


def expander(rng, m, n):
    """Well-conditioned, with a Gram matrix that fills in completely."""
    return sparse.random_array(
        (m, n), density=10 / n, rng=rng, format="csr", data_sampler=rng.standard_normal
    )


def shuffled(A, rng):
    """With its columns out of order, only the passes can tell how hard it is."""
    return sparse.csr_array(A)[:, rng.permutation(A.shape[1])]


def solve(A, rng, **options):
    b = A @ gaussian(rng, A.shape[1])
    result = rbkvs(A, b, rtol=1e-8, rng=0, **options)
    assert result.reason == "converged"
    assert np.linalg.norm(b - A @ result.x) <= 1e-8 * np.linalg.norm(b)
    return result


def test_an_easy_system_pays_for_no_set_up(rng):
    A = sparse.eye_array(5000, format="csr") + 0.02 * expander(rng, 5000, 5000)
    assert ran(solve(A, rng)) == ["lsqr"]


def test_a_hard_system_with_little_fill_gets_a_factor(rng):
    assert ran(solve(shuffled(gallery.poisson(100), rng), rng)) == ["lsqr", "cholesky"]


@pytest.mark.parametrize(("shift", "first"), [(0.0, "cholesky"), (20.0, "lsqr")])
def test_a_grid_gets_its_factor_at_once_only_if_it_is_stiff(rng, shift, first):
    A = sparse.csr_array(gallery.poisson(100) + shift * sparse.eye_array(10_000))
    assert ran(solve(A, rng)) == [first]


@pytest.mark.parametrize(("spread", "first"), [(1.0, "cholesky"), (0.0, "lsqr")])
def test_uneven_rows_earn_a_factor_at_once(rng, spread, first):
    A = shuffled(gallery.poisson(60) + 20 * sparse.eye_array(3600), rng)
    A = sparse.csr_array(sparse.diags_array(rng.lognormal(0, spread, 3600)) @ A)
    assert ran(solve(A, rng)) == [first]


def test_a_short_row_for_each_unknown_is_no_sign_of_difficulty(rng):
    D, eye = gallery.line_graph(60), sparse.eye_array(60)
    A = sparse.vstack([sparse.kron(D, eye), sparse.kron(eye, D), 6 * sparse.eye_array(3600)], "csr")
    assert ran(solve(A, rng)) == ["lsqr"]


def test_uneven_rows_with_heavy_fill_get_sweeps(rng):
    A = sparse.diags_array(np.logspace(0, 5, 4000)) @ expander(rng, 4000, 12_000)
    result = solve(sparse.csr_array(A), rng)
    assert ran(result)[-1] == "row sweeps"
    assert result.iterations < 60


def test_the_memory_limit_rules_out_a_factor(rng, monkeypatch):
    monkeypatch.setenv("RBKVS_MEMORY_LIMIT", "60000")
    assert FACTORS.isdisjoint(ran(solve(gallery.poisson(30), rng)))


def test_a_factorization_opens_with_a_factor(rng):
    A = gallery.poisson(40)
    result = factorize(A, rng=0).solve(gaussian(rng, 1600), rtol=1e-8)
    assert ran(result) == ["cholesky"]
    assert result.iterations <= 2


def test_a_result_does_not_depend_on_earlier_solves(rng):
    A = expander(rng, 900, 300)
    A = sparse.csr_array(sparse.hstack([A, A[:, :5]]))
    bs = [A @ gaussian(rng, 305), gaussian(rng, 900), np.zeros(900)]
    used = factorize(A, rng=4)
    for b in bs + bs[::-1]:
        fresh, again = factorize(A, rng=4).solve(b, rtol=1e-12), used.solve(b, rtol=1e-12)
        assert fresh.stages == again.stages
        assert np.array_equal(fresh.x, again.x)


def test_a_large_operator_is_solved_from_products_alone(rng):
    n, calls = 200_000, []
    weights = 1 + rng.random(n)

    def product(x):
        calls.append(1)
        return weights * x

    b = gaussian(rng, n)
    x, info = rbkvs(LinearOperator((n, n), product, product, dtype=float), b, rtol=1e-10)
    assert info == 0
    assert x == pytest.approx(b / weights, abs=1e-8)
    assert len(calls) < 100


def test_a_small_hard_operator_is_extracted(rng):
    A = gallery.poisson(12)
    operator = LinearOperator(A.shape, A.dot, A.dot, dtype=float)
    assert ran(solve(operator, rng))[-1] in FACTORS


def test_a_long_operator_with_a_short_stencil_is_extracted(rng):
    pylops = pytest.importorskip("pylops")
    assert ran(solve(pylops.FirstDerivative(20_000, kind="forward"), rng))[-1] in FACTORS | {
        "graph"
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pds-100", "shar_te2-b2", "lp_nug20"])
def test_matrices_that_fill_in_badly_are_not_factored(collection, rng, name):
    A = sparse.csr_array(collection(name), dtype=float)
    assert FACTORS.isdisjoint(ran(solve(A, rng)))


class Diagonal(Candidate):
    """A whole preconditioner, which promises `gain` and scales the columns by `scales`."""

    method, form, nbytes = None, Form.RIGHT, 0

    def __init__(self, name, scales, gain):
        self.name, self.scales, self.gain = name, scales, gain

    def price(self, problem, budget, norm):
        return Price(0.0, plain_pass(problem.A), self.gain, 1.0)

    def build(self, problem):
        return RightFactor(problem.A, self, self.name, plain_pass(problem.A))

    def forward(self, v, out):
        out[:] = self.scales * v

    backward = forward


def test_the_cheapest_candidate_wins_wherever_it_is_listed(rng, monkeypatch):
    A, ones = shuffled(gallery.poisson(60), rng), np.ones(3600)
    offers = [Diagonal("good", ones, 2.0), Diagonal("best", ones, 9.0), Diagonal("fair", ones, 3.0)]
    monkeypatch.setattr(candidates, "_listed", lambda *_: [candidates.PLAIN, *offers])
    assert ran(solve(A, rng, least_norm=False))[:2] == ["lsqr", "best"]


def test_a_change_for_the_worse_is_taken_back(rng, monkeypatch):
    A = shuffled(gallery.poisson(100) + 0.5 * sparse.eye_array(10_000), rng)
    boastful = Diagonal("boastful", 10 ** rng.uniform(-3, 3, 10_000), 100.0)
    monkeypatch.setattr(candidates, "_listed", lambda *_: [candidates.PLAIN, boastful])
    result, plain = solve(A, rng, least_norm=False), solve(A, rng, method="lsqr")
    assert ran(result) == ["lsqr", "boastful", "lsqr"]
    assert result.iterations < 2 * plain.iterations

"""Each prediction against enumeration of all blocks, exact arithmetic or a dense simulation."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from rbkvs_sparse import gallery, theory


class Blocks:
    """Every block of s rows with its probability under volume sampling."""

    def __init__(self, A, s):
        self.A = A
        self.rows = np.array(list(itertools.combinations(range(len(A)), s)))
        volumes = np.linalg.svdvals(A[self.rows]).prod(axis=1) ** 2
        self.probability = volumes / volumes.sum()
        self.inverses = np.linalg.pinv(A[self.rows])
        self.projections = self.inverses @ A[self.rows]

    def mean(self, values):
        return np.tensordot(self.probability, values, 1)

    def simulate(self, b, x0, steps, rng, runs=400, beta=0.0):
        """The mean squared distance to the least-squares solution after each step."""
        solution = x0 + np.linalg.pinv(self.A) @ (b - self.A @ x0)
        x = previous = np.tile(x0, (runs, 1))
        errors = [np.sum((x0 - solution) ** 2)]
        for drawn in rng.choice(len(self.rows), (steps, runs), p=self.probability):
            residual = np.take_along_axis(b - x @ self.A.T, self.rows[drawn], axis=1)
            move = np.einsum("rns,rs->rn", self.inverses[drawn], residual)
            x, previous = x + move + beta * (x - previous), x
            errors.append(np.sum((x - solution) ** 2) / runs)
        return np.array(errors)

    def momentum_maps(self, beta, omega):
        """What each block does to the pair (error, previous error)."""
        eye = np.broadcast_to(np.eye(self.A.shape[1]), self.projections.shape)
        top = [(1 + beta) * eye - omega * self.projections, -beta * eye]
        return np.block([top, [eye, 0 * eye]])

    def mean_square_radius(self, beta, omega):
        return radius(self.mean([np.kron(T, T) for T in self.momentum_maps(beta, omega)]))


def radius(M):
    return np.abs(np.linalg.eigvals(M)).max()


def polynomial(values, degree):
    """The elementary symmetric polynomial, exactly if the values are fractions."""
    e = [1] + [0] * degree
    for value in values:
        for k in range(degree, 0, -1):
            e[k] += value * e[k - 1]
    return e[degree]


@pytest.fixture(params=["tall", "wide", "deficient", "complex", "repeated rows"])
def A(request, rng):
    tall = rng.standard_normal((7, 4)) * [9, 3, 1, 1]
    return {
        "tall": tall,
        "wide": tall.T,
        "deficient": gallery.type_two(7, 6, 4, 5.0, rng=rng),
        "complex": tall + 1j * rng.standard_normal((7, 4)),
        "repeated rows": np.vstack([tall[:5], tall[0], np.zeros(4)]),
    }[request.param]


@pytest.mark.parametrize("s", [1, 2, 3, 4])
def test_expected_projection_is_the_mean_over_all_blocks(A, s):
    blocks = Blocks(A, s)
    assert_allclose(theory.expected_projection(A, s), blocks.mean(blocks.projections), atol=1e-12)


@pytest.mark.parametrize("s", [1, 2, 3, 4])
def test_rate_bounds_the_worst_step_and_is_exact_at_both_ends(A, s):
    blocks = Blocks(A, s)
    worst = np.linalg.eigvalsh(blocks.mean(blocks.projections))[-4]
    assert worst / s - 1e-12 <= theory.rate(A, s) <= worst + 1e-12
    if s in (1, 4):
        assert theory.rate(A, s) == pytest.approx(worst)


@pytest.mark.parametrize("s", [1, 2, 3])
def test_predicted_steps_suffice_and_are_not_far_too_many(s, rng):
    A = gallery.type_one(14, 10, 9, 3.0, 2.0, 1.0, rng=rng)
    steps = theory.predicted_steps(A, s, rse=1e-4)
    errors = Blocks(A, s).simulate(A @ np.ones(10), np.zeros(10), steps, rng)
    assert errors[steps] < 1e-4 * errors[0] < errors[steps // 4]


def test_gain_matches_simulated_step_counts(rng):
    A = gallery.type_one(40, 20, 20, 12.0, 4.0, 0.5, rng=rng)
    steps = {}
    for s in (1, 2):
        limit = theory.predicted_steps(A, s, 1e-2)
        errors = Blocks(A, s).simulate(np.zeros(40), np.ones(20), limit * 2, rng, runs=50)
        steps[s] = np.argmax(errors < 1e-2 * errors[0])
    assert theory.gain(A, 2) == pytest.approx(steps[1] / steps[2], rel=0.25)
    assert theory.gain(A, 3, baseline=2) == pytest.approx((16 + 4.5) / 4.5)


@pytest.mark.parametrize("s", [1, 2, 4])
def test_error_horizon_bounds_the_stall(s, rng):
    A, b = 3 * gallery.type_two(9, 5, 4, 1.5, rng=rng), rng.standard_normal(9)
    stall = Blocks(A, s).simulate(b, np.zeros(5), 400, rng)[200:].mean()
    assert 0.95 * stall <= theory.error_horizon(A, b, s) <= 3 * stall


@pytest.mark.parametrize("s", [1, 2, 3])
def test_error_horizon_is_the_noise_of_one_step_over_the_rate(s, rng):
    A, b = rng.standard_normal((7, 4, 2)) @ [1, 1j], rng.standard_normal((7, 2)) @ [1, 1j]
    blocks, r = Blocks(A, s), b - A @ np.linalg.lstsq(A, b)[0]
    noise = blocks.mean(np.linalg.norm(blocks.inverses @ r[blocks.rows, None], axis=(1, 2)) ** 2)
    assert theory.error_horizon(A, b, s) == pytest.approx(noise / theory.rate(A, s))
    assert theory.error_horizon(A, b - r, s) < 1e-25


@pytest.mark.parametrize("omega", [0.3, 1.0, 1.7])
@pytest.mark.parametrize("s", [1, 2, 4])
def test_momentum_range_ends_where_the_theorems_condition_does(A, s, omega):
    lam = np.maximum(np.linalg.eigvalsh(A @ A.conj().T)[::-1], 0)
    rho, (low, beta) = theory.rate(A, s), theory.momentum_range(A, s, omega)
    spread = polynomial(lam[:-1], s - 1) / polynomial(lam, s) * lam[0]
    gamma1 = 1 + 3 * beta + 2 * beta**2 - omega * (2 - omega + beta) * rho
    gamma2 = beta + 2 * beta**2 + omega * beta * spread
    assert low == 0 < beta
    assert gamma1 + gamma2 == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("omega", [0.3, 1.0, 1.7])
@pytest.mark.parametrize("s", [1, 2, 3])
def test_momentum_range_converges_in_mean_square(s, omega, rng):
    A = gallery.type_two(6, 3, 3, 3.0, rng=rng)
    assert Blocks(A, s).mean_square_radius(theory.momentum_range(A, s, omega)[1], omega) < 1


@pytest.mark.parametrize(("s", "omega"), [(1, 0.2), (1, 1.3), (2, 1.0), (3, 0.5), (4, 1.0)])
def test_the_mean_converges_at_rate_beta_in_its_range(s, omega, rng):
    A = gallery.type_two(7, 4, 4, 3.0, rng=rng)
    blocks, (low, high) = Blocks(A, s), theory.mean_momentum_range(A, s, omega)
    for beta in np.linspace(low + 1e-3, high - 1e-3, 4):
        assert radius(blocks.mean(blocks.momentum_maps(beta, omega))) ** 2 == pytest.approx(beta)
    if s == 1:  # The rate is exact, so the range is too.
        assert radius(blocks.mean(blocks.momentum_maps(low - 1e-3, omega))) ** 2 > low


def test_single_runs_diverge_where_the_mean_converges(rng):
    A = np.eye(30)
    beta = theory.mean_momentum_range(A, 1)[0] + 0.01
    errors = Blocks(A, 1).simulate(np.zeros(30), np.ones(30), 600, rng, runs=20, beta=beta)
    assert errors[-1] > 1e6 * errors[0]


@pytest.mark.parametrize("s", [1, 20, 39, 40])
def test_a_wide_spectrum_matches_exact_arithmetic(s):
    lam = [Fraction(1, 4**i) for i in range(40)]
    exact = [
        float(value * polynomial(lam[:i] + lam[i + 1 :], s - 1) / polynomial(lam, s))
        for i, value in list(enumerate(lam))[::13]
    ]
    found = theory.expected_projection(0.5 ** np.arange(40), s).diagonal()[::13]
    assert_allclose(found, exact, rtol=1e-11)


def test_large_blocks_do_not_overflow():
    n, s = 1200, 600  # e_s is about 1e359.
    high = theory.momentum_range(np.r_[np.ones(n), 0], s)[1]
    rho, spread = 1 / (n - s + 1), math.comb(n, s - 1) / math.comb(n, s)
    assert 4 * high**2 + (4 + spread - rho) * high == pytest.approx(rho, rel=1e-9)
    eigenvalues = theory.expected_projection(np.geomspace(1, 1e-12, 400), 250).diagonal()
    assert eigenvalues.sum() == pytest.approx(250, rel=1e-10)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_scale_and_storage_do_not_matter(scale, rng):
    A, b = gallery.type_two(8, 5, 4, 9.0, rng=rng), rng.standard_normal(8)
    sigma = rng.permutation(np.r_[np.linalg.svdvals(A), 0, 0, 0])
    for predict in (theory.rate, theory.gain, theory.momentum_range, theory.mean_momentum_range):
        for same in (scale * A, sparse.coo_array(A), scale * sigma):
            assert_allclose(predict(same), predict(A))
    assert_allclose(theory.expected_projection(scale * A), theory.expected_projection(A))
    assert_allclose(theory.error_horizon(scale * A, scale * b), theory.error_horizon(A, b))


@pytest.mark.parametrize(
    ("predict", "arguments", "error", "message"),
    [
        (theory.rate, (np.ones((3, 3)), 2), ValueError, "s must be from 1 to the rank"),
        (theory.rate, (np.eye(3), 0), ValueError, "s must"),
        (theory.rate, (np.eye(3), 2.0), TypeError, "s must"),
        (theory.rate, (np.zeros((3, 3)),), ValueError, "A must"),
        (theory.rate, ([1.0, np.nan],), ValueError, "A must"),
        (theory.rate, ("well1033",), ValueError, "A must"),
        (theory.rate, (sparse.eye_array(10**5),), ValueError, "singular values"),
        (theory.gain, (np.eye(3), 2, 4), ValueError, "baseline must"),
        (theory.predicted_steps, (np.eye(3), 2, 0.0), ValueError, "rse must"),
        (theory.error_horizon, (np.eye(3), np.ones(2)), ValueError, "b must"),
        (theory.momentum_range, (np.eye(3), 2, 2.0), ValueError, "omega must"),
        (theory.mean_momentum_range, (np.eye(3), 2, 1.6), ValueError, r"omega must .*1\.5\]"),
    ],
)
def test_a_bad_argument_is_named(predict, arguments, error, message):
    with pytest.raises(error, match=message):
        predict(*arguments)

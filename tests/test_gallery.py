import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from rbkvs_sparse import gallery


def test_type_one_has_the_stated_singular_values():
    A = gallery.type_one(30, 12, 9, 90.0, 7.0, 0.25, rng=1)
    assert A.shape == (30, 12)
    assert_allclose(np.linalg.svdvals(A), [90, 7] + [0.25] * 7 + [0] * 3, atol=1e-12)


def test_type_two_fills_the_stated_range():
    sigma = np.linalg.svdvals(gallery.type_two(120, 150, 100, 20.0, rng=1))
    assert 18 < sigma[0] <= 20
    assert 1 <= sigma[99] < 3
    assert sigma[100] < 1e-12


@pytest.mark.parametrize("make", [gallery.type_one, gallery.type_two])
def test_a_seed_fixes_the_matrix(make):
    assert_array_equal(make(6, 5, 4, 30.0, rng=3), make(6, 5, 4, 30.0, rng=3))
    assert not np.allclose(make(6, 5, 4, 30.0, rng=3), make(6, 5, 4, 30.0, rng=4))


@pytest.mark.parametrize("n", [3, 4, 17])
def test_graphs_have_their_known_spectra(n):
    k = np.arange(n)
    line, cycle = gallery.line_graph(n).toarray(), gallery.cycle_graph(n).toarray()
    assert (line.shape, cycle.shape) == ((n - 1, n), (n, n))
    for A, frequency in ((line, np.pi * k / n), (cycle, 2 * np.pi * k / n)):
        assert_array_equal(A.sum(axis=1), 0)
        assert_allclose(np.linalg.eigvalsh(A.T @ A), np.sort(2 - 2 * np.cos(frequency)), atol=1e-13)


@pytest.mark.parametrize("size", [2, 3, 9])
def test_poisson_is_pyamgs(size):
    pyamg = pytest.importorskip("pyamg")
    assert_array_equal(
        gallery.poisson(size).toarray(), pyamg.gallery.poisson((size, size)).toarray()
    )


@pytest.mark.parametrize("angle", [None, 0.0, 2.0])
def test_convection_diffusion_is_exact_on_a_biquadratic(angle):
    size, peclet = 7, 3.0
    h = 2 / (size + 1)
    x, y = np.meshgrid(*[-1 + h * np.arange(1, size + 1)] * 2)
    u = (1 - x**2) * (1 - y**2)
    laplacian = -2 * (1 - x**2) - 2 * (1 - y**2)
    wx, wy = (y * (1 - x**2), -x * (1 - y**2)) if angle is None else (np.cos(angle), np.sin(angle))
    convection = wx * -2 * x * (1 - y**2) + wy * -2 * y * (1 - x**2)
    A = gallery.convection_diffusion(size, peclet, angle=angle)
    expected = -(h**2) * laplacian + 2 * h * peclet * convection
    assert_allclose(A @ u.ravel(), expected.ravel(), atol=1e-13)
    # The recirculating wind is tangent to this u, so its direction needs another function.
    inner = (A @ (x + 3 * y).ravel()).reshape(size, size)[1:-1, 1:-1]
    expected = np.broadcast_to(2 * h * peclet * (wx + 3 * wy), x.shape)[1:-1, 1:-1]
    assert_allclose(inner, expected, atol=1e-13)


@pytest.mark.parametrize("angle", [None, 0.5])
@pytest.mark.parametrize(("peclet", "diverges"), [(0.9, False), (10.0, True)])
def test_gauss_seidel_diverges_when_convection_dominates(angle, peclet, diverges):
    A = gallery.convection_diffusion(10, peclet, angle=angle).toarray()
    radius = np.abs(np.linalg.eigvals(np.linalg.solve(np.tril(A), np.triu(A, 1)))).max()
    assert (radius > 1) == diverges


def clipped_lengths(size, theta, rays):
    """Clip every ray to every pixel."""
    centres = np.arange(size) - (size - 1) / 2
    x, y = (grid.ravel() for grid in np.meshgrid(centres, -centres))
    t = np.arange(rays)[:, None] - (rays - 1) / 2
    cos, sin = np.cos(theta), np.sin(theta)
    across = np.sort([(t * cos - x + side) / sin for side in (-0.5, 0.5)], axis=0)
    along = np.sort([(y + side - t * sin) / cos for side in (-0.5, 0.5)], axis=0)
    return np.maximum(np.minimum(across[1], along[1]) - np.maximum(across[0], along[0]), 0)


@pytest.mark.parametrize(("size", "rays"), [(1, 1), (6, 6), (7, 7), (6, 11), (7, 2)])
def test_tomography_holds_the_intersection_lengths(size, rays, rng):
    angles = [*rng.uniform(-7, 7, 12), np.pi / 4, 3 * np.pi / 4, 1e-5, np.pi / 2 + 1e-5]
    expected = np.vstack([clipped_lengths(size, theta, rays) for theta in angles])
    A = gallery.tomography(size, angles, rays)
    assert_allclose(A.toarray(), expected, atol=1e-9)
    assert A.nnz == np.count_nonzero(expected > 1e-9)


def test_rays_along_the_axes_sum_columns_and_rows(rng):
    image = rng.random((4, 4))
    columns, rows = image.sum(axis=0), image.sum(axis=1)
    A = gallery.tomography(4, np.pi / 2 * np.arange(4))
    assert_allclose(A @ image.ravel(), np.r_[columns, rows[::-1], columns[::-1], rows])
    on_edges = gallery.tomography(4, 2, rays=5)
    assert_allclose(on_edges @ image.ravel(), np.r_[columns, 0, 0, rows[::-1]])


def test_every_view_of_the_phantom_holds_its_whole_mass():
    image = gallery.phantom(64)
    sinogram = (gallery.tomography(64, 15) @ image.ravel()).reshape(15, 64)
    assert len(np.unique(image)) == 7
    assert_allclose(sinogram.sum(axis=1), image.sum(), rtol=0.01)


def test_tomography_takes_little_more_than_its_own_memory():
    gallery.tomography(2, 2)
    tracemalloc.start()
    A = gallery.tomography(128, 40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.05 * 12 * A.nnz


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (gallery.line_graph, (2,)),
        (gallery.cycle_graph, (5,)),
        (gallery.poisson, (1,)),
        (gallery.poisson, (4,)),
        (gallery.convection_diffusion, (5,)),
        (gallery.tomography, (9, 8)),
    ],
)
def test_sparse_matrices_are_canonical_csr(make, arguments):
    A = make(*arguments)
    assert type(A) is sparse.csr_array
    assert (A.dtype, A.indices.dtype, A.indptr.dtype) == (np.float64, np.int32, np.int32)
    assert all((np.diff(row) > 0).all() for row in np.split(A.indices, A.indptr[1:-1]))
    assert A.data.all()


@pytest.mark.parametrize(
    ("make", "arguments", "error", "name"),
    [
        (gallery.type_one, (5, 4, 5, 30.0), ValueError, "rank"),
        (gallery.type_one, (5, 4, 1, 30.0), ValueError, "rank"),
        (gallery.type_one, (5, 4, 3, np.nan), ValueError, "sigma1"),
        (gallery.type_two, (5, 4, 3, 0.5), ValueError, "kappa"),
        (gallery.line_graph, (1,), ValueError, "n"),
        (gallery.cycle_graph, (2,), ValueError, "n"),
        (gallery.poisson, (2.5,), TypeError, "size"),
        (gallery.convection_diffusion, (3, -1.0), ValueError, "peclet"),
        (gallery.tomography, (4, 0), ValueError, "angles"),
        (gallery.tomography, (4, 0.5), TypeError, "angles"),
        (gallery.tomography, (4, [0.0, np.inf]), ValueError, "angles"),
        (gallery.tomography, (4, 3, 0), ValueError, "rays"),
        (gallery.phantom, (0,), ValueError, "size"),
        (gallery.fixed_effects, (10, 3), ValueError, "levels"),
        (gallery.fixed_effects, (10, (3, 0)), ValueError, "levels"),
        (gallery.fixed_effects, (10, (3, 2), 0, 1.5), ValueError, "mobility"),
        (gallery.surface_fit, (2, 10), ValueError, "size"),
        (gallery.surface_fit, (5, 10, np.nan), ValueError, "smoothness"),
        (gallery.pose_graph, (1,), ValueError, "poses"),
        (gallery.bundle_adjustment, (3, 10), ValueError, "cameras"),
    ],
)
def test_a_bad_argument_is_named(make, arguments, error, name):
    with pytest.raises(error, match=f"^{name} must"):
        make(*arguments)


def nullity(A):
    return A.shape[1] - np.linalg.matrix_rank(A.toarray())


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (gallery.fixed_effects, (200, (20, 5))),
        (gallery.surface_fit, (8, 30)),
        (gallery.pose_graph, (60,)),
        (gallery.bundle_adjustment, (6, 30)),
    ],
)
def test_a_fit_is_seeded_and_inconsistent(make, arguments):
    (A, b), (same, same_b), (other, _) = (make(*arguments, rng=seed) for seed in (1, 1, 2))
    assert isinstance(A, sparse.csr_array)
    assert A.has_canonical_format
    assert_array_equal(A.toarray(), same.toarray())
    assert_array_equal(b, same_b)
    assert not np.array_equal(A.data, other.data)
    x = np.linalg.lstsq(A.toarray(), b)[0]
    assert np.linalg.norm(b - A @ x) > 0.01 * np.linalg.norm(b)


def test_each_observation_has_one_level_of_each_factor():
    A, _ = gallery.fixed_effects(2000, (30, 8, 4), covariates=1, rng=0)
    for factor in np.split(A.toarray()[:, :-1], [30, 38], axis=1):
        assert_array_equal(np.sort(factor)[:, -2:], np.tile([0, 1], (2000, 1)))
    assert nullity(A) == 2
    # If nobody moves, the first factor determines the second.
    assert nullity(gallery.fixed_effects(2000, (30, 8), 0, mobility=0, rng=0)[0]) == 8


def test_a_surface_fit_reproduces_a_bilinear_surface_without_penalty():
    A, _ = gallery.surface_fit(7, 25, smoothness=3.0, rng=0)
    i, j = np.divmod(np.arange(49.0), 7)
    assert_allclose(A @ np.ones(49), np.arange(95) < 25, atol=1e-14)
    assert_allclose(A @ (i * j), (A @ i) * (A @ j), atol=1e-12)
    assert_allclose((A @ (i**2 + j**2))[25:], 3.0 * 2)


def test_a_pose_graph_is_blind_to_rigid_motions_alone():
    """With loops, a wrong derivative would leave no rotation in the null space."""
    A, _ = gallery.pose_graph(80, rng=0)
    assert A.shape[0] > A.shape[1] + 15
    assert (nullity(A), nullity(A[3:])) == (0, 3)


def test_bundle_adjustment_is_blind_to_similarities_alone():
    assert nullity(gallery.bundle_adjustment(6, 40, rng=0)[0]) == 7

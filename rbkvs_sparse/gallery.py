"""Test problems: the paper's matrices and graphs, two PDEs, tomography, and fits to noisy data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._checks.arguments import as_generator, check_nonnegative
from ._checks.integers import check_integer
from ._kernels.compile import Array, kernel

__all__ = [
    "bundle_adjustment",
    "convection_diffusion",
    "cycle_graph",
    "fixed_effects",
    "line_graph",
    "phantom",
    "poisson",
    "pose_graph",
    "surface_fit",
    "tomography",
    "type_one",
    "type_two",
]

# A ray through a pixel's corner grazes its neighbours by a rounding error. Shorter pieces than
# this, in pixel widths, are dropped.
_SHORTEST_PIECE = 1e-9
# A sine or cosine below this is a rounded zero, as in cos(pi / 2).
_ROUNDED_ZERO = 1e-14

# The phantom is painted in this order: grey level, centre, half axes, tilt in degrees.
_ELLIPSES = (
    (1.0, (0.0, 0.0), (0.78, 0.92), 0),
    (0.3, (0.0, 0.0), (0.70, 0.84), 0),
    (0.05, (-0.30, 0.12), (0.17, 0.42), -15),
    (0.6, (0.28, 0.28), (0.26, 0.16), 35),
    (0.45, (0.32, -0.20), (0.15, 0.15), 0),
    (0.9, (-0.22, -0.55), (0.08, 0.08), 0),
    (0.9, (0.0, -0.60), (0.055, 0.055), 0),
    (0.9, (0.18, -0.58), (0.035, 0.035), 0),
)


def type_one(
    m: int,
    n: int,
    rank: int,
    sigma1: float,
    sigma2: float = 10.0,
    delta: float = 0.1,
    *,
    rng: Any = None,
) -> Array:
    """The paper's Type I matrix: two large singular values above a flat tail.

    Parameters
    ----------
    m, n : int
        The shape.
    rank : int
        The number of nonzero singular values, from 2 to ``min(m, n)``.
    sigma1, sigma2, delta : float
        The singular values are ``sigma1``, ``sigma2`` and ``rank - 2`` copies of ``delta``.
    rng : int or numpy.random.Generator, optional
        The source of the random singular vectors.

    Returns
    -------
    ndarray
        A dense ``(m, n)`` matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from rbkvs_sparse import gallery
    >>> np.linalg.svdvals(gallery.type_one(6, 5, 4, 30.0, rng=0)).round(6).tolist()
    [30.0, 10.0, 0.1, 0.1, 0.0]
    """
    m, n, rank = _shape_and_rank(m, n, rank, least_rank=2)
    for name, value in (("sigma1", sigma1), ("sigma2", sigma2), ("delta", delta)):
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")
    sigma = np.full(rank, float(delta))
    sigma[:2] = sigma1, sigma2
    return _with_singular_values(m, n, sigma, np.random.default_rng(rng))


def type_two(m: int, n: int, rank: int, kappa: float, *, rng: Any = None) -> Array:
    """The paper's Type II matrix: singular values drawn uniformly from ``[1, kappa]``.

    Parameters
    ----------
    m, n : int
        The shape.
    rank : int
        The number of nonzero singular values, from 1 to ``min(m, n)``.
    kappa : float
        A bound on the condition number, at least 1.
    rng : int or numpy.random.Generator, optional
        The source of the singular values and vectors.

    Returns
    -------
    ndarray
        A dense ``(m, n)`` matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from rbkvs_sparse import gallery
    >>> bool(np.linalg.cond(gallery.type_two(50, 20, 20, 5.0, rng=0)) <= 5)
    True
    """
    m, n, rank = _shape_and_rank(m, n, rank, least_rank=1)
    if not 1 <= kappa < math.inf:
        raise ValueError(f"kappa must be finite and at least 1, not {kappa}")
    rng = np.random.default_rng(rng)
    return _with_singular_values(m, n, rng.uniform(1, kappa, rank), rng)


def line_graph(n: int) -> sparse.csr_array:
    """The incidence matrix of ``n`` nodes in a line: a row ``x[i] - x[i + 1]`` for each edge.

    The solution of ``A x = 0`` nearest ``x0`` holds the mean of ``x0`` at every node, which is
    the average consensus problem.

    Parameters
    ----------
    n : int
        The number of nodes, at least 2.

    Returns
    -------
    scipy.sparse.csr_array
        Of shape ``(n - 1, n)``.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> gallery.line_graph(3).toarray()
    array([[ 1., -1.,  0.],
           [ 0.,  1., -1.]])
    """
    n = check_integer(n, "n", least=2)
    return sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def cycle_graph(n: int) -> sparse.csr_array:
    """The incidence matrix of ``n`` nodes in a ring: `line_graph` and the edge that closes it.

    Parameters
    ----------
    n : int
        The number of nodes, at least 3.

    Returns
    -------
    scipy.sparse.csr_array
        Of shape ``(n, n)`` and rank ``n - 1``.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> gallery.cycle_graph(3).toarray()
    array([[ 1., -1.,  0.],
           [ 0.,  1., -1.],
           [-1.,  0.,  1.]])
    """
    n = check_integer(n, "n", least=3)
    return sparse.diags_array([-1.0, 1.0, -1.0], offsets=[1 - n, 0, 1], shape=(n, n), format="csr")


def poisson(size: int) -> sparse.csr_array:
    """The five-point Laplacian on a ``size`` by ``size`` grid, zero on the boundary.

    Parameters
    ----------
    size : int
        Interior grid points along each side.

    Returns
    -------
    scipy.sparse.csr_array
        Symmetric positive definite, of order ``size**2``, with 4 on the diagonal.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> gallery.poisson(2).toarray()
    array([[ 4., -1., -1.,  0.],
           [-1.,  4.,  0., -1.],
           [-1.,  0.,  4., -1.],
           [ 0., -1., -1.,  4.]])
    """
    return convection_diffusion(size, peclet=0.0)


def convection_diffusion(
    size: int, peclet: float = 10.0, *, angle: float | None = None
) -> sparse.csr_array:
    """Central differences for ``-ε Δu + w·∇u`` on ``[-1, 1]²``, zero on the boundary.

    Unknown ``i * size + j`` lies at the ``j``-th grid point in ``x`` and the ``i``-th in ``y``.
    The equations are scaled to have 4 on the diagonal, so ``peclet=0`` gives `poisson`.

    Parameters
    ----------
    size : int
        Interior grid points along each side.
    peclet : float
        The cell Péclet number ``h max|w| / 2ε``. Above 1 the matrix loses diagonal dominance,
        and a little further on Gauss-Seidel diverges.
    angle : float, optional
        The direction of a constant wind, in radians from the ``x`` axis. By default the wind
        circles the centre: ``w = (y (1 - x²), -x (1 - y²))``.

    Returns
    -------
    scipy.sparse.csr_array
        Of order ``size**2``.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> gallery.convection_diffusion(3, peclet=2.0, angle=0.0).toarray()[4].reshape(3, 3)
    array([[ 0., -1.,  0.],
           [-3.,  4.,  1.],
           [ 0., -1.,  0.]])
    """
    size = check_integer(size, "size", least=1)
    if not 0 <= peclet < math.inf:
        raise ValueError(f"peclet must be finite and not negative, not {peclet}")
    if angle is None:
        grid = np.linspace(-1, 1, size + 2)[1:-1]
        x, y = np.tile(grid, size), np.repeat(grid, size)
        wind = y * (1 - x**2), -x * (1 - y**2)
    elif math.isfinite(angle):
        wind = np.full(size**2, math.cos(angle)), np.full(size**2, math.sin(angle))
    else:
        raise ValueError(f"angle must be finite, not {angle}")

    identity, shift = sparse.eye_array(size), sparse.eye_array(size + 1).tocsr()[1:, :-1]
    east, north = sparse.kron(identity, shift, "csr"), sparse.kron(shift, identity, "csr")
    A = 4 * sparse.eye_array(size**2, format="csr")
    for ahead, speed in zip((east, north), wind, strict=True):
        A = A - (ahead + ahead.T) + sparse.diags_array(peclet * speed) @ (ahead - ahead.T)
    A = sparse.csr_array(A)
    A.sum_duplicates()
    return A


def tomography(size: int, angles: int | ArrayLike, rays: int | None = None) -> sparse.csr_array:
    """Parallel-beam tomography: the length of each ray within each pixel of a square image.

    ``(A @ image.ravel()).reshape(-1, rays)`` is the sinogram, with a row for each angle. Pixels
    have unit width, ``x`` points right and ``y`` up from the centre of the image, and ray ``k``
    at angle ``θ`` is the line ``x cos θ + y sin θ = k - (rays - 1) / 2``. A ray that runs along
    an edge counts for the pixel to the right of it, or below it.

    Parameters
    ----------
    size : int
        Pixels along each side.
    angles : int or array_like
        The number of views, evenly spaced over half a turn; or their angles in radians.
    rays : int, optional
        Rays in each view, one pixel width apart. The default is ``size``, which covers the
        inscribed disc. A ray that misses the image gives a zero row.

    Returns
    -------
    scipy.sparse.csr_array
        Of shape ``(views * rays, size**2)``, with about ``1.2 * views * size**2`` nonzeros of
        12 bytes each. Building it takes little more memory than that.

    Examples
    --------
    Two views give the column sums, and the row sums from the bottom up.

    >>> import numpy as np
    >>> from rbkvs_sparse import gallery
    >>> image = np.array([[1.0, 2.0], [3.0, 4.0]])
    >>> gallery.tomography(2, 2) @ image.ravel()
    array([4., 6., 7., 3.])
    """
    size = check_integer(size, "size", least=1)
    rays = size if rays is None else check_integer(rays, "rays", least=1)
    normals = _unit_normals(angles)

    # Trace twice, to count and then to fill, so that nothing is allocated but the matrix.
    counts = np.empty((len(normals), rays), np.int64)
    no_indices, no_data = np.empty(0, np.int32), np.empty(0)
    for view, (cos, sin) in enumerate(normals):
        _trace_view(size, cos, sin, counts[view], no_indices, no_data)
    index_type = sparse.get_index_dtype(maxval=max(counts.sum(), counts.size, size**2))
    indptr: Array = np.zeros(counts.size + 1, index_type)
    np.cumsum(counts, out=indptr[1:])
    indices, data = np.empty(indptr[-1], index_type), np.empty(indptr[-1])
    for view, (cos, sin) in enumerate(normals):
        start = indptr[view * rays]
        _trace_view(size, cos, sin, counts[view], indices[start:], data[start:])
    return sparse.csr_array((data, indices, indptr), shape=(counts.size, size**2))


def phantom(size: int) -> Array:
    """A test image for `tomography`: ellipses of several sizes and grey levels inside a shell.

    Parameters
    ----------
    size : int
        Pixels along each side.

    Returns
    -------
    ndarray
        Of shape ``(size, size)``, with values in ``[0, 1]``, and zero outside the inscribed disc.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> image = gallery.phantom(64)
    >>> image.shape, float(image.min()), float(image.max())
    ((64, 64), 0.0, 1.0)
    """
    size = check_integer(size, "size", least=1)
    centres = (2 * np.arange(size) + 1) / size - 1
    points = centres - 1j * centres[:, None]
    image = np.zeros((size, size))
    for level, centre, (width, height), tilt in _ELLIPSES:
        z = (points - complex(*centre)) * np.exp(-1j * math.radians(tilt))
        image[np.hypot(z.real / width, z.imag / height) <= 1] = level
    return image


def fixed_effects(
    observations: int,
    levels: Sequence[int],
    covariates: int = 2,
    mobility: float = 0.2,
    *,
    rng: Any = None,
) -> tuple[sparse.csr_array, Array]:
    """A regression on categorical factors, such as wages on workers, firms and years.

    A few levels of each factor are common and most are rare, so the columns differ widely in
    length. Each factor's columns sum to a column of ones, so with several the rank is deficient.

    Parameters
    ----------
    observations : int
        The number of rows.
    levels : sequence of int
        The number of levels of each factor. A level that is never drawn gives a zero column.
    covariates : int
        Dense columns after the factors', each in units of its own.
    mobility : float
        In ``[0, 1]``. Each level of the first factor has a usual level of every other, as a worker
        has a firm. This is the chance that an observation draws another. Lower is harder.
    rng : int or numpy.random.Generator, optional
        The source of the design, the effects and the noise.

    Returns
    -------
    A : scipy.sparse.csr_array
        Of shape ``(observations, sum(levels) + covariates)``.
    b : ndarray
        The sum of random effects, and noise of unit variance.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> A, b = gallery.fixed_effects(1000, (50, 10), rng=0)
    >>> A.shape, A.nnz
    ((1000, 62), 4000)
    """
    m = check_integer(observations, "observations", least=1)
    covariates = check_integer(covariates, "covariates", least=0)
    if np.ndim(levels) != 1 or not len(levels):
        raise ValueError(f"levels must be a sequence with a count for each factor, not {levels!r}")
    counts = [check_integer(count, "levels", least=1) for count in levels]
    if check_nonnegative(mobility, "mobility") > 1:
        raise ValueError(f"mobility must be at most 1, not {mobility}")
    rng = as_generator(rng)

    def draw(count: int, size: int) -> Array:
        return (count * rng.random(size) ** 2).astype(np.intp)

    factors = [draw(counts[0], m)]
    for count in counts[1:]:
        usual = draw(count, counts[0])[factors[0]]
        factors.append(np.where(rng.random(m) < mobility, draw(count, m), usual))
    starts, units = np.cumsum([0, *counts]), 10 ** rng.uniform(-1, 2, covariates)
    dense = np.tile(starts[-1] + np.arange(covariates), (m, 1))
    columns = np.hstack([np.column_stack(factors) + starts[:-1], dense])
    values = np.hstack([np.ones((m, len(counts))), units * rng.normal(1, 1, dense.shape)])
    A = _from_rows(values, columns, starts[-1] + covariates)
    effects = rng.standard_normal(A.shape[1]) / np.r_[np.ones(starts[-1]), units]
    return A, A @ effects + rng.standard_normal(m)


def surface_fit(
    size: int, points: int, smoothness: float = 1.0, *, rng: Any = None
) -> tuple[sparse.csr_array, Array]:
    """Heights on a grid, fitted to scattered measurements with a penalty on curvature.

    The first rows interpolate the grid bilinearly at the points, which crowd towards one corner.
    The others are second differences along each axis, and fill the gaps between the points.

    Parameters
    ----------
    size : int
        Grid points along each side, at least 3. The unknowns take the grid row by row.
    points : int
        The number of measurements. Fewer leave wider gaps, and are harder.
    smoothness : float
        The weight of the second differences.
    rng : int or numpy.random.Generator, optional
        The source of the points and the noise.

    Returns
    -------
    A : scipy.sparse.csr_array
        Of shape ``(points + 2 * size * (size - 2), size**2)``.
    b : ndarray
        Noisy heights of rolling hills, then zeros.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> gallery.surface_fit(10, 40, rng=0)[0].shape
    (200, 100)
    """
    size, points = check_integer(size, "size", least=3), check_integer(points, "points", least=1)
    smoothness, rng = check_nonnegative(smoothness, "smoothness"), as_generator(rng)
    y, x = places = rng.random((2, points)) ** 2
    (down, right), (i, j) = np.modf(places * (size - 1))
    weights = [(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right]
    corners = (i * size + j).astype(np.intp)[:, None] + [0, 1, size, size + 1]
    curvature = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size))
    pair = smoothness * curvature, sparse.eye_array(size)
    penalties = sparse.kron(*pair, "csr"), sparse.kron(*pair[::-1], "csr")
    A = sparse.vstack([_from_rows(np.column_stack(weights), corners, size**2), *penalties], "csr")
    heights = np.sin(7 * x) * np.cos(5 * y) + x * y + 0.05 * rng.standard_normal(points)
    return A, np.pad(heights, (0, A.shape[0] - points))


def pose_graph(poses: int, *, rng: Any = None) -> tuple[sparse.csr_array, Array]:
    """One Gauss-Newton step of mapping by a robot that wanders a square grid of streets.

    The robot measures each pose ``(x, y, heading)`` from the one before, and from its last visit
    to the same corner, which closes a loop. Each measurement gives three rows, divided by their
    standard deviations. The first three rows hold the first pose in place.

    Parameters
    ----------
    poses : int
        The length of the walk, at least 2.
    rng : int or numpy.random.Generator, optional
        The source of the walk and the noise.

    Returns
    -------
    A : scipy.sparse.csr_array
        The Jacobian at the true poses, with ``3 * poses`` independent columns.
    b : ndarray
        Noise of unit variance.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> gallery.pose_graph(100, rng=0)[0].shape[1]
    300
    """
    poses, rng = check_integer(poses, "poses", least=2), as_generator(rng)
    quarter_turns = np.cumsum(rng.choice([-1, 0, 0, 1], poses))
    corners = np.cumsum(np.array([1, 1j, -1, -1j])[quarter_turns % 4])
    visits = np.argsort(corners, kind="stable")
    again = corners[visits[1:]] == corners[visits[:-1]]
    i = np.r_[np.arange(poses - 1), visits[:-1][again]]
    j = np.r_[np.arange(1, poses), visits[1:][again]]

    # In complex numbers, pose i sees pose j at (position[j] - position[i]) exp(-i heading[i]).
    position = corners + rng.normal(0, 0.1, (poses, 2)) @ [1, 1j]
    turn = np.exp(-1j * (np.pi / 2 * quarter_turns + rng.normal(0, 0.1, poses)))[i]
    seen = (position[j] - position[i]) * turn
    by_place = np.column_stack([-turn, -1j * turn, -1j * seen, turn, 1j * turn, 0 * turn]) / 0.05
    by_heading = np.broadcast_to(np.array([0, 0, -1, 0, 0, 1]) / 0.01, by_place.shape)
    values = np.stack([by_place.real, by_place.imag, by_heading], axis=1)
    columns = np.hstack([3 * pose[:, None] + np.arange(3) for pose in (i, j)])
    measured = _from_rows(values, columns[:, None], 3 * poses)
    A = sparse.vstack([100 * sparse.eye_array(3, 3 * poses), measured], "csr")
    return A, rng.standard_normal(A.shape[0])


def bundle_adjustment(
    cameras: int, points: int, views: int = 4, *, rng: Any = None
) -> tuple[sparse.csr_array, Array]:
    """One Gauss-Newton step of recovering cameras and points in space from photographs.

    Pinhole cameras stand in a rough ring around a cloud of points. A camera has seven unknowns
    (rotation, position and focal length), and a point three. Turning, moving or scaling the whole
    scene changes no photograph, so the null space has at least seven dimensions.

    Parameters
    ----------
    cameras, points : int
        How many there are of each.
    views : int
        The number of neighbouring cameras that see each point, from 2 to `cameras`.
    rng : int or numpy.random.Generator, optional
        The source of the scene and the noise.

    Returns
    -------
    A : scipy.sparse.csr_array
        The Jacobian at the true scene, in pixels, of shape
        ``(2 * views * points, 7 * cameras + 3 * points)``.
    b : ndarray
        Noise of one pixel.

    Examples
    --------
    >>> from rbkvs_sparse import gallery
    >>> gallery.bundle_adjustment(5, 20, rng=0)[0].shape
    (160, 95)
    """
    views, points = check_integer(views, "views", least=2), check_integer(points, "points", least=1)
    cameras, rng = check_integer(cameras, "cameras", least=views), as_generator(rng)
    angles = 2 * np.pi * np.arange(cameras) / cameras
    ring = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(cameras)])
    centres = 6 * ring + rng.uniform(-1, 1, ring.shape)
    # The rows of a rotation are the camera's axes. The last looks roughly at the origin.
    ahead = rng.uniform(-0.5, 0.5, ring.shape) - centres
    across = np.cross(ahead, [0, 0, 1])
    rotations = np.stack([across, np.cross(ahead, across), ahead], axis=1)
    rotations /= np.linalg.norm(rotations, axis=2, keepdims=True)

    point = np.repeat(np.arange(points), views)
    camera = ((rng.integers(cameras, size=(points, 1)) + np.arange(views)) % cameras).ravel()
    offsets = rng.uniform(-1, 1, (points, 3))[point] - centres[camera]
    p = np.einsum("kij,kj->ki", rotations[camera], offsets)
    # The pixel is the focal length times `slopes`.
    slopes, focal = p[:, :2, None] / p[:, 2:, None], rng.uniform(500, 1500, cameras)[camera]
    by_p = (np.eye(2, 3) - slopes * [0, 0, 1]) * (focal / p[:, 2])[:, None, None]
    by_point = by_p @ rotations[camera]
    values = np.concatenate([np.cross(p[:, None], by_p), -by_point, slopes, by_point], axis=2)
    own = 7 * camera[:, None] + np.arange(7), 7 * cameras + 3 * point[:, None] + np.arange(3)
    A = _from_rows(values, np.hstack(own)[:, None], 7 * cameras + 3 * points)
    return A, rng.standard_normal(A.shape[0])


def _from_rows(values: Array, columns: Array, n: int) -> sparse.csr_array:
    """A matrix with a row for each vector along the last axis of `values`."""
    index_type = sparse.get_index_dtype(maxval=max(values.size, n))
    indices = np.broadcast_to(columns, values.shape).astype(index_type, order="C").ravel()
    indptr: Array = np.arange(0, values.size + 1, values.shape[-1], dtype=index_type)
    A = sparse.csr_array((values.ravel(), indices, indptr), shape=(len(indptr) - 1, n))
    A.eliminate_zeros()
    A.sort_indices()
    return A


def _shape_and_rank(m: int, n: int, rank: int, least_rank: int) -> tuple[int, int, int]:
    m, n, rank = (
        check_integer(m, "m", 1),
        check_integer(n, "n", 1),
        check_integer(rank, "rank", least_rank),
    )
    if rank > min(m, n):
        raise ValueError(f"rank must be at most min(m, n) = {min(m, n)}, not {rank}")
    return m, n, rank


def _with_singular_values(m: int, n: int, sigma: Array, rng: np.random.Generator) -> Array:
    U = np.linalg.qr(rng.standard_normal((m, sigma.size))).Q
    V = np.linalg.qr(rng.standard_normal((n, sigma.size))).Q
    return (U * sigma) @ V.T


def _unit_normals(angles: int | ArrayLike) -> Array:
    """A row ``(cos θ, sin θ)`` for each view."""
    if np.ndim(angles) == 0:
        theta = np.linspace(0, np.pi, check_integer(angles, "angles", least=1), endpoint=False)
    else:
        theta = np.asarray(angles, dtype=np.float64)
        if theta.ndim != 1 or theta.size == 0 or not np.isfinite(theta).all():
            raise ValueError("angles must be a count, or a non-empty vector of finite angles")
    normals = np.column_stack([np.cos(theta), np.sin(theta)])
    normals[np.abs(normals) < _ROUNDED_ZERO] = 0.0
    return normals


@kernel
def _trace_view(
    size: int, cos: float, sin: float, counts: Array, indices: Array, data: Array
) -> None:
    """Count the pixels that each ray of a view crosses; store them too, unless `data` is empty.

    With ``u`` measured right and ``v`` down from the top left corner, a ray is the line
    ``u cos - v sin = d``. Taking the image row by row leaves the indices sorted.
    """
    stored = 0
    for ray in range(counts.size):
        d = ray - (counts.size - 1) / 2 + size / 2 * (cos - sin)
        first = stored
        for i in range(size):
            # Within row i the ray runs from u = left to u = right, and has this length.
            if cos != 0:
                top, bottom = (d + i * sin) / cos, (d + (i + 1) * sin) / cos
                left, right, length = min(top, bottom), max(top, bottom), 1 / abs(cos)
            elif i <= -d / sin < i + 1:
                left, right, length = 0.0, float(size), float(size)
            else:
                continue
            if right < 0 or left >= size:
                continue
            for j in range(int(max(left, 0.0)), int(min(right, size - 1.0)) + 1):
                piece = length
                if right > left:
                    piece *= (min(right, j + 1.0) - max(left, float(j))) / (right - left)
                if piece > _SHORTEST_PIECE:
                    if data.size:
                        indices[stored] = i * size + j
                        data[stored] = piece
                    stored += 1
        counts[ray] = stored - first

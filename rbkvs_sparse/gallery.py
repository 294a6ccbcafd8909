"""Test problems: the paper's random matrices and graphs, two PDEs, and tomography."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._checks.integers import check_integer
from ._kernels.compile import Array, kernel

__all__ = [
    "convection_diffusion",
    "cycle_graph",
    "line_graph",
    "phantom",
    "poisson",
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

"""What the paper's theorems predict for a given matrix.

The source is Xiang, Xie and Zhang, arXiv:2503.13941. Everything here concerns the paper's method
(``beta`` a number, ``sampling="volume"``), not the default LSQR.

``A`` is a dense or sparse matrix, and each call takes its dense SVD. A vector stands for the
diagonal matrix with those entries, so pass the singular values if you have them. Singular values
below ``max(m, n) * eps`` times the largest count as zero, as in `numpy.linalg.matrix_rank`.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from ._checks.integers import check_integer
from ._checks.limits import require_memory
from ._kernels.compile import Array
from ._kernels.vectors import EPS

__all__ = [
    "error_horizon",
    "expected_projection",
    "gain",
    "mean_momentum_range",
    "momentum_range",
    "predicted_steps",
    "rate",
]


def rate(A: Any, s: int = 2) -> float:
    """The rate ``ρ = σ_r² / (σ_s² + ... + σ_r²)``, where ``r`` is the rank.

    On a consistent system, a step of Algorithm 1 multiplies the expected squared error by at most
    ``1 - ρ`` (Theorem 3.1).

    Parameters
    ----------
    A : array_like or sparse array
        The matrix, or its singular values.
    s : int
        Rows in a block, from 1 to the rank.

    Returns
    -------
    float

    Examples
    --------
    >>> from rbkvs_sparse import theory
    >>> theory.rate([8.0, 2.0, 1.0], s=2)
    0.2
    """
    return _rate(_spectrum(_dense(A)), s)


def predicted_steps(A: Any, s: int = 2, rse: float = 1e-12) -> int:
    """Block steps that suffice for Algorithm 1 on a consistent system: ``log(1 / rse) / ρ``.

    Parameters
    ----------
    A : array_like or sparse array
        The matrix, or its singular values.
    s : int
        Rows in a block, from 1 to the rank.
    rse : float
        The expected relative *squared* error to reach, ``E‖x - x*‖² / ‖x0 - x*‖²``.

    Returns
    -------
    int
        An upper bound, to compare with `Result.steps`.

    Examples
    --------
    >>> from rbkvs_sparse import theory
    >>> theory.predicted_steps([8.0, 2.0, 1.0], s=2)
    139
    """
    if not 0 < rse <= 1:
        raise ValueError(f"rse must lie in (0, 1], not {rse}")
    return math.ceil(-math.log(rse) / rate(A, s))


def gain(A: Any, s: int = 2, baseline: int = 1) -> float:
    """How many times fewer steps are predicted with blocks of ``s`` rows than of ``baseline``.

    This is the ratio of the two rates. It counts steps, not work: a step on ``s`` rows costs from
    ``s`` to ``s²`` times a step on one.

    Parameters
    ----------
    A : array_like or sparse array
        The matrix, or its singular values.
    s, baseline : int
        The two block sizes, each from 1 to the rank.

    Returns
    -------
    float

    Examples
    --------
    >>> from rbkvs_sparse import theory
    >>> round(theory.gain([8.0, 2.0, 1.0], s=2), 6)
    13.8
    """
    lam = _spectrum(_dense(A))
    return _rate(lam, s) / _rate(lam, _block_size(lam, baseline, "baseline"))


def expected_projection(A: Any, s: int = 2) -> Array:
    """The mean projection ``E[A_S⁺ A_S]`` onto a volume-sampled block's rows (Lemma 2.2).

    Its eigenvectors are the right singular vectors of ``A``, and its eigenvalues are
    ``λ_i e_{s-1}(λ without λ_i) / e_s(λ)``, where ``λ = σ²`` and ``e_k`` is the elementary
    symmetric polynomial. The smallest nonzero one is the exact worst-case rate of a step, which
    `rate` bounds from below.

    Parameters
    ----------
    A : array_like or sparse array
        The matrix, or the entries of a diagonal one.
    s : int
        Rows in a block, from 1 to the rank.

    Returns
    -------
    ndarray
        Hermitian, ``(n, n)``, with trace ``s``.

    Examples
    --------
    >>> from rbkvs_sparse import theory
    >>> theory.expected_projection([2.0, 1.0, 1.0], s=2).diagonal().round(3)
    array([0.889, 0.556, 0.556])
    """
    A = _dense(A)
    require_memory(A.itemsize * A.shape[-1] ** 2, "The expected projection", "Use a smaller A")
    _, sigma, Vh = _compact_svd(A)
    lam = (sigma / sigma[0]) ** 2
    s = _block_size(lam, s)
    # e_{s-1}(λ without λ_i) = Σ_k e_k(those before i) e_{s-1-k}(those after i). Nothing is
    # subtracted, as it would be in dividing λ_i out of the full polynomial.
    before = np.array(list(_log_prefix_polynomials(lam, s - 1)))[:, :-1]
    after = np.array(list(_log_prefix_polynomials(lam[::-1], s - 1)))[::-1, -2::-1]
    eigenvalues = lam * np.exp(np.logaddexp.reduce(before + after) - _log_polynomial(lam, s))
    return (Vh.conj().T * eigenvalues) @ Vh


def error_horizon(A: Any, b: ArrayLike, s: int = 2) -> float:
    """The expected squared error at which Algorithm 1 may stall on an inconsistent system.

    Theorem 3.1 gives ``E‖x_k - x*‖² ≤ (1 - ρ)^k ‖x0 - x*‖² + horizon``, where ``x*`` is the
    least-squares solution nearest ``x0`` and ``horizon = e_{s-1}(λ) ‖b - A x*‖² / (e_s(λ) ρ)``.

    Parameters
    ----------
    A : array_like or sparse array
        The matrix, or the entries of a diagonal one.
    b : array_like
        The right-hand side, of shape ``(m,)``.
    s : int
        Rows in a block, from 1 to the rank.

    Returns
    -------
    float
        Zero, up to rounding, if the system is consistent.

    Examples
    --------
    The iterates jump between 0 and 2, and the least-squares solution is 1.

    >>> from rbkvs_sparse import theory
    >>> round(theory.error_horizon([[1.0], [1.0]], [0.0, 2.0], s=1), 6)
    1.0
    """
    A, b = _dense(A), np.asarray(b)
    if b.shape != A.shape[:1] or not np.isfinite(b).all():
        raise ValueError(f"b must be a finite vector of shape {A.shape[:1]}; it has {b.shape}")
    U, sigma, _ = _compact_svd(A)
    lam = (sigma / sigma[0]) ** 2
    rho = _rate(lam, s)
    # λ is relative to ‖A‖², so the residual must be relative to ‖A‖.
    distance = linalg.norm(b - U @ (U.conj().T @ b)) / float(sigma[0])
    return math.exp(_log_polynomial(lam, s - 1) - _log_polynomial(lam, s)) / rho * distance**2


def momentum_range(A: Any, s: int = 2, omega: float = 1.0) -> tuple[float, float]:
    """The ``beta`` for which Algorithm 2 provably converges in mean square (Theorem 4.1).

    The range is safe and very narrow, and within it the proven rate is no better than without
    momentum. Values that help in practice, such as 0.3, lie far outside it.

    Parameters
    ----------
    A : array_like or sparse array
        The matrix, or its singular values. The theorem pads them with zeros to one for each row;
        leaving the zeros out gives a slightly wider range, for which the proof holds as well.
    s : int
        Rows in a block, from 1 to the rank.
    omega : float
        The step size, in ``(0, 2)``.

    Returns
    -------
    low, high : float
        The theorem holds for ``low <= beta < high``, and ``low`` is 0.

    Examples
    --------
    >>> from rbkvs_sparse import theory
    >>> [round(beta, 4) for beta in theory.momentum_range([8.0, 2.0, 1.0], s=2)]
    [0.0, 0.0116]
    """
    if not 0 < omega < 2:
        raise ValueError(f"omega must lie in (0, 2), not {omega}")
    A = _dense(A)
    lam = _spectrum(A)
    rho = _rate(lam, s)
    # The last of the m eigenvalues of A Aᴴ is left out, and is zero unless the rank is m.
    others = lam[:-1] if lam.size == len(A) else lam
    spread = math.exp(_log_polynomial(others, s - 1) - _log_polynomial(lam, s))
    # γ1 + γ2 < 1 reads 4β² + pβ - q < 0. This form of the root does not cancel when q is tiny.
    p, q = 4 + omega * (spread - rho), omega * (2 - omega) * rho
    return 0.0, 2 * q / (p + math.hypot(p, 4 * math.sqrt(q)))


def mean_momentum_range(A: Any, s: int = 2, omega: float = 1.0) -> tuple[float, float]:
    """The ``beta`` for which the *mean* iterate of Algorithm 2 converges at rate ``beta``.

    Theorem 4.4 gives ``‖E[x_k - x*]‖² ≤ c beta^k`` when ``(1 - sqrt(omega ρ))² < beta < 1``.

    Parameters
    ----------
    A : array_like or sparse array
        The matrix, or its singular values.
    s : int
        Rows in a block, from 1 to the rank.
    omega : float
        The step size. The proof needs ``omega * ‖expected_projection(A, s)‖ <= 1``, which any
        ``omega`` in ``(0, 1]`` meets. The theorem as printed asks for a smaller one.

    Returns
    -------
    low, high : float
        The theorem holds for ``low < beta < high``, and ``high`` is 1.

    Warnings
    --------
    This bounds only the mean over all runs. With ``omega=1`` each single run usually *diverges*
    in this range, so do not choose ``beta`` from it.

    Examples
    --------
    >>> from rbkvs_sparse import theory
    >>> [round(beta, 4) for beta in theory.mean_momentum_range([1.0] * 100, s=1)]
    [0.81, 1.0]
    """
    lam = _spectrum(_dense(A))
    rho = _rate(lam, s)
    largest = max(1.0, math.exp(_log_polynomial(lam, s) - _log_polynomial(lam[1:], s - 1)))
    if not 0 < omega <= largest:
        raise ValueError(f"omega must lie in (0, {largest:.6g}] for this A and s, not {omega}")
    return (1 - math.sqrt(omega * rho)) ** 2, 1.0


def _dense(A: Any) -> Array:
    """A finite matrix or vector in double precision."""
    if not sparse.issparse(A):
        A = np.asarray(A)
    if A.ndim not in (1, 2) or A.dtype.kind not in "biufc":
        raise ValueError("A must be a matrix of numbers, or a vector of its singular values")
    dtype = np.dtype(np.complex128 if A.dtype.kind == "c" else np.float64)
    if sparse.issparse(A):
        require_memory(dtype.itemsize * math.prod(A.shape), "A dense A", "Pass its singular values")
        A = A.toarray()
    if not np.isfinite(A).all():
        raise ValueError("A must not hold NaN or infinity")
    if not A.any():
        raise ValueError("A must have a nonzero entry")
    return A.astype(dtype, copy=False)


def _rank(sigma: Array, shape: tuple[int, ...]) -> int:
    return int(np.count_nonzero(sigma / sigma[0] > max(shape) * EPS))


def _spectrum(A: Array) -> Array:
    """λ: the nonzero squared singular values, descending, in units of the largest."""
    sigma = np.sort(np.abs(A))[::-1] if A.ndim == 1 else np.linalg.svdvals(A)
    return (sigma[: _rank(sigma, A.shape)] / sigma[0]) ** 2


def _compact_svd(A: Array) -> tuple[Array, Array, Array]:
    if A.ndim == 1:
        A = _dense(sparse.diags_array(A))
    U, sigma, Vh = np.linalg.svd(A, full_matrices=False)
    rank = _rank(sigma, A.shape)
    return U[:, :rank], sigma[:rank], Vh[:rank]


def _block_size(lam: Array, s: int, name: str = "s") -> int:
    s = check_integer(s, name, least=1)
    if s > lam.size:
        raise ValueError(f"{name} must be from 1 to the rank of A, which is {lam.size}, not {s}")
    return s


def _rate(lam: Array, s: int) -> float:
    return float(lam[-1] / lam[_block_size(lam, s) - 1 :].sum())


def _log_prefix_polynomials(lam: Array, degree: int) -> Iterator[Array]:
    """For k = 0, ..., degree in turn, ``log e_k(λ[:i])`` for i = 0, ..., len(λ).

    The polynomials themselves leave the range of a float once k is in the hundreds.
    """
    log_lam, level = np.log(lam), np.zeros(lam.size + 1)
    yield level
    for _ in range(degree):
        # e_k(λ[:i]) = Σ_{j < i} λ_j e_{k-1}(λ[:j])
        level = np.logaddexp.accumulate(np.r_[-np.inf, log_lam + level[:-1]])
        yield level


def _log_polynomial(lam: Array, degree: int) -> float:
    return float(deque(_log_prefix_polynomials(lam, degree), maxlen=1)[0][-1])

"""`lsqr` and `lsmr`: SciPy's signatures, stopping rules and return values on this solver."""

from typing import Any

from numpy.typing import ArrayLike

from ._driver.scipy_rules import solve_by_scipy_rules
from ._kernels.compile import Array


def lsqr(
    A: Any,
    b: ArrayLike,
    damp: float = 0.0,
    atol: float = 1e-6,
    btol: float = 1e-6,
    conlim: float = 1e8,
    iter_lim: int | None = None,
    show: bool = False,
    calc_var: bool = False,
    x0: ArrayLike | None = None,
) -> tuple[Array, int, int, float, float, float, float, float, float, Array]:
    """Minimise ``‖A x - b‖² + damp²‖x - x0‖²``, as `scipy.sparse.linalg.lsqr` does.

    This runs the accelerated mode of `rbkvs` with a fixed seed, and stops by SciPy's rules. So it
    reaches the same solution, but an early stop gives a different iterate than SciPy's.

    Parameters
    ----------
    A : sparse matrix, array_like or linear operator
        ``(m, n)``.
    b : array_like
        ``(m,)``.
    damp : float
        The weight of ``‖x - x0‖``. Below, ``A`` and ``r`` include the rows that it adds.
    atol, btol : float
        Stop when ``‖r‖ ≤ btol·‖b‖ + atol·‖A‖_F·‖x‖`` or ``‖Aᴴr‖ ≤ atol·‖A‖_F·‖r‖``. Like
        SciPy's, it goes further than that on a large matrix. If ``b`` is zero, ``‖A x0‖`` takes
        its place; with `damp`, ``‖x - x0‖`` may take that of ``‖x‖``.
    conlim : float
        Stop when the estimate of the condition number passes this; 0 for never. A limit below
        the default asks for regularisation, and keeps to the iterates of SciPy's ``lsqr``.
    iter_lim : int, optional
        The limit on passes. By default ``max(10 n, 10000)``.
    show : bool
        Print a log.
    calc_var : bool
        Estimate the diagonal of ``(AᴴA + damp²I)⁻¹``. This too keeps to those iterates.
    x0 : array_like, optional
        The start.

    Returns
    -------
    x : ndarray
        The solution, in double precision.
    istop : int
        0 if the start is a solution; 1 or 2 if the first or the second rule holds; 4 or 5 if it
        holds as nearly as rounding allows; 3 if `conlim` was reached; 6 if the matrix is too
        ill-conditioned for further progress; 7 if the limit was reached.
    itn : int
        Passes done.
    r1norm, r2norm : float
        ``‖b - A x‖`` and ``sqrt(r1norm² + damp²‖x - x0‖²)``, recomputed.
    anorm : float
        ``‖A‖_F``; an estimate for a matrix-free operator.
    acond : float
        An estimate of ``‖A‖_F·‖A⁺‖_F``.
    arnorm : float
        ``‖Aᴴr‖``, recomputed.
    xnorm : float
        ``‖x‖``.
    var : ndarray
        The estimate if `calc_var`, and zeros otherwise.

    Examples
    --------
    >>> from rbkvs_sparse import lsqr
    >>> x, istop, itn, r1norm = lsqr([[1.0], [1.0]], [0.0, 2.0])[:4]
    >>> x.round(4), istop, round(r1norm, 4)
    (array([1.]), 2, 1.4142)
    """
    return solve_by_scipy_rules(
        "lsqr", A, b, damp, atol, btol, conlim, iter_lim, show, calc_var, x0
    )


def lsmr(
    A: Any,
    b: ArrayLike,
    damp: float = 0.0,
    atol: float = 1e-6,
    btol: float = 1e-6,
    conlim: float = 1e8,
    maxiter: int | None = None,
    show: bool = False,
    x0: ArrayLike | None = None,
) -> tuple[Array, int, int, float, float, float, float, float]:
    """Minimise ``‖A x - b‖² + damp²‖x - x0‖²``, as `scipy.sparse.linalg.lsmr` does.

    This is the solver of `lsqr` with the signature and return values of SciPy's ``lsmr``.

    Parameters
    ----------
    A, b, damp, atol, btol, conlim, show, x0
        As for `lsqr`.
    maxiter : int, optional
        The limit on passes. By default ``max(10 n, 10000)``.

    Returns
    -------
    x, istop, itn
        As for `lsqr`.
    normr : float
        ``sqrt(‖b - A x‖² + damp²‖x - x0‖²)``, recomputed.
    normar : float
        ``‖Aᴴ(b - A x) - damp²(x - x0)‖``, recomputed.
    norma : float
        ``‖A‖_F``, with the rows that `damp` adds; an estimate for a matrix-free operator.
    conda : float
        An estimate, from below, of the condition number in the 2-norm.
    normx : float
        ``‖x‖``.

    Examples
    --------
    >>> from rbkvs_sparse import lsmr
    >>> x, istop = lsmr([[3.0, 4.0]], [5.0])[:2]
    >>> x.round(4), istop
    (array([0.6, 0.8]), 1)
    """
    x, istop, itn, _, normr, norma, conda, normar, normx, _ = solve_by_scipy_rules(
        "lsmr", A, b, damp, atol, btol, conlim, maxiter, show, False, x0
    )
    return x, istop, itn, normr, normar, norma, conda, normx

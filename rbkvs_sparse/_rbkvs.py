"""`rbkvs`: one solve, called like SciPy's ``cg``."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from ._driver.session import Session, check_options
from ._driver.setup import Setup
from ._kernels.compile import Array
from ._linear.read import read_matrix
from ._result import Result


def rbkvs(
    A: Any,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    s: int | None = None,
    beta: float | None = None,
    callback: Callable[[Array], object] | None = None,
    rtol: float = 1e-5,
    maxiter: int | None = None,
    *,
    atol: float = 0.0,
    omega: float = 1.0,
    damp: float = 0.0,
    sampling: str = "volume",
    rng: Any = None,
    workers: int = 1,
    show: bool = False,
) -> Result:
    """Solve ``A x = b``, in the least-squares sense, by block Kaczmarz projections.

    Among the minimisers of ``‖A x - b‖² + damp²‖x - x0‖²`` it finds the one nearest ``x0``, for
    a matrix of any shape and rank.

    Parameters
    ----------
    A : sparse matrix, array_like or linear operator
        ``(m, n)``, real or complex. A SciPy or PyLops operator needs its adjoint.
    b : array_like
        ``(m,)`` or ``(m, 1)``, or ``(m, k)`` for ``k`` right-hand sides.
    x0 : array_like, optional
        The start, ``(n,)`` or ``(n, k)``. Zero by default.
    s : int, optional
        Rows in a block, at most the rank of ``A``. By default the solver chooses as it goes:
        all rows at once (CGLS), sweeps over pairs, or one block that spans the row space (a
        shifted Cholesky factorization). The paper's method takes 2.
    beta : float, optional
        By default the step and the momentum are chosen at each pass. A number in ``[0, 1)`` runs
        the paper's method with that momentum: slower, and for consistent systems only.
    callback : callable, optional
        Called as ``callback(xk)`` after each pass. Raising `StopIteration` ends the solve.
    rtol, atol : float
        Stop when ``‖b - A x‖ ≤ max(rtol·‖b‖, atol)``. If ``b`` is zero, ``‖A x0‖`` takes its place.
    maxiter : int, optional
        The limit on passes over the matrix. By default ``max(10 n, 10000)``; for the paper's
        method, from 1000 to 200000, more on a smaller matrix.
    omega : float
        The step of the paper's method, in ``(0, 2)``. The accelerated mode does not use it.
    damp : float
        The weight of ``‖x - x0‖``.
    sampling : {"volume", "partition", "norm", "cyclic"}
        How blocks are drawn: by volume, as a random partition (RBK), by squared row norms (GTRK,
        and RK at ``s=1``), or in the order of the rows.
    rng : None, int or numpy.random.Generator
        One seed gives one result.
    workers : int
        Threads; -1 for all cores. A seed and a number of workers fix the result.
    show : bool
        Show a progress bar with the residual. Needs the ``progress`` extra.

    Returns
    -------
    Result
        Unpacks as ``x, info``. `info` is positive after an early stop, negative after a failure,
        and 0 in two cases, both checked on the recomputed residual ``r = b - A x``:

        - ``reason == "converged"``: ``‖r‖`` meets the tolerance;
        - ``reason == "least_squares"``: ``‖Aᴴr‖ ≤ 5e-11·‖A‖₂·‖r‖`` up to the rounding of ``x``
          and ``r``, which no consistent system of condition below 1e10 can meet. With `damp`,
          ``‖Aᴴr - damp²(x - x0)‖`` is that small, or at most ``‖A‖₂`` times the tolerance.

    Raises
    ------
    ValueError, TypeError
        For a bad argument, or a request past the memory limit. The message names it.

    See Also
    --------
    factorize : For many solves with one matrix.
    lsqr, lsmr : The same solver with SciPy's signatures.

    Examples
    --------
    >>> from scipy.sparse import csr_array
    >>> from rbkvs_sparse import rbkvs
    >>> A = csr_array([[3.0, 1.0], [1.0, 2.0]])
    >>> x, info = rbkvs(A, [5.0, 5.0])
    >>> x.round(4), info
    (array([1., 2.]), 0)

    An inconsistent system has a least-squares solution, and the result says so.

    >>> result = rbkvs([[1.0], [1.0]], [0.0, 2.0])
    >>> result.x.round(4), str(result.reason)
    (array([1.]), 'least_squares')
    """
    options = check_options(beta, omega, rtol, atol, maxiter)
    problem = Setup(read_matrix(A, copy=False), s, damp, sampling, rng, workers, horizon=1)
    return Session(problem, b, x0, options, None).run(callback, show)

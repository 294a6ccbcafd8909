"""`factorize`, and the reusable `Factorization`."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ._checks.arguments import as_generator, check_count
from ._checks.limits import format_bytes, require_memory
from ._driver import relaxation as _preconditioner
from ._driver import storage as _storage
from ._driver.session import Session, check_options
from ._driver.setup import Setup
from ._kernels.compile import Array
from ._krylov.preconditioners.base import Scheme
from ._linear.read import MatrixFree, read_matrix
from ._result import Result

# Solves over which a factorization's set-up should pay. More would build the whole block sooner.
EXPECTED_SOLVES = 50


class Factorization:
    """A matrix and its set-up, for many solves. Made by `factorize`.

    Each part of the set-up is built when it is first needed, and then kept. A result never
    depends on the solves before it. Several threads may use one `Factorization` at once, and it
    can be pickled: that stores the matrix, the options and the seed.

    Attributes
    ----------
    shape : tuple of int
        The shape of ``A``.
    """

    _problem: Setup

    def __init__(self) -> None:
        raise TypeError("Use rbkvs_sparse.factorize to make a Factorization")

    @classmethod
    def _of(cls, problem: Setup) -> "Factorization":
        self = cls.__new__(cls)
        self._problem = problem
        return self

    @property
    def shape(self) -> tuple[int, int]:
        A = self._problem.A
        return A.operator.user_shape if isinstance(A, MatrixFree) else A.shape

    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        beta: float | None = None,
        omega: float = 1.0,
        callback: Callable[[Array], object] | None = None,
        rtol: float = 1e-5,
        atol: float = 0.0,
        maxiter: int | None = None,
        rng: Any = None,
        show: bool = False,
    ) -> Result:
        """Solve ``A x = b`` in the least-squares sense, nearest ``x0``.

        The arguments and the result are those of `rbkvs`. Only the paper's method draws during
        a solve; with ``rng=None`` it uses the seed of this factorization.

        Examples
        --------
        >>> from rbkvs_sparse import factorize
        >>> F = factorize([[3.0, 1.0], [1.0, 2.0]])
        >>> F.solve([5.0, 5.0]).x.round(4)
        array([1., 2.])
        """
        options = check_options(beta, omega, rtol, atol, maxiter)
        return Session(self._problem, b, x0, options, rng).run(callback, show)

    def sample(self, size: int, rng: Any = None) -> Array:
        """Draw blocks of rows, as the paper's method does.

        With ``sampling="volume"``, a block ``S`` has a probability in proportion to
        ``det(A_S A_Sᴴ + damp²I)``. The `repr` says whether the sampler is exact.

        Parameters
        ----------
        size : int
            The number of independent draws.
        rng : None, int or numpy.random.Generator
            The source of the draws. None takes fresh entropy.

        Returns
        -------
        ndarray
            Row indices, of shape ``(size, s)``. Where ``s`` was None it is 2, or 1 for a matrix
            of rank 1.

        Examples
        --------
        Parallel rows span no volume, so they are never drawn together.

        >>> from rbkvs_sparse import factorize
        >>> blocks = factorize([[1, 0], [2, 0], [0, 1]]).sample(100, rng=0)
        >>> sorted({tuple(sorted(block)) for block in blocks.tolist()})
        [(0, 2), (1, 2)]
        """
        size, generator = check_count(size, "size"), as_generator(rng)
        if not self._problem.rows.frobenius:
            raise ValueError("A has rank 0, so there are no rows to sample")
        sampler = self._problem.sampler
        require_memory(8 * size * sampler.s, f"A sample of size={size}", "Draw it in parts")
        return sampler.draw(size, generator)

    def smooth(self, x: Array, b: ArrayLike, sweeps: int = 1) -> None:
        """Improve ``x`` in place by block Kaczmarz sweeps on ``A x = b``.

        Every sweep visits each row once, in the same blocks and order. With `damp`, the sweeps
        move toward the minimiser of ``‖A y - b‖² + damp²‖y - x‖²``.

        Parameters
        ----------
        x : ndarray
            ``(n,)`` or ``(n, k)``, floating or complex. It is overwritten.
        b : array_like
            ``(m,)`` or ``(m, k)``.
        sweeps : int
            The number of sweeps.

        Examples
        --------
        >>> import numpy as np
        >>> from rbkvs_sparse import factorize
        >>> x = np.zeros(2)
        >>> factorize([[3, 1], [1, 2]]).smooth(x, [5, 5])
        >>> x.round(12)
        array([1., 2.])
        """
        _preconditioner.smooth(self._problem, x, b, check_count(sweeps, "sweeps"))

    def aspreconditioner(self, sweeps: int = 1, *, normal: bool = False) -> LinearOperator:
        """A fixed linear operator, to pass as ``M`` to SciPy's Krylov solvers.

        Parameters
        ----------
        sweeps : int
            Symmetric sweeps (there and back) in each application.
        normal : bool
            If False, approximate ``A⁺`` by row sweeps, for ``gmres``, ``bicgstab`` or ``gcrotmk``.
            If True, approximate ``(AᴴA + damp²I)⁻¹`` by column sweeps. That operator is Hermitian
            positive definite, and suits ``cg`` on the normal equations.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            Of shape ``(n, m)``, or ``(n, n)`` if `normal`, with a true adjoint.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy.sparse.linalg import gmres
        >>> from rbkvs_sparse import factorize, gallery
        >>> A = gallery.convection_diffusion(10)
        >>> x, info = gmres(A, np.ones(100), M=factorize(A, rng=0).aspreconditioner())
        >>> info
        0
        """
        sweeps = check_count(sweeps, "sweeps", least=1)
        if normal:
            return _preconditioner.approximate_normal_inverse(self._problem, sweeps)
        return _preconditioner.approximate_inverse(self._problem, sweeps)

    def _start(
        self,
        b: Any,
        x0: Any = None,
        *,
        beta: Any = None,
        omega: Any = 1.0,
        rtol: Any = 1e-5,
        atol: Any = 0.0,
        maxiter: Any = None,
        rng: Any = None,
    ) -> Session:
        """A solve that has done no pass yet, for a front that steps it."""
        return Session(self._problem, b, x0, check_options(beta, omega, rtol, atol, maxiter), rng)

    def __repr__(self) -> str:
        problem, (m, n) = self._problem, self.shape
        A, schemes = problem.A, problem.schemes
        if isinstance(A, MatrixFree) and not A.is_extracted:
            parts = ["matrix-free", "no sampler yet"]
        else:
            sampler = problem.sampler
            exactness = "exact" if sampler.exact else "approximate"
            parts = [f"{problem.entries.nnz} entries"]
            parts.append(f"sampler: {sampler.name}, s={sampler.s} ({exactness})")
        held = {id(each): each for each in (A, schemes.system, *schemes.built)}.values()
        parts += [each.name for each in held if isinstance(each, Scheme)]
        parts.append(format_bytes(sum(getattr(each, "nbytes", 0) for each in held)))
        return f"<Factorization of {m}x{n} {A.dtype}; {'; '.join(parts)}>"

    def __getstate__(self) -> dict[str, Any]:
        return _storage.to_state(self._problem)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._problem = _storage.from_state(state, EXPECTED_SOLVES)


def factorize(
    A: Any,
    s: int | None = None,
    *,
    damp: float = 0.0,
    sampling: str = "volume",
    rng: Any = None,
    workers: int = 1,
) -> Factorization:
    """Prepare to solve with ``A`` many times.

    It expects many solves, so it pays for a larger block sooner than `rbkvs` would. The entries
    of ``A`` are copied: changing ``A`` afterwards has no effect on the `Factorization`. An
    operator that stays matrix-free cannot be copied, and must be left as it is.

    Parameters
    ----------
    A, s, damp, sampling, rng, workers
        As for `rbkvs`.

    Returns
    -------
    Factorization

    Examples
    --------
    >>> import numpy as np
    >>> from rbkvs_sparse import factorize, gallery
    >>> A = gallery.poisson(20)
    >>> F = factorize(A, rng=0)
    >>> [F.solve(b, rtol=1e-10).info for b in np.eye(400)[:3]]
    [0, 0, 0]
    """
    problem = Setup(read_matrix(A, copy=True), s, damp, sampling, rng, workers, EXPECTED_SOLVES)
    return Factorization._of(problem)


def for_one_solve(
    A: Any, s: Any, damp: Any, sampling: Any, rng: Any, workers: Any
) -> Factorization:
    """The factorization behind `rbkvs`. It shares the caller's memory."""
    return Factorization._of(Setup(read_matrix(A, copy=False), s, damp, sampling, rng, workers, 1))

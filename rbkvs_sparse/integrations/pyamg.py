"""Block Kaczmarz inside a PyAMG hierarchy: a smoother, and a coarse solver."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._checks.arguments import (
    as_generator,
    check_block_size,
    check_count,
    check_nonnegative,
    double_type,
    draw_seed,
    scaled,
    widened,
)
from .._driver.storage import require_format
from .._factorization import Factorization, factorize
from .._kernels.compile import Array
from .._krylov.preconditioners.sweeps.sweep import Sweep
from .._linear.matrix import Matrix
from .._linear.read import read_matrix
from .._result import Reason

__all__ = ["CoarseSolver", "install_smoother"]

# The symmetric smoother reduces the energy for any step below 2√2; see `_EnergySweeps`. This one
# took the fewest cycles on diffusion and elasticity problems.
ENERGY_STEP = 2.4
# A level may miss being Hermitian by this much of its diagonal: a Galerkin product's rounding.
ASYMMETRY = 1e-5
# The version of what a smoother pickles. Every earlier one must go on opening.
SMOOTHER_FORMAT = 2


def install_smoother(
    ml: Any, s: int = 2, sweeps: int = 1, rng: Any = None, *, symmetric: bool = False
) -> None:
    """Replace the smoothers of a PyAMG hierarchy with block Kaczmarz sweeps.

    Unlike Gauss-Seidel, a Kaczmarz sweep never increases the error, whatever the matrix. Each
    level draws its blocks by volume once, here, and keeps a copy of its matrix in their order.

    Parameters
    ----------
    ml : pyamg.MultilevelSolver
        The hierarchy, which is changed in place. Its levels may be CSR or BSR, real or complex.
    s : int
        Rows in a block.
    sweeps : int
        Sweeps before the coarse correction, and again after it.
    rng : None, int or numpy.random.Generator
        The source of the blocks. The cycle itself is a fixed linear operator.
    symmetric : bool
        Make the cycle Hermitian positive definite, as ``accel="cg"`` needs. The levels must be
        Hermitian positive definite, or semidefinite.

    Raises
    ------
    ValueError
        With `symmetric`, if a level is not Hermitian or has a negative diagonal entry. The
        hierarchy is then left as it was.

    Notes
    -----
    PyAMG's ``change_solve_matrix`` knows only its own smoothers. Assign ``ml.levels[0].A``
    instead: a level is set up again when it is handed another matrix. A change to the entries
    of the same matrix goes unnoticed.

    Examples
    --------
    >>> import numpy as np
    >>> import pyamg
    >>> from rbkvs_sparse.integrations.pyamg import install_smoother
    >>> A = pyamg.gallery.poisson((20, 20), format="csr")
    >>> ml = pyamg.ruge_stuben_solver(A)
    >>> install_smoother(ml, rng=0, symmetric=True)
    >>> x = ml.solve(A @ np.ones(400), tol=1e-10, accel="cg")
    >>> bool(np.allclose(x, 1))
    True
    """
    if not hasattr(ml, "levels"):
        raise TypeError(f"ml must be a PyAMG MultilevelSolver, not {type(ml).__name__}")
    s, sweeps = check_block_size(s) or 2, check_count(sweeps, "sweeps", least=1)
    generator, levels, symmetric = as_generator(rng), ml.levels[:-1], bool(symmetric)
    smoothers = [_Smoother(level.A, s, draw_seed(generator), sweeps, symmetric) for level in levels]
    for level, smoother in zip(levels, smoothers, strict=True):
        level.presmoother = smoother
        # Where symmetry is not needed, going on in the same direction saves a third of the cycles.
        level.postsmoother = partial(smoother, reverse=True) if symmetric else smoother
    ml.symmetric_smoothing = symmetric or not levels


class CoarseSolver:
    """A ``coarse_solver`` for PyAMG that factorizes the coarsest matrix once.

    It returns the minimum-norm least-squares solution, as PyAMG's default ``"pinv"`` does, so
    the matrix may be singular. It never forms a dense inverse, so the matrix may be large.

    Parameters
    ----------
    rtol : float
        The tolerance of each coarse solve. A Krylov method around the cycle takes the cycle for
        linear, which it is to this accuracy.

    Warns
    -----
    RuntimeWarning
        If a coarse solve fails for another reason than rounding.

    Examples
    --------
    >>> import numpy as np
    >>> import pyamg
    >>> from rbkvs_sparse.integrations.pyamg import CoarseSolver
    >>> A = pyamg.gallery.poisson((20, 20), format="csr")
    >>> ml = pyamg.ruge_stuben_solver(A, max_levels=2, coarse_solver=CoarseSolver())
    >>> bool(np.allclose(ml.solve(A @ np.ones(400), tol=1e-10), 1))
    True
    """

    def __init__(self, rtol: float = 1e-10) -> None:
        self._rtol = check_nonnegative(rtol, "rtol")
        self._held: tuple[Any, Factorization] | None = None

    def __call__(self, A: Any, b: Array) -> Array:
        held = self._held
        if held is None or held[0] is not A:
            self._held = held = A, factorize(A, rng=0)
        result = held[1].solve(b, rtol=self._rtol)
        if result.info and result.reason is not Reason.STAGNATED:
            warnings.warn(f"A coarse solve failed. {result.message}", RuntimeWarning, stacklevel=2)
        return result.x

    def __repr__(self) -> str:
        return f"CoarseSolver(rtol={self._rtol})"


class _Smoother:
    """What PyAMG calls, as ``smoother(A, x, b)``. It pickles as its arguments and a format."""

    def __init__(self, A: Any, s: int, seed: int, sweeps: int, symmetric: bool) -> None:
        self._options = {"s": s, "seed": seed, "sweeps": sweeps, "symmetric": symmetric}
        self._set_up = partial(_EnergySweeps if symmetric else _RowSweeps, s=s, seed=seed)
        self._held = A, self._set_up(A)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": SMOOTHER_FORMAT, "A": self._held[0], **self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" not in state:  # Format 1 held the smoother's attributes.
            set_up = state["_set_up"]
            state = {"format": 1, "A": state["_held"][0], "sweeps": state["_sweeps"]}
            state |= {"symmetric": set_up.func is _EnergySweeps, **set_up.keywords}
        require_format(state, "smoother", SMOOTHER_FORMAT)
        _Smoother.__init__(self, **{name: state[name] for name in state.keys() - {"format"}})

    def __call__(self, A: Any, x: Array, b: Array, reverse: bool = False) -> None:
        if A is not self._held[0]:
            self._held = A, self._set_up(A)
        if (b.size, x.size) != A.shape:
            raise ValueError(f"x and b have shapes {x.shape} and {b.shape}, but A has {A.shape}")
        dtype = double_type("c" in (A.dtype.kind, x.dtype.kind, b.dtype.kind))
        work, target = widened(x, dtype), widened(b, dtype).reshape(-1)
        for _ in range(self._options["sweeps"]):
            self._held[1].relax(work.reshape(-1), target, reverse)
        if work is not x:
            np.copyto(x, work)


class _RowSweeps:
    """Kaczmarz on the rows of ``A``, which reduces the error's 2-norm."""

    def __init__(self, A: Any, s: int, seed: int) -> None:
        matrix, self._exponent, _ = read_matrix(A, copy=False)
        assert isinstance(matrix, Matrix)
        self._rows = Sweep(matrix, min(s, matrix.shape[0]), "volume", seed)

    def relax(self, x: Array, b: Array, reverse: bool) -> None:
        self._rows.relax(x, scaled(b, -self._exponent), reverse)


class _EnergySweeps:
    """A use of the same sweep that reduces the error's ``A``-norm, for Hermitian ``A ≥ 0``.

    A cycle is positive definite when its smoother reduces that norm. Row sweeps need not, and
    paired with column sweeps they give a symmetric cycle that is indefinite on elasticity.

    Scale ``A`` to a unit diagonal, and write ``A² + I = E + D + Eᴴ`` with the blocks in ``D``. A
    sweep from zero on ``[A, I] (z, y) = r`` leaves ``y = (D + E)⁻¹ r``, and ``ω y`` is taken as the
    correction. That reduces the energy if ``(D + E) + (D + E)ᴴ > ω A``. The left side is at least
    ``A² + 2 I ≥ 2√2 A``, whatever the blocks. The reversed sweep is the adjoint.
    """

    def __init__(self, A: Any, s: int, seed: int) -> None:
        entries = sparse.csr_array(A, dtype=double_type(A.dtype.kind == "c"))
        diagonal = entries.diagonal().real
        # Aggregates with too few unknowns leave zero rows, which stay out of the sweep.
        self._scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        scaling = sparse.diags_array(self._scales)
        unit = scaling @ entries @ scaling
        is_negative = diagonal.min() < -ASYMMETRY * diagonal.max()
        if is_negative or abs(unit - unit.T.conj()).max() > ASYMMETRY:
            raise ValueError(
                "symmetric=True needs Hermitian positive definite levels, and the one of order "
                f"{A.shape[0]} is not. Use symmetric=False, with accel='gmres'."
            )
        beside = sparse.hstack([unit, sparse.eye_array(len(diagonal))], format="csr")
        self._A, self._rows = A, _RowSweeps(beside, s, seed)

    def relax(self, x: Array, b: Array, reverse: bool) -> None:
        zy = np.zeros(2 * len(x), x.dtype)
        self._rows.relax(zy, self._scales * (b - self._A @ x), reverse)
        x += ENERGY_STEP * self._scales * zy[len(x) :]

"""The system that the command line solves, and the measures of an answer to it."""

from argparse import Namespace
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .. import _files, datasets, gallery
from .._kernels.compile import Array

# Points along each side of the generated problem. More would make SciPy's turn a long wait.
_GRID = 64
# SciPy stops on an estimate of the residual, so the true one may be a little above the tolerance.
_SLACK = 1.01


@dataclass(frozen=True)
class Problem:
    A: sparse.csr_array
    b: Array
    x0: Array | None
    damp: float
    rtol: float
    atol: float
    matrix_source: str
    rhs_source: str

    def starts(self) -> Array:
        """The start vector of each right-hand side, as columns."""
        shape = self.A.shape[1], columns(self.b).shape[1]
        x0 = np.zeros(shape, self.A.dtype) if self.x0 is None else columns(self.x0)
        return np.broadcast_to(x0, shape)

    def scales(self) -> Array:
        """What each residual is relative to: ``‖b‖``, or ``‖A x0‖`` where ``b`` is zero."""
        scales = norms(self.b)
        return np.where(scales > 0, scales, norms(self.A @ self.starts()))

    def goals(self) -> Array:
        return np.maximum(self.rtol * self.scales(), self.atol)

    def reached(self, x: Array) -> Array:
        """Whether the residual of each right-hand side meets the tolerance."""
        return self.residuals(x) <= _SLACK * self.goals()

    def residuals(self, x: Array) -> Array:
        """``‖b - A x‖`` for each right-hand side."""
        return norms(self._residual(x))

    def gradients(self, x: Array) -> Array:
        """``‖Aᴴ r‖ / (‖A‖_F ‖r‖)`` of the damped system, which is 0 at a least-squares solution."""
        r, shift = self._residual(x), self.damp * (columns(x) - self.starts())
        size = np.hypot(norms(r), norms(shift))
        # Dividing first keeps the product in range at any scale.
        gradient = self.A.conj().T @ ratio(r, size) - self.damp * ratio(shift, size)
        return ratio(norms(gradient), np.hypot(norms(self.A.data), self.damp))

    def _residual(self, x: Array) -> Array:
        x = columns(x)
        return columns(self.b) - self.A @ x.astype(np.result_type(x, np.float64))


def load_problem(settings: Namespace) -> Problem:
    if settings.matrix is None:
        A, b = gallery.convection_diffusion(_GRID), None
        source = f"convection-diffusion on a {_GRID} x {_GRID} grid (generated)"
    elif "" in (settings.matrix, settings.rhs):
        raise ValueError("a file name is empty")
    else:
        (A, b), source = datasets.load(settings.matrix, settings.rhs), settings.matrix

    rhs_source = settings.rhs or "the matrix's own"
    if b is None:
        x = np.random.default_rng(settings.seed).standard_normal(A.shape[1])
        b, rhs_source = A @ x.astype(A.dtype), "A times a random vector"
    x0 = settings.x0 and _files.read_vectors(settings.x0, "x0", A.shape[1])
    return Problem(A, b, x0, settings.damp, settings.rtol, settings.atol, source, rhs_source)


def columns(vectors: Array) -> Array:
    return vectors[:, None] if vectors.ndim == 1 else vectors


def norms(vectors: Array) -> Array:
    """The norm of each column. SciPy's norm of a vector, unlike NumPy's, cannot overflow."""
    return np.array([linalg.norm(v, check_finite=False) for v in columns(vectors).T], np.float64)


def ratio(values: Array, scales: Array) -> Array:
    """``values / scales``, where a scale of zero counts as 1."""
    return values / np.where(scales == 0, 1, scales)

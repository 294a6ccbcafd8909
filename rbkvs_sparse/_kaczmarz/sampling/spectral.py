"""Exact volume sampling as a k-DPP, for any ``s``, when one dimension is small.

A draw picks ``s`` left singular vectors by the product of their ``σ²``, then ``s`` rows by the
squared volume that they have in those vectors (Kulesza and Taskar, 2012). The second stage is
done by rejection (Barthelmé, Tremblay and Amblard, 2023), so a draw does not read all ``m`` rows.
"""

import math

import numpy as np
from scipy import sparse

from ..._checks.limits import memory_limit
from ..._kernels.compile import Array, kernel
from ..._kernels.lanes import abs2
from ..._kernels.splitmix import uniform
from ..._kernels.vectors import EPS
from ..._linear.matrix import Matrix
from .base import Sampler, Stream
from .subsets import SubsetSampler
from .variates import first_above, new_counter

# A decomposition resolves the law if the s-th value is this fraction of the first, or more:
# rounding then moves a probability by about EPS / RESOLVED at most.
RESOLVED = 1e-8


class SpectralSampler(Sampler):
    name = "spectral sampler"

    def __init__(self, U: Array, eigenvalues: Array, s: int) -> None:
        self.s = s
        self.work = self.draw_work(len(U), s)
        self._vectors = SubsetSampler(eigenvalues, s)
        self._U = np.ascontiguousarray(U)
        self._cumulative = np.abs(U.T, order="C")
        with np.errstate(under="ignore"):
            self._cumulative **= 2
        np.cumsum(self._cumulative, axis=1, out=self._cumulative)
        self.nbytes = self._vectors.nbytes + self._U.nbytes + self._cumulative.nbytes

    @classmethod
    def build(cls, matrix: Matrix, s: int) -> "SpectralSampler | None":
        """The sampler, or None if rounding hides the singular values that matter."""
        spectrum = _from_gram(matrix, s) or _from_svd(matrix, s)
        return cls(*spectrum, s) if spectrum else None

    @staticmethod
    def predict(matrix: Matrix) -> tuple[float, float]:
        """The set-up's work and bytes."""
        m, small = matrix.shape[0], min(matrix.shape)
        work = small**3 / 4 + matrix.nnz * small / (8 if matrix.is_dense else 1) + 10 * m * small
        return work, matrix.dtype.itemsize * small * (2 * m + 3 * small) + matrix.nbytes

    @staticmethod
    def draw_work(m: int, s: int) -> float:
        return s * (1 + math.log(s)) * (70 + 3 * math.log2(m) + s * s)

    def stream(self, rng: np.random.Generator) -> Stream:
        counter, pick_vectors = new_counter(rng), self._vectors.stream(rng)
        basis = np.empty((self.s, self.s), self._U.dtype)

        def take(size: int) -> Array:
            blocks = np.empty((size, self.s), np.intp)
            _fill(self._U, self._cumulative, pick_vectors(size), basis, counter, blocks)
            return blocks

        return take


def _dense(A: Array | sparse.csr_array) -> Array:
    return A if isinstance(A, np.ndarray) else A.toarray()


def _from_gram(matrix: Matrix, s: int) -> tuple[Array, Array] | None:
    A, (m, n) = matrix.to_scipy(), matrix.shape
    gram = A @ A.conj().T if m <= n else A.conj().T @ A
    eigenvalues, V = np.linalg.eigh(_dense(gram))
    if eigenvalues[-s] < RESOLVED * eigenvalues[-1]:
        return None
    kept = eigenvalues > len(V) * EPS * eigenvalues[-1]
    eigenvalues, V = eigenvalues[kept], V[:, kept]
    return V if m <= n else A @ (V / np.sqrt(eigenvalues)), eigenvalues


def _from_svd(matrix: Matrix, s: int) -> tuple[Array, Array] | None:
    """Slower than the Gram matrix, and resolves the square of its range."""
    A, (m, n) = matrix.to_scipy(), matrix.shape
    if 4 * m * n * matrix.dtype.itemsize > memory_limit():
        return None
    U, sigma, _ = np.linalg.svd(_dense(A), full_matrices=False)
    if sigma[s - 1] < RESOLVED * sigma[0]:
        return None
    kept = sigma > len(sigma) * EPS * sigma[0]
    return U[:, kept], sigma[kept] ** 2


@kernel
def _fill(
    U: Array, cumulative: Array, vectors: Array, basis: Array, counter: Array, blocks: Array
) -> None:
    last, s = len(U) - 1, len(basis)
    for t in range(len(blocks)):
        k = 0
        while k < s:
            # Propose a row by its squared norm in the chosen vectors...
            table = cumulative[vectors[t, int(uniform(counter) * s)]]
            i = first_above(table, 0, last, uniform(counter) * table[last])
            norm2 = height2 = 0.0
            for c in range(s):
                basis[k, c] = U[i, vectors[t, c]]
                norm2 += abs2(basis[k, c])
            # ...and accept it with the share of that which is orthogonal to the rows taken.
            for j in range(k):
                along = basis[j, 0].conjugate() * basis[k, 0]
                for c in range(1, s):
                    along += basis[j, c].conjugate() * basis[k, c]
                for c in range(s):
                    basis[k, c] -= along * basis[j, c]
            for c in range(s):
                height2 += abs2(basis[k, c])
            if (1.0 - uniform(counter)) * norm2 <= height2:
                for c in range(s):
                    basis[k, c] *= 1.0 / math.sqrt(height2)
                blocks[t, k] = i
                k += 1

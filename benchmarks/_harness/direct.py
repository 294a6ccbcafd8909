"""Other libraries' factorizations of a shifted Gram matrix. Each returns a function that solves."""

import importlib.util

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rbkvs_sparse._cholesky import Gram
from rbkvs_sparse._linear.matrix import Matrix

SHIFT = 1e-12  # of each diagonal entry
# These libraries cannot be stopped, so a matrix is left out if our own factorization of it is
# predicted to take more nanoseconds than this.
BUDGET = 1e9


def smaller_side(A):
    return "rows" if A.shape[0] <= A.shape[1] else "columns"


def plan(A):
    """Our analysis of the smaller Gram matrix; None if that fills in too much."""
    return Gram(Matrix.from_csr(A), smaller_side(A)).analyse(BUDGET)


def shift_for(diagonal):
    return np.where(diagonal > 0, SHIFT * diagonal, 1.0)


def gram(A):
    adjoint = A.conj(copy=False).T
    return A @ adjoint if smaller_side(A) == "rows" else adjoint @ A


def shifted_gram(A):
    G = gram(A)
    return sparse.csc_matrix(G + sparse.diags_array(shift_for(G.diagonal().real)))


def qdldl_takes(A):
    return A.dtype.kind != "c" and importlib.util.find_spec("qdldl") is not None


def by_qdldl(A):
    import qdldl

    return qdldl.Solver(shifted_gram(A)).solve


def has_cholmod():
    return importlib.util.find_spec("sksparse") is not None


def by_cholmod(A):
    from sksparse.cholmod import cholesky

    return cholesky(shifted_gram(A))


def by_splu(A):
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(shifted_gram(A), "MMD_AT_PLUS_A", **symmetric).solve


def by_lapack(A):
    G = gram(A).toarray(order="F")
    G[np.diag_indices_from(G)] += shift_for(G.diagonal().real)
    potrf, potrs = linalg.get_lapack_funcs(("potrf", "potrs"), (G,))
    L, _ = potrf(G, lower=True, clean=False, overwrite_a=True)
    return lambda v: potrs(L, v, lower=True)[0]

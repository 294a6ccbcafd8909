"""A recirculating flow: Kaczmarz as smoother, preconditioner and solver, beside its rivals.

python docs/examples/convection.py
"""

import warnings
from functools import partial
from timeit import repeat

import numpy as np
import pyamg
from scipy.sparse.linalg import LinearOperator, gcrotmk, gmres, spilu, spsolve

from rbkvs_sparse import factorize, gallery, rbkvs
from rbkvs_sparse.integrations.pyamg import install_smoother

RTOL = 1e-8


def multigrid(A, smoother):
    """A V-cycle. PyAMG's symmetric sweep is two sweeps, so all smoothers do the same number."""
    theirs = None if smoother == "install_smoother" else (smoother, {"sweep": "symmetric"})
    # Plain aggregation: on such flows, smoothing the prolongator ruins the coarse levels.
    ml = pyamg.smoothed_aggregation_solver(
        A,
        symmetry="nonsymmetric",
        smooth=None,
        improve_candidates=None,
        presmoother=theirs,
        postsmoother=theirs,
    )
    if theirs is None:
        install_smoother(ml, sweeps=2, rng=0)
    return ml.aspreconditioner()


def sweeps(A):
    return factorize(A, rng=0).aspreconditioner()


def incomplete_lu(A):
    return LinearOperator(A.shape, spilu(A.tocsc()).solve)


def krylov(solver, precondition, A, b):
    """``x``, and the products with ``A``. The solver gets 100 restarts."""
    products = []
    counted = LinearOperator(A.shape, lambda x: products.append(1) or A @ x, dtype=A.dtype)
    x, _ = solver(counted, b, M=precondition and precondition(A), rtol=RTOL, maxiter=100)
    return x, len(products)


def alone(A, b):
    result = rbkvs(A, b, rtol=RTOL, rng=0)
    return result.x, result.iterations


METHODS = {
    "gmres": partial(krylov, gmres, None),
    "gmres, spilu": partial(krylov, gmres, incomplete_lu),
    **{
        f"gmres, AMG with {name}": partial(krylov, gmres, partial(multigrid, smoother=name))
        for name in ("gauss_seidel", "gauss_seidel_ne", "gauss_seidel_nr", "install_smoother")
    },
    "gmres, aspreconditioner": partial(krylov, gmres, sweeps),
    "gcrotmk": partial(krylov, gcrotmk, None),
    "gcrotmk, aspreconditioner": partial(krylov, gcrotmk, sweeps),
    "rbkvs": alone,
    "spsolve": lambda A, b: (spsolve(A, b), 1),
}


def iterations(name, A):
    """How many the method takes, or None if it does not reach the tolerance."""
    b = A @ np.random.default_rng(0).standard_normal(A.shape[0])
    with warnings.catch_warnings(action="ignore"):  # Gauss-Seidel overflows.
        try:
            x, count = METHODS[name](A, b)
        except RuntimeError:  # spilu met a zero pivot.
            return None
        return count if np.linalg.norm(b - A @ x) <= RTOL * np.linalg.norm(b) else None


if __name__ == "__main__":
    for peclet in 2.0, 20.0:
        A = gallery.convection_diffusion(100, peclet)
        print(f"cell Péclet number {peclet:g}")
        for name in METHODS:
            if count := iterations(name, A):
                seconds = min(repeat(partial(iterations, name, A), number=1, repeat=5))
                print(f"  {name:34} {count:5} iterations {seconds:7.3f} s")
            else:
                print(f"  {name:34} fails")

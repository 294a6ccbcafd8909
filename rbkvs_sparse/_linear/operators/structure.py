"""The matrix of a SciPy or PyLops operator, assembled from the parts that it is made of.

Only the libraries' own classes are read, never a subclass, which may act differently. Many are
private, so the result is checked with a random product, and any surprise means matrix-free.
"""

import inspect
import math
import operator
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from ..._checks.arguments import is_single
from . import recipes
from .products import Explicit, agree, declared_dtype, product, random_vector
from .recipes import Opaque, Recipe, derived
from .stencils import stencil_recipe

# PyLops classes that only pass their products on to ``Op``.
_WRAPPERS = {"LinearOperator", "Block", "Convolve1D", "Gradient", "Laplacian", "Smoothing1D"}
_HOLDERS = {"MatrixLinearOperator", "_AdjointMatrixOperator", "MatrixMult"}
_PRODUCTS = {"matvec", "rmatvec", "_matvec", "_rmatvec"}
_SURPRISES = Opaque, AttributeError, KeyError, TypeError, ValueError, RecursionError, Warning


class _Malformed(ValueError):
    """A sparse matrix inside the operator would crash its products."""


def held_array(A: Any) -> Any:
    """The dense or sparse array that an operator does nothing but multiply by, or else None."""
    if _class_name(A) not in _HOLDERS or getattr(A, "reshape", False):
        return None
    array: Any = getattr(A, "A", None)
    is_array = sparse.issparse(array) or isinstance(array, np.ndarray)
    return array if is_array and array.shape == tuple(A.shape) else None


def find_recipe(A: Any) -> Recipe | None:
    """How to build the matrix of `A`, or None. Finding out takes no product and no copy."""
    try:
        return _recipe(A)
    except _Malformed:
        raise
    except _SURPRISES:
        return None


def assemble(A: Any, recipe: Recipe, eps: float = 0.0) -> Explicit | None:
    """The matrix, unless it fails to reproduce a product. `eps` is their precision, if known."""
    declared = declared_dtype(A)
    tolerance = max(1e-5 if is_single(declared) else 1e-12, 100 * eps)
    try:
        with np.errstate(all="ignore"):
            matrix = recipe.build()
            is_complex = "c" in (declared.kind, matrix.dtype.kind)
            x = random_vector(np.random.default_rng(0), matrix.shape[1], is_complex=is_complex)
            return matrix if agree(matrix @ x, product(A, x), tolerance) else None
    except _SURPRISES:
        return None


def _class_name(A: Any) -> str | None:
    """None for a class of the caller's, and for an object whose products were replaced."""
    if type(A).__module__.partition(".")[0] not in ("scipy", "pylops"):
        return None
    return type(A).__name__ if _PRODUCTS.isdisjoint(vars(A)) else None


def _recipe(A: Any) -> Recipe:
    if (name := _class_name(A)) is None:
        raise Opaque
    recipe = _by_class(name, A, shape := tuple(map(int, A.shape)))
    if recipe.shape != shape:
        raise Opaque
    return recipe


def _by_class(name: str, A: Any, shape: Any) -> Recipe:
    def changed(part: Any, change: Any) -> Recipe:
        return derived([_recipe(part)], shape, change)

    match name:
        case _ if name in _HOLDERS:
            _check_indices(A.A)
            matrix = recipes.stored(A.A)
            return _along(matrix, A.dims, 0) if getattr(A, "reshape", False) else matrix
        case _ if name in _WRAPPERS:
            return _recipe(A.Op)
        case "_CustomLinearOperator":
            return _of_optimizer(A._CustomLinearOperator__matvec_impl, shape)
        case "Diagonal":
            return recipes.diagonal(A.diag, A.dims)
        case "IdentityOperator":
            return recipes.identity(*shape)
        case "Identity":
            return reduce(recipes.kronecker, map(recipes.identity, A.dimsd, A.dims))
        case "Zero":
            return recipes.pattern(shape, 0, lambda: sparse.csr_array(shape))
        case "Restriction":
            kept, size = len(A.iava), A.dims[A.axis]
            rows = recipes.pattern(
                (kept, size), kept, lambda: sparse.eye_array(size, format="csr")[A.iava]
            )
            return _along(rows, A.dims, A.axis)
        case "_AdjointLinearOperator":
            return changed(A.args[0], lambda matrix: matrix.T.conj())
        case "_TransposedLinearOperator":
            return changed(A.args[0], lambda matrix: matrix.T)
        case "_ConjLinearOperator":
            return changed(A.Op, lambda matrix: matrix.conj())
        case "_RealImagLinearOperator" if A.forw and A.adj:
            # SciPy sums repeated entries in place when it takes a part.
            part = np.real if A.real else np.imag
            return changed(A.Op, lambda matrix: part(matrix.copy()).copy())
        case "_ColumnLinearOperator":
            return changed(A.Op, lambda matrix: matrix[:, A.cols])
        case "_ScaledLinearOperator":
            return changed(A.args[0], lambda matrix: matrix * np.asarray(A.args[1]).item())
        case "_SumLinearOperator":
            terms = list(map(_recipe, A.args))
            return derived(terms, shape, operator.add, is_dense=any(t.is_dense for t in terms))
        case "_ProductLinearOperator":
            return recipes.multiplied(*map(_recipe, A.args))
        case "_PowerLinearOperator":
            base, exponent = _recipe(A.args[0]), A.args[1]
            power = reduce(recipes.multiplied, [base] * exponent, recipes.identity(*shape))
            recipes.require_compact(power.entries, exponent * base.entries + shape[0])
            return power
        case "VStack":
            return recipes.joined(list(map(_recipe, A.ops)), shape, np.vstack, sparse.vstack)
        case "HStack":
            return recipes.joined(list(map(_recipe, A.ops)), shape, np.hstack, sparse.hstack)
        case "BlockDiag":
            return derived(
                list(map(_recipe, A.ops)),
                shape,
                lambda *blocks: sparse.block_diag(list(map(sparse.csr_array, blocks))),
                is_dense=False,
            )
        case "Kronecker":
            return recipes.kronecker(_recipe(A.Op1), _recipe(A.Op2))
    return stencil_recipe(name, A)


def _of_optimizer(matvec: Any, shape: tuple[int, int]) -> Recipe:
    """`least_squares` and `lsq_linear` scale and regularise a stored Jacobian in closures."""
    if not matvec.__module__.startswith("scipy.optimize."):
        raise Opaque
    held, n = inspect.getclosurevars(matvec).nonlocals, shape[1]
    match matvec.__qualname__.partition(".")[0]:
        case "right_multiplied_operator":
            return recipes.with_scaled_columns(_recipe(held["J"]), held["d"])
        case "lsmr_operator" if not held["active_set"].any():
            return recipes.with_scaled_columns(_recipe(held["Jop"]), held["d"])
        case "regularized_lsq_operator":
            parts = [_recipe(held["J"]), recipes.diagonal(held["diag"], (n,))]
            return recipes.joined(parts, shape, np.vstack, sparse.vstack)
    raise Opaque


def _along(matrix: Recipe, dims: tuple[int, ...], axis: int) -> Recipe:
    """A matrix applied along one axis of a flattened array."""
    before, after = math.prod(dims[:axis]), math.prod(dims[axis + 1 :])
    if after > 1:
        matrix = recipes.kronecker(matrix, recipes.identity(after, after))
    return recipes.kronecker(recipes.identity(before, before), matrix) if before > 1 else matrix


def _check_indices(matrix: Any) -> None:
    if sparse.issparse(matrix) and matrix.format in ("csr", "csc", "bsr"):
        try:  # On a new wrapper, since the check rebinds the arrays.
            parts = matrix.data, matrix.indices, matrix.indptr
            type(matrix)(parts, matrix.shape).check_format()
        except ValueError as error:
            raise _Malformed(f"A holds a malformed sparse matrix: {error}") from error

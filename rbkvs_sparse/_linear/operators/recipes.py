"""Matrices that are priced before they are built, and the algebra that combines them.

Work is counted in entries of a product with a stored matrix. All arithmetic is in double
precision, since rounding a sum or a product of single factors would raise its rank.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._checks.arguments import double_type, is_single
from ..._checks.limits import memory_limit
from ..._kernels.compile import Array
from .products import Explicit

# The work for an entry that is copied, and for a multiplication among sparse or dense factors.
COPY, SPARSE_MULTIPLY, DENSE_MULTIPLY = 5.0, 8.0, 0.05
# A product is multiplied out if it holds at most this many times the entries of its factors...
GROWTH = 4
# ...or at most this many, which is too few to matter.
FEW_ENTRIES = 100_000
# The bytes of a complex entry and its index.
ENTRY_BYTES = 20


class Opaque(Exception):
    """The structure does not give the matrix, or not at the price that it promised."""


class Recipe(NamedTuple):
    """How to build the matrix of an operator."""

    shape: tuple[int, int]
    build: Callable[[], Explicit]
    entries: float
    """About how many the matrix stores."""
    work: float
    """The price of `build`."""
    product: float
    """The price of one product with the operator, which applies its parts in turn."""
    is_dense: bool = False
    is_single: bool = True
    """Whether all the data in it are in single precision."""
    is_probed: bool = False
    """Whether a part of it comes from products with a stencil."""


def stored(data: Any) -> Recipe:
    """A dense or sparse array that an operator holds."""
    if not (sparse.issparse(data) or isinstance(data, np.ndarray)):
        raise Opaque  # On a GPU, or in another library's format.
    is_dense, dtype = not sparse.issparse(data), double_type(data.dtype.kind == "c")

    def build() -> Explicit:
        if is_dense:
            return np.asarray(data, dtype)
        rows = sparse.csr_array(data)  # Its own astype would sum repeated entries in place.
        return sparse.csr_array((np.asarray(rows.data, dtype), rows.indices, rows.indptr), shape)

    shape, size = data.shape, data.size
    is_ready = data.dtype == dtype and (is_dense or data.format == "csr")
    if not is_ready:
        require_room(size)
    work = 0.0 if is_ready else COPY * size
    return Recipe(shape, build, size, work, size, is_dense, is_single(data.dtype))


def pattern(shape: tuple[int, int], entries: int, build: Callable[[], Any]) -> Recipe:
    """A sparse matrix that is made from its shape and little else."""
    return Recipe(shape, lambda: sparse.csr_array(build()), entries, COPY * entries, sum(shape))


def identity(m: int, n: int) -> Recipe:
    return pattern((m, n), min(m, n), lambda: sparse.eye_array(m, n))


def diagonal(values: Any, dims: tuple[int, ...]) -> Recipe:
    """Of `values`, broadcast over an array of these dimensions."""

    def spread(values: Array) -> Any:
        return sparse.diags_array(np.broadcast_to(values, dims).ravel())

    n = math.prod(dims)
    return derived([stored(values)], (n, n), spread, is_dense=False, entries=n)


def with_scaled_columns(part: Recipe, factors: Array) -> Recipe:
    def scale(A: Any, factors: Array) -> Explicit:
        if part.is_dense:
            return A * factors
        return sparse.csr_array((A.data * factors[A.indices], A.indices, A.indptr), A.shape)

    parts = [part, stored(factors)]
    return derived(parts, part.shape, scale, is_dense=part.is_dense, entries=part.entries)


def derived(
    parts: list[Recipe],
    shape: tuple[int, int],
    combine: Callable[..., Any],
    *,
    is_dense: bool | None = None,
    entries: float | None = None,
    work: float = 0.0,
) -> Recipe:
    """``combine(*matrices)``. By default it holds the entries of its parts, dense if all are."""

    def build() -> Explicit:
        matrix = combine(*(part.build() for part in parts))
        return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix

    if is_dense is None:
        is_dense = all(part.is_dense for part in parts)
    if entries is None:
        entries = math.prod(shape) if is_dense else sum(part.entries for part in parts)
    require_room(entries)
    return Recipe(
        shape,
        build,
        entries,
        work + COPY * entries + sum(part.work for part in parts),
        shape[0] + sum(part.product for part in parts),
        is_dense,
        all(part.is_single for part in parts),
        any(part.is_probed for part in parts),
    )


def joined(
    parts: list[Recipe],
    shape: tuple[int, int],
    join_dense: Callable[..., Array],
    join_sparse: Callable[..., Any],
) -> Recipe:
    def join(*matrices: Explicit) -> Explicit:
        if not any(map(sparse.issparse, matrices)):
            return join_dense(matrices)
        return join_sparse(list(map(sparse.csr_array, matrices)), format="csr")

    return derived(parts, shape, join)


def kronecker(left: Recipe, right: Recipe) -> Recipe:
    def combine(*factors: Explicit) -> Explicit:
        return sparse.kron(*map(sparse.coo_array, factors), format="csr")

    shape = left.shape[0] * right.shape[0], left.shape[1] * right.shape[1]
    entries = left.entries * right.entries
    require_compact(
        entries, in_turn := left.entries * right.shape[0] + right.entries * left.shape[1]
    )
    recipe = derived([left, right], shape, combine, is_dense=False, entries=entries)
    return recipe._replace(product=in_turn)


def multiplied(left: Recipe, right: Recipe) -> Recipe:
    (m, inner), n = left.shape, right.shape[1]
    # Each entry of the left factor meets one row of the right factor, taken to be an average one.
    terms = left.entries * right.entries / max(inner, 1)
    is_dense, both = left.is_dense or right.is_dense, left.entries + right.entries
    entries = m * n if is_dense else min(terms, m * n)
    if left.is_probed and right.is_probed and not is_dense:
        entries = min(entries, GROWTH * both)  # The widths of two stencils add.
    require_compact(entries, both)

    def combine(first: Any, second: Any) -> Explicit:
        if not is_dense:  # Rows far from the average would break the price.
            true_terms = np.diff(second.indptr)[first.indices].sum(dtype=np.int64)
            require_compact(true_terms, max(terms, both))
        return first @ second

    work = terms * (DENSE_MULTIPLY if left.is_dense and right.is_dense else SPARSE_MULTIPLY)
    return derived([left, right], (m, n), combine, is_dense=is_dense, entries=entries, work=work)


def require_room(entries: float) -> None:
    if entries * ENTRY_BYTES > memory_limit():
        raise Opaque


def require_compact(entries: float, in_factors: float) -> None:
    if entries > max(GROWTH * in_factors, FEW_ENTRIES):
        raise Opaque

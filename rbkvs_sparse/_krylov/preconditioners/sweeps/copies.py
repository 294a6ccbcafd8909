"""The copy of a matrix that a sweep reads: normalised, and in the order in which it is swept."""

import numpy as np

from ...._kernels.compile import Array, kernel
from ...._kernels.lanes import get, put
from ...._kernels.rows import Rows
from ...._linear.matrix import Matrix


def copy_rows(matrix: Matrix, order: Array, scales: Array) -> Rows:
    """Row ``k`` is ``scales[k] * A[order[k]]``."""
    indptr, indices, data = matrix.rows
    if indices is None:
        copy = matrix.to_scipy()[order]
        copy *= scales[:, None]
        return Matrix.from_dense(copy).rows
    out = np.zeros(len(order) + 1, indptr.dtype), np.empty_like(indices), np.empty_like(data)
    _copy_rows(indptr, indices, data, order, scales, *out)
    return out


def copy_columns(matrix: Matrix, order: Array, scales: Array) -> Rows:
    """The same for ``Aᴴ``, without forming it first."""
    indptr, indices, data = matrix.rows
    if indices is None:
        copy = np.ascontiguousarray(matrix.to_scipy().T[order])
        copy *= scales[:, None]
        return Matrix.from_dense(np.conjugate(copy, out=copy)).rows
    # Columns that are left out go to a spare row at the end.
    places = np.full(matrix.shape[1], len(order), indices.dtype)
    places[order] = np.arange(len(order))
    ends, owners, values = (
        np.zeros(len(order) + 1, indptr.dtype),
        *map(np.empty_like, (indices, data)),
    )
    _copy_columns(indptr, indices, data, places, np.append(scales, 0.0), ends, owners, values)
    return ends, owners, values


@kernel
def _copy_rows(
    indptr: Array,
    indices: Array,
    data: Array,
    order: Array,
    scales: Array,
    new_indptr: Array,
    new_indices: Array,
    new_data: Array,
) -> None:
    q = 0
    for k in range(len(order)):
        i, scale = get(order, k), get(scales, k)
        for p in range(get(indptr, i), get(indptr, i + 1)):
            put(new_indices, q, get(indices, p))
            put(new_data, q, scale * get(data, p))
            q += 1
        put(new_indptr, k + 1, q)


@kernel
def _copy_columns(
    indptr: Array,
    indices: Array,
    data: Array,
    places: Array,
    scales: Array,
    ends: Array,
    owners: Array,
    values: Array,
) -> None:
    for j in indices:
        ends[places[j]] += 1
    for k in range(1, len(ends)):
        ends[k] += ends[k - 1]
    for i in range(len(indptr) - 2, -1, -1):
        for p in range(indptr[i], indptr[i + 1]):
            k = places[indices[p]]
            ends[k] -= 1
            owners[ends[k]], values[ends[k]] = i, scales[k] * data[p].conjugate()

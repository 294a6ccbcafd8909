"""Sparse data in other libraries' containers, as SciPy arrays. Neither library is imported."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from .._checks.arguments import as_numbers
from .._checks.limits import require_memory
from .._kernels.compile import Array


def from_container(A: Any) -> Any:
    """A pandas frame with sparse columns or a pydata array as a matrix; anything else as it is."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(A).__mro__}
    if "pandas" in libraries and hasattr(A, "columns"):
        # Asking for `dtypes` would have pandas change the warning filters, which threads share.
        columns = [column.array for _, column in A.items()]
        if any(_has_fill(column.dtype) for column in columns):
            return _from_columns(columns, A.shape)
    if "sparse" in libraries and _has_fill(A):
        return _from_pydata(A)
    return A


def _has_fill(kind: Any) -> bool:
    return hasattr(kind, "fill_value")


def _from_columns(columns: list[Any], shape: tuple[int, int]) -> sparse.csc_array:
    rows, values = zip(*map(_entries, columns), strict=True)
    indptr = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), indptr), shape)


def _entries(column: Any) -> tuple[Array, Array]:
    """The rows and the values of what is not zero in a column."""
    if _has_fill(column.dtype) and (
        column.npoints == len(column) or _checked_fill(column.fill_value) == 0
    ):
        return column.sp_index.to_int_index().indices, as_numbers(column.sp_values, "A")
    values = as_numbers(column, "A")
    rows = np.flatnonzero(values)
    return rows, values[rows]


def _from_pydata(A: Any) -> sparse.coo_array | Array:
    if A.ndim != 2:
        raise ValueError(f"A has shape {A.shape}: expected 2-D")
    if A.nnz == A.size or _checked_fill(A.fill_value) == 0:
        A = A.asformat("coo")
        return sparse.coo_array((as_numbers(A.data, "A"), tuple(A.coords)), A.shape)
    purpose = f"A has the fill value {A.fill_value}, so it is dense. That"
    require_memory(8 * A.size, purpose, "Pass it as a linear operator")
    return A.todense()


def _checked_fill(value: Any) -> complex:
    try:
        number = complex(value)
    except (TypeError, ValueError):
        number = math.nan
    if not np.isfinite(number):
        raise ValueError(
            f"A has the fill value {value}, which stands for every entry that it does not store. "
            "If those are zeros, give it the fill value 0."
        )
    return number

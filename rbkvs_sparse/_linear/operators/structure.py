"""The matrix of a SciPy or PyLops operator, assembled from the parts that it is made of.

Only the libraries' own classes are read, never a subclass, which may act differently. Many are
private, so the result is checked with a random product, and any surprise means matrix-free.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._checks.limits import memory_limit
from ..._kernels.compile import Array
from .products import (
    Explicit,
    agree,
    declared_dtype,
    float_type,
    is_single,
    product,
    random_vector,
)
from .stencils import probe_stencil, stencil_widths

# A product is multiplied out if it costs at most this many times its factors, applied in turn...
GROWTH = 4
# ...or holds at most this many entries, which is too few to matter.
FEW_ENTRIES = 100_000
# Dense factors are multiplied out for up to this many multiplications, some 50 ms of BLAS.
DENSE_WORK = 10**9

# PyLops classes that only pass their products on to ``Op``.
_WRAPPERS = {"LinearOperator", "Block", "Convolve1D", "Gradient", "Laplacian", "Smoothing1D"}


class _Opaque(Exception):
    """The structure does not give the matrix, or not cheaply."""


class _Malformed(ValueError):
    """A sparse matrix inside the operator would crash its products."""


def matrix_from_structure(A: Any) -> Explicit | None:
    """The matrix of `A`, or None. It is in single precision only if `A` and all its data are."""
    single = is_single(declared_dtype(A))
    return _read(A, _Reader(single, _leave_stencil), 1e-5 if single else 1e-12)


def matrix_with_stencils(A: Any, tolerance: float) -> Explicit | None:
    """The same with derivatives and convolutions too, whose matrices cost products and memory."""

    def probe(part: Any, widths: tuple[int, ...]) -> Explicit:
        _require_room(2 * math.prod(widths) * part.shape[0], declared_dtype(part))
        return probe_stencil(part, widths)

    return _read(A, _Reader(False, probe), tolerance)


def stencil_entries(A: Any) -> int | None:
    """The entries that `matrix_with_stencils` would probe, or None if it would find no matrix."""
    counts = []

    def count(part: Any, widths: tuple[int, ...]) -> Explicit:
        counts.append(math.prod(widths) * part.shape[0])
        return sparse.csr_array(part.shape)

    return sum(counts) if _read(A, _Reader(False, count), None) is not None and counts else None


def _leave_stencil(part: Any, widths: tuple[int, ...]) -> Explicit:
    raise _Opaque


def _read(A: Any, reader: "_Reader", tolerance: float | None) -> Explicit | None:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
            matrix = reader.read(A)
            if tolerance is None:
                return matrix
            is_complex = "c" in (declared_dtype(A).kind, matrix.dtype.kind)
            x = random_vector(np.random.default_rng(0), matrix.shape[1], is_complex=is_complex)
            return matrix if agree(matrix @ x, product(A, x), tolerance) else None
    except _Malformed:
        raise
    except (_Opaque, AttributeError, TypeError, ValueError, RecursionError):
        return None


class _Reader:
    def __init__(self, single: bool, stencil: Callable[[Any, tuple[int, ...]], Explicit]) -> None:
        self.real = float_type(is_complex=False, single=single)
        self.stencil = stencil

    def read(self, A: Any) -> Explicit:
        library, name = type(A).__module__.partition(".")[0], type(A).__name__
        if library not in ("scipy", "pylops"):
            raise _Opaque
        matrix = self._assemble(name, A)
        if matrix.shape != tuple(A.shape):
            raise _Opaque
        return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix

    def _assemble(self, name: str, A: Any) -> Any:
        read = self.read
        match name:
            case "MatrixLinearOperator" | "_AdjointMatrixOperator":
                return self._stored(A.A)
            case "MatrixMult":
                matrix = self._stored(A.A)
                return self._along(matrix, A.dims, 0) if A.reshape else matrix
            case "Diagonal":
                diagonal = np.broadcast_to(self._stored(A.diag), A.dims).ravel()
                return sparse.diags_array(diagonal, dtype=diagonal.dtype)
            case "IdentityOperator":
                return sparse.eye_array(*A.shape, dtype=self.real)
            case "Identity":
                matrix = sparse.eye_array(1, dtype=self.real)
                for rows, columns in zip(A.dimsd, A.dims, strict=True):
                    matrix = _kron(matrix, sparse.eye_array(rows, columns, dtype=self.real))
                return matrix
            case "Zero":
                return sparse.csr_array(A.shape, dtype=self.real)
            case "Restriction":
                rows = sparse.eye_array(A.dims[A.axis], dtype=self.real, format="csr")[A.iava]
                return self._along(rows, A.dims, A.axis)
            case _ if name in _WRAPPERS:
                return read(A.Op)
            case "_AdjointLinearOperator":
                return read(A.args[0]).T.conj()
            case "_TransposedLinearOperator":
                return read(A.args[0]).T
            case "_ConjLinearOperator":
                return read(A.Op).conj()
            case "_RealImagLinearOperator" if A.forw and A.adj:
                matrix = read(A.Op).copy()  # SciPy sums repeated entries in place here.
                return (matrix.real if A.real else matrix.imag).copy()
            case "_ColumnLinearOperator":
                return read(A.Op)[:, A.cols]
            case "_ScaledLinearOperator":
                return read(A.args[0]) * np.asarray(A.args[1]).item()
            case "_SumLinearOperator":
                left, right = self._parts(A.args)
                return left + right
            case "_ProductLinearOperator":
                return _multiply(*self._parts(A.args))
            case "_PowerLinearOperator":
                base, matrix = read(A.args[0]), sparse.eye_array(A.shape[0], dtype=self.real)
                for _ in range(A.args[1]):
                    matrix = _multiply(base, matrix)
                    _require_cheap(_entries(matrix), A.args[1] * _entries(base))
                return matrix
            case "VStack":
                return _join(self._parts(A.ops), np.vstack, sparse.vstack)
            case "HStack":
                return _join(self._parts(A.ops), np.hstack, sparse.hstack)
            case "BlockDiag":
                return sparse.block_diag([sparse.csr_array(part) for part in self._parts(A.ops)])
            case "Kronecker":
                left, right = self._parts([A.Op1, A.Op2])
                in_turn = _entries(left) * right.shape[0] + _entries(right) * left.shape[1]
                _require_cheap(_entries(left) * _entries(right), in_turn)
                return _kron(left, right)
            case _ if widths := stencil_widths(name, A):
                return self._stored(self.stencil(A, widths))
        raise _Opaque

    def _stored(self, data: Any) -> Explicit:
        """An array that an operator holds, as floating point of at least the working precision."""
        if sparse.issparse(data):
            _check_indices(data)
            data = sparse.csr_array(data)
        elif isinstance(data, np.ndarray):
            data = np.asarray(data)
        else:  # On a GPU, or in another library's format.
            raise _Opaque
        single = is_single(self.real) and is_single(data.dtype)
        dtype = float_type(is_complex=data.dtype.kind == "c", single=single)
        if data.dtype == dtype:
            return data
        _require_room(_entries(data), dtype)
        if sparse.issparse(data):  # Its own astype would sum repeated entries in place.
            return sparse.csr_array(
                (data.data.astype(dtype), data.indices, data.indptr), data.shape
            )
        return data.astype(dtype)

    def _parts(self, operators: Any) -> list[Explicit]:
        parts, entries = [], 0
        for operator in operators:
            parts.append(self.read(operator))
            entries += _entries(parts[-1])
            _require_room(entries, parts[-1].dtype)
        return parts

    def _along(self, matrix: Explicit, dims: tuple[int, ...], axis: int) -> Explicit:
        """A matrix applied along one axis of a flattened array."""
        before, after = (
            sparse.eye_array(math.prod(sizes), dtype=self.real)
            for sizes in (dims[:axis], dims[axis + 1 :])
        )
        return _kron(before, _kron(matrix, after))


def _check_indices(matrix: Any) -> None:
    if matrix.format in ("csr", "csc", "bsr"):
        try:  # On a new wrapper, since the check rebinds the arrays.
            parts = matrix.data, matrix.indices, matrix.indptr
            type(matrix)(parts, matrix.shape).check_format()
        except ValueError as error:
            raise _Malformed(f"A holds a malformed sparse matrix: {error}") from error


def _entries(matrix: Explicit) -> int:
    return int(matrix.size)  # Of a sparse matrix, the entries stored.


def _require_room(entries: float, dtype: np.dtype) -> None:
    if entries * (dtype.itemsize + 4) > memory_limit():
        raise _Opaque


def _require_cheap(entries: float, in_turn: float) -> None:
    if entries > max(GROWTH * in_turn, FEW_ENTRIES):
        raise _Opaque


def _join(
    parts: list[Explicit], join_dense: Callable[..., Array], join_sparse: Callable[..., Any]
) -> Explicit:
    if not any(map(sparse.issparse, parts)):
        return join_dense(parts)
    return join_sparse([sparse.csr_array(part) for part in parts], format="csr")


def _kron(left: Any, right: Any) -> Explicit:
    dtype = np.result_type(left.dtype, right.dtype)
    _require_room(_entries(left) * _entries(right), dtype)
    matrix = sparse.kron(sparse.coo_array(left), sparse.coo_array(right), format="csr")
    return matrix.astype(dtype, copy=False)  # An empty result comes back as float64.


def _multiply(left: Any, right: Any) -> Explicit:
    (m, inner), n = left.shape, right.shape[1]
    in_turn = _entries(left) + _entries(right)
    if sparse.issparse(left) and sparse.issparse(right):
        # Each entry of the left factor meets one row of the right factor.
        work = int(np.diff(right.tocsr().indptr)[left.tocsr().indices].sum(dtype=np.int64))
        entries = min(work, m * n)
    else:
        work = min(_entries(left) * n, m * _entries(right), m * inner * n)
        entries = m * n
    if work > max(GROWTH * in_turn, DENSE_WORK):
        raise _Opaque
    _require_cheap(entries, in_turn)
    _require_room(entries, np.result_type(left.dtype, right.dtype))
    return left @ right

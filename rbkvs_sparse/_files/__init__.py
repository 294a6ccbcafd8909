"""Reading matrices and right-hand sides from files that nobody has vouched for.

A file's kind is told from its first bytes. Each reader turns bytes into named arrays or raises
`ValueError`; nothing is unpickled, and nothing is unpacked onto the disk.
"""

import gzip
import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._checks.limits import format_bytes, memory_limit
from .._kernels.compile import Array
from . import arrays, column, market, matlab, text

_CHUNK = 2**20


def read_system(path: Path) -> tuple[sparse.csr_array, Any]:
    """The matrix in a file, and its right-hand side, unchecked, or None."""
    data = _read(path)
    with blame(path):
        contents = _parse(_unzip(data), column_length=None)
        A = _numbers(_pick(contents, "A"))
        if A.ndim != 2 or 0 in A.shape:
            raise ValueError(f"a matrix needs rows and columns, but this has shape {A.shape}")
        # A sparse file can claim any shape at no cost, but vectors of that length must follow.
        arrays.require_room(A.dtype.itemsize * sum(A.shape), f"a matrix of shape {A.shape}")
        A = sparse.csr_array(A)
        A.sum_duplicates()
        _require_finite(A.data)
        return A, contents.get("b") if "A" in contents else None


def read_vectors(path: Path, name: str, length: int) -> Array:
    """``b`` or ``x0``: the only array in a file, or the one of that name."""
    data = _read(path)
    with blame(path):
        contents = _parse(_unzip(data), column_length=length)
        if "A" in contents and name not in contents:
            raise ValueError(f"it holds a matrix A but no {name}")
        return as_vectors(_pick(contents, name), name, length)


def as_vectors(array: Any, name: str, length: int) -> Array:
    """A dense ``(length,)`` vector, or ``(length, k)`` for several."""
    array = _numbers(array)
    if array.shape == (1, length):
        array = array.T
    if array.ndim not in (1, 2) or array.shape[0] != length or 0 in array.shape:
        raise ValueError(f"{name} has shape {array.shape}, but the matrix needs length {length}")
    if sparse.issparse(array):
        size = array.dtype.itemsize * math.prod(array.shape)
        arrays.require_room(size, f"{name} of shape {array.shape}")
        array = array.toarray()
    _require_finite(array)
    return np.ascontiguousarray(array[:, 0] if array.shape == (length, 1) else array)


@contextmanager
def blame(path: Path) -> Iterator[None]:
    """Name the file in any failure. Parsers meet a damaged file with errors of every type."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = str(error) if type(error) is ValueError else f"damaged or unsupported ({error})"
        raise ValueError(f"{path}: {cause}") from error


def _read(path: Path) -> bytes:
    if path.is_file():
        return path.read_bytes()
    # A pipe has no size to be held to, and may never end.
    with path.open("rb") as stream, blame(path):
        return _read_within_limit(stream)


def _unzip(data: bytes) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    with gzip.open(io.BytesIO(data)) as stream:
        return _read_within_limit(stream)


def _read_within_limit(stream: io.BufferedIOBase) -> bytes:
    limit, data = memory_limit(), io.BytesIO()
    while data.write(stream.read(_CHUNK)):
        if data.tell() > limit:
            raise ValueError(
                f"the contents exceed the memory limit of {format_bytes(limit)}. If the file is "
                "really so large, raise RBKVS_MEMORY_LIMIT (in bytes)"
            )
    return data.getvalue()


def _parse(data: bytes, column_length: int | None) -> dict[str, Any]:
    """The arrays in a file by name. A format without names gives one array, named ''."""
    if data.startswith(b"\x93NUMPY"):
        return {"": arrays.read_npy(data)}
    if data.startswith(b"PK\x03\x04"):
        return arrays.read_npz(data)
    if data[124:128] in matlab.SIGNATURES:
        return matlab.read(data)
    if data[257:263] in (b"ustar\0", b"ustar ") and b"\0" in data[:512]:
        return market.read_archive(data)
    data = text.normalize(data)
    if re.match(rb"(?i)\s*%+\s*MatrixMarket", data):
        return {"": market.read(data)}
    if not data.strip():
        raise ValueError("the file is empty")
    if column_length is not None:
        return {"": column.read(data, column_length)}
    raise ValueError(
        "not a matrix file. Expected Matrix Market (first line '%%MatrixMarket matrix ...'), "
        ".tar.gz, .mat, .npz or .npy"
    )


def _pick(contents: dict[str, Any], name: str) -> Any:
    if name in contents:
        return contents[name]
    if len(contents) != 1:
        found = ", ".join(map(repr, contents)) or "none"
        raise ValueError(f"expected one numeric array, or one named {name!r}, but found {found}")
    return next(iter(contents.values()))


def _numbers(array: Any) -> Any:
    """The array in one of the solver's four dtypes."""
    if array.dtype.kind not in "biufc":
        raise ValueError(f"expected numbers, but found values of type {array.dtype}")
    double = "D" if array.dtype.kind == "c" else "d"
    with np.errstate(over="ignore"):  # A long double that overflows is refused as infinite.
        return array.astype(array.dtype.char if array.dtype.char in "fF" else double, copy=False)


def _require_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity")

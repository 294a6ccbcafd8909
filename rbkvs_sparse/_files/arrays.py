"""NumPy's ``.npy`` and ``.npz`` files, the latter also as `scipy.sparse.save_npz` writes them."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from .._checks.limits import require_memory
from .._kernels.compile import Array


def require_room(needed: float, what: str) -> None:
    require_memory(needed, what, "Check that the file is what you meant")


def read_npy(data: bytes) -> Array:
    _check_header(io.BytesIO(data), len(data))
    return np.load(io.BytesIO(data), allow_pickle=False)


def read_npz(data: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise ValueError("a zip archive, but not .npz. Save a spreadsheet as CSV")
        if (unpacked := sum(member.file_size for member in members)) > len(data):
            require_room(unpacked, "unpacking it")
        for member in members:
            # NumPy writes no other kind, and others are unpacked without a bound on their size.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("the archive uses a compression that .npz does not")
            with archive.open(member) as stream:
                _check_header(stream, member.file_size)

    with np.load(io.BytesIO(data), allow_pickle=False) as contents:
        if "format" not in contents:
            return dict(contents)
        # SciPy would round or wrap an index that does not fit its type.
        for name in {"indices", "indptr", "offsets", "coords", "row", "col"} & set(contents):
            if contents[name].dtype.kind not in "iu":
                raise ValueError(f"the sparse matrix's {name!r} must be integers")
    return {"": checked(sparse.load_npz(io.BytesIO(data)))}


def checked(A: Any) -> Any:
    """The sparse matrix, if its indices are in range. SciPy's compiled code assumes they are."""
    if A.format in ("csr", "csc", "bsr"):
        # check_format skips this when the last pointer is zero.
        if (A.indptr[1:] < A.indptr[:-1]).any():
            raise ValueError("the sparse matrix's index pointers decrease")
        A.check_format(full_check=True)
    if A.format == "bsr" and any(np.mod(A.shape, A.blocksize)):
        raise ValueError("the sparse matrix's blocks do not fit its shape")
    if A.format == "dia" and ((A.offsets < -A.shape[0]) | (A.offsets > A.shape[1])).any():
        raise ValueError("the sparse matrix has a diagonal outside its shape")
    return A


def _check_header(stream: IO[bytes], size: int) -> None:
    """Refuse pickles, and a header that claims more than the `size` bytes of its file."""
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are not safe to load. Save plain arrays")
    if math.prod(shape) * dtype.itemsize != size - stream.tell():
        raise ValueError(f"the header promises shape {shape}, but the data has another length")

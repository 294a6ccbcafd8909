"""Matrix Market files, alone or in the collection's archives.

SciPy's reader takes from each line what parses and drops the rest, so ``1,5``, ``1D3`` and an
integer file's ``1.5`` all become 1. Some malformed files crash it, and it allocates whatever the
header claims. It is therefore given only text that has been checked line by line.
"""

import io
import re
import tarfile
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import mmread

from . import text

_INDEX, _INTEGER, _REAL = "[0-9]+", "[-+]?[0-9]+", f"[-+]?{text.UNSIGNED}"
_VALUES = {
    "real": {"value": _REAL},
    "double": {"value": _REAL},
    "integer": {"integer": _INTEGER},
    "unsigned-integer": {"integer": _INDEX},
    "complex": {"real": _REAL, "imaginary": _REAL},
    "pattern": {},
}
_BANNER = re.compile(
    rf"%+ ?matrixmarket matrix (coordinate|array) ({'|'.join(_VALUES)}) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_FIRST_LINE = re.compile(rb"\S.*")
_CONTENT_LINE = re.compile(rb"\n[ \t]*([^%\s].*)")
_EMPTY_LINE = re.compile(rb"\n[ \t]*(?:%.*)?(?=\n)")
_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")


def read(data: bytes) -> Any:
    """The sparse or dense matrix in text that `text.normalize` has been over."""
    first = _FIRST_LINE.search(data)
    if not first:
        raise ValueError("the file is empty")
    banner = _BANNER.fullmatch(" ".join(first[0].decode(errors="replace").lower().split()))
    if not banner or banner.groups()[:2] == ("array", "pattern"):
        raise _unexpected(
            data, first, "a line like '%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = banner.groups()

    size_line = _CONTENT_LINE.search(data, first.end())
    if not size_line:
        raise ValueError("the file ends before the line that gives the size")
    names = ["rows", "columns", "entries"] if layout == "coordinate" else ["rows", "columns"]
    words = size_line[1].split()
    if len(words) != len(names) or not all(word.isdigit() and len(word) < 19 for word in words):
        raise _unexpected(data, size_line, f"the size as '{' '.join(names)}'")
    m, n, *stated = map(int, words)
    if m == 0 or n == 0:
        raise ValueError(f"a matrix needs rows and columns, but this has shape {(m, n)}")
    if symmetry != "general" and m != n:
        raise ValueError(f"a {symmetry} matrix must be square, but this has shape {(m, n)}")

    indices = {"row": _INDEX, "column": _INDEX} if layout == "coordinate" else {}
    body = _checked_entries(data, size_line.end(), indices | _VALUES[field])
    expected = stated[0] if stated else _array_entries(m, n, symmetry)
    if (found := body.count(b"\n") - 1) != expected:
        raise ValueError(f"the header promises {expected} entries, but {found} follow")

    # Reading integers as reals lets them exceed 64 bits.
    field = field if field in ("complex", "pattern") else "real"
    header = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n".encode() + b" ".join(words)
    try:
        A = mmread(io.BytesIO(header + body), spmatrix=False)
    except (ValueError, OverflowError) as error:
        cause = re.sub(r"^Line (\d+)", lambda line: f"entry {int(line[1]) - 2}", str(error))
        raise ValueError(f"{cause} (the shape is {(m, n)}, and indices start at 1)") from error
    if symmetry != "general":
        _check_symmetry(A, symmetry, expected)
    return A


def read_archive(data: bytes) -> dict[str, Any]:
    """The matrix ``NAME/NAME.mtx`` in a tar archive, and ``NAME/NAME_b.mtx`` if it is there."""
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        # Links lead elsewhere, and a member with holes can be far larger than the archive.
        members = {
            PurePosixPath(member.name): member
            for member in archive
            if member.isreg() and not member.issparse() and member.name.endswith(".mtx")
        }
        matrices = [path for path in members if path.stem == path.parent.name] or [
            path for path in members if path.with_stem(path.stem.removesuffix("_b")) == path
        ]
        if len(matrices) != 1:
            raise ValueError("expected an archive that holds one matrix, as NAME/NAME.mtx")
        wanted = {"A": matrices[0], "b": matrices[0].with_stem(f"{matrices[0].stem}_b")}
        contents = {}
        for name, path in wanted.items():
            if path in members and (stream := archive.extractfile(members[path])):
                try:
                    contents[name] = read(text.normalize(stream.read()))
                except ValueError as error:
                    raise ValueError(f"in {text.quote(path.name)}, {error}") from error
        return contents


def _array_entries(m: int, n: int, symmetry: str) -> int:
    if symmetry == "general":
        return m * n
    return n * (n - 1) // 2 if symmetry == "skew-symmetric" else n * (n + 1) // 2


def _checked_entries(data: bytes, start: int, columns: dict[str, str]) -> bytes:
    """The entries after `start`, each between two line ends, and spelled as SciPy needs them."""
    entry = r"[ \t]+".join(columns.values())
    bad_line = re.compile(rf"\n(?![ \t]*(?:{entry}[ \t]*|%.*|)\n)(.+)".encode())
    if found := bad_line.search(data, start):
        raise _unexpected(data, found, f"plain numbers as '{' '.join(columns)}'")
    return _EMPTY_LINE.sub(b"", data[start:]).translate(_FORTRAN_EXPONENT, delete=b"+")


def _check_symmetry(A: Any, symmetry: str, stored: int) -> None:
    """Refuse entries that the header's symmetry contradicts, or would count twice."""
    diagonal = np.diagonal(A) if isinstance(A, np.ndarray) else A.data[A.row == A.col]
    if symmetry == "skew-symmetric" and diagonal.any():
        raise ValueError("the header says skew-symmetric, but the diagonal is not zero")
    if symmetry == "hermitian" and diagonal.imag.any():
        raise ValueError("the header says hermitian, but the diagonal is not real")
    if sparse.issparse(A):
        # SciPy puts the file's entries first, and their mirror images after them.
        row, column = A.row[:stored], A.col[:stored]
        if (row < column).any() and (row > column).any():
            raise ValueError(
                f"the header says {symmetry}, but there are entries on both sides of the "
                "diagonal. Keep one triangle, or write 'general'"
            )


def _unexpected(data: bytes, line: re.Match[bytes], expected: str) -> ValueError:
    number, found = data.count(b"\n", 0, line.end()) + 1, line[0].decode(errors="replace")
    return ValueError(f"line {number}: expected {expected}, but found {text.quote(found)}")

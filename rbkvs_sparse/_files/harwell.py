"""Harwell-Boeing and Rutherford-Boeing files.

`scipy.io.hb_read` takes only real unsymmetric matrices that have no right-hand side and no two
fields that touch, which leaves out most of the files that Fortran programs write.
"""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.compile import Array
from . import arrays, text

# The title, the lines in each section, the type and size, and the format of each section.
SIGNATURE = re.compile(rb"(?i).*\n([ \d]+)\n([rcpi][suhzr][ae]) ([ \d]+)\n( *\(.*)\n")

_FORMAT = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_WIDTH = re.compile(r"(?:I|E[SN]?|D|G|F)(\d+)")
_MIRRORS = {"S": lambda A: A.T, "H": lambda A: A.T.conj(), "Z": lambda A: -A.T}


def read(data: bytes) -> dict[str, Any]:
    """The matrix, and the right-hand sides if there are any."""
    header = SIGNATURE.match(data)
    assert header
    counts, kind, size, formats = (part.decode().upper() for part in header.groups())
    if kind[2] == "E":
        raise ValueError("a Harwell-Boeing matrix of elements is not read. Assemble it first")
    m, n, stored = map(int, size.split()[:3])
    cards = [*map(int, counts.split()[1:]), 0]
    lines = iter(data[header.end() :].decode(errors="replace").upper().split("\n"))
    rhs_line = next(lines) if cards[3] else ""
    layouts = iter(_FORMAT.findall(formats.replace(" ", "")))
    sections = ((list(islice(lines, count)), next(layouts) if count else "") for count in cards)

    pointers, rows = (_numbers(sections, count, int) - 1 for count in (n + 1, stored))
    dtype = complex if kind[0] == "C" else float
    values = _numbers(sections, 0 if kind[0] == "P" else stored, dtype)
    values = np.ones(stored) if kind[0] == "P" else values
    if pointers[-1] != stored:
        raise ValueError(f"the header promises {stored} entries, but {pointers[-1]} are pointed to")
    A = arrays.checked(sparse.csc_array((values, rows, pointers), shape=(m, n)))
    if mirror := _MIRRORS.get(kind[1]):
        lower, upper = sparse.tril(A, -1), sparse.triu(A, 1)
        if lower.nnz and upper.nnz:
            raise ValueError(f"the type is {kind}, but both sides of the diagonal have entries")
        A = A + mirror(lower + upper)
    if not rhs_line.startswith("F"):
        return {"A": A, "sparse right-hand sides": None} if rhs_line else {"": A}
    k = int(rhs_line[3:].split()[0])
    # Start vectors and solutions may follow the right-hand sides.
    return {"A": A, "b": _numbers(sections, m * k, dtype, more=True).reshape(k, m).T}


def _numbers(
    sections: Iterator[tuple[list[str], str]], count: int, dtype: type, more: bool = False
) -> Array:
    """The numbers in the next section."""
    lines, layout = next(sections)
    count *= 2 if dtype is complex else 1
    if re.search(r"[1-9]P,?\d*F", layout):
        raise ValueError(f"the scaled format {layout} is not read")
    # Some writers, SciPy among them, do not keep to the width that they state. So the width is
    # used only where blanks do not separate the fields.
    numbers = [text.number(word) for line in lines for word in line.split()]
    if (None in numbers or len(numbers) < count) and (field := _WIDTH.search(layout)):
        cut = re.compile(f".{{1,{field[1]}}}").findall
        words = (word.replace(" ", "") for line in lines for word in cut(line.rstrip()))
        numbers = list(map(text.number, words))
    if None in numbers[:count] or len(numbers) < count or (len(numbers) > count and not more):
        raise ValueError(f"expected {count} numbers in the format {layout}. The file is damaged")
    array = np.array(numbers[:count], float)
    return array.view(complex) if dtype is complex else array.astype(dtype)

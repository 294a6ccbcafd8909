"""The text that Octave's ``save`` writes by default: a few ``# key: value`` lines to a variable."""

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from . import arrays

SIGNATURE = re.compile(rb"\s*(?:#.*\n\s*)*?# name: .*\n# type: ")

_KEY = re.compile(r"^# (\w+): (.*)", re.MULTILINE)
_COMMENT = re.compile(r"^#.*", re.MULTILINE)
_NUMERIC = re.compile(
    r"(sparse |float |u?int\d+ )?(complex |bool )?(diagonal )?(matrix|scalar)|bool"
)


def read(data: bytes) -> dict[str, Any]:
    """The numeric variables and fields in a file, and None for each that cannot be read."""
    blocks = iter(re.split(r"(?m)^(?=# name: )", data.decode(errors="replace"))[1:])
    return dict(variable for block in blocks for variable in _variables(block, blocks, ""))


def _variables(block: str, later: Iterator[str], owner: str) -> Iterator[tuple[str, Any]]:
    """The arrays in one variable. The parts of a struct or cell are the blocks after it."""
    keys = dict(_KEY.findall(block))
    name = owner + keys["name"].strip().replace("<cell-element>", "")
    kind, body = keys["type"].removeprefix("global ").strip(), _COMMENT.sub("", block)
    if kind in ("scalar struct", "struct", "class"):
        for part in islice(later, int(keys["length"])):
            yield from _variables(part, later, f"{name}.")
    elif kind == "cell":
        size = [keys["rows"], keys["columns"]] if "rows" in keys else body.split()
        for i, part in enumerate(islice(later, math.prod(map(int, size))), start=1):
            yield from _variables(part, later, f"{name}{{{i}}}")
    elif _NUMERIC.fullmatch(kind):
        try:
            array = _array(kind, keys, body)
        except ValueError as error:
            raise ValueError(f"the variable {name} is damaged ({error})") from error
        if 0 not in array.shape:
            yield name, array
    elif kind in ("range", "double_range"):
        first, last, step = map(float, body.split()[:3])
        count = int((last - first) / step * (1 + 4 * np.finfo(float).eps)) + 1
        arrays.require_room(8 * count, f"the range {name}")
        yield name, first + step * np.arange(count)[None]
    elif "string" not in kind and kind != "null_matrix":
        yield name, None


def _array(kind: str, keys: dict[str, str], body: str) -> Any:
    if "complex" in kind:
        # A complex number is (re,im), except that one with no imaginary part may be bare.
        pairs = (word.strip("()").partition(",") for word in body.replace("NA", "nan").split())
        numbers = np.array([complex(float(real), float(imag or 0)) for real, _, imag in pairs])
    else:
        numbers = np.array(body.replace("NA", "nan").split(), float)
    if "ndims" in keys:
        size, numbers = np.split(numbers, [int(keys["ndims"])])
        return numbers.reshape(size.real.astype(int), order="F")
    shape = int(keys.get("rows", 1)), int(keys.get("columns", 1))
    if "sparse" in kind:
        row, column, values = numbers.reshape(int(keys["nnz"]), 3).T
        indices = row.real.astype(int) - 1, column.real.astype(int) - 1
        return sparse.coo_array((values, indices), shape=shape)
    if "diagonal" in kind:
        return sparse.diags_array(numbers.reshape(min(shape)), shape=shape)
    return numbers.reshape(shape)

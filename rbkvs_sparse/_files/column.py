"""A column of numbers, as a script, a spreadsheet or a data frame writes one.

The length is known beforehand, which makes it safe to be lenient about headings: a value taken
for a heading, or a heading for a value, leaves the wrong count.
"""

import csv
import re

import numpy as np

from .._kernels.compile import Array
from .text import UNSIGNED, quote

_REAL = re.compile(rf"[-+]?{UNSIGNED}")
_COMPLEX = re.compile(rf"\(?(?:([-+]?{UNSIGNED}) ?(?=[-+]))?([-+]? ?{UNSIGNED})[ij]\)?")
# A spreadsheet's #DIV/0! or #N/A is a missing value, not a comment.
_COMMENT = re.compile(r"^\s*%.*|(?:^|(?<=\s))#(?![A-Z/0]+[!?]|N/A).*")
_ADVICE = "Save one column of finite numbers, with a decimal point and no thousands separators"


def read(data: bytes, length: int) -> Array:
    """The numbers below the heading, in text that `text.normalize` has been over."""
    values: list[complex] = []
    header: list[str] = []
    heading, column = "", None
    for number, line in enumerate(data.decode(errors="replace").split("\n"), start=1):
        if not (cells := _cells(line)):
            continue
        found = _numbers_in(cells, header)
        if len(found) == 1 and (column is None or column in found):
            column, value = found.popitem()
            values.append(value)
        elif values:
            raise ValueError(f"line {number}: expected a number, not {quote(line)}. {_ADVICE}")
        else:
            heading = f"line {number}, {quote(line)}"
            header = cells if _names_columns(cells) else []

    if not values:
        example = f" (see {heading})" if heading else ""
        raise ValueError(
            f"no line holds just one number{example}. {_ADVICE}. A table with labels needs "
            "column names directly above its first value"
        )
    if len(values) != length:
        below = f" below the heading ({heading})" if heading else ""
        # pandas heads an unnamed column with 0.
        hint = ". Remove a numeric heading or a total" if len(values) == length + 1 else ""
        raise ValueError(f"expected {length} numbers, but found {len(values)}{below}{hint}")
    return np.array(values)


def _cells(line: str) -> list[str]:
    """The cells of a line, without a comment or the empty cells that end it."""
    if _REAL.fullmatch(line):
        return [line]
    line = _COMMENT.sub("", line).strip()
    # Where a semicolon or a tab separates cells, a comma may be a decimal mark.
    delimiter = next((mark for mark in ";\t" if mark in line), ",")
    cells = [cell.strip().strip("'") for cell in next(csv.reader([line], delimiter=delimiter))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _names_columns(cells: list[str]) -> bool:
    return not cells[0] or all(_number(cell) is None for cell in cells)


def _numbers_in(cells: list[str], header: list[str]) -> dict[int, complex]:
    """The numbers in a row by column. Only a header shows that a comma separates two cells."""
    if len(cells) > max(len(header), 1):
        return {}
    # pandas and R write their row numbers under an empty name.
    first = 1 if header and not header[0] else 0
    parsed = enumerate(map(_number, cells[first:]), first)
    return {column: value for column, value in parsed if value is not None}


def _number(cell: str) -> complex | None:
    if _REAL.fullmatch(cell):
        return _to_float(cell)
    if parts := _COMPLEX.fullmatch(cell):
        return complex(_to_float(parts[1] or "0"), _to_float(parts[2]))
    return None


def _to_float(number: str) -> float:
    return float(number.lower().replace("d", "e").replace(" ", ""))

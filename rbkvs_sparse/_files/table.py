"""Tables of numbers, as scripts, spreadsheets and data frames write them.

A table may have titles, a header, row numbers and columns of text around its values. Each is set
aside only on evidence. Where two readings remain, the error gives the choice that settles it:
the text after a colon in the file's name.
"""

import operator
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.compile import Array
from . import cells, headers, text
from .cells import ADVICE, WHOLE, Grid, Row, advice, undecided
from .roles import Found, Role, listed

_WORDS = {"all", "header", "triplets", "decimal-comma"}
_MISSING = re.compile(r"(?i)|na|n/a|null|none|missing|#.*")
# Text that is not a number in disguise: it has no digit, or is a name, a date or a time.
_LABEL = re.compile(r"\D*|(?!.*\d[.,]\d)[^\W\d].*|\[\d+,?\]|\d+([-/.])\w+\1\d+.*|\d+:\d\d.*")
_ROW_NAMES = re.compile(r"(?i)unnamed: 0|id|index|idx|node|row|.*[ _]id")
_TRIPLET_NAMES = re.compile(r"(?i)i j \S+|rows? col(?:umn)?s? \S+")
_COMPLEX_NAMES = (["re", "im"], ["Re", "Im"], ["real", "imag"])


class _Column(NamedTuple):
    name: str  # Its header, or else its position from 1.
    cells: list[str]
    values: Array | None  # None unless every cell is a number.

    def is_whole(self) -> bool:
        return all(map(WHOLE.fullmatch, self.cells))

    def counts(self) -> bool:
        """Whether it numbers the rows, from 0 or from 1."""
        v = self.values
        return v is not None and len(v) > 1 and v[0] in (0, 1) and bool((np.diff(v) == 1).all())

    def rises(self) -> bool:
        v = self.values
        return v is not None and len(v) > 2 and bool((np.diff(v.real) > 0).all())


def read(source: str, role: Role, choice: str) -> Found:
    """The matrix or the vectors in a table. `choice` lists columns and `_WORDS`, with commas."""
    asked = [word.strip() for word in choice.split(",") if word.strip()]
    words, picks = _WORDS.intersection(asked), [word for word in asked if word not in _WORDS]
    grid = cells.cut(source, role.length, "decimal-comma" in words, chosen=bool(asked))
    if (wrapped := _wrapped(grid, role, words)) is not None:
        return Found(wrapped, "read along its lines", [])

    above, body = headers.split(grid, role, words, picks)
    width = max(len(row.cells) for row in body)
    header = headers.names(above, body, grid, width)
    columns = [
        _column(header[j] if j < len(header) else str(j + 1), grid, body, j)
        for j in range(max(width, len(header)))
    ]
    if header and len(columns) > len(header):
        row = next(row for row in body if len(row.cells) > len(header))
        raise ValueError(f"line {row.line} has more cells than the header. {ADVICE}")
    if picks:
        taken = [columns[j] for pick in picks for j in _positions(pick, columns)]
    else:
        taken = _choose(columns, bool(header), grid, body, role, words)
    array = np.column_stack([_values(column, grid, body, role) for column in taken])

    names = [column.name for column in taken]
    left = [c for c in columns if c.name and all(c is not other for other in taken)]
    notes = [_columns(names)] if header or left else []
    notes += [f"from line {body[0].line}"] * bool(above) + ["decimal commas"] * grid.decimal_comma
    if role.length is None and "all" not in words:
        if "triplets" in words or _TRIPLET_NAMES.fullmatch(" ".join(names)):
            array, base = _from_triplets(array)
            notes.append(f"triplets counted from {base}")
        elif not picks and _may_be_triplets(array):
            raise undecided(
                f"this may be a dense {len(array)} x {len(taken)} matrix, or the row, column "
                "and value of each entry",
                {"triplets": "entries", _naming(taken, columns): "a dense matrix"},
            )
    elif role.length is not None:
        if names in _COMPLEX_NAMES:
            array = array[:, :1] + 1j * array[:, 1:]
        if len(array) != role.length and array.shape != (1, role.length):
            below = f" below line {above[-1].line}, {text.quote(above[-1].text)}" if above else ""
            hint = ". Remove a total, or add ':header' to the file's name if the first is a header"
            raise ValueError(
                f"expected {role.length} numbers, but found {len(array)} rows of {len(taken)}"
                f"{below}{hint * (len(array) == role.length + 1)}"
            )
    return Found(array, ", ".join(notes), [f"column {column.name}" for column in left])


def _wrapped(grid: Grid, role: Role, words: set[str]) -> Array | None:
    """A vector that runs on over several lines, as Fortran writes one."""
    widths = [len(row.cells) for row in grid.rows]
    if sum(widths) != role.length or len(widths) in (1, role.length) or grid.separator != " ":
        return None
    # Lines of one width could as well be the rows of another vector's table.
    if "all" not in words and not (len(set(widths[:-1])) == 1 and widths[-1] < widths[0]):
        return None
    return _parsed([grid.pointed(cell) for row in grid.rows for cell in row.cells])


def _column(name: str, grid: Grid, body: list[Row], j: int) -> _Column:
    found = [row.cells[j] if j < len(row.cells) else "" for row in body]
    return _Column(name, found, _parsed(list(map(grid.pointed, found))))


def _parsed(words: list[str]) -> Array | None:
    if "_" not in "".join(words):  # Python reads 1_2 as 12.
        with suppress(ValueError):
            return np.array(words, float)
    numbers = []
    for word in words:
        if (number := text.number(word)) is None:
            return None
        numbers.append(number)
    return np.array(numbers)


def _positions(pick: str, columns: list[_Column]) -> Iterable[int]:
    """The columns that a name, a position or a range like 2-5 stands for."""
    names = [column.name for column in columns]
    if names.count(pick) == 1:
        return [names.index(pick)]
    if ends := re.fullmatch(r"(\d+)(?:-(\d+))?", pick):
        first, last = int(ends[1]), int(ends[2] or ends[1])
        if 1 <= first <= last <= len(columns):
            return range(first - 1, last)
    raise ValueError(f"{pick!r} does not name one of its {_columns(list(filter(None, names)))}")


def _choose(
    columns: list[_Column], named: bool, grid: Grid, body: list[Row], role: Role, words: set[str]
) -> list[_Column]:
    """The columns of values: not row numbers, labels or remarks."""
    names = [column.name for column in columns]
    if "all" in words:
        return columns
    # Columns a, b, c are just letters.
    if role.length is not None and names.count(role.name) == 1 and names[:2] != ["a", "b"]:
        return [columns[names.index(role.name)]]

    is_triplets = role.length is None and _TRIPLET_NAMES.fullmatch(" ".join(names).strip())
    if is_triplets or names in _COMPLEX_NAMES:
        return [column for column in columns if column.name]

    taken = []
    for j, column in enumerate(columns):
        if not column.name and (j == 0 or column.values is None):
            continue
        if named and "triplets" not in words and _names_rows(column, columns, role):
            continue
        if column.values is not None or not _is_text(column, j, grid, named):
            taken.append(column)
            _values(column, grid, body, role)
    if not taken:
        raise ValueError(f"it holds labels but no values, in {_columns(names)}. {ADVICE}")
    if "triplets" in words or len(taken) == role.columns == len(columns) or len(body) == 1:
        return taken

    for suspect in taken:
        others = [column for column in taken if column is not suspect]
        if suspect is not columns[-1] and not others and suspect.is_whole() and suspect.rises():
            doubt = f"column {suspect.name} may hold labels, but no other holds numbers"
            raise undecided(doubt, {suspect.name: "values"})
        if others and _may_label_rows(suspect, others, role, leads=suspect is taken[0]):
            options = {_naming(others, columns): "labels", _naming(taken, columns): "values"}
            if role.length is None and len(taken) == 3:
                options["triplets"] = "the row numbers of entries"
            raise undecided(
                f"column {suspect.name} may hold labels of the rows, or values", options
            )
    return taken


def _names_rows(column: _Column, columns: list[_Column], role: Role) -> bool:
    """Whether a column that has a header holds the numbers of the rows."""
    if _ROW_NAMES.fullmatch(column.name):
        return column.is_whole() or column.counts()
    # In a matrix, a column that counts is as likely to be a regressor.
    leads = column is columns[0] and any(c.values is not None for c in columns[1:])
    return leads and role.length is not None and column.is_whole() and column.counts()


def _is_text(column: _Column, position: int, grid: Grid, named: bool) -> bool:
    """Whether a column holds labels or remarks, as opposed to damaged or missing numbers."""
    filled = [cell for cell in column.cells if not _MISSING.fullmatch(cell)]
    if not filled or not all(map(_LABEL.fullmatch, filled)):
        return False
    if any(text.number(cell) is not None for cell in filled):  # NaN or infinity.
        return False
    # Beside a blank, a word may be the number's unit, and without a header anything may.
    is_index = position == 0 and len(set(filled)) == len(column.cells)
    return is_index or (named and grid.separator != " ")


def _may_label_rows(column: _Column, others: list[_Column], role: Role, leads: bool) -> bool:
    """Whether a column looks like row numbers or, if it leads, like identifiers or an axis."""
    assert column.values is not None
    stands_out = column.is_whole() and not any(other.is_whole() for other in others)
    if not leads:
        return role.length is not None and stands_out and column.counts()
    if column.counts():
        return stands_out or column.rises()
    if role.length is None:
        return stands_out and column.rises()
    if column.is_whole():
        return column.rises() or (stands_out and len(set(column.cells)) == len(column.cells))
    steps = np.diff(column.values.real)
    is_axis = column.rises() and np.allclose(steps, steps[0], rtol=1e-2, atol=0)
    return is_axis or column.name.lower() in ("t", "time", "x")


def _values(column: _Column, grid: Grid, body: list[Row], role: Role) -> Array:
    """The numbers in a column, or an error that shows the first cell that has none."""
    if column.values is not None and role.allows(column.values).all():
        return column.values
    numbers = (text.number(grid.pointed(cell)) for cell in column.cells)
    i = next(i for i, number in enumerate(numbers) if number is None or not role.allows(number))
    row, found = body[i], text.quote(column.cells[i]) if column.cells[i] else "nothing"
    raise ValueError(
        f"line {row.line}: expected a number in column {column.name}, but found {found}. "
        f"{advice([row])}. To take other columns, add ':NAME' or ':NUMBER' to the file's name"
    )


def _may_be_triplets(array: Array) -> bool:
    """Whether the rows could be ``i j value``, or ``i j real imaginary``."""
    indices, values = array[:, :2].real, array[:, 2:].real
    fits = array.shape[1] == 3 or (array.shape[1] == 4 and (values % 1).any())
    return fits and not ((indices % 1).any() or (indices < 0).any() or array[:, :2].imag.any())


def _from_triplets(array: Array) -> tuple[Any, int]:
    """The sparse matrix, and the index of its first row."""
    indices = array[:, :2].real
    if array.shape[1] not in (3, 4) or (indices % 1).any() or (indices < 0).any():
        raise ValueError("triplets need two columns of whole numbers, and then the values")
    values = array[:, 2] if array.shape[1] == 3 else array[:, 2] + 1j * array[:, 3]
    base = int(indices.min() > 0)
    shape = indices.max(axis=0) + 1 - base
    if values[0] == len(values) - 1 > 0 and (indices[0] >= indices.max(axis=0)).all():
        # The first line gives the shape and the number of entries.
        shape, indices, values = indices[0], indices[1:], values[1:]
    coordinates = tuple(indices.T.astype(np.int64) - base)
    return sparse.coo_array((values, coordinates), shape=tuple(map(int, shape))), base


def _naming(taken: list[_Column], columns: list[_Column]) -> str:
    """The choice that takes these columns."""
    if len(taken) == len(columns):
        return "all"
    if len(taken) > 3 and all(map(operator.is_, taken, columns[-len(taken) :])):
        return f"{len(columns) - len(taken) + 1}-{len(columns)}"
    return ",".join(column.name for column in taken)


def _columns(names: list[str]) -> str:
    return f"column{'s' * (len(names) > 1)} {listed(names)}"

"""Cutting the text of a table into cells, whatever its separator and decimal mark."""

import csv
import re
from itertools import takewhile
from typing import NamedTuple

from .text import UNSIGNED, quote

# Comments, Excel's note of the separator, and PETSc's of the process. A spreadsheet's #DIV/0!,
# #N/A or ### is a missing value, not a comment.
_COMMENT = re.compile(r"^\s*%.*|^sep=.$|^Process \[\d+\]$|(?:^|(?<=\s))#(?![A-Z/0]+[!?]|N/A|#+$).*")
_COMMENT_MARK = re.compile("[#%=[]")
_QUOTED = re.compile(r'"[^"]*"')
# A cell that is a number, or quoted, as opposed to the words of a title.
_NUMBER_CELL = re.compile(r"(?:^|[\s,;|])[-+(_]?\.?\d[-+.,\w)]*\s*(?:$|[,;|\t])")
# An array as source code: b = [1, 2, 3];
_BRACKETS = re.compile(r"\A((?:%.*\n)*)\s*(?:\w+ *= *)?\[([^][]*)\];?\s*\Z")
# Complex numbers that a separator would cut: Julia's 1 + 2im, and Fortran's (1.0,2.0).
_SPACED = re.compile(rf"(?<=[\d.]) ?([-+]) (?={UNSIGNED}(?:im|[ij])\b)")
_PAIR = re.compile(r"\( *([-+]?\d*\.[-+\w]*) *, *\+?(-?\d*\.[-+\w]*) *\)")

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?(?:[-+][-+\d,eE]+[ij])?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:,\d{3})+(?:\.\d+)?|(?:\.\d{3})+,\d+)")
_SWAP_MARKS = str.maketrans(",.", ".,")
# Rows from the end that show the layout. More would outvote a longer footer.
SAMPLE = 25

WHOLE = re.compile(r"[-+]?\d+")
ADVICE = "Write plain numbers, without units or thousands separators"


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


class Grid(NamedTuple):
    rows: list[Row]
    separator: str
    decimal_comma: bool

    def pointed(self, cell: str) -> str:
        """The cell as it would be written with a decimal point."""
        return cell.translate(_SWAP_MARKS) if self.decimal_comma else cell


def cut(text: str, length: int | None, decimal_comma: bool, chosen: bool) -> Grid:
    """The rows that are not empty.

    A comma in doubt is a decimal mark if `decimal_comma` says so, and otherwise separates cells
    if the user has `chosen` among them.
    """
    text = _BRACKETS.sub(r"\1\2", text)
    if "+ " in text or "- " in text:
        text = _SPACED.sub(r"\1", text)
    text = _PAIR.sub(lambda pair: f"{pair[1]}+{pair[2]}j".replace("+-", "-"), text)
    lines = {
        number: _COMMENT.sub("", line) if _COMMENT_MARK.search(line) else line
        for number, line in enumerate(text.split("\n"), start=1)
    }
    lines = {number: line for number, line in lines.items() if line.strip(' \t,;|"')}
    separator = _separator(list(lines.values()), length, decimal_comma, chosen)
    rows = [Row(number, line, _cells(line, separator)) for number, line in lines.items()]
    rows = [row for row in rows if row.cells]
    while rows and not any(row.cells[0] for row in rows):  # A sheet may start at any column.
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    return Grid(rows, separator, decimal_comma or ("," in text and _has_decimal_commas(rows)))


def _separator(lines: list[str], length: int | None, decimal_comma: bool, chosen: bool) -> str:
    lines = [_QUOTED.sub("_0", line) if '"' in line else line for line in lines]
    numeric = [line for line in lines if _NUMBER_CELL.search(line)]
    sample = numeric[-SAMPLE:]
    for mark in ";\t|":
        if 2 * sum(mark in line for line in sample) > len(sample):
            return mark
    with_comma = [word for line in sample for word in line.split() if "," in word]
    inside = [w for w in with_comma if _DECIMAL_COMMA.fullmatch(w) or _GROUPED.fullmatch(w)]
    if len(inside) < len(with_comma) and 2 * sum("," in line for line in sample) > len(sample):
        return ","
    if not inside:
        return " "

    # Every comma may be inside a number. The header, or the shape of the lines, may tell.
    shape = len(sample[-1].split())
    body = list(takewhile(lambda line: _ends_in_number(line, shape), reversed(lines)))[::-1]
    above = lines[-len(body) - 1] if len(body) < len(lines) else ""
    if re.search(r",\S", above):
        return ","
    if decimal_comma or re.search(r"\d +[-+\d]", sample[-1]):
        return " "
    if length is None:  # A matrix has more than one column.
        return ","
    if len({line.count(",") for line in body}) > 1:
        return " "
    counts = all(line.startswith(f"{i},") for i, line in enumerate(body, start=1))
    if above and "," not in above and not counts and not chosen:
        return " "
    if chosen or len(body) == 1 != length:
        return ","
    raise ValueError(
        f"the comma in {quote(sample[-1])} may separate two columns, or be part of a number. To "
        "the file's name, add ':all' for columns, or ':decimal-comma' for a decimal mark. "
        "Thousands separators are not read"
    )


def _ends_in_number(line: str, count: int) -> bool:
    """Whether a line has so many words, and the last is made of what a number is."""
    words = line.split()
    return len(words) == count and bool(re.fullmatch(r"[-+]?\d[-+.,\deEij]*", words[-1]))


def _cells(line: str, separator: str) -> list[str]:
    """The cells of a line, without the empty ones that end it."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator.strip(" ") or None)
    cells = [cell.strip(" \t'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _has_decimal_commas(rows: list[Row]) -> bool:
    """Whether some cell has a comma that can only be a decimal mark, as 1,5 has but not 1,500."""
    cells = (cell for row in rows for cell in row.cells if "," in cell)
    return any(_DECIMAL_COMMA.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in cells)


def advice(rows: list[Row]) -> str:
    """What to do about a cell of the last row that is not a number."""
    if rows and any(re.fullmatch(r"[-+]?\d+,\d{3}", cell) for cell in rows[-1].cells):
        return f"{ADVICE}, or add ':decimal-comma' to the file's name if that is the decimal mark"
    return ADVICE


def undecided(doubt: str, options: dict[str, str]) -> ValueError:
    """The error for a table with several readings, and the choice that gives each."""
    ways = ", or ".join(f"':{choice}' for {meaning}" for choice, meaning in options.items())
    return ValueError(f"{doubt}. To the file's name, add {ways}")

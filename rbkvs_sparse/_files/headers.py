"""Where the values of a table start, and what the rows above them say."""

import re
from collections import Counter

from . import text
from .cells import SAMPLE, WHOLE, Grid, Row, advice, undecided
from .roles import Role

# The positions of a row's cells that are numbers.
Layout = frozenset[int]


def split(grid: Grid, role: Role, words: set[str], picks: list[str]) -> tuple[list[Row], list[Row]]:
    """The titles and header, and the rows of values below them."""
    rows = grid.rows
    layouts = Counter(filter(None, (_layout(grid, row) for row in reversed(rows[-SAMPLE:]))))
    if not layouts:
        example = f", as in line {rows[-1].line}, {text.quote(rows[-1].text)}" if rows else ""
        raise ValueError(f"in no known format, and no cell is a number{example}. {advice(rows)}")
    layout = layouts.most_common(1)[0][0]
    start = _first_with_numbers(grid, layout)
    if len(rows) > start + 1 and "all" not in words and not _is_headed(grid, start, layout):
        start += "header" in words or _is_numeric_header(rows[start:], layout, role, picks)

    above, body = rows[:start], rows[start:]
    for row in above:
        place = f"line {row.line}: {text.quote(row.text)}"
        if re.fullmatch(r"\s*\d\S* \*\s*", row.text):
            raise ValueError(f"{place} is the common factor of MATLAB's display. Use writematrix")
        # A vector's length shows when a damaged first row is taken for a title. A matrix has none.
        if role.length is None and "header" not in words and _may_be_values(row, body, layout):
            raise ValueError(
                f"{place} is not like the rows below it. If it is a header, add ':header' to the "
                "file's name"
            )
    return above, body


def _layout(grid: Grid, row: Row) -> Layout:
    spelled = enumerate(map(grid.pointed, row.cells))
    return frozenset(j for j, cell in spelled if text.number(cell) is not None)


def _first_with_numbers(grid: Grid, layout: Layout) -> int:
    """The first row that is laid out as the last ones are, or would be if it were not damaged."""
    rows = grid.rows
    last = next(row for row in reversed(rows) if _layout(grid, row) == layout)

    def matches(i: int) -> Layout:
        # Blanks also separate the words of a title, which may start with a number.
        too_wide = grid.separator == " " and len(rows[i].cells) > len(last.cells)
        # A row that has the header below it is a title too.
        titled = i + 2 < len(rows) and rows[i].cells[1:] and not _layout(grid, rows[i + 1])
        return frozenset() if too_wide or titled else _layout(grid, rows[i]) & layout

    start = next((i for i in range(len(rows)) if matches(i) == layout), rows.index(last))
    partial = next((i for i in range(start) if matches(i)), start)
    is_headed = partial and len(rows[partial - 1].cells) == len(rows[start].cells) > 1
    return partial if is_headed else start


def _may_be_values(row: Row, body: list[Row], layout: Layout) -> bool:
    found = [cell for j, cell in enumerate(row.cells) if j in layout]
    values = [cell for cell in found if re.match(r"[-+]?\.?\d", cell)]
    size = [str(len(body)), str(len(layout))]
    explained = row.cells in (size, size[:1]) or _is_numbering(row.cells)
    return 2 * len(values) >= max(len(found), 1) and not explained


def _is_headed(grid: Grid, start: int, layout: Layout) -> bool:
    """Whether the row above the first one with numbers is a header, as opposed to a title."""
    if not start:
        return False
    above, first = grid.rows[start - 1].cells, grid.rows[start].cells
    if len(above) == len(first) - 1 > 0 and all(map(WHOLE.fullmatch, above)):
        return True
    return max(layout) < len(above) and (grid.separator != " " or len(above) <= len(first))


def _is_numeric_header(rows: list[Row], layout: Layout, role: Role, picks: list[str]) -> bool:
    """Whether the first row is pandas' names 0, 1, 2, ..., or gives the size."""
    first, below = rows[0].cells, rows[1:]
    if not first[0] and all(row.cells[0] for row in below):
        return True
    if role.length is not None and role.length not in (len(below), len(below) * len(layout)):
        return False
    found = [first[j] for j in sorted(layout)]
    numbered = found == _numbered(len(found))
    is_size = len(below) > 1 and first in ([str(role.length)], [str(len(below)), str(len(layout))])
    # A program that writes 2.0 for a value would not write 0 for one.
    wholes = (WHOLE.fullmatch(cell) for row in below for cell in row.cells[min(layout) :])
    if (numbered or is_size) and not any(wholes):
        return True
    from_one = min(layout) > 0 and found == _numbered(len(found) + 1)[1:]
    if (numbered or is_size or from_one) and role.length is None and not picks:
        options = {"header": "names", "all": "values"}
        raise undecided(
            f"line {rows[0].line} may hold the names of the columns, or values", options
        )
    return False


def _is_numbering(header: list[str]) -> bool:
    """Whether a row numbers the columns, after a cell for the index or not."""
    from_zero, from_one = _numbered(len(header) - 1), _numbered(len(header))[1:]
    named = header[1:] == from_zero or (header[1:] == from_one and not header[0])
    return len(header) > 1 and (named or header == _numbered(len(header)))


def _numbered(count: int) -> list[str]:
    return list(map(str, range(count)))


def names(above: list[Row], body: list[Row], grid: Grid, width: int) -> list[str]:
    """The names of the columns, or none. A line of units may follow them."""
    header: list[str] = []
    for row in reversed(above):
        if len(row.cells) < width or (grid.separator == " " and len(row.cells) > width):
            break
        if not header or len(row.cells) == len(header) > 1:
            header = row.cells
    if width == 1 and len(header) > 1 and not any(grid.separator in row.text for row in body):
        return []  # A title with a comma in it.
    # R's write.table gives the column of row names no cell in the header.
    if not header and above and len(above[-1].cells) == width - 1:
        counted = [row.cells[0] for row in body] == _numbered(len(body) + 1)[1:]
        if body[0].text.startswith('"') or (counted and grid.separator != ","):
            return ["", *above[-1].cells]
    return header

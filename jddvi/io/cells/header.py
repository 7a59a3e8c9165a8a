"""Which of the first lines of a text, or the first rows of a worksheet, is the header."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from jddvi.io.cells.headings import Layout, heading_key
from jddvi.io.cells.numbers import is_number

COMMENT_MARK = re.compile(r"\s*(?:#+|//+|%+)")
MAX_LINES_ABOVE_HEADER = 100

Row = list[str]


class Header(NamedTuple):
    """One way to read a line as the header. That of a worksheet has an empty separator.

    A matrix has only the position of its labels, if it has any. If it has no headings either, the cells
    number its columns, and `last_line` comes before `first_line`.
    """

    cells: Row
    positions: dict[str, int]
    separator: str
    first_line: int
    last_line: int
    is_matrix: bool = False


def find_header(candidates: Callable[[], Iterable[Header]], layout: Layout) -> Header | None:
    """The first candidate that has every required column, or else the one that has the most."""
    nearest = None
    for header in candidates():
        if not layout.missing(header.positions):
            return _most_explicit(header, candidates(), layout)
        if len(header.positions) > (len(nearest.positions) if nearest else 0):
            nearest = header
    if nearest is None or not layout.lacking(nearest.positions):
        return nearest
    # A short heading such as `a` or `start` is as likely to be a label in a table with no header.
    return nearest if any(len(nearest.cells[i]) > 1 for i in nearest.positions.values()) else None


def checked_header(header: Header | None, rows: Mapping[int, Row], layout: Layout, unit: str) -> Header:
    """Refuse a table whose first `rows`, by line, have no usable header."""
    if header is None or (layout.lacking(header.positions) and not header.is_matrix):
        widths = {line: sum(map(bool, row)) for line, row in rows.items() if not COMMENT_MARK.match(row[0])}
        least = max(max(widths.values(), default=0) - 1, 2)  # the header of a matrix has no corner
        line = next((line for line, width in widths.items() if width >= least), None)
        if line and is_data(rows[line]) and (header is None or is_data(header.cells)):
            raise ValueError(
                f"{unit} {line} holds data, and no header was found above it. Add a {unit} that names the "
                f"columns. {layout.describe()}"
            )
    if header is None:
        raise ValueError(
            f"no header was found in the first {MAX_LINES_ABOVE_HEADER} {unit}s. {layout.describe()}"
        )
    if not header.is_matrix:
        layout.check(header.cells, f"{unit} {header.first_line}: ")
    return header


def is_data(row: Row) -> bool:
    names = {"state", "action", "nextstate", "probability"}
    return any(map(is_number, row)) and names.isdisjoint(map(heading_key, row))


def _most_explicit(header: Header, candidates: Iterable[Header], layout: Layout) -> Header:
    """A line such as `s,a,s',p,r` may be a legend, above a header that spells the names out."""

    def num_spelt_out(header: Header) -> int:
        return sum(heading_key(header.cells[i]) == heading_key(name) for name, i in header.positions.items())

    if num_spelt_out(header) == len(header.positions):
        return header
    others = (
        other
        for other in candidates
        if other.separator == header.separator
        and not layout.missing(other.positions)
        and not COMMENT_MARK.match(other.cells[0])
    )
    return max([header, *others], key=num_spelt_out)

"""From the cells of one worksheet to a sheet: merged cells, the header, and the notes around the table."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jddvi.io.cells.header import (
    COMMENT_MARK,
    MAX_LINES_ABOVE_HEADER,
    Header,
    Row,
    checked_header,
    find_header,
)
from jddvi.io.cells.headings import Layout
from jddvi.io.cells.numbers import parse_flag
from jddvi.io.cells.sheet import NUMBER_COLUMNS, Sheet, TypedRows
from jddvi.io.cells.square import TOTAL, find_matrix
from jddvi.io.cells.typed import TypedColumn
from jddvi.io.common.labels import as_label
from jddvi.io.common.messages import warn
from jddvi.io.sheets.markup import Faults, cell_name

Cells = list[list[Any]]  # a rectangle from A1, with "" in an empty cell
Merged = Iterable[tuple[tuple[int, int], tuple[int, int]]]  # the first and the last cell of each range


def unmerged(cells: Cells, merged: Merged) -> Cells:
    """A merged cell counts for each of its rows, as where pandas writes an index. It changes `cells`."""
    for (first, column), (last, _) in merged:
        if first < len(cells) and column < len(cells[first]):
            for row in cells[first + 1 : last + 1]:
                row[column] = cells[first][column]
    return cells


def header_of(cells: Cells, layout: Layout) -> Header | None:
    """The row with every required column, or the headings of a matrix, or else the nearest to the first."""
    rows = _top(cells)
    headers = [Header(row, layout.positions(row), "", line, line) for line, row in rows.items()]
    headers.sort(key=lambda header: bool(COMMENT_MARK.match(header.cells[0])))
    listed = find_header(lambda: headers, layout)
    return find_matrix(rows, layout, listed, is_cut=len(cells) > MAX_LINES_ABOVE_HEADER) or listed


def read_worksheet(cells: Cells, faults: Faults | None, layout: Layout) -> Sheet:
    if (header := header_of(cells, layout)) is None:  # the headings may be formulas
        _report_faults(faults or {}, [])
    header = checked_header(header, _top(cells), layout, "row")
    below = cells[header.first_line - 1 :]
    start = next(i for i in range(len(header.cells)) if any(row[i] != "" for row in below))
    positions = {name: i - start for name, i in header.positions.items()}
    shifted = header._replace(cells=header.cells[start:], positions=positions)
    line, read = header.last_line, list(header.positions.values())
    if header.is_matrix:
        read += [i for i, heading in enumerate(header.cells) if heading and not TOTAL.fullmatch(heading)]
        read = list(dict.fromkeys(read))

    end = _end_of_table(cells, line, read)
    last = end - _ends_in_total(cells[line:end], header)
    counted = {
        (i, j): fault
        for (i, j), fault in (faults or {}).items()
        if i >= line
        and j in read
        and not (i < len(cells) and _is_aside(cells[i], i >= last or header.is_matrix))
    }
    _report_faults(counted, header.cells)

    # Tables that were joined repeat their header, and so does a header whose cells are merged downward.
    title = [cells[line - 1][i] for i in read] if header.positions else [None]
    lines = [
        i for i in range(line, last) if cells[i][read[0]] != title[0] or [cells[i][j] for j in read] != title
    ]
    columns = [TypedColumn.of_objects([cells[i][j] for i in lines]) for j in range(start, len(header.cells))]
    rows = TypedRows(
        np.array(lines, np.int32) + 1, np.arange(len(lines)), lambda i, at: columns[i].select(at), (), True
    )
    if not len((rows := rows.with_data([i - start for i in read])).lines):
        raise ValueError(f"there are no rows below the header on row {line}.")
    if faults is None:
        _warn_of_gaps(rows, shifted, [i - start for i in read])
    above = range(header.first_line - 1)
    margins = {i + 1: _texts(cells[i][start:]) for i in (*above, *range(end, len(cells)))}
    return Sheet.of_typed(layout, shifted, rows, margins)


def _is_aside(row: Sequence[object], may_be_total: bool) -> bool:
    """Whether a row is a comment, or adds up the others."""
    first = next(filter(None, map(as_label, row)), "")
    return first.startswith("# ") or (may_be_total and bool(TOTAL.fullmatch(first)))


def _report_faults(faults: Faults, headings: Row) -> None:
    """Refuse the first cell that surely has no value, or else warn of the first that may have none."""
    for row, column in sorted(faults, key=lambda place: (not faults[place].is_certain, place))[:1]:
        fault = faults[row, column]
        under = f", under {headings[column]!r}," if headings else ""
        message = f"row {row + 1}: the cell {cell_name(row, column)}{under} {fault.cause}."
        if fault.is_certain:
            raise ValueError(message)
        warn(message)


def _warn_of_gaps(rows: TypedRows, header: Header, read: Sequence[int]) -> None:
    """An error that reads as an empty cell is mostly refused, but means no among flags and 0 in a matrix."""
    if header.is_matrix:
        for line in rows.lines[~np.all([rows.column(i).is_filled() for i in read], axis=0)][:1]:
            warn(f"row {line}: a cell is empty or holds an error, and is read as 0. An .xlsx tells which.")
    elif "done" in header.positions:
        flags = rows.column(header.positions["done"]).labels()
        if any(name and parse_flag(name) is False for name in flags.names):
            for line in rows.lines[~flags.where(bool)][:1]:
                warn(f"row {line}: the cell for 'done' is empty or holds an error, and is read as false.")


def _end_of_table(cells: Cells, first: int, read: Sequence[int]) -> int:
    """Where the footnotes start: after an empty row, each is one text that is no label of the table."""
    end, notes = len(cells), set()
    for row in reversed(range(first, len(cells))):
        filled = [cells[row][i] for i in read if as_label(cells[row][i])]
        if len(filled) > 1 or not all(isinstance(cell, str) for cell in filled):
            break
        notes.update(filled)
        if not filled:
            if notes and any(other[i] in notes for other in cells[first:row] for i in read):
                break
            end, notes = row, set()
    return end


def _ends_in_total(rows: Cells, header: Header) -> bool:
    """Whether the last row only adds up the others: it says so, with a word that is no label."""
    keys = [i for name, i in header.positions.items() if name not in (*NUMBER_COLUMNS, "done")]
    words = [rows[-1][i] for i in keys if rows[-1][i] != ""] if rows else []
    return bool(
        len(keys) > len(words) == 1
        and TOTAL.fullmatch(as_label(words[0]))
        and not any(row[i] == words[0] for row in rows[:-1] for i in keys)
    )


def _top(cells: Cells) -> dict[int, Row]:
    rows = enumerate(map(_texts, cells[: MAX_LINES_ABOVE_HEADER + 1]), start=1)
    return {line: row for line, row in rows if any(row)}


def _texts(row: Iterable[object]) -> Row:
    return list(map(as_label, row))

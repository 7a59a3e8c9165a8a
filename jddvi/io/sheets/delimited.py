"""From lines of text to a sheet: the separator, the header, and rows of equal width."""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import TextIO

from jddvi.io.cells.header import (
    COMMENT_MARK,
    MAX_LINES_ABOVE_HEADER,
    Header,
    Row,
    checked_header,
    find_header,
)
from jddvi.io.cells.headings import Layout
from jddvi.io.cells.numbers import is_number
from jddvi.io.cells.sheet import NUMBER_COLUMNS, Block, Sheet
from jddvi.io.cells.square import find_matrix
from jddvi.io.common.labels import clean
from jddvi.io.common.messages import warn
from jddvi.io.sheets.quoting import split_first_row, split_rows

_SEPARATORS = (",;\t", "| ")  # a line that the first split into a header is preferred
_MAX_LINES_OF_HEADER = 20
_MAX_HEADER_LENGTH = 2**20
_DECORATION = re.compile(r"```.*|\x1a.*|[-:+= ]*(---|===)[-:+= ]*", re.DOTALL)  # as Markdown and DOS add
_TRAILING_COMMENT = re.compile(r"\s#")


def read_sheet(text: TextIO, layout: Layout) -> Sheet:
    """Find the header in a text that can be read more than once."""
    top = [line[:_MAX_HEADER_LENGTH] for line in itertools.islice(text, MAX_LINES_ABOVE_HEADER + 2)]
    if not any(map(str.strip, top)):
        raise ValueError("the file is empty.")
    header = _find_header(top, layout)
    first_block = next(_blocks_of_data(text, header), None)
    if first_block is None:
        raise ValueError(f"there are no rows below the header on line {header.first_line}.")
    if not header.is_matrix and _has_unnamed_index(first_block, header):
        cells = ["", *header.cells]
        header = header._replace(cells=cells, positions=layout.positions(cells))
    return Sheet(
        layout,
        header.cells,
        header.positions,
        header.is_matrix,
        margins={i + 1: split_first_row([top[i]], header.separator)[0] for i in range(header.first_line - 1)},
        blocks=functools.partial(_fitted_blocks, text, header),
        has_decimal_points=header.separator == ",",
    )


def _find_header(top: list[str], layout: Layout) -> Header:
    listed = find_header(lambda: _possible_headers(top, layout), layout)
    is_complete = listed is not None and not layout.lacking(listed.positions)
    readings, is_cut = [], len(top) > MAX_LINES_ABOVE_HEADER + 1
    for separator in [listed.separator] if listed and is_complete else "".join(_SEPARATORS):
        rows = dict(_first_rows(top, separator))
        if matrix := find_matrix(rows, layout, listed, separator, is_cut=is_cut):
            return matrix
        if separator != " " or any(all(map(is_number, filter(None, row))) for row in rows.values()):
            readings.append(rows)
    widest = max(readings, key=lambda rows: sum(map(len, rows.values())), default={})
    return checked_header(listed, widest, layout, "line")


def _first_rows(top: list[str], separator: str) -> Iterator[tuple[int, Row]]:
    start = 0
    while start < len(top):
        cells, num_lines = split_first_row(top[start : start + _MAX_LINES_OF_HEADER], separator)
        if top[start].strip() and not _DECORATION.fullmatch("".join(cells).strip()):
            yield start + 1, list(map(clean, cells))
        start += num_lines


def _possible_headers(top: list[str], layout: Layout) -> Iterator[Header]:
    """Each way to read a line as the header. A comment or a sentence may name the columns too, so is last."""
    starts = [i for i, line in enumerate(top[: MAX_LINES_ABOVE_HEADER + 1]) if '["' not in line]  # JSON
    starts.sort(key=lambda i: bool(COMMENT_MARK.match(top[i])))
    for separators in _SEPARATORS:
        for start, separator in itertools.product(starts, separators):
            lines = top[start : start + _MAX_LINES_OF_HEADER]
            if separator == " ":
                lines[0] = lines[0].lstrip("# ")  # as np.savetxt writes it
            cells, num_lines = split_first_row(lines, separator)
            cells = [cell.strip() for cell in cells]
            positions = layout.positions(cells)
            if separator != " " or len(positions) >= max(2, 0.6 * len(cells)):
                yield Header(cells, positions, separator, start + 1, start + num_lines)


def _blocks_of_data(text: TextIO, header: Header) -> Iterator[Block]:
    """The rows below the header, of any width, without those that plainly hold no data."""
    # One search of a block's first cells spares most blocks a look at each row.
    may_be_no_data = re.compile(rf"\n(?:[\s#/%`\x1a\ufeff:+=]|--|{re.escape(header.cells[0])}\s)")
    text.seek(0)
    for block in split_rows(text, header.separator, header.last_line, len(header.cells)):
        if all(block.rows) and not may_be_no_data.search("\n".join(["", *(r[0] for r in block.rows), ""])):
            yield block
        elif kept := [(line, row) for line, row in zip(*block, strict=True) if _holds_data(row, header)]:
            yield Block(*zip(*kept, strict=True))


def _holds_data(row: Row, header: Header) -> bool:
    content = "".join(row).strip()
    if not content or _DECORATION.fullmatch(content) or (len(row) == 1 and COMMENT_MARK.match(content)):
        return False
    if header.is_matrix:
        return True
    # Files that were joined repeat their header.
    return header.cells[-1] not in content or [cell.strip(" \t\ufeff") for cell in row] != header.cells


def _has_unnamed_index(block: Block, header: Header) -> bool:
    """R's `write.table` numbers the rows, and leaves that column out of the header."""
    return len(block.rows) > 1 and all(
        len(row) == len(header.cells) + 1 and row[0] == str(number) and row[-1].strip()
        for number, row in enumerate(block.rows, start=1)
    )


def _fitted_blocks(text: TextIO, header: Header) -> Iterator[Block]:
    for block in _blocks_of_data(text, header):
        if (widths := set(map(len, block.rows))) == {len(header.cells)}:
            yield block
            continue
        if header.separator == "," and len(widths) > 1:
            _warn_of_split_numbers(block, header, usual_width=max(min(widths), len(header.cells)))
        yield Block(block.lines, [_fit(row, line, header) for line, row in zip(*block, strict=True)])


def _fit(row: Row, line: int, header: Header) -> Row:
    """Give a row the header's width, where that neither drops nor invents a cell that matters."""
    width = len(header.cells)
    if fault := _misfit(row, header):
        if not COMMENT_MARK.match(row[0]):
            raise ValueError(f"line {line} {fault}")
        row = row[:1]  # a comment, or else a row that will be refused as empty
    return row[:width] + [""] * (width - len(row))


def _misfit(row: Row, header: Header) -> str | None:
    """What is wrong with the width of a row, if anything is."""
    width = len(header.cells)
    if len(row) > width:
        surplus = "".join(row[width:]).strip()
        ends_in_number = header.is_matrix or width - 1 in map(header.positions.get, NUMBER_COLUMNS)
        if not surplus or surplus[0] == "#" or (ends_in_number and _TRAILING_COMMENT.search(row[width - 1])):
            return None
        return (
            f"has {len(row)} cells, but the header has {width}. A cell that holds the separator, such as "
            '"0,5" in a file with commas, needs quotation marks.'
        )
    missing = [name for name, i in header.positions.items() if i >= len(row) and name != "done"]
    if header.is_matrix and any(header.cells[len(row) :]):
        missing = ["last column"]
    if not missing or [i for i, cell in enumerate(row) if cell.strip()] == [header.positions.get("state")]:
        return None  # a terminal state may stand alone
    return (
        f"ends before its {missing[0]}: it has {len(row)} of {width} cells. Is the file cut off, or does "
        "this line use another separator?"
    )


def _warn_of_split_numbers(block: Block, header: Header, usual_width: int) -> None:
    """An unquoted 1,200 can push its 200 into a column of notes, and only an empty cell off the end."""
    for position in (header.positions[name] for name in NUMBER_COLUMNS if name in header.positions):
        if position + 1 in (len(header.cells), *header.positions.values()):
            continue
        for line, row in zip(*block, strict=True):
            number = ",".join(row[position : position + 2]) if len(row) > usual_width else ""
            if re.fullmatch(r"-?\d+,\d[\d.]*", number) and not COMMENT_MARK.match(row[0]):
                warn(f"line {line} has a cell too many. If {number} is one number, it needs quotation marks.")
                return

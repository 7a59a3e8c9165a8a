"""Splitting lines into cells by the rules of CSV, where a quoted cell may span lines."""

import csv
import itertools
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TextIO

from jddvi.io.cells.header import COMMENT_MARK, Row
from jddvi.io.cells.sheet import Block
from jddvi.io.common.limits import MAX_TABLE_BYTES

if TYPE_CHECKING:
    from _csv import Reader

_CHARACTERS_PER_BLOCK = 2**14  # few enough that the garbage collector never walks many rows
_limit_lock = threading.Lock()


def split_first_row(lines: list[str], separator: str) -> tuple[Row, int]:
    """The first row and the number of lines that it takes. Above a header, quotation marks may be stray."""
    with suppress(csv.Error):
        reader = _reader(lines, separator)
        return next(reader), reader.line_num
    with _cells_of_any_length():
        return next(_reader(lines[:1], separator, strict=False)), 1


def split_rows(text: TextIO, separator: str, num_skipped: int, width: int) -> Iterator[Block]:
    """The rows after the first `num_skipped` lines, in blocks. `width` is that of the header."""
    first_line = 1 + sum(1 for _ in itertools.islice(text, num_skipped))
    while lines := text.readlines(_CHARACTERS_PER_BLOCK):
        with _cells_of_any_length():
            rows: list[Row] = []
            with suppress(csv.Error):
                rows = list(_reader(lines, separator))
            if len(rows) == len(lines):
                block = Block(range(first_line, first_line + len(rows)), rows)
            else:
                block = _split_row_by_row(lines, text, separator, first_line, width)
        yield block
        first_line += len(lines)


def _split_row_by_row(lines: list[str], text: TextIO, separator: str, first_line: int, width: int) -> Block:
    """Split `lines`, and append to them what their last row needs of `text`."""

    def lines_from(start: int) -> Iterator[str]:
        yield from itertools.islice(lines, start, None)
        for line in iter(text.readline, ""):
            lines.append(line)
            yield line

    numbers, rows = [], []
    start = position = 0
    reader = _reader(lines_from(0), separator)
    while position < len(lines):
        is_marked = COMMENT_MARK.match(lines[position])
        try:
            row = next(reader)
        except csv.Error as error:
            if not is_marked:
                raise ValueError(
                    f"line {first_line + position}: a quotation mark is not closed at the end of its cell, "
                    f"or the file is cut off or damaged ({error})."
                ) from None
            row = []
        if is_marked and len(row) != width:  # a quotation mark in a comment opens no cell
            row, start = lines[position].rstrip("\r\n").split(separator), position + 1
            reader = _reader(lines_from(start), separator)
        numbers.append(first_line + position)
        rows.append(row)
        position = start + reader.line_num
    return Block(numbers, rows)


def _reader(lines: Iterable[str], separator: str, *, strict: bool = True) -> "Reader":
    # Unless strict, a stray quotation mark swallows the following rows in silence.
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the limit of the `csv` module for a moment only, since the whole process shares it."""
    with _limit_lock:
        earlier = csv.field_size_limit(MAX_TABLE_BYTES)
        try:
            yield
        finally:
            csv.field_size_limit(earlier)

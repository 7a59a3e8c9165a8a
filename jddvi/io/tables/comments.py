"""Telling a comment from a row whose first cell merely starts like one, as the label `#1` does."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jddvi.io.cells.header import COMMENT_MARK
from jddvi.io.cells.headings import is_index
from jddvi.io.cells.numbers import is_number
from jddvi.io.common.labels import clean
from jddvi.io.common.messages import warn
from jddvi.io.tables.columns import Columns


def drop_comments_by_labels(columns: Columns, known: Mapping[str, Sequence[str]]) -> Columns:
    """For a table about a model, all of whose labels are `known`, by column."""
    first = _first_column(columns)
    if not columns.marked or first not in known:
        return drop_comments(columns, ())
    labels = set(map(clean, known[first]))
    return _without_lines(columns, [line for line, cell in columns.marked.items() if cell not in labels])


def drop_comments(columns: Columns, terminal: Collection[str]) -> Columns:
    """For a table that is itself the only evidence of which labels there are."""
    if not columns.marked:
        return columns
    first = _first_column(columns)
    other = {"state": "next_state", "next_state": "state"}.get(first, "")
    states = {*columns.labels[other].names, *terminal} if other in columns.labels else set()
    peers = states.union(columns.labels[first].names if first in columns.labels else ())

    is_numbered = first in columns.cells or (not first and is_index(columns.sheet.header[0]))

    def is_commented_out(cell: str) -> bool:
        rest = COMMENT_MARK.sub("", cell, count=1).strip()
        return rest in peers or (is_numbered and is_number(rest))

    unsure = {line: cell for line, cell in columns.marked.items() if cell not in states}
    if len(columns.marked) == len(columns.lines) or any(map(COMMENT_MARK.match, states)):
        # Labels here do start with the mark, so only what reads as a sentence is a comment.
        sentences = [line for line, cell in unsure.items() if " " in cell]
        return _without_lines(columns, [line for line in sentences if not _is_whole_row(columns, line)])

    # What is left may be a row or a comment. Only `# ` is so rare in a label that it counts as a comment.
    rows = {line: cell for line, cell in unsure.items() if not is_commented_out(cell)}
    rows = {line: cell for line, cell in rows.items() if _is_whole_row(columns, line)}
    labels = {cell for cell in rows.values() if not cell.startswith("# ")}
    unit = columns.sheet.unit
    if kept := [line for line, cell in rows.items() if cell in labels]:
        warn(
            f"{unit} {kept[0]}: {rows[kept[0]]!r} is read as the first cell of a row. If the {unit} is a "
            "comment, start it with '# '."
        )
    if dropped := [line for line, cell in rows.items() if cell not in labels]:
        warn(
            f"{unit} {dropped[0]} is read as a comment. If it is a row whose first cell is "
            f"{rows[dropped[0]]!r}, change that cell."
        )
    return _without_lines(columns, [line for line, cell in unsure.items() if cell not in labels])


def _first_column(columns: Columns) -> str:
    return next((name for name, position in columns.positions.items() if position == 0), "")


def _is_whole_row(columns: Columns, line: int) -> bool:
    """Whether the cells after the first have a number wherever one belongs, and are not all empty."""
    row, first = np.searchsorted(columns.lines, np.int32(line)), _first_column(columns)
    numbers = [cells[row] for name, cells in columns.cells.items() if name != first]
    labels = [column.of(row) for name, column in columns.labels.items() if name != first]
    return all(map(is_number, numbers)) and any(labels)


def _without_lines(columns: Columns, lines: list[int]) -> Columns:
    if len(lines) == len(columns.lines):
        raise ValueError("there are only comments below the header.")
    return columns.select(~np.isin(columns.lines, lines)) if lines else columns

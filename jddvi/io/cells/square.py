"""Recognising a square matrix in the first rows of a table."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jddvi.io.cells.header import COMMENT_MARK, MAX_LINES_ABOVE_HEADER, Header, Row
from jddvi.io.cells.headings import Layout, heading_key
from jddvi.io.cells.numbers import is_number, parse_number
from jddvi.io.common.labels import is_blank, label_key

TOTAL = re.compile(r"(grand |row |column )?(totals?|sum):?", re.IGNORECASE)
_COLUMNS_SAMPLED = 20


def find_matrix(
    rows: Mapping[int, Row], layout: Layout, listed: Header | None, separator: str = "", *, is_cut: bool
) -> Header | None:
    """The header of a matrix among the first rows, by line. If they are cut, more rows follow.

    `listed` is the row that comes nearest to the header of a list of transitions. Even a complete one may
    head a matrix, whose states are called `s`, `j`, `p` and so on.
    """
    if not layout.holds_transitions:
        return None
    is_listed = listed is not None and not layout.lacking(listed.positions)
    rows = {line: row for line, row in rows.items() if any(row)}
    unlabelled = None if is_listed else _without_row_labels(rows, separator, is_cut)
    if unlabelled and unlabelled.last_line < unlabelled.first_line:
        return unlabelled
    cells = list(rows.values())
    for i, (line, headings) in enumerate(rows.items()):
        if listed and is_listed and line != listed.first_line:
            continue
        below = cells[i + 1 :]
        if below and len(below[0]) > len(headings) and any(row[0] == headings[0] != "" for row in below):
            headings = ["", *headings]  # R and aligned text leave out the corner
        position = _label_column(headings, below, layout, is_listed)
        if position is not None and not (unlabelled and is_number(headings[position])):
            last_line = line + "".join(headings).count("\n") if separator else line
            return Header(headings, {"state": position}, separator, line, last_line, is_matrix=True)
    return unlabelled


def _label_column(headings: Row, rows: Sequence[Row], layout: Layout, is_listed: bool) -> int | None:
    """The column that repeats the headings, beside numbers. Row numbers may come before it."""
    rows = [row for row in rows if len(row) - row.count("") > 1]
    named = [i for i, heading in enumerate(headings) if heading.lower() in ("state", "from")]
    known = set(headings) - {""}
    repeating = [i for row in rows[:1] for i, cell in enumerate(row) if cell in known and not is_number(cell)]
    for position in (i for i in dict.fromkeys([*named[:1], *repeating[:1], 2, 1, 0]) if i < len(headings)):
        corner = headings[position]
        if position and (is_number(corner) or layout.meaning(corner) == "reward"):
            continue
        cells = [row[position] for row in rows if position < len(row)]
        columns = {_key(name): i for i, name in enumerate(headings) if name and i != position}
        labels = {_key(cell) for cell in cells if cell and not TOTAL.fullmatch(cell)}
        labels -= {label for label in labels - columns.keys() if COMMENT_MARK.match(label)}
        matched = sorted(columns[label] for label in labels & columns.keys())
        if not matched or 2 * len(matched) < len(labels):
            continue
        if "action" in map(heading_key, [corner, *(columns.keys() - labels)]):
            continue
        # A line of data starts with a number too, and its other cells match the labels only by chance.
        is_exact = len(matched) == len(cells) >= min(len(columns), MAX_LINES_ABOVE_HEADER // 2)
        is_exact &= len(columns) == len(headings) - headings.count("") - 1
        if is_number(corner) and not is_exact and any(map(is_number, columns)):
            continue
        # Headings that a list could have need more evidence.
        is_few = 2 * len(matched) <= min(len(columns), MAX_LINES_ABOVE_HEADER)
        if is_listed and (is_few or layout.meaning(corner) == "action"):
            continue
        is_doubtful = is_listed or 2 * len(matched) == len(labels)
        sampled = (list(columns.values()) if is_doubtful else matched)[:_COLUMNS_SAMPLED]
        cells = [row[i] for row in rows for i in sampled if i < len(row)]
        entries = [is_number(cell) for cell in cells if not is_blank(cell)]
        if all(entries) or (not is_doubtful and 2 * sum(entries) > len(entries)):
            return position
    return None


def _key(label: str) -> str:
    return label_key(label).casefold()


def _without_row_labels(rows: Mapping[int, Row], separator: str, is_cut: bool) -> Header | None:
    """A square of numbers, with or without headings. Only its sums tell it from a list with no header."""
    rows = {line: row for line, row in rows.items() if not COMMENT_MARK.match(row[0])}
    wide = {line for line, row in rows.items() if len(row) - row.count("") > 1}
    used = sorted({i for line in wide for i, cell in enumerate(rows[line]) if cell})
    rows = {line: row for line, row in rows.items() if line in wide or any(map(is_number, row))}
    if len(used) < 2 or not (len(rows) - len(used) in (0, 1) or (is_cut and len(rows) < len(used))):
        return None
    first_line, first = next(iter(rows.items()))

    def numbers(row: Row) -> list[float | None]:
        return [_number(row[i]) if i < len(row) else None for i in used]

    if None in numbers(next(reversed(rows.values()))):  # which spares a labelled matrix the rest
        return None
    square = np.array(list(map(numbers, rows.values())), float)
    has_headings = len(rows) > len(used) or (is_cut and not _are_distributions(square[:1]))
    if not any(_are_distributions(x) for x in (square[int(has_headings) :], square[int(has_headings) :].T)):
        return None
    if has_headings:
        return Header(first, {}, separator, first_line, first_line, is_matrix=True)
    headings = dict(zip(used, map(str, range(len(used))), strict=True))
    cells = [headings.get(i, "") for i in range(len(first))]
    return Header(cells, {}, separator, first_line, first_line - 1, is_matrix=True)


def _number(cell: str) -> float | None:
    return parse_number(cell, "," if "," in cell else ".") if cell else 0.0


def _are_distributions(numbers: np.ndarray) -> bool:
    return bool(np.all(np.abs(numbers.sum(axis=1) - 1) < 0.05))

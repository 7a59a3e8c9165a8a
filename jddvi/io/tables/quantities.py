"""Whole columns of probabilities, rewards and flags, with one decimal mark for a file."""

import contextlib
import functools
import re

import numpy as np

from jddvi.io.cells.numbers import OTHER_MARK, parse_flag, parse_number
from jddvi.io.common.labels import is_blank
from jddvi.io.common.messages import warn
from jddvi.io.tables.columns import Columns

_MARK_NAMES = {".": "point", ",": "comma"}


def blank_rows(cells: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which of a mask of rows have a blank cell."""
    blank = among.copy()
    blank[among] = [is_blank(cell) for cell in cells[among]]
    return blank


def read_numbers(columns: Columns, decimal: str | None, may_be_blank: np.ndarray) -> dict[str, np.ndarray]:
    """Read the columns of numbers, with one decimal mark for all. In a mask of rows, a blank cell is 0."""
    if decimal is None:
        decimal, reason = _find_decimal_mark(columns)
    elif decimal in OTHER_MARK:
        reason = "as was asked"
    else:
        raise ValueError(f"the decimal mark must be '.' or ',', not {decimal!r}.")
    return {name: _read_column(columns, name, decimal, reason, may_be_blank) for name in columns.cells}


def read_flags(columns: Columns, name: str) -> np.ndarray:
    """Read a column of yes and no. One that the table lacks is no in every row."""
    if name in columns.labels:
        column = columns.labels[name]
        is_unclear = column.where(lambda cell: parse_flag(cell) is None and not is_blank(cell))
        if not is_unclear.any():
            return column.where(lambda cell: bool(parse_flag(cell)))
        row = np.argmax(is_unclear)
        cause = f"{column.of(row)!r} in the column {columns.heading(name)!r} is neither true nor false"
        if 2 * is_unclear.sum() <= column.where(bool).sum():
            raise columns.error(row, f"{cause}.")
        warn(f"{cause}, so that column is ignored.")  # it holds something else
    return np.zeros(len(columns.lines), bool)


def as_rewards(columns: Columns, numbers: np.ndarray, minimize: bool) -> np.ndarray:
    """Return the column `reward` as rewards, refusing the infinity that is no mask."""
    rewards = -numbers if minimize else numbers
    for row in np.flatnonzero(np.isposinf(rewards))[:1]:
        cause = "a cost cannot be -inf" if minimize else "a reward cannot be +inf"
        raise columns.error(row, f"{cause}. The opposite sign marks an action that is not allowed.")
    return rewards


def as_probabilities(columns: Columns, probs: np.ndarray) -> np.ndarray:
    """Return the column `probability` as shares of 1, refusing what is negative or infinite."""
    for row in np.flatnonzero((probs < 0) | np.isinf(probs))[:1]:
        cell = columns.cell("probability", row)
        raise columns.error(row, f"the probability {cell!r} is not between 0 and 1.")
    percent_in_heading_only = (
        "%" in columns.heading("probability") and not _has(columns.cells["probability"], "%").any()
    )
    return probs / 100 if percent_in_heading_only and probs.max() > 1 else probs


def _has(cells: np.ndarray, character: str) -> np.ndarray:
    return np.strings.find(cells, character) >= 0


def _find_decimal_mark(columns: Columns) -> tuple[str, str]:
    """Take the mark from the first number that only one mark explains, as 0,5 but not 1,500."""
    ambiguity = None
    for name, cells in columns.cells.items():
        if columns.is_all_stored(name):
            continue
        for row in np.flatnonzero(_has(cells, ".") | _has(cells, ",")):
            cell = cells[row]
            with_point, with_comma = parse_number(cell, "."), parse_number(cell, ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else ".", f"as in {cell!r} on {columns.where(row)}"
            is_plain_csv = columns.sheet.has_decimal_points and "," not in cell
            if ambiguity is None and with_point != with_comma and not is_plain_csv:
                ambiguity = columns.error(
                    row,
                    f"the {name} {cell!r} may be {with_point:g} or {with_comma:g}, and no other number "
                    "shows the decimal mark. Give --decimal . or --decimal , (decimal= in Python).",
                )
    if ambiguity:
        raise ambiguity
    return ".", "by default"


def _read_column(columns: Columns, name: str, mark: str, reason: str, may_be_blank: np.ndarray) -> np.ndarray:
    if columns.is_all_stored(name):
        return columns.stored[name]
    cells = columns.cells[name]
    if (is_zero := blank_rows(cells, may_be_blank)).any():
        cells = cells.copy()
        cells[is_zero] = "0"
    numbers = _read_plain(cells, mark)
    if numbers is None:
        parse = functools.lru_cache(4096)(functools.partial(parse_number, mark=mark))
        numbers = np.fromiter(map(parse, cells), float, len(cells))  # None becomes NaN

    for row in np.flatnonzero(np.isnan(numbers))[:1]:
        cell = cells[row].strip()
        if not cell:
            raise columns.error(row, f"the {name} is empty. Every row below the header needs one.")
        if parse_number(cell, OTHER_MARK[mark]) is not None:
            whole = "file" if columns.sheet.typed is None else "table"
            cause = f"does not fit the {whole}'s decimal {_MARK_NAMES[mark]}, {reason}"
        elif re.fullmatch(r"\d+[-. ]+[^\W\d]{3,4}|[^\W\d]{3}-\d+|\d+([-/.])\d+\1\d+", cell):
            cause = "is not a number. A spreadsheet may have turned a fraction into a date"
        elif cell in "-–—":
            cause = "is not a number. Write 0 if it stands for zero"
        else:
            cause = "is not a number"
        raise columns.error(row, f"the {name} {cell!r} {cause}.")
    for row in np.flatnonzero(np.isinf(numbers)):
        if any(map(str.isdigit, cells[row])):
            raise columns.error(row, f"the {name} {cells[row]!r} is too large for a float.")
    stored = columns.stored.get(name)
    return numbers if stored is None else np.where(np.isnan(stored), numbers, stored)


def _read_plain(cells: np.ndarray, mark: str) -> np.ndarray | None:
    """The fast path, for a column of nothing but plain decimals."""
    if not (_has(cells, OTHER_MARK[mark]) | _has(cells, "_")).any():  # Python reads 1_0 as 10
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            return (cells if mark == "." else np.strings.replace(cells, ",", ".")).astype(float)
    return None

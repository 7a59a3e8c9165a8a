"""Numbers as people and spreadsheets write them: 0,5 and 25% and 1/3 and (1,200.50)."""

import contextlib
import functools
import re

import numpy as np

from jddvi.io.columns import Columns
from jddvi.io.labels import is_blank
from jddvi.io.messages import warn

# Not NFKC, which would turn 10² into 102.
_PLAIN_CHARACTERS = (
    {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | dict.fromkeys(map(ord, "−–‐‑"), "-")
    | dict.fromkeys(map(ord, "\u00a0\u202f\u2009"), " ")
    | {ord("’"): "'", ord("⁄"): "/", ord("∞"): "inf"}
)
_CURRENCY = re.compile(r"^([-+(]?) *[$€£¥] *| *[$€£¥](?=[-)]?$)")
# A bare dash may as well mean "unknown", so it needs a currency or the three spaces that Excel gives it.
_ACCOUNTING_ZERO = re.compile(r" *([$€£¥] *-[ ?]*|-[ ?]*[$€£¥] *|-   )")
_TRAILING_COMMENT = re.compile(r"\s#.*")
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "x", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "falsch", "faux", ""), False
)
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_UNSIGNED = {
    mark: re.compile(
        rf"(?P<whole>[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*(?![\de])|\d*)"
        rf"(?:[{mark}](?P<decimals>\d*))?(?:e(?P<exponent>[-+]?\d{{1,4}}))?"
        r"(?: *(?P<percent>%)| */ *(?P<denominator>0*[1-9]\d*))?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}


def parse_number(cell: str, mark: str) -> float | None:
    """Read one cell whose decimal mark is `mark`. Return None if it is no number."""
    text = cell.translate(_PLAIN_CHARACTERS)
    if "#" in text:
        text = _TRAILING_COMMENT.sub("", text)
    if _ACCOUNTING_ZERO.fullmatch(text):
        return 0.0
    text = _CURRENCY.sub(r"\1", text.strip().lower())
    sign = 1
    if text.startswith("(") and text.endswith(")"):
        sign, text = -1, text[1:-1]
    elif text.startswith(("-", "+")):
        sign, text = -1 if text[0] == "-" else 1, text[1:]
    elif text.endswith("-"):
        sign, text = -1, text[:-1]
    text = text.strip()
    if text in ("inf", "infinity"):
        return sign * np.inf

    parts = _UNSIGNED[mark].fullmatch(text)
    if not parts or not (parts["whole"] or parts["decimals"]):
        return None
    if parts["gap"] and parts["denominator"]:  # 1 100/200 may be one and a half
        return None
    whole = parts["whole"].replace(parts["gap"] or " ", "")
    # Moving the exponent makes 7% exactly the float that 0.07 is.
    exponent = int(parts["exponent"] or 0) - (2 if parts["percent"] else 0)
    return sign * float(f"{whole}.{parts['decimals'] or 0}e{exponent}") / float(parts["denominator"] or 1)


def is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) is not None for mark in _OTHER_MARK)


def parse_flag(cell: str) -> bool | None:
    """Read a cell that says yes or no. Return None if it says neither."""
    number = parse_number(cell, ".") if "." in cell else parse_number(cell, ",")
    return bool(number) if number in (0, 1) else _FLAGS.get(cell.strip().lower())


def blank_rows(cells: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Which of a mask of rows have a blank cell."""
    blank = among.copy()
    blank[among] = [is_blank(cell) for cell in cells[among]]
    return blank


def read_numbers(columns: Columns, decimal: str | None, may_be_blank: np.ndarray) -> dict[str, np.ndarray]:
    """Read the columns of numbers, with one decimal mark for all. In a mask of rows, a blank cell is 0."""
    if decimal is None:
        decimal, reason = _find_decimal_mark(columns)
    elif decimal in _OTHER_MARK:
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
        cell = columns.cells["probability"][row]
        raise columns.error(row, f"the probability {cell!r} is not between 0 and 1.")
    percent_in_heading_only = (
        "%" in columns.heading("probability") and not _has(columns.cells["probability"], "%").any()
    )
    return probs / 100 if percent_in_heading_only and probs.max() > 1 else probs


def _has(cells: np.ndarray, character: str) -> np.ndarray:
    return np.strings.find(cells, character) >= 0


def _find_decimal_mark(columns: Columns) -> tuple[str, str]:
    """Take the mark from the first number that only one mark explains, as 0,5 but not 1,500."""
    doubt = None
    for name, cells in columns.cells.items():
        for row in np.flatnonzero(_has(cells, ".") | _has(cells, ",")):
            cell = cells[row]
            with_point, with_comma = parse_number(cell, "."), parse_number(cell, ",")
            if (with_point is None) != (with_comma is None):
                return "," if with_point is None else ".", f"as in {cell!r} on line {columns.lines[row]}"
            is_plain_csv = columns.sheet.has_decimal_points and "," not in cell
            if doubt is None and with_point != with_comma and not is_plain_csv:
                doubt = columns.error(
                    row,
                    f"the {name} {cell!r} may be {with_point:g} or {with_comma:g}, and no other number "
                    "shows the decimal mark. Give --decimal . or --decimal , (decimal= in Python).",
                )
    if doubt:
        raise doubt
    return ".", "by default"


def _read_column(columns: Columns, name: str, mark: str, reason: str, may_be_blank: np.ndarray) -> np.ndarray:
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
        if parse_number(cell, _OTHER_MARK[mark]) is not None:
            cause = f"does not fit the file's decimal {_MARK_NAMES[mark]}, {reason}"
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
    return numbers


def _read_plain(cells: np.ndarray, mark: str) -> np.ndarray | None:
    """The fast path, for a column of nothing but plain decimals."""
    if not (_has(cells, _OTHER_MARK[mark]) | _has(cells, "_")).any():  # Python reads 1_0 as 10
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            return (cells if mark == "." else np.strings.replace(cells, ",", ".")).astype(float)
    return None

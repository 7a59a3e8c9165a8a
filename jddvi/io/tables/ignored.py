"""Warnings about what a table holds and no reader uses: other columns, and the lines around it."""

import re

import numpy as np

from jddvi._base.numerics import is_concrete
from jddvi._base.types import Numbers
from jddvi.io.cells.header import COMMENT_MARK
from jddvi.io.cells.headings import effect, heading_key
from jddvi.io.cells.numbers import is_number, parse_flag, parse_number
from jddvi.io.common.labels import clean, is_blank
from jddvi.io.common.messages import warn
from jddvi.io.tables.columns import CELLS_SAMPLED, Columns

# For each kind of `headings.effect`, and for any other column of numbers or flags.
_ADVICE = {
    "discount": "Give one discount with --discount, or several with --discounts (discount= in Python).",
    "amount": "If it is part of what a transition pays, add it into one column.",
    "ending": "To end an episode, give the table of transitions a column 'done'.",
    "factor": "Only the rows that are listed, and their probabilities, make the model.",
    "index": "If the model depends on it, make it part of the state.",
    "horizon": "The model has no last step. Give one with --horizon (backward_induction in Python).",
    "other": "If it bears on the model, work it into the other columns.",
}
# Beside a plain heading, these may be a citation or another name for the same state.
_VAGUE = re.compile(r"source|src|origin|start|current|target|dest.*|control|at|[ij]|id.*|.*(id|x|name|label)")
_STATED_DISCOUNT = re.compile(
    r"(?:discount(?:[ _]factor)?|gamma|γ)\W*?(0?[.,]\d+|1(?:[.,]0+)?(?![.,]?[\w/%]|\s*[-−/%]))", re.IGNORECASE
)


def warn_of_ignored(columns: Columns, discount: Numbers | None = None) -> None:
    """Warn of whatever is ignored and may have been meant to count."""
    is_one_number = discount is not None and is_concrete(discount) and np.ndim(discount) == 0
    given = float(np.asarray(discount)) if is_one_number else None
    for position, cells in columns.watched.items():
        heading = columns.sheet.header[position]
        if (name := columns.sheet.layout.meaning(heading)) in columns.positions:
            if _disagrees(columns, name, cells, heading):
                warn(
                    f"the columns {columns.heading(name)!r} and {heading!r} differ, and only "
                    f"{columns.heading(name)!r} is read. Remove or rename one of them."
                )
        elif _has_effect(kind := effect(heading) or "other", cells, given):
            warn(f"the column {heading!r} is ignored. {_ADVICE[kind]}")
    _warn_of_margins(columns, given)


def _disagrees(columns: Columns, name: str, cells: np.ndarray, heading: str) -> bool:
    """Whether a second column with the meaning `name` says something else than the one that is read."""
    read = columns.text(name)
    if _VAGUE.fullmatch(heading_key(heading)):
        labels = {label for column in columns.labels.values() for label in column.names}
        if labels.isdisjoint(map(clean, cells[:CELLS_SAMPLED])):
            return False
    rows = (cells != read) & (cells != "")
    return any(_value(first) != _value(second) for first, second in zip(cells[rows], read[rows], strict=True))


def _has_effect(kind: str, cells: np.ndarray, discount: float | None) -> bool:
    """Whether the model would be another if the column were used."""
    filled = cells[cells != ""]
    sample = {_value(cell) for cell in filled[:CELLS_SAMPLED] if not is_blank(cell)}
    if kind in ("amount", "factor") and sample and all(isinstance(value, str) for value in sample):
        return False  # a note, such as `cost_source`
    harmless = {
        "discount": discount,
        "amount": 0,
        "ending": 0,
        "other": 0,
        "factor": 1,
        "index": next(iter(sample), None),
    }
    others = filled[filled != filled[0]] if len(filled) else filled
    values = (_value(cell) for part in (filled[:1], others) for cell in part if not is_blank(cell))
    return any(not _is_close(value, harmless.get(kind)) for value in values)


def _warn_of_margins(columns: Columns, discount: float | None) -> None:
    rows, unit = [], columns.sheet.unit
    for line, row in columns.sheet.margins.items():
        stated = _STATED_DISCOUNT.search(",".join(row))
        if stated and discount is not None and not _is_close(_value(stated[1]), discount):
            warn(
                f"{unit} {line} gives the discount as {stated[1]}, but the model has {discount:g}, as asked."
            )
        is_as_wide = len(row) > max(columns.positions.values()) and not COMMENT_MARK.match(row[0])
        if is_as_wide and columns.cells and all(is_number(row[columns.positions[n]]) for n in columns.cells):
            rows.append(line)
    if rows:
        warn(
            f"{unit} {rows[0]} looks like a row, but is above the header, and is ignored. "
            "Was the file sorted?"
        )


def _value(cell: str) -> float | str:
    """What a cell says, however it is written."""
    readings = (parse_number(cell, "."), parse_number(cell, ","), parse_flag(cell) if len(cell) > 1 else None)
    return next((float(value) for value in readings if value is not None), clean(cell))


def _is_close(value: float | str, other: float | str | None) -> bool:
    # A discount may have come as a float32.
    return (
        abs(value - other) <= 1e-7 * abs(other)
        if isinstance(value, float) and isinstance(other, float)
        else value == other
    )

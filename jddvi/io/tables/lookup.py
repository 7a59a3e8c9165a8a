"""Finding a model's states and actions in another table: of its rewards, or of a policy."""

from collections.abc import Sequence

import numpy as np

from jddvi.io.common.labels import as_spreadsheet_text, clean, find_labels, is_blank
from jddvi.io.common.spelling import suggestion
from jddvi.io.tables.columns import Columns


def look_up(columns: Columns, name: str, known: Sequence[str], may_be_blank: np.ndarray | bool) -> np.ndarray:
    """Each row's number for its label, which may carry the apostrophe that `jddvi solve` gave it.

    A blank cell, in the rows that may have one, is −1.
    """
    column = columns.labels[name]
    numbers = find_labels(column.names, known)
    if any("'" in label for label in column.names):
        guarded = find_labels(column.names, [as_spreadsheet_text(clean(label)) for label in known])
        is_our_output = all(number >= 0 for number, label in zip(guarded, column.names, strict=True) if label)
        numbers = guarded if is_our_output else np.where(numbers < 0, guarded, numbers)

    found = numbers[column.codes]
    for row in np.flatnonzero((found < 0) & ~(column.where(is_blank) & may_be_blank))[:1]:
        if not (label := column.of(row)):
            raise columns.error(row, f"the {name} is empty.")
        kind = name.removeprefix("next_")
        raise columns.error(row, f"the model has no {kind} {label!r}.{suggestion(label, known)}")
    return found

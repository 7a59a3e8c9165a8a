"""From a square matrix to the columns of a list of transitions, with one row for each entry."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jddvi.io.cells.header import COMMENT_MARK
from jddvi.io.cells.headings import heading_key
from jddvi.io.cells.numbers import is_number, is_quantity
from jddvi.io.cells.sheet import Sheet
from jddvi.io.cells.square import TOTAL
from jddvi.io.common.labels import Labels, clean, is_blank, label_key
from jddvi.io.common.messages import warn
from jddvi.io.common.options import Options
from jddvi.io.common.spelling import suggestion
from jddvi.io.tables.columns import TEXT, Columns
from jddvi.io.tables.quantities import read_numbers

_NAMES = ["state", "next_state", "probability"]


class _Entries(NamedTuple):
    """Cells by their rows and columns, with `texts` and `stored` numbers as in `Columns`."""

    rows: np.ndarray
    columns: np.ndarray
    texts: np.ndarray
    stored: np.ndarray

    def select(self, kept: np.ndarray) -> "_Entries":
        return _Entries(*(field[kept] for field in self))

    def of_column(self, position: int, rows: np.ndarray) -> "_Entries":
        """The cells of one column in some rows, which may repeat."""
        own = self.select(self.columns == position)
        places = np.full(max(self.rows.max(initial=0), rows.max()) + 1, -1)
        places[own.rows] = np.arange(len(own.rows))
        return _joined([own, _cells(np.array([0]), np.array([position]), "")]).select(places[rows])

    def spelt(self) -> np.ndarray:
        return np.where(np.isnan(self.stored), self.texts, self.stored.astype(TEXT))


def read_matrix(sheet: Sheet, options: Options) -> Columns:
    """Match the columns to the rows by label. One that has no row is a terminal state, or no state."""
    header = list(map(clean, sheet.header))
    lines, labels = _row_labels(sheet)
    targets = _columns_of_states(sheet, header, labels, options.endings.labels)
    entries = _read_entries(sheet, targets)

    # A comment or a footnote has no column.
    has_column = np.isin(labels, list(targets.values()))
    is_comment = np.array([bool(COMMENT_MARK.match(label)) for label in labels])
    has_entries = np.bincount(entries.rows, minlength=len(labels)) > 0
    is_state = has_column | np.isin(labels, options.endings.labels) | (has_entries & ~is_comment)
    entries = entries.select(is_state[entries.rows])
    totals, others = _other_columns(sheet, lines, labels, entries, targets, options)
    targets = {i: label for i, label in targets.items() if i not in totals}
    is_unentered = ~np.isin(labels, [*targets.values(), *options.endings.labels, ""])
    is_state &= ~(is_unentered & list(map(_is_total, labels)))
    for row in np.flatnonzero(is_state & is_unentered)[:1]:
        warn(f"{sheet.unit} {lines[row]}: state {labels[row]!r} has no column, so nothing leads to it.")
    rows = np.flatnonzero(is_state)
    states = Labels(labels, np.arange(len(labels))).among(dict.fromkeys(labels[row] for row in rows))
    for state in np.flatnonzero(np.bincount(states.codes[rows]) > 1)[:1]:
        raise _as_columns(sheet, lines, _cells(rows, rows, "0")).error(
            states.codes[rows] == state,
            f"the matrix has more than one row {states.names[state]!r}. For a model with several actions, "
            "list the transitions under the headings state, action, next_state, probability, reward.",
        )

    # Each state gets an entry of 0 that leads to itself, so that an empty row is not lost.
    listed = entries.select(is_state[entries.rows] & np.isin(entries.columns, list(targets)))
    listed = _joined([_cells(rows, len(header) + rows, "0"), listed])
    names = [*(targets.get(i, "") for i in range(len(header))), *labels]
    next_states = Labels(names, listed.columns).among(dict.fromkeys([*states.names, *targets.values()]))
    keys = {"state": Labels(states.names, states.codes[listed.rows]), "next_state": next_states}
    columns = dataclasses.replace(_as_columns(sheet, lines, listed), labels=keys)
    headings = [header[i] or f"column {i + 1}" for i in others]
    return _with_others(columns, headings, [entries.of_column(i, listed.rows) for i in others])


def _columns_of_states(
    sheet: Sheet, header: list[str], labels: list[str], terminal: Sequence[str]
) -> dict[int, str]:
    """By position, the state of each column that has one. Letter case counts only if it tells two apart."""
    headings = {i: label_key(x) for i, x in enumerate(header) if x and i != sheet.positions.get("state")}
    states = {label_key(label): label for label in (*terminal, *labels)}
    unmatched = {key.casefold(): states[key] for key in states.keys() - headings.values()}
    found = {i: states.get(key, unmatched.get(key.casefold())) for i, key in headings.items()}
    targets = {i: label for i, label in found.items() if label}
    for label, count in collections.Counter(targets.values()).most_common(1):
        if count > 1:
            raise ValueError(f"the matrix has more than one column {label!r}.")
    return targets


def _row_labels(sheet: Sheet) -> tuple[np.ndarray, list[str]]:
    """The line and the label of each row."""
    position = sheet.positions.get("state")
    lines, column = sheet.cells(position or 0)
    labels = [column.of(row) for row in range(len(lines))]
    if position is not None:
        return lines, labels
    headings = [clean(heading) for heading in sheet.header if heading]
    rows = [row for row, cell in enumerate(labels) if not COMMENT_MARK.match(cell)]
    if len(rows) != len(headings):
        raise ValueError(f"the matrix has {len(headings)} columns, but {len(rows)} rows with no labels.")
    if headings != list(map(str, range(len(headings)))):
        warn("the rows of the matrix have no labels, and are taken to be in the order of its columns.")
    by_row = dict(zip(rows, headings, strict=True))
    return lines, [by_row.get(row, "#") for row in range(len(lines))]


def _read_entries(sheet: Sheet, targets: dict[int, str]) -> _Entries:
    """The cells that are filled, but for the labels and the plain zeros in the columns of states."""
    positions = np.array([i for i in range(len(sheet.header)) if i != sheet.positions.get("state")], np.int32)
    is_target, parts, first_row = np.isin(positions, list(targets)), [], 0
    if sheet.typed is not None:
        for position in (i for i in positions.tolist() if i in targets or i not in sheet.typed.opaque):
            cells = sheet.typed.column(position)
            stored = cells.floats()
            rows = np.flatnonzero(cells.is_filled() & ((stored != 0) | (position not in targets)))
            texts = cells.select(rows).text(of_numbers="0")
            parts.append(_Entries(rows, np.full(len(rows), position), texts, stored[rows]))
    for block in sheet.blocks() if sheet.typed is None else ():
        texts = np.strings.strip(np.array(block.rows, TEXT)[:, positions])
        rows, places = np.nonzero((texts != "") & ~(is_target & (np.strings.strip(texts, "0.,") == "")))
        parts.append(_cells(first_row + rows, positions[places], texts[rows, places]))
        first_row += len(texts)
    entries = _joined(parts)
    is_blank_cell = np.strings.lstrip(entries.texts, "0123456789") == entries.texts
    is_blank_cell[is_blank_cell] = [is_blank(text) for text in entries.texts[is_blank_cell]]
    return entries.select(~is_blank_cell) if is_blank_cell.any() else entries


def _other_columns(
    sheet: Sheet,
    lines: np.ndarray,
    labels: list[str],
    entries: _Entries,
    targets: dict[int, str],
    options: Options,
) -> tuple[list[int], list[int]]:
    """The columns of row totals, and the other ones that are no states: rewards, notes and the like.

    A column of numbers with no row may be a state whose row is missing, unless the rows sum to 1 without it.
    """
    header, layout = sheet.header, sheet.layout
    amounts = {i for i, x in enumerate(header) if len(heading_key(x)) > 1 and layout.is_amount(x)}
    corner = sheet.positions.get("state", 0)
    others = sorted(
        amounts.union(np.unique(entries.columns).tolist()) - {*targets, *sheet.positions.values()}
    )
    first = min([corner, *targets])
    others = [i for i in others if header[i] or i > first]  # not the numbers of the rows
    unsure = [
        i
        for i in others
        if i not in amounts
        and (i >= first or layout.is_amount(header[i]))
        and any(map(is_number, entries.texts[entries.columns == i]))
    ]
    totals = [i for i, heading in enumerate(header) if _is_total(heading)]
    if not unsure and not totals:
        return [], others
    is_total_row = np.array(list(map(_is_total, labels)))
    entries = entries.select(np.isin(entries.columns, [*targets, *unsure]) & ~is_total_row[entries.rows])
    columns = _as_columns(sheet, lines, entries)
    probs = read_numbers(columns, options.decimal, np.zeros(len(entries.rows), bool))["probability"]

    def sums(positions: list[int]) -> np.ndarray:
        return np.bincount(entries.rows, probs * np.isin(entries.columns, positions))[np.unique(entries.rows)]

    def is_row_total(i: int) -> bool:
        if not sums([i]).any():
            return i not in targets or bool(is_total_row[-1])
        rest = sums([j for j in (*targets, *unsure) if j < i])
        return np.allclose(sums([i]), rest, rtol=0.01) and not np.allclose(sums([i]) + rest, 1)

    totals = list(filter(is_row_total, totals))
    if not np.allclose(sums([i for i in targets if i not in totals]), 1, rtol=0, atol=1e-6):
        for i in (i for i in unsure if i not in totals and sums([i]).any()):
            raise ValueError(
                f"the column {header[i]!r} has no row.{suggestion(header[i], labels)} If it is a state in "
                f"which the episode ends, declare it with --terminal (terminal=[{header[i]!r}] in Python). "
                "If it holds the rewards, head it 'reward'. Otherwise add its row, or remove it."
            )
    return totals, [i for i in others if i not in totals]


def _as_columns(sheet: Sheet, lines: np.ndarray, entries: _Entries) -> Columns:
    """The entries as the probabilities of a list. A table of rewards may head its states as the corner is."""
    corner = sheet.header[sheet.positions["state"]] if sheet.positions else ""
    state = corner if heading_key(corner) and not sheet.layout.meaning(corner) else "state"
    header = [state, "next_state", "probability (%)" if "%" in corner else "probability"]
    return Columns(
        dataclasses.replace(sheet, header=header),
        {name: i for i, name in enumerate(_NAMES)},
        lines[entries.rows],
        {},
        {"probability": entries.texts},
        {} if sheet.typed is None else {"probability": entries.stored},
        {},
        {},
    )


def _with_others(columns: Columns, headings: list[str], others: list[_Entries]) -> Columns:
    """Add the columns `reward` and `done` if they are among the others, and watch the rest as ignored."""
    sheet, header = columns.sheet, [*_NAMES, *headings]
    sheet.layout.check(header, "")
    positions, watched = sheet.layout.positions(header), dict(enumerate(others, start=len(_NAMES)))
    if "reward" in positions:
        rewards = watched.pop(positions["reward"])
        columns.positions["reward"], columns.cells["reward"] = positions["reward"], rewards.texts
        if sheet.typed is not None:
            columns.stored["reward"] = rewards.stored
    if "done" in positions:
        names, codes = np.unique(watched.pop(positions["done"]).spelt(), return_inverse=True)
        columns.positions["done"], columns.labels["done"] = positions["done"], Labels(names.tolist(), codes)
    return dataclasses.replace(
        columns,
        sheet=dataclasses.replace(sheet, header=[*sheet.header, *headings]),
        watched={i: cells.spelt() for i, cells in watched.items() if all(map(is_quantity, set(cells.texts)))},
    )


def _is_total(label: str) -> bool:
    """pandas calls the margins of a cross-tabulation `All`."""
    return label == "All" or bool(TOTAL.fullmatch(label))


def _cells(rows: np.ndarray, columns: np.ndarray, texts: np.ndarray | str) -> _Entries:
    texts, stored = np.broadcast_to(np.asarray(texts, TEXT), len(rows)), np.broadcast_to(np.nan, len(rows))
    return _Entries(rows.astype(np.int32), columns.astype(np.int32), texts, stored)


def _joined(parts: list[_Entries]) -> _Entries:
    return _Entries(*map(np.concatenate, zip(*parts, strict=True)))

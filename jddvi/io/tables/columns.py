"""From the rows of a sheet to its named columns, in a form that takes little memory."""

import array
import dataclasses
import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jddvi.io.cells.header import COMMENT_MARK
from jddvi.io.cells.headings import Layout, effect, is_index
from jddvi.io.cells.numbers import is_quantity, parse_flag
from jddvi.io.cells.sheet import NUMBER_COLUMNS, Block, Sheet, TypedRows
from jddvi.io.common.labels import LabelReader, Labels, clean, is_blank, spell_number
from jddvi.io.common.messages import name_lines, warn

CELLS_SAMPLED = 1000  # to tell what an ignored column holds
TEXT = np.dtypes.StringDType()
_NO_HEADING = re.compile(r"(Unnamed: \d+)?")  # as pandas writes one back
_MARKED_LINE = re.compile(rf"\n{COMMENT_MARK.pattern}")

Rows = int | np.integer | np.ndarray  # one row, or several as indices or a mask


@dataclass(frozen=True)
class Columns:
    """The cells of a table, still as text.

    Attributes:
        positions: where the header has each column that is read.
        lines: the line of a text on which each row starts, or else the number of the row.
        labels: the columns of states, actions and flags.
        cells: the columns of numbers. A number that is `stored` has "0" here.
        stored: the numbers that a frame or a workbook holds as such, and NaN in the other rows.
        watched: by position, the ignored columns whose headings or numbers suggest that they matter.
        marked: by line, the first cells that start as a comment does.
    """

    sheet: Sheet
    positions: dict[str, int]
    lines: np.ndarray
    labels: dict[str, Labels]
    cells: dict[str, np.ndarray]
    stored: dict[str, np.ndarray]
    watched: dict[int, np.ndarray]
    marked: dict[int, str]

    def heading(self, name: str) -> str:
        """A column's name as the file spells it."""
        return self.sheet.header[self.positions[name]]

    def cell(self, name: str, row: int | np.integer) -> str:
        """The text of a cell in a column of numbers."""
        is_stored = name in self.stored and not np.isnan(self.stored[name][row])
        return spell_number(self.stored[name][row]) if is_stored else self.cells[name][row]

    def is_all_stored(self, name: str) -> bool:
        return name in self.stored and not np.isnan(self.stored[name]).any()

    def text(self, name: str) -> np.ndarray:
        """The text of every cell of a column."""
        if name in self.stored:
            return np.array([self.cell(name, row) for row in range(len(self.lines))], TEXT)
        if name in self.cells:
            return self.cells[name]
        return np.array(self.labels[name].names, TEXT)[self.labels[name].codes]

    def where(self, rows: Rows) -> str:
        """Such as 'line 4' in a text, or 'rows 4, 7' in a frame or a workbook."""
        return name_lines(self.lines[rows], self.sheet.unit)

    def error(self, rows: Rows, cause: str) -> ValueError:
        return ValueError(f"{self.where(rows)}: {cause}")

    def warn(self, rows: Rows, cause: str) -> None:
        warn(f"{self.where(rows)}: {cause}")

    def select(self, kept: np.ndarray) -> "Columns":
        """The table with only the rows of a mask."""
        return dataclasses.replace(
            self,
            lines=self.lines[kept],
            labels={name: column.select(kept) for name, column in self.labels.items()},
            cells={name: column[kept] for name, column in self.cells.items()},
            stored={name: column[kept] for name, column in self.stored.items()},
            watched={position: column[kept] for position, column in self.watched.items()},
        )

    def without_cells(self) -> "Columns":
        """Only what is needed to name a fault, so that the rest can be freed."""
        return dataclasses.replace(self, labels={}, cells={}, stored={}, watched={})

    def ignored_cells(self, rows: np.ndarray) -> dict[str, list[str]]:
        """What some rows hold in the ignored columns, but for an index. They are read again for this."""
        header, wanted = self.sheet.header, set(self.lines[rows].tolist())
        ignored = [i for i in range(len(header)) if i not in self.positions.values()]
        if (typed := self.sheet.typed) is not None:
            places = np.searchsorted(typed.lines, sorted(wanted))
            cells = {i: typed.column(i, places).text().tolist() for i in ignored}
        elif ignored:
            every_row = (pair for block in self.sheet.blocks() for pair in zip(*block, strict=True))
            found = list(itertools.islice((row for line, row in every_row if line in wanted), len(wanted)))
            cells = {i: [row[i] for row in found] for i in ignored}
        return {
            header[i] or f"column {i + 1}": list(map(clean, cells[i]))
            for i in ignored
            if not (is_index(header[i]) and all(map(str.isdigit, cells[i])))
        }


class _Roles(NamedTuple):
    """What becomes of each column, by its position.

    Attributes:
        watched: ignored columns whose headings suggest that they matter.
        unsure: other ignored columns, which matter if they hold numbers.
        unnamed: columns with no heading, which should be empty.
    """

    positions: dict[str, int]
    numbers: dict[str, int]
    watched: list[int]
    unsure: list[int]
    unnamed: list[int]


def read_columns(sheet: Sheet) -> Columns:
    """Read the columns of the sheet's layout. Rows that may be comments are still among them."""
    header, layout, positions = sheet.header, sheet.layout, sheet.positions
    numbers = {name: i for name, i in positions.items() if name in NUMBER_COLUMNS}
    ignored = [i for i in range(len(header)) if i not in positions.values()]
    watched = [i for i in ignored if _may_matter(header[i], layout)]
    unsure = [i for i in ignored if layout.describes_model and i not in watched and not is_index(header[i])]
    is_unnamed = [bool(_NO_HEADING.fullmatch(heading)) for heading in header]
    unnamed = [i for i in range(is_unnamed.index(False), len(header)) if is_unnamed[i]]  # not the index
    roles = _Roles(positions, numbers, watched, unsure, unnamed)
    return _read_text(sheet, roles) if sheet.typed is None else _read_typed(sheet, sheet.typed, roles)


def _read_text(sheet: Sheet, roles: _Roles) -> Columns:
    positions, numbers, watched, unsure, unnamed = roles
    labels = {name: LabelReader() for name in positions if name not in numbers}
    texts: dict[int, list[np.ndarray]] = {i: [] for i in (*numbers.values(), *watched, *unsure)}
    lines = array.array("i")
    marked: dict[int, str] = {}
    for block in sheet.blocks():
        cells = list(zip(*block.rows, strict=True))
        lines.extend(block.lines)
        for name, reader in labels.items():
            reader.add(cells[positions[name]])
        for position in [i for i in unsure if any(cells[i])]:  # its first entries show what it holds
            unsure.remove(position)
            if all(map(is_quantity, cells[position])):
                watched.append(position)
            else:
                del texts[position]
        for position, parts in texts.items():
            parts.append(np.array(cells[position], TEXT))
        if _MARKED_LINE.search("\n".join(["", *cells[0]])):
            firsts = zip(block.lines, cells[0], strict=True)
            marked |= {line: clean(cell) for line, cell in firsts if COMMENT_MARK.match(cell)}
        unnamed = [i for i in unnamed if not (any(cells[i]) and _warn_of_unnamed_cell(block, i))]
    return Columns(
        sheet,
        positions,
        np.asarray(lines),
        {name: labels.pop(name).labels().renamed(clean) for name in list(labels)},
        {name: np.concatenate(texts.pop(i)) for name, i in numbers.items()},
        {},
        {i: np.concatenate(texts.pop(i)) for i in watched},
        marked,
    )


def _read_typed(sheet: Sheet, table: TypedRows, roles: _Roles) -> Columns:
    """Whole columns at once, and no number passes through text."""
    lines, header = table.lines, sheet.header
    watched = {
        i: table.column(i).text()
        for i in roles.watched
        if i not in table.opaque or effect(header[i]) == "index" or sheet.layout.meaning(header[i])
    }
    for position in (i for i in roles.unsure if i not in table.opaque):
        if cell := _first_quantity(table, position):
            watched[position] = np.broadcast_to(np.array(cell, TEXT), len(lines))
    for position in (i for i in roles.unnamed if i not in table.opaque):
        for row in np.flatnonzero(table.column(position).is_filled())[:1]:
            cell = table.column(position, slice(row, row + 1)).text()[0]
            warn(f"row {lines[row]}: {cell[:40]!r} is under no heading, and is ignored. Head its column.")
    marked = {}
    if table.has_comments:
        firsts = table.column(0)
        rows = np.flatnonzero(firsts.starts_with(COMMENT_MARK))
        marked = {int(lines[row]): clean(firsts.texts.of(row)) for row in rows}
    numbers = {name: table.column(i) for name, i in roles.numbers.items()}
    return Columns(
        sheet,
        roles.positions,
        lines,
        {name: table.column(i).labels() for name, i in roles.positions.items() if name not in numbers},
        {name: cells.text(of_numbers="0") for name, cells in numbers.items()},
        {name: cells.floats() for name, cells in numbers.items()},
        watched,
        marked,
    )


def _first_quantity(table: TypedRows, position: int) -> str:
    """The first cell that is not 0 or false, if a column holds numbers or flags. Its top may show that."""
    for rows in (slice(CELLS_SAMPLED), slice(None)):
        cells = table.column(position, rows).labels().names[:CELLS_SAMPLED]
        if telling := [cell for cell in cells if not is_blank(cell) and parse_flag(cell) is not False]:
            return telling[0] if all(map(is_quantity, telling)) else ""
    return ""


def _may_matter(heading: str, layout: Layout) -> bool:
    return bool(layout.meaning(heading) or (layout.describes_model and effect(heading)))


def _warn_of_unnamed_cell(block: Block, position: int) -> bool:
    """Warn of the first cell in a column with no heading, and return whether there was one."""
    for line, row in zip(*block, strict=True):
        if (
            (cell := row[position].strip())
            and not COMMENT_MARK.match(cell)
            and not COMMENT_MARK.match(row[0])
        ):
            warn(
                f"line {line}: {cell[:40]!r} is under no heading, and is ignored. If it is part of the cell "
                'before it, as in "1,200", that cell needs quotation marks. If it is a note, head its column.'
            )
            return True
    return False

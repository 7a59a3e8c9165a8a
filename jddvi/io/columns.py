"""From the rows of a sheet to its named columns, in a form that takes little memory."""

import array
import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jddvi.io.headings import Layout, bearing, is_index
from jddvi.io.labels import Labels, clean, is_blank
from jddvi.io.messages import name_lines, warn
from jddvi.io.numbers import is_number, parse_flag
from jddvi.io.sheet import COMMENT_MARK, NUMBER_COLUMNS, Block, Sheet

_TEXT = np.dtypes.StringDType()
_NO_HEADING = re.compile(r"(Unnamed: \d+)?")  # as pandas writes one back
_MARKED_LINE = re.compile(rf"\n{COMMENT_MARK.pattern}")

Rows = int | np.integer | np.ndarray  # one row, or several as indices or a mask


@dataclass(frozen=True)
class Columns:
    """The cells of a table, still as text.

    Attributes:
        positions: where the header has each column that is read.
        lines: the line of the file on which each row starts.
        labels: the columns of states, actions and flags.
        cells: the columns of numbers.
        watched: by position, the ignored columns whose headings or numbers suggest that they matter.
        marked: by line, the first cells that start as a comment does.
    """

    sheet: Sheet
    positions: dict[str, int]
    lines: np.ndarray
    labels: dict[str, Labels]
    cells: dict[str, np.ndarray]
    watched: dict[int, np.ndarray]
    marked: dict[int, str]

    def heading(self, name: str) -> str:
        """A column's name as the file spells it."""
        return self.sheet.header[self.positions[name]]

    def error(self, rows: Rows, cause: str) -> ValueError:
        return ValueError(f"{name_lines(self.lines[rows])}: {cause}")

    def warn(self, rows: Rows, cause: str) -> None:
        warn(f"{name_lines(self.lines[rows])}: {cause}")

    def select(self, kept: np.ndarray) -> "Columns":
        """The table with only the rows of a mask."""
        return dataclasses.replace(
            self,
            lines=self.lines[kept],
            labels={name: column.select(kept) for name, column in self.labels.items()},
            cells={name: column[kept] for name, column in self.cells.items()},
            watched={position: column[kept] for position, column in self.watched.items()},
        )

    def without_cells(self) -> "Columns":
        """Only what is needed to name a fault, so that the rest can be freed."""
        return dataclasses.replace(self, labels={}, cells={}, watched={})

    def ignored_cells(self, rows: np.ndarray) -> dict[str, list[str]]:
        """What some rows hold in the ignored columns, but for an index. They are read again for this."""
        header, wanted = self.sheet.header, set(self.lines[rows].tolist())
        ignored = [i for i in range(len(header)) if i not in self.positions.values()]
        every_row = (pair for block in self.sheet.blocks() for pair in zip(*block, strict=True))
        found = (row for line, row in every_row if line in wanted)
        cells = list(zip(*itertools.islice(found, len(wanted)), strict=True)) if ignored else []
        return {
            header[i] or f"column {i + 1}": list(map(clean, cells[i]))
            for i in ignored
            if not (is_index(header[i]) and all(map(str.isdigit, cells[i])))
        }


def read_columns(sheet: Sheet) -> Columns:
    """Read the columns of the sheet's layout. Rows that may be comments are still among them."""
    header, layout = sheet.header, sheet.layout
    positions = layout.positions(header)
    numbers = {name: i for name, i in positions.items() if name in NUMBER_COLUMNS}
    labels = {name: _LabelReader() for name in positions if name not in numbers}
    ignored = [i for i in range(len(header)) if i not in positions.values()]
    watched = [i for i in ignored if _may_matter(header[i], layout)]
    unsure = [i for i in ignored if layout.describes_model and i not in watched and not is_index(header[i])]
    texts: dict[int, list[np.ndarray]] = {i: [] for i in (*numbers.values(), *watched, *unsure)}
    is_unnamed = [bool(_NO_HEADING.fullmatch(heading)) for heading in header]
    unnamed = [i for i in range(is_unnamed.index(False), len(header)) if is_unnamed[i]]  # not the index

    lines = array.array("i")
    marked: dict[int, str] = {}
    for block in sheet.blocks():
        cells = list(zip(*block.rows, strict=True))
        lines.extend(block.lines)
        for name, reader in labels.items():
            reader.add(cells[positions[name]])
        for position in [i for i in unsure if any(cells[i])]:  # its first entries show what it holds
            unsure.remove(position)
            if all(map(_is_quantity, cells[position])):
                watched.append(position)
            else:
                del texts[position]
        for position, parts in texts.items():
            parts.append(np.array(cells[position], _TEXT))
        if _MARKED_LINE.search("\n".join(["", *cells[0]])):
            firsts = zip(block.lines, cells[0], strict=True)
            marked |= {line: clean(cell) for line, cell in firsts if COMMENT_MARK.match(cell)}
        unnamed = [i for i in unnamed if not (any(cells[i]) and _warn_of_unnamed_cell(block, i))]
    return Columns(
        sheet,
        positions,
        np.asarray(lines),
        {name: labels.pop(name).labels() for name in list(labels)},
        {name: np.concatenate(texts.pop(i)) for name, i in numbers.items()},
        {i: np.concatenate(texts.pop(i)) for i in watched},
        marked,
    )


def _may_matter(heading: str, layout: Layout) -> bool:
    return bool(layout.meaning(heading) or (layout.describes_model and bearing(heading)))


def _is_quantity(cell: str) -> bool:
    return is_blank(cell) or is_number(cell) or parse_flag(cell) is not None


class _LabelReader:
    """Keeps each spelling once, and four bytes for each row."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        self._codes = array.array("i")

    def add(self, cells: Sequence[str]) -> None:
        self._codes.fromlist(list(map(self._numbers.__getitem__, cells)))

    def labels(self) -> Labels:
        return Labels(list(self._numbers), np.asarray(self._codes)).renamed(clean)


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

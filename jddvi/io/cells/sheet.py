"""A table as rows of cells, whatever kind of file they came from."""

import array
import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jddvi.io.cells.header import COMMENT_MARK, Header, Row
from jddvi.io.cells.headings import Layout
from jddvi.io.cells.typed import TypedColumn
from jddvi.io.common.labels import LabelReader, Labels, clean

NUMBER_COLUMNS = ("probability", "reward", "discount", "value")


class Block(NamedTuple):
    """Some rows, each as wide as the header, and the lines on which they start."""

    lines: Sequence[int]
    rows: Sequence[Row]


class TypedRows(NamedTuple):
    """The rows of a frame or a workbook, by column.

    Attributes:
        lines: the number of each row, ascending.
        places: where `decode` finds each row.
        decode: gives the cells of the column at a position, in some places.
        opaque: the columns whose type, such as a date or a list, shows that they hold no numbers.
        has_comments: whether a row with several cells may be commented out, as it may where people type.
    """

    lines: np.ndarray
    places: np.ndarray
    decode: Callable[[int, np.ndarray], TypedColumn]
    opaque: Collection[int]
    has_comments: bool

    def column(self, position: int, rows: np.ndarray | slice = slice(None)) -> TypedColumn:
        return self.decode(position, self.places[rows])

    def select(self, rows: np.ndarray | slice) -> "TypedRows":
        return self._replace(lines=self.lines[rows], places=self.places[rows])

    def with_data(self, read: Collection[int]) -> "TypedRows":
        """Without the rows that are empty in the columns that are `read`, or hold only a comment."""
        num_filled, is_marked = np.zeros(len(self.lines), np.int32), np.zeros(len(self.lines), bool)
        for cells in map(self.column, read):
            num_filled += cells.is_filled()
            is_marked |= cells.starts_with(COMMENT_MARK)
        return self.select(num_filled > is_marked)


@dataclass(frozen=True)
class Sheet:
    """A header that has passed `layout.check`, and the rows around it.

    Attributes:
        positions: where the header has each column that is read.
        margins: by line, the titles above the header and the notes below the table, of any width.
        blocks: reads the rows of a text. Only a look at ignored cells needs it a second time.
        has_decimal_points: whether `1.250` is 1.25 unless another number shows otherwise.
        typed: the rows, if they are not those of a text.
        name: what messages call the table.
    """

    layout: Layout
    header: Row
    positions: dict[str, int]
    is_matrix: bool
    margins: Mapping[int, Row]
    blocks: Callable[[], Iterator[Block]]
    has_decimal_points: bool
    typed: TypedRows | None = None
    name: str = ""

    @classmethod
    def of_typed(cls, layout: Layout, header: Header, rows: TypedRows, margins: Mapping[int, Row]) -> "Sheet":
        return cls(
            layout, header.cells, header.positions, header.is_matrix, margins, ().__iter__, False, rows
        )

    @property
    def unit(self) -> str:
        """What the numbers in a message count."""
        return "line" if self.typed is None else "row"

    def named(self, name: str) -> "Sheet":
        return dataclasses.replace(self, name=name)

    def cells(self, position: int) -> tuple[np.ndarray, Labels]:
        """The line of each row, and its cell in one column."""
        if self.typed is not None:
            return self.typed.lines, self.typed.column(position).labels()
        lines, reader = array.array("i"), LabelReader()
        for block in self.blocks():
            lines.extend(block.lines)
            reader.add([row[position] for row in block.rows])
        return np.asarray(lines), reader.labels().renamed(clean)

    def split(self, groups: Sequence[np.ndarray]) -> Iterator["Sheet"]:
        """Each group of rows, by their indices, as a table of its own."""
        pairs = [pair for block in self.blocks() for pair in zip(*block, strict=True)]
        for rows in groups:
            blocks = [Block(*zip(*(pairs[row] for row in rows), strict=True))] if pairs else []
            yield dataclasses.replace(
                self, blocks=blocks.__iter__, typed=self.typed and self.typed.select(rows)
            )

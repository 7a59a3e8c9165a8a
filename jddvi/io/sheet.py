"""A table as rows of cells, whatever kind of file they came from."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jddvi.io.headings import Layout

COMMENT_MARK = re.compile(r"\s*(?:#+|//+|%+)")
NUMBER_COLUMNS = ("probability", "reward")

Row = list[str]


class Block(NamedTuple):
    """Some rows, each as wide as the header, and the lines on which they start."""

    lines: Sequence[int]
    rows: Sequence[Row]


@dataclass(frozen=True)
class Sheet:
    """A header that has passed `layout.check`, and the rows around it.

    Attributes:
        above: the row on each line above the header, of any width.
        blocks: reads the rows below the header. Only a look at ignored cells needs it a second time.
        has_decimal_points: whether `1.250` is 1.25 unless another number shows otherwise.
    """

    layout: Layout
    header: Row
    above: Sequence[Row]
    blocks: Callable[[], Iterator[Block]]
    has_decimal_points: bool

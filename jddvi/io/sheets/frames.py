"""From a data frame to a sheet. A column is decoded only when it is asked for."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from jddvi.io.cells.header import MAX_LINES_ABOVE_HEADER, Header, Row, is_data
from jddvi.io.cells.headings import Layout
from jddvi.io.cells.numbers import is_number
from jddvi.io.cells.sheet import Sheet, TypedRows
from jddvi.io.cells.square import find_matrix
from jddvi.io.cells.typed import TypedColumn
from jddvi.io.common.labels import as_label, label_key
from jddvi.io.common.messages import library_errors
from jddvi.io.sheets.arrow import arrow_cells, arrow_index, is_plain_type
from jddvi.io.sheets.extra import import_extra

if TYPE_CHECKING:
    import narwhals as nw
    import pandas as pd
    import pyarrow as pa

_LONGEST_IGNORED_TEXT = 200


class Column(NamedTuple):
    """One column of a frame, or one level of its index.

    Attributes:
        name: None for an index that has none.
        is_plain: whether its type is one of numbers, flags or text.
        decode: gives the cells of some rows, in ascending order.
    """

    name: object
    is_plain: bool
    decode: Callable[[np.ndarray], TypedColumn]


def is_frame(value: object) -> bool:
    import narwhals as nw

    if nw.dependencies.is_pandas_like_dataframe(value) or hasattr(value, "__arrow_c_stream__"):
        return True  # Narwhals would refuse one whose names repeat
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    return isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series)


def read_frame(frame: object, layout: Layout) -> Sheet:
    """Narwhals speaks to the frame's own library, so that no other is needed."""
    import narwhals as nw

    if nw.dependencies.is_pandas_like_dataframe(frame) or nw.dependencies.is_pandas_like_series(frame):
        indexed = cast("pd.DataFrame", frame)
        return sheet_of_columns(_pandas_columns(indexed), len(indexed), layout)
    if not nw.dependencies.is_pyarrow_table(frame):
        wrapped = nw.from_native(frame, pass_through=True, allow_series=True)
        if isinstance(wrapped, nw.LazyFrame | nw.Series):
            wrapped = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped.to_frame()
        if isinstance(wrapped, nw.DataFrame):
            columns = [_column(series.name, series) for series in wrapped.iter_columns()]
            return sheet_of_columns(columns, len(wrapped), layout)
    table = import_extra("pyarrow", "A stream of Arrow data").table(frame)
    columns = arrow_columns(table.schema, len(table), lambda position, _: table.column(position))
    return sheet_of_columns(columns, len(table), layout)


def arrow_columns(
    schema: "pa.Schema", num_rows: int, read: Callable[[int, int], "pa.ChunkedArray"]
) -> list[Column]:
    """With the index first, if pandas wrote one. `read` gives at least a number of rows of a column."""

    def stored(position: int, name: str | None) -> Column:
        field = schema.field(position)
        return Column(
            name, is_plain_type(field), lambda rows: arrow_cells(read(position, rows[-1] + 1), field, rows)
        )

    def counted(steps: range, name: str | None) -> Column:
        return Column(name, True, lambda rows: TypedColumn.of_numbers(steps.start + steps.step * rows))

    index = arrow_index(schema, num_rows)
    columns = [counted(at, name) if isinstance(at, range) else stored(at, name) for at, name in index.items()]
    return columns + [stored(i, name) for i, name in enumerate(schema.names) if i not in index]


def sheet_of_columns(columns: list[Column], num_rows: int, layout: Layout) -> Sheet:
    """Its rows are numbered by position, from 0."""
    rows = np.arange(num_rows, dtype=np.int32)
    header = _matrix_header(columns, rows, layout)
    if header is None or not header.positions:
        hidden = [column for column in columns if column.name is None]
        columns = [column for column in columns if column.name is not None]
        if header is None:
            has_labels = len(hidden) > 1 or any(_starts_with_text(level, rows) for level in hidden)
            headings = [_heading(column.name, layout) for column in columns]
            _check_headings(headings, layout, has_labels)
            if has_labels and "state" not in layout.positions(headings):  # ignored, which gets a warning
                columns, headings = [*hidden, *columns], [""] * len(hidden) + headings
            header = Header(headings, layout.positions(headings), "", 0, 0)
    if not num_rows:
        raise ValueError("the table has no rows.")

    def required(position: int) -> TypedColumn:
        with library_errors(f"the column {header.cells[position]!r} cannot be read"):
            return columns[position].decode(rows)

    read = {position: required(position) for position in header.positions.values()}
    if header.is_matrix:
        labels = {label_key(label) for cells in read.values() for label in cells.labels().names}
        states = (i for i, x in enumerate(columns) if x.is_plain or label_key(header.cells[i]) in labels)
        read = {position: required(position) for position in states} | read

    def decode(position: int, rows: np.ndarray) -> TypedColumn:
        if position not in read:
            return _ignored(columns[position], rows)
        return read[position] if len(rows) == num_rows else read[position].select(rows)

    opaque = {i for i, column in enumerate(columns) if not column.is_plain}
    typed = TypedRows(rows, rows, decode, opaque, has_comments=False).with_data(read)
    if not len(typed.lines):
        raise ValueError("the table has no rows.")
    return Sheet.of_typed(layout, header, typed, {})


def _ignored(column: Column, rows: np.ndarray) -> TypedColumn:
    """A look at an ignored column serves only a message, so it must neither fail nor take much memory."""
    with contextlib.suppress(ValueError), library_errors(""):
        texts, numbers = column.decode(rows)
        return TypedColumn(texts._replace(names=[x[:_LONGEST_IGNORED_TEXT] for x in texts.names]), numbers)
    return TypedColumn.of_numbers(np.full(len(rows), np.nan))


def _starts_with_text(column: Column, rows: np.ndarray) -> bool:
    return bool(np.isnan(_ignored(column, rows[:1]).floats()).any())


def _matrix_header(columns: list[Column], rows: np.ndarray, layout: Layout) -> Header | None:
    """If no column holds the labels of the rows, the header leaves out an index that has no name."""
    if not layout.holds_transitions or not len(rows):
        return None
    headings = [as_label(column.name) for column in columns]
    listed = Header(headings, layout.positions([_heading(x.name, layout) for x in columns]), "", 1, 1)
    is_listed, rows = not layout.lacking(listed.positions), rows[: MAX_LINES_ABOVE_HEADER + 1]

    def sample(position: int) -> Row:
        if not columns[position].is_plain and (is_listed or position > 1):
            return [""] * len(rows)
        cells = _ignored(columns[position], rows).labels()
        return [cells.of(row) for row in rows]

    def found(positions: list[int]) -> Header | None:
        below = zip(*(samples[i] for i in positions), strict=True)
        top = dict(enumerate([[headings[i] for i in positions], *map(list, below)], start=1))
        header = find_matrix(top, layout, listed, is_cut=len(rows) > MAX_LINES_ABOVE_HEADER)
        return header if header and header.first_line == header.last_line == 1 else None

    samples = list(map(sample, range(len(columns))))
    if len(columns) > 1 and is_number(headings[0]) and not all(map(is_number, samples[0])):
        headings[0] = ""  # a cross-tabulation of unnamed columns calls its index 0
    header = found(list(range(len(columns))))
    if header and header.positions:
        return header
    named = [i for i, column in enumerate(columns) if column.name is not None]
    if any(cells != list(map(str, rows)) for i, cells in enumerate(samples) if i not in named):
        return None  # the index has labels, and they are not those of the columns
    header = found(named)
    return header if header and not header.positions else None


def _check_headings(headings: Row, layout: Layout, has_hidden_index: bool) -> None:
    try:
        layout.check(headings, "")
    except ValueError as error:
        if not layout.lacking(layout.positions(headings)):
            raise
        if is_data(headings) and headings != list(map(str, range(len(headings)))):
            raise ValueError(f"{error} Was the first line of data read as the headings?") from None
        advice = " If the index holds a column, name it with rename_axis." if has_hidden_index else ""
        raise ValueError(f"{error}{advice}") from None


def _pandas_columns(frame: "pd.DataFrame | pd.Series") -> list[Column]:
    """The levels of the index come first. Narwhals has no index, and no repeated names."""
    import narwhals as nw

    def column(name: object, series: "pd.Series") -> Column:
        return _column(name, nw.from_native(series.reset_index(drop=True).rename("cells"), series_only=True))

    frame = frame.to_frame() if frame.ndim == 1 else frame
    named = [("" if name is None else name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    levels = [(name, frame.index.get_level_values(i).to_series()) for i, name in enumerate(frame.index.names)]
    return [
        column(name, level)
        for name, level in levels
        # set_index(drop=False) leaves the same column in both places.
        if not any(as_label(name) == as_label(other) and level.array.equals(x.array) for other, x in named)
    ] + [column(*pair) for pair in named]


def _column(name: object, series: "nw.Series") -> Column:
    import narwhals as nw

    def decode(rows: np.ndarray) -> TypedColumn:
        part = series if len(rows) == len(series) else series[rows]
        if kind == nw.Unknown and nw.dependencies.is_polars_series(native := part.to_native()):
            table = native.to_frame().to_arrow()  # which keeps the extension types of pandas
            return arrow_cells(table.column(0), table.schema.field(0), np.arange(len(rows)))
        is_missing = np.asarray(part.is_null().to_numpy(), bool)
        if kind.is_float() or (kind.is_integer() and kind not in (nw.Int128, nw.UInt128)):
            # With a null among them, integers would come out as floats, and long ones would lose digits.
            values = np.asarray((part.fill_null(0) if is_missing.any() else part).to_numpy())
            if values.dtype.kind in "iuf":
                return TypedColumn.of_numbers(values, is_missing)
        objects = part.to_list()
        for row in np.flatnonzero(is_missing).tolist():
            objects[row] = None
        return TypedColumn.of_objects(objects)

    kind = series.dtype
    return Column(name, not (kind.is_temporal() or kind.is_nested() or kind == nw.Binary), decode)


def _heading(name: object, layout: Layout) -> str:
    """Of a name with several levels, such as ('reward', 'mean'), the one that is a known heading."""
    parts = [as_label(part) for part in (name if isinstance(name, tuple) else [name])]
    known = [part for part in parts if layout.positions([part])]
    return known[0] if len(known) == 1 else " ".join(filter(None, parts))

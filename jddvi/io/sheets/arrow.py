"""The cells of an Arrow column, and what pandas notes in a schema: its index, periods and intervals."""

import importlib.util
import json
import re
from typing import TYPE_CHECKING

import numpy as np

from jddvi.io.cells.typed import TypedColumn

if TYPE_CHECKING:
    import pyarrow as pa

_PLAIN_TYPE = re.compile(r"u?int\d|(half)?float|double|decimal|bool|(large_)?string|null")


def is_plain_type(field: "pa.Field") -> bool:
    """Whether a column holds numbers, flags or text."""
    import pyarrow as pa

    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    return bool(_PLAIN_TYPE.match(str(kind))) and not _extension(field)[0]


def arrow_index(schema: "pa.Schema", num_rows: int) -> dict[int | range, str | None]:
    """The names of the levels of the index, by their columns. One that counts in even steps has no column."""
    index: dict[int | range, str | None] = {}
    for level in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(level, dict):
            steps, name = range(level["start"], level["stop"], level["step"]), level.get("name")
            if len(steps) == num_rows and name not in schema.names:
                index[steps] = name
        elif level in schema.names:
            index[schema.names.index(level)] = None if level.startswith("__index_level_") else level
    return index


def arrow_cells(column: "pa.ChunkedArray", field: "pa.Field", rows: np.ndarray) -> TypedColumn:
    """The cells of some rows. Each value of a dictionary is decoded once, however often it occurs."""
    import pyarrow as pa

    if pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())  # `take` has no kernel for views
    column = column if len(rows) == len(column) else column.take(rows)
    if pa.types.is_dictionary(column.type):
        array = column.combine_chunks()
        used, codes = np.unique(array.indices.cast(pa.int64()).fill_null(-1).to_numpy(), return_inverse=True)
        values = pa.chunked_array([array.dictionary.take(pa.array(used, mask=used < 0))])
        return arrow_cells(values, field.with_type(values.type), np.arange(len(used))).select(codes)
    column.validate(full=True)
    name, settings = _extension(field)
    if name in ("pandas.period", "pandas.interval"):
        return TypedColumn.of_objects(_pandas_objects(column, json.loads(settings)))
    if pa.types.is_integer(column.type):  # with a null, NumPy would get floats, and long ones lose digits
        return TypedColumn.of_numbers(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if pa.types.is_floating(column.type):
        return TypedColumn.of_numbers(column.to_numpy())
    return TypedColumn.of_objects(column.to_pylist())


def _extension(field: "pa.Field") -> tuple[str, bytes]:
    """The name and the settings of an extension type. Until its library registers it, it is metadata."""
    if hasattr(field.type, "__arrow_ext_serialize__"):
        return field.type.extension_name, field.type.__arrow_ext_serialize__()
    metadata = field.metadata or {}
    return metadata.get(b"ARROW:extension:name", b"").decode(), metadata.get(b"ARROW:extension:metadata", b"")


def _pandas_objects(column: "pa.ChunkedArray", settings: dict[str, str]) -> list[object]:
    """Arrow stores a period as a count from 1970, and an interval as its two ends."""
    if importlib.util.find_spec("pandas") is None:
        raise ValueError("it holds periods or intervals of pandas. Install pandas, or store them as text")
    import pandas as pd

    def restored(value: int | dict[str, object]) -> object:
        if not isinstance(value, dict):
            return pd.Period(ordinal=value, freq=settings["freq"])
        ends = (pd.array([end])[0] if hasattr(end, "resolution") else end for end in value.values())
        return None if None in value.values() else pd.Interval(*ends, closed=settings["closed"])

    values = (value for chunk in column.chunks for value in getattr(chunk, "storage", chunk).to_pylist())
    return [None if value is None else restored(value) for value in values]

"""From the bytes of a Parquet file to a sheet. Columns are unpacked one by one, as they are asked for."""

import collections
from typing import TYPE_CHECKING

from jddvi.io.cells.headings import Layout
from jddvi.io.cells.sheet import Sheet
from jddvi.io.common import limits
from jddvi.io.common.messages import library_errors
from jddvi.io.sheets.extra import import_extra
from jddvi.io.sheets.frames import arrow_columns, sheet_of_columns

if TYPE_CHECKING:
    import pyarrow as pa

_DAMAGED = "the Parquet file is cut off or damaged"
_ROWS_PER_SMALL_BATCH = 64


class _File:
    def __init__(self, data: bytes) -> None:
        arrow, parquet = (import_extra(name, "Reading Parquet") for name in ("pyarrow", "pyarrow.parquet"))
        with library_errors(_DAMAGED):
            plain = parquet.ParquetFile(arrow.BufferReader(data))
            contents, self.schema, self.num_rows = plain.metadata, plain.schema_arrow, plain.metadata.num_rows
            _ = self.schema.pandas_metadata  # which is parsed on each use
            names = set(self.schema.names)
            groups = list(map(contents.row_group, range(contents.num_row_groups)))
            chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
            # Text that is read as a dictionary takes no more memory than its pages do. Other types may.
            self._expanding = {
                chunk.path_in_schema
                for chunk in chunks
                if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY"
                or any(encoding.endswith("_BYTE_ARRAY") for encoding in chunk.encodings)
            }
            paths = {chunk.path_in_schema for chunk in chunks}
            self._expanding |= names - paths  # nested
            self._file = parquet.ParquetFile(
                arrow.BufferReader(data),
                read_dictionary=sorted(names - self._expanding),
                page_checksum_verification=True,
            )
        self._sizes: collections.Counter[str] = collections.Counter()
        for chunk in chunks:
            path = chunk.path_in_schema
            name = path if path in names else path.partition(".")[0]
            self._sizes.update({name: max(chunk.total_uncompressed_size, 8 * chunk.num_values)})
        self._unpacked: dict[int, int] = {}

    def read(self, position: int, num_rows: int) -> "pa.ChunkedArray":
        """At least the first rows of a column."""
        import pyarrow as pa

        names = self.schema.names
        name, chunks, num_read, size = names[position], [], 0, 0
        room = limits.MAX_TABLE_BYTES - sum(taken for i, taken in self._unpacked.items() if i != position)
        per_batch = _ROWS_PER_SMALL_BATCH if name in self._expanding else int(num_rows)
        batches = self._file.iter_batches(per_batch, columns=[name], use_threads=False)
        while num_read < num_rows:
            if max(size, self._sizes[name]) > room:
                raise limits.exceeded("unpacked, the file is", limits.MAX_TABLE_BYTES, "bytes")
            with library_errors(_DAMAGED):
                chunk = next(batches).column(names[:position].count(name))
            num_read, size = num_read + len(chunk), size + chunk.nbytes * (name in self._expanding)
            chunks.append(chunk.dictionary_encode() if pa.types.is_string(chunk.type) else chunk)
        if num_read == self.num_rows:
            self._unpacked[position] = max(size, self._sizes[name])
        return pa.chunked_array(chunks)


def read_parquet(data: bytes, layout: Layout) -> Sheet:
    file = _File(data)
    if file.num_rows * len(file.schema) > limits.MAX_PARQUET_CELLS:
        raise limits.exceeded("the table is", limits.MAX_PARQUET_CELLS, "cells")
    return sheet_of_columns(arrow_columns(file.schema, file.num_rows, file.read), file.num_rows, layout)

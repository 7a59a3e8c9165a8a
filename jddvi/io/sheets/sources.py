"""From a file or a data frame to its sheet. The content of a file shows its format, whatever its name."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TypeGuard

from jddvi.io.cells.headings import Layout
from jddvi.io.cells.sheet import Sheet
from jddvi.io.common.messages import about
from jddvi.io.sheets import formats
from jddvi.io.sheets.delimited import read_sheet
from jddvi.io.sheets.frames import read_frame
from jddvi.io.sheets.parquet import read_parquet
from jddvi.io.sheets.text import open_text, read_within_limit
from jddvi.io.sheets.workbooks import SheetChoice, read_workbook

Path = str | os.PathLike[str]


def is_path(source: object) -> TypeGuard[Path]:
    return isinstance(source, str | bytes | os.PathLike)


def sheet_choice(name: str | None, flag: str, keyword: str | None = None) -> SheetChoice:
    if not isinstance(name, str | None):
        raise TypeError(f"{keyword} must be the name of a sheet, such as 'Sheet1', not {name!r}.")
    return SheetChoice(name, flag if keyword is None else f"{flag} ({keyword}= in Python)")


def refuse_sheet(choice: SheetChoice) -> None:
    if choice.name is not None:
        raise ValueError(f"this is not a workbook, so it has no sheets. Leave out {choice.option}.")


@contextmanager
def opened(path: Path) -> Iterator[tuple[BinaryIO, bool]]:
    """The file, and whether it is to be read as an .npz."""
    with open(path, "rb") as file:
        head = file.peek(formats.HEAD_BYTES)
        if head.startswith(formats.ZIP):
            archive = file if file.seekable() else io.BytesIO(file.read())
            yield archive, not formats.is_zipped_workbook(archive)
            return
        with about(path):
            formats.refuse_binary_format(head)
        yield file, has_npz_suffix(path) and not (head.startswith(formats.OLE) or formats.PARQUET.match(head))


def has_npz_suffix(path: Path) -> bool:
    return os.fsdecode(path).lower().endswith(".npz")


def sheet_of_file(
    file: BinaryIO,
    path: Path,
    layout: Layout,
    choice: SheetChoice,
    encoding: str | None,
    *,
    prefer_utf8: bool,
) -> Sheet:
    """Find the table in a file, or say what the file is instead."""
    name = os.fsdecode(path)
    with about(name):
        data = read_within_limit(file)
    if data.startswith(formats.OLE) or (
        data.startswith(formats.ZIP) and formats.is_zipped_workbook(io.BytesIO(data))
    ):
        return read_workbook(data, name, layout, choice)
    with about(name):
        _refuse_other_format(data)
        refuse_sheet(choice)
        if formats.PARQUET.match(data):
            return read_parquet(data, layout).named(f"{name} (rows from 0)")
        try:
            return read_sheet(open_text(data, encoding, prefer_utf8=prefer_utf8), layout).named(name)
        except ValueError:
            formats.refuse_likely_format(data[: formats.HEAD_BYTES], name)
            raise


def sheet_of_frame(frame: object, name: str, layout: Layout, choice: SheetChoice) -> Sheet:
    with about(name):
        refuse_sheet(choice)
        return read_frame(frame, layout).named(f"{name} (rows from 0)")


@contextmanager
def second_table(
    source: object, name: str, layout: Layout, choice: SheetChoice, encoding: str | None
) -> Iterator[Sheet]:
    """A table about a model, from a path or else from a frame that messages call `name`."""
    if is_path(source):
        # The model's table may be in a code page while its policy is the UTF-8 that `jddvi solve` wrote.
        with open(source, "rb") as file:
            sheet = sheet_of_file(file, source, layout, choice, encoding, prefer_utf8=True)
    else:
        sheet = sheet_of_frame(source, name, layout, choice)
    with about(sheet.name):
        yield sheet


def _refuse_other_format(data: bytes) -> None:
    formats.refuse_binary_format(data)
    if data.startswith(formats.ZIP):
        members = []
        with suppress(*formats.READ_ERRORS):
            members = zipfile.ZipFile(io.BytesIO(data)).namelist()
        formats.refuse_archive(members)
        raise ValueError("this is an .npz or a damaged zip archive, not a table.")

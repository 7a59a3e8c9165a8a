"""Opening a workbook with calamine, and choosing the worksheet that holds the table."""

import inspect
import io
import zipfile
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from jddvi.io.cells.header import MAX_LINES_ABOVE_HEADER, Header
from jddvi.io.cells.headings import Layout, model_layout
from jddvi.io.cells.sheet import Sheet
from jddvi.io.common import limits
from jddvi.io.common.messages import about, library_errors, warn
from jddvi.io.common.spelling import suggestion
from jddvi.io.sheets import formats
from jddvi.io.sheets.extra import import_extra
from jddvi.io.sheets.markup import Faults, Markup
from jddvi.io.sheets.worksheets import Cells, header_of, read_worksheet, unmerged

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

_TRANSITIONS = model_layout(minimize=False, has_rewards=False)
_DAMAGED = "the workbook is cut off or damaged, or is another kind of document"
_PROTECTED = "the workbook is protected by a password. Save a copy without one."
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


class SheetChoice(NamedTuple):
    """The name of the worksheet that the caller asked for, if any, and the option by which to ask."""

    name: str | None
    option: str


class _Workbook:
    def __init__(self, data: bytes) -> None:
        calamine = import_extra("python_calamine", "Reading a workbook")
        if data.startswith(formats.OLE) and _ENCRYPTED in data:
            raise ValueError(_PROTECTED)
        with library_errors(_DAMAGED):
            archive = zipfile.ZipFile(io.BytesIO(data)) if data.startswith(formats.ZIP) else None
        if archive and sum(member.file_size for member in archive.infolist()) > limits.MAX_TABLE_BYTES:
            raise limits.exceeded("unpacked, the workbook is", limits.MAX_TABLE_BYTES, "bytes")
        with library_errors(_DAMAGED):
            if archive and (member := archive.testzip()):  # calamine stops before the checksum
                raise ValueError(f"{member} has a wrong checksum")
            self._markup = Markup(archive)
            book = None
            with suppress(calamine.PasswordError):
                book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        if book is None:
            raise ValueError(_PROTECTED)
        self._book = book
        sheets = [each for each in self._book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
        self.names = [sheet.name for sheet in sheets]
        self.visible = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible]
        self._last: dict[str, CalamineSheet] = {}

    def cells(self, name: str, num_rows: int | None = None) -> Cells:
        has_merged_cells = not self._markup.is_ods  # as far as calamine reads them
        if name not in self._last:
            with library_errors(_DAMAGED):
                area, text_size = self._markup.area(name), self._markup.text_size(name)
            if text_size > limits.MAX_TABLE_BYTES:
                raise limits.exceeded(f"unpacked, the text of {name!r} is", limits.MAX_TABLE_BYTES, "bytes")
            if area > limits.MAX_SHEET_CELLS:
                raise ValueError(
                    f"the filled cells of the sheet {name!r} span more than the limit of "
                    f"{limits.MAX_SHEET_CELLS:,} cells. Is there a stray one far from the table?"
                )
            # From version 0.12 on, calamine must be told whether to load merged cells.
            is_told = "load_merged_cells" in inspect.signature(self._book.get_sheet_by_name).parameters
            options = {"load_merged_cells": has_merged_cells} if is_told else {}
            with library_errors(_DAMAGED):
                self._last = {name: self._book.get_sheet_by_name(name, **options)}
        with library_errors(_DAMAGED):
            cells = self._last[name].to_python(skip_empty_area=False, nrows=num_rows)
            merged = self._last[name].merged_cell_ranges if has_merged_cells else None
            return unmerged(cells, merged or ())

    def faults(self, name: str) -> Faults | None:
        with library_errors(_DAMAGED):
            return self._markup.faults(name)


def read_workbook(data: bytes, name: str, layout: Layout, choice: SheetChoice) -> Sheet:
    with about(name):
        book = _Workbook(data)
        title = _find_sheet(book, layout, choice.option) if choice.name is None else _named(book, choice.name)
        cells, faults = book.cells(title), book.faults(title)
    with about(name := f"{name}, sheet {title!r}"):
        return read_worksheet(cells, faults, layout).named(name)


def _named(book: _Workbook, name: str) -> str:
    """As in a spreadsheet, letter case does not count."""
    matches = [title for title in book.names if title.strip().casefold() == name.strip().casefold()]
    if name in book.names or len(matches) == 1:
        return name if name in book.names else matches[0]
    raise ValueError(f"there is no sheet {name!r}, only {_listed(book.names)}.{suggestion(name, book.names)}")


def _find_sheet(book: _Workbook, layout: Layout, option: str) -> str:
    """The one visible worksheet with the columns. A hidden one may be out of date, so it has to be named."""
    if len(book.names) == 1:
        return book.names[0]
    tops = {title: book.cells(title, MAX_LINES_ABOVE_HEADER + 1) for title in book.visible}
    headers = {title: header for title, top in tops.items() if (header := header_of(top, layout))}
    # The table of transitions has the columns of a policy too, and perhaps those of the rewards.
    if not layout.holds_transitions:
        headers = {title: header for title, header in headers.items() if not _holds_transitions(tops[title])}
    complete = [title for title, header in headers.items() if not layout.missing(header.positions)]
    complete = complete or [
        title for title, header in headers.items() if header.is_matrix or not layout.lacking(header.positions)
    ]
    if len(complete) > 1:
        raise ValueError(f"the sheets {_listed(complete)} all have the columns. Choose one with {option}.")
    if complete:
        _warn_of_near_misses(headers, complete[0], layout, option)
        return complete[0]
    hidden = [title for title in book.names if title not in book.visible]
    if headers and not hidden:  # its own error says which column it lacks
        return max(headers, key=lambda title: len(headers[title].positions))
    raise ValueError(
        f"none of the sheets {_listed(book.visible)} has the columns of this table. {layout.describe()}"
        + (
            f" A hidden sheet ({_listed(hidden)}) is read only if you name it with {option}."
            if hidden
            else ""
        )
    )


def _holds_transitions(top: Cells) -> bool:
    header = header_of(top, _TRANSITIONS)
    return header is not None and (header.is_matrix or not _TRANSITIONS.missing(header.positions))


def _warn_of_near_misses(headers: dict[str, Header], chosen: str, layout: Layout, option: str) -> None:
    """With one heading mistyped, the sheet that was meant would lose to an old copy."""
    for title, header in headers.items():
        missing, num_found = layout.missing(header.positions), len(header.positions)
        has_other_heading = sum(map(bool, header.cells)) > num_found
        if (
            len(missing) == 1
            and title != chosen
            and has_other_heading
            and num_found >= max(3, len(headers[chosen].positions) - 1)
        ):
            warn(
                f"the sheet {chosen!r} is read, since {title!r} has no column {missing[0]!r}. To be sure, "
                f"name the sheet with {option}."
            )


def _listed(titles: list[str]) -> str:
    return ", ".join(map(repr, titles))

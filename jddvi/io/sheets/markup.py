"""What calamine does not tell: to it an error, or a formula with no result, is an empty cell or a 0."""

import collections
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from jddvi.io.common import limits


class Fault(NamedTuple):
    cause: str
    is_certain: bool = True


Faults = dict[tuple[int, int], Fault]  # by row and column from 0

_RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it"
_UNCOMPUTED = Fault(f"holds a formula whose result was never computed. {_RECALCULATE}")
_DOUBTFUL = Fault(f"holds a formula that reads 0, but may never have been computed. {_RECALCULATE}", False)
_XLSXWRITER = "124519"  # the `calcId` that it writes
_OFFICE, _TABLE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table"))
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
# A search of the bytes spares most sheets a look at each cell.
_MAY_HAVE_FAULTS = re.compile(rb"""f[ >/](?<=[<:]f.)|t=["']e["']""")
_MAY_BE_WIDE = re.compile(rb"""r=["'][A-Z]{2}""")
_SHARED_ITEM = re.compile(rb"<(?:\w+:)?si[ />]")
_SHARED_USE = re.compile(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d+)""")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+")
_REFERENCE = re.compile(r"([A-Z]+)(\d+)")


class Markup:
    """The XML of the worksheets of a zipped workbook. An .xlsb has none."""

    def __init__(self, archive: zipfile.ZipFile | None) -> None:
        self._archive = archive
        self._members: dict[str, str] = {}
        self._awaits_calculation = self._is_manual = False
        names = {name.replace("\\", "/").lower(): name for name in archive.namelist()} if archive else {}
        self._strings = names.get("xl/sharedstrings.xml")
        self.is_ods = "content.xml" in names.values()
        if archive is None or "xl/workbook.xml" not in names:
            return
        book, links = (
            ElementTree.fromstring(archive.read(names[name]))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            if member := names.get(posixpath.normpath(targets.get(link, "")).lstrip("/").lower()):
                self._members[sheet.attrib["name"]] = member
        for settings in book.iterfind("{*}calcPr"):
            self._is_manual = settings.get("calcMode") == "manual"
            self._awaits_calculation = settings.get("fullCalcOnLoad") in ("1", "true") or (
                self._is_manual and settings.get("calcId") == _XLSXWRITER
            )

    def area(self, sheet: str) -> int:
        """The size of the rectangle from A1 around the filled cells. It is 0 if none is beyond column Z."""
        height = width = 0
        for row, column, _ in self._filled_cells(sheet, _MAY_BE_WIDE):
            height, width = max(height, row + 1), max(width, column + 1)
            if height * width > limits.MAX_SHEET_CELLS:
                break
        return height * width

    def text_size(self, sheet: str) -> int:
        """The bytes of the sheet's shared strings. calamine makes a copy for each cell that uses one."""
        if not (self._archive and self._strings and sheet in self._members):
            return 0
        strings = self._archive.read(self._strings)
        sizes = [len(item) for item in _SHARED_ITEM.split(strings)[1:]]
        uses = collections.Counter(map(int, _SHARED_USE.findall(self._archive.read(self._members[sheet]))))
        return sum(sizes[number] * count for number, count in uses.items() if number < len(sizes))

    def faults(self, sheet: str) -> Faults | None:
        """None if the format does not show them."""
        if self._archive and self.is_ods:
            return dict(_ods_faults(self._archive.read("content.xml"), sheet))
        if sheet not in self._members:
            return None
        faults, zeros, computed = {}, [], set()
        for row, column, cell in self._filled_cells(sheet, _MAY_HAVE_FAULTS):
            value, kind = cell.findtext("{*}v"), cell.get("t")
            if kind == "e":
                faults[row, column] = Fault(f"holds the error {value}")
            elif (formula := cell.find("{*}f")) is None or kind == "inlineStr":
                continue
            elif value is None or (not value and kind != "str"):
                faults |= dict.fromkeys(_results(formula, row, column), _UNCOMPUTED)
            elif value == "0":
                zeros.extend(_results(formula, row, column))
            else:
                computed.add(column)
        if self._awaits_calculation or self._is_manual:
            # XlsxWriter stores 0 for a formula, unless it is given the result, which may be 0 too.
            for place in zeros:
                is_certain = self._awaits_calculation and place[1] not in computed
                faults[place] = _UNCOMPUTED if is_certain else _DOUBTFUL
        return faults

    def _filled_cells(
        self, sheet: str, sign: re.Pattern[bytes]
    ) -> Iterator[tuple[int, int, ElementTree.Element]]:
        """With their rows and columns. There are none if the sheet's XML does not show the sign."""
        xml = self._archive.read(self._members[sheet]) if self._archive and sheet in self._members else b""
        if not sign.search(xml):
            return
        row = -1
        for _, element in ElementTree.iterparse(io.BytesIO(xml)):
            if element.tag.endswith("}row"):
                row, column = int(element.get("r", row + 2)) - 1, -1
                for cell in element:
                    place = _REFERENCE.fullmatch(cell.get("r", ""))
                    row, column = (
                        (int(place[2]) - 1, _column_number(place[1])) if place else (row, column + 1)
                    )
                    if len(cell):
                        yield row, column, cell
                element.clear()


def _results(formula: ElementTree.Element, row: int, column: int) -> list[tuple[int, int]]:
    """The cells of a formula in its own row. An array formula fills several, and only the first holds it."""
    corners = _REFERENCE.findall(formula.get("ref", "")) if formula.get("t") == "array" else []
    last = _column_number(corners[-1][0]) if corners else column
    return [(row, each) for each in range(column, min(last, 2**14) + 1)]


def _ods_faults(xml: bytes, sheet: str) -> Iterator[tuple[tuple[int, int], Fault]]:
    """Of a run of equal rows or cells, only the first."""
    if b"formula" not in xml and b'"error"' not in xml:
        return
    row, title = 0, None
    for event, element in ElementTree.iterparse(io.BytesIO(xml), ("start", "end")):
        if event == "start" and element.tag == f"{_TABLE}table":
            row, title = 0, element.get(f"{_TABLE}name")
        elif event == "end" and element.tag == f"{_TABLE}table-row":
            column = 0
            for cell in element if title == sheet else ():
                text, is_formula = "".join(cell.itertext()).strip(), f"{_TABLE}formula" in cell.attrib
                if cell.get(f"{_CALC}value-type") == "error" or (is_formula and _ERROR.fullmatch(text)):
                    yield (row, column), Fault(f"holds the error {text}")
                elif is_formula and f"{_OFFICE}value-type" not in cell.attrib and not len(cell):
                    yield (row, column), _UNCOMPUTED
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            row += int(element.get(f"{_TABLE}number-rows-repeated", 1))
            element.clear()


def cell_name(row: int, column: int) -> str:
    """'B3' for row 2 and column 1."""
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{row + 1}"


def _column_number(letters: str) -> int:
    return sum(26**power * (ord(letter) - ord("A") + 1) for power, letter in enumerate(letters[::-1])) - 1

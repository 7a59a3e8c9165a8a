"""Telling formats apart, and naming one that is not read, so that no error blames its encoding or header."""

import re
import zipfile
import zlib
from collections.abc import Collection
from typing import BinaryIO

_AS_CSV = "Save the table as CSV."
_AS_FRAME = "Save the table as CSV or Parquet, or read it in Python and pass it to from_dataframe."
_UNPACK = "Unpack it first."
_AS_ARRAYS = "Read its arrays in Python, and pass them to MDP.from_dense or MDP.from_sparse."
_AS_ROWS = "Write its transitions as a CSV table, with one row for each."
HEAD_BYTES = 2**16
# What zipfile and NumPy raise on damaged bytes.
READ_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)

ZIP = b"PK\x03\x04"
OLE = b"\xd0\xcf\x11\xe0"  # an .xls, or a newer workbook with a password
PARQUET = re.compile(rb"PAR1[\x00-\x1f]|PAR1\Z")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_WORKBOOK_MEMBER = re.compile(r"xl[/\\].*|content\.xml")
_FIRST_WORKBOOK_MEMBER = re.compile(rb"(?s:.{30})(\[Content_Types]|_rels/|docProps/|xl/|mimetype)")

# How each starts. No table starts so.
_BINARY = [
    (rb"ARROW1|FEA1|\xff\xff\xff\xff", "an Arrow or Feather file", _AS_FRAME),
    (rb"Obj\x01", "an Avro file", _AS_CSV),
    (rb"SQLite format 3\x00", "an SQLite database", _AS_CSV),
    (rb"<stata_dta>", "a Stata file", _AS_CSV),
    (rb"RD[AXB][23]\n|X\n\x00\x00\x00[\x02\x03]", "an R data file", _AS_CSV),
    (rb"%PDF-", "a PDF document", _AS_CSV),
    (rb"\x89PNG|\xff\xd8\xff", "an image", _AS_CSV),
    (rb"\x93NUMPY", "a single NumPy array (.npy)", _AS_ARRAYS),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB .mat file", _AS_ARRAYS),
    (rb"\x89HDF|HDF5-based Julia", "an HDF5 file", _AS_ARRAYS),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _AS_ARRAYS),
    (rb"\x80[\x02-\x05]", "a Python pickle", _AS_ARRAYS),
    (rb"\x1f\x8b", "compressed with gzip", _UNPACK),
    (rb"BZh\d1AY", "compressed with bzip2", _UNPACK),
    (rb"\xfd7zXZ", "compressed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\x00 ]", "an archive of files", _UNPACK),
]
# What each holds near its start. A table's title might too, so these only explain a failure.
_TEXT = [
    (rb'"jani-version"', "a JANI model", _AS_ROWS),
    (rb'\A\s*(\{\s*["}]|\[\s*[\[{"\d])', "JSON", _AS_ROWS),
    (rb"(?i)\A\s*<(\?xml|!doctype|html|table|pomdpx)", "XML or HTML", _AS_CSV),
    (rb"\A\{\\rtf", "a rich-text document", _AS_CSV),
    (rb"\A%%MatrixMarket", "a Matrix Market file", _AS_ARRAYS),
    (rb"\A# Created by Octave", "an Octave .mat file", _AS_ARRAYS),
    (rb"\A(\(dp0|\(lp0|c[\w.]+\n\w+\np0)\n", "a Python pickle", _AS_ARRAYS),
    (rb"^@type: *\w+", "a Storm DRN model", _AS_ROWS),
    (rb"\A\s*(mdp|dtmc|ctmc)\s+\d+ \d+ ", "a Storm or PRISM list of transitions (.tra)", _AS_ROWS),
    (rb"^\s*(endmodule|(mdp|dtmc|ctmc|pomdp)\s*(//.*)?$)", "a PRISM model", _AS_ROWS),
    (rb"\A(#.*\n)*\d+ \d+( \d+)?\r?\n\d+ \d+ [\d.]+", "a PRISM list of transitions (.tra)", _AS_ROWS),
    (
        rb"^\s*(values *: *(reward|cost)\b|T *:.*:|T *: *\S+\s+(identity|uniform|[\d.]+ ))",
        "a model in Cassandra's .mdp or .pomdp format",
        _AS_ROWS,
    ),
    (rb"^\s*(\(define\s*\(|domain \w+ *\{)", "a PDDL or RDDL model", _AS_ROWS),
    (rb"^numStates \d+", "a model in a planner's text format", _AS_ROWS),
]
_SUFFIXES = [
    ((".mat",), "a MATLAB .mat file", _AS_ARRAYS),
    ((".pkl", ".pickle"), "a Python pickle", _AS_ARRAYS),
    ((".prism", ".nm", ".pm", ".tra", ".lab", ".sta", ".srew", ".trew"), "a PRISM file", _AS_ROWS),
    ((".pomdp",), "a model in Cassandra's .pomdp format", _AS_ROWS),
    ((".yaml", ".yml"), "YAML", _AS_ROWS),
    ((".toml",), "TOML", _AS_ROWS),
]
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19]|\x00{4}")


def is_zipped_workbook(file: BinaryIO) -> bool:
    """Whether a zip archive, which an .npz is too, is a workbook. It leaves the file at its start."""
    try:
        with zipfile.ZipFile(file) as archive:
            return any(map(_WORKBOOK_MEMBER.fullmatch, archive.namelist()))
    except READ_ERRORS:  # its list of members is lost
        file.seek(0)
        return bool(_FIRST_WORKBOOK_MEMBER.match(file.read(100)))
    finally:
        file.seek(0)


def refuse_binary_format(head: bytes) -> None:
    """Refuse a file whose first bytes are the signature of another format."""
    for signature, kind, advice in _BINARY:
        if re.match(signature, head):
            raise _refusal(kind, advice)


def refuse_likely_format(head: bytes, name: str) -> None:
    """Refuse a file in which no table was found, if its content or its name shows what it is instead."""
    text = head.removeprefix(b"\xef\xbb\xbf")
    for pattern, kind, advice in _TEXT:
        if re.search(pattern, text, re.MULTILINE):
            raise _refusal(kind, advice)
    for suffixes, kind, advice in _SUFFIXES:
        if name.lower().endswith(suffixes):
            raise _refusal(f"by its name {kind}", advice)
    is_utf16 = head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")) or b"t\0a\0t\0e" in head
    if not is_utf16 and _CONTROL_BYTES.search(head[:1024]):
        raise _refusal("a binary file", _AS_CSV)


def refuse_archive(members: Collection[str]) -> None:
    """Refuse a zip archive whose members show that it is no .npz, and that is no workbook."""
    if any(member.startswith("word/") for member in members):
        raise _refusal("a Word document", _AS_CSV)
    if any(member.endswith(".iwa") for member in members):
        raise _refusal("a document of Apple's Numbers or Pages", "Export the table as .xlsx or CSV.")
    if "[Content_Types].xml" in members or "mimetype" in members:
        raise _refusal("an office document with no worksheet", _AS_CSV)
    if any(member.endswith("/data.pkl") for member in members):
        raise _refusal("a PyTorch file", _AS_ARRAYS)
    if members and not any(member.endswith(".npy") for member in members):
        raise _refusal("a zip archive", _UNPACK)


def _refusal(kind: str, advice: str) -> ValueError:
    return ValueError(f"this is {kind}, not a text table. {advice}")

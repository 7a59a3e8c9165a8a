"""From a file's bytes to its lines: the size limit and the encoding."""

import codecs
import io
import os
import re
from typing import BinaryIO, TextIO

from jddvi.io.common import limits
from jddvi.io.common.messages import warn

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "gbk", "cp932", "cp949")

# Western European text has few accents in a row, next to plain letters, and no symbol inside a word.
# Other scripts, read as cp1252, break one of these rules.
_ACCENT = "[À-ÖØ-öø-ÿŒœŠšŽž]"
_NOT_WESTERN = re.compile(
    f"{_ACCENT}{{4}}|(?<![A-Za-zÀ-ÿ]){_ACCENT}{{2,}}(?![A-Za-zÀ-ÿ])|[ƒ†‡ˆ‰‹›˜¤¦¨¬¯¸¶]"
    f"|[A-Za-zÀ-ÿ][£¥©±¹³¼½¾¿][A-Za-zÀ-ÿ]|[¡-¿]{_ACCENT}[¡-¿]|{_ACCENT}[¡-¿]{_ACCENT}"
)


def open_text(data: bytes, encoding: str | None, *, prefer_utf8: bool = False) -> TextIO:
    """The bytes as text, in the encoding that they mark, else the one given, else the one they show."""
    if prefer_utf8 and _is_valid(data, "utf-8"):
        encoding = None
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    try:
        if not _is_valid(data, encoding or "utf-8"):
            data.decode(encoding or "utf-8")  # to learn where
    except LookupError:
        raise ValueError(f"there is no text encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = _count_lines(error.object[: error.start].decode(encoding or "utf-8", "replace"))
        if encoding:
            raise ValueError(
                f"line {line} is not valid {encoding}: the file is cut off, damaged or in another encoding."
            ) from None
        encoding = _code_page(data, error.start, line)
    return io.TextIOWrapper(io.BytesIO(data), encoding or "utf-8", newline="")


def read_within_limit(file: BinaryIO) -> bytes:
    size = len(file.getbuffer()) if isinstance(file, io.BytesIO) else os.fstat(file.fileno()).st_size
    blocks: list[bytes] = []
    num_read = 0  # a pipe has no size, so count as well
    while max(size, num_read) <= limits.MAX_TABLE_BYTES:
        if not (block := file.read(2**24)):
            return b"".join(blocks)
        blocks.append(block)
        num_read += len(block)
    raise limits.exceeded("the file is", limits.MAX_TABLE_BYTES, "bytes")


def _is_valid(data: bytes, encoding: str) -> bool:
    """Decode in pieces, since the whole text can take four times the memory of its bytes."""
    text = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    try:
        while text.read(2**20):
            pass
    except UnicodeError:
        return False
    return True


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """A table is mostly ASCII, so in UTF-16 every other byte is mostly zero."""
    for name, high_bytes in (("utf-16-le", data[1:1000:2]), ("utf-16-be", data[0:1000:2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return None


def _count_lines(text: str) -> int:
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")


def _code_page(data: bytes, position: int, line: int) -> str:
    """No file names its code page: choose cp1252 for text that reads well in it, and otherwise ask."""
    start = max(data.rfind(end, 0, position) for end in b"\r\n,;\t") + 1
    cell = re.split(rb"[\r\n,;\t]", data[start : position + 40])[0]
    # Read as cp1252, a file that is partly UTF-8 would spell one label in two ways.
    partly_utf8 = not data.decode("utf-8", "ignore").isascii()
    western = _try_decode(data, "cp1252")
    if western and not partly_utf8 and not _NOT_WESTERN.search(western):
        warn(
            f"the file is not UTF-8, and was read as cp1252 (Western European): line {line} has "
            f"{cell.decode('cp1252')!r}. If that is wrong, give --encoding (encoding= in Python)."
        )
        return "cp1252"
    readings = [f"{text!r} in {name}" for name in _CODE_PAGES if (text := _try_decode(cell, name))]
    raise ValueError(
        f"line {line} is not UTF-8, and its encoding is unclear. Save the file as UTF-8, or give "
        "--encoding (encoding= in Python)." + (f" It reads {', '.join(readings)}." if readings else "")
    )


def _try_decode(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None

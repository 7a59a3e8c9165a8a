"""The names of states and actions: reading them, numbering them, and keeping them text in a spreadsheet."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jddvi.io.columns import Columns

_INVISIBLE = " \x00\ufeff\u200b"
_INTEGER = re.compile(r"-?\d{1,18}", re.ASCII)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_FORMULA = re.compile(r"'*\s*[-+=@－＋＝＠]")
_MAX_LABELS_COMPARED = 10_000


def clean(label: str) -> str:
    """Remove the differences that nobody can see: surrounding space, and how an accent is stored."""
    return unicodedata.normalize("NFC", label.strip().strip(_INVISIBLE).strip())


def read_labels(columns: Columns, name: str, *, allow_empty: bool = False) -> tuple[list[str], np.ndarray]:
    """Return a column's different labels, in order of appearance, and each row's index into them."""
    cells = columns.cells[name]
    spellings: dict[str, int] = {}
    codes = np.fromiter((spellings.setdefault(cell, len(spellings)) for cell in cells), int, len(cells))
    labels: dict[str, int] = {}
    codes = np.array([labels.setdefault(clean(cell), len(labels)) for cell in spellings])[codes]
    if "" in labels and not allow_empty:
        raise columns.error(
            np.argmax(codes == labels[""]), f"the {name} is empty. Every row below the header needs one."
        )
    return list(labels), codes


def number_labels(labels: Iterable[str]) -> dict[str, int]:
    """Number labels in order of appearance, or by size if all are integers, so state 7 is `values[7]`."""
    distinct = list(dict.fromkeys(labels))
    if all(map(_INTEGER.fullmatch, distinct)):
        distinct.sort(key=int)
    return {label: number for number, label in enumerate(distinct)}


def labels_or_numbers(labels: Sequence[str] | None, count: int) -> Sequence[str]:
    """A model with no labels goes by its numbers."""
    return [str(number) for number in range(count)] if labels is None else labels


def as_spreadsheet_text(label: str) -> str:
    """Put an apostrophe before a label that a spreadsheet would run as a formula."""
    return f"'{label}" if _FORMULA.match(label) and not _PLAIN_NUMBER.fullmatch(label) else label


def find_lookalikes(labels: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Find pairs of labels that may be one label typed in two ways."""
    seen: dict[str | float, str] = {}
    for label in labels:
        if (first := seen.setdefault(_appearance(label), label)) != label:
            yield first, label


def suggestion(label: str, known: Sequence[str]) -> str:
    """A sentence that offers the known label nearest to a mistyped one, if any is near."""
    appearance = _appearance(label)
    close = [other for other in known if _appearance(other) == appearance]
    if not close and isinstance(appearance, str):
        close = difflib.get_close_matches(label, known[:_MAX_LABELS_COMPARED], 1, 0.7)
    return f" Did you mean {close[0]!r}?" if close else ""


def _appearance(label: str) -> str | float:
    if _PLAIN_NUMBER.fullmatch(label):
        return float(label)
    return "".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".") or label

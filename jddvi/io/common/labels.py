"""The names of states and actions: numbering them, finding them, and keeping them text in a spreadsheet."""

import array
import collections
import datetime
import decimal
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

_INVISIBLE = " \x00\ufeff\u200b"
_INTEGER = re.compile(r"-?\d{1,18}", re.ASCII)
_FLOAT = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d*([eE]\+?\d\d?)?|e\+\d\d)", re.ASCII)  # R writes 1e+05
PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Where a formula would start. A spreadsheet that splits at semicolons or tabs does so inside quotes too.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=['"\s]*[-+=@－＋＝＠])""")
_BLANKS = {"", "-", "--", "–", "—", "na", "n/a", "nan", "none", "null", "<na>"}


class Labels(NamedTuple):
    """A column of labels: the different ones, and each row's index into them, or −1 for none."""

    names: Sequence[str]
    codes: np.ndarray

    def of(self, row: int | np.integer) -> str:
        return self.names[self.codes[row]] if self.codes[row] >= 0 else ""

    def where(self, test: Callable[[str], bool]) -> np.ndarray:
        """Which rows have a label that passes the test."""
        return np.fromiter(map(test, self.names), bool, len(self.names))[self.codes]

    def renamed(self, rename: Callable[[str], str]) -> "Labels":
        """Labels that get the same name become one."""
        names = list(map(rename, self.names))
        return self if names == self.names else Labels(names, self.codes).among(dict.fromkeys(names))

    def among(self, names: Iterable[str]) -> "Labels":
        """The same column, with indices into other names. A label that they lack becomes −1."""
        numbers = {name: number for number, name in enumerate(names)}
        codes = np.array([*(numbers.get(name, -1) for name in self.names), -1], np.int32)
        return Labels(list(numbers), codes[self.codes])

    def select(self, rows: np.ndarray) -> "Labels":
        """The column of only some rows, with their labels in order of appearance."""
        return Labels(self.names, self.codes[rows]).among(self.used_in(rows))

    def used_in(self, rows: np.ndarray) -> list[str]:
        """The labels of a mask of rows, in order of appearance."""
        codes, first_rows = np.unique(self.codes[rows], return_index=True)
        return [self.names[code] for code in codes[np.argsort(first_rows)].tolist()]


class LabelReader:
    """Keeps each spelling once, and four bytes for each row."""

    def __init__(self) -> None:
        self._numbers: dict[object, int] = collections.defaultdict(itertools.count().__next__)
        self._codes = array.array("i")

    def add(self, cells: Sequence[object]) -> None:
        self._codes.fromlist(list(map(self._numbers.__getitem__, cells)))

    def labels(self) -> Labels:
        """The cells as text. Equal spellings may still have different numbers."""
        return Labels(list(map(as_text, self._numbers)), np.asarray(self._codes))


def clean(label: str) -> str:
    """Remove the differences that nobody can see: surrounding space, and how an accent is stored."""
    return unicodedata.normalize("NFC", label.strip().strip(_INVISIBLE).strip())


def spell_number(number: float | np.floating) -> str:
    """With every digit, and `1` for 1.0: one missing value turns a column of integers into floats."""
    return str(int(number)) if number.is_integer() and abs(float(number)) < 2**64 else str(number)


def as_text(value: object) -> str:
    """A value as a heading or a label. A date at midnight has no time."""
    if isinstance(value, str):
        return str(value)
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else spell_number(value)
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(_plain(value))


def as_label(value: object) -> str:
    return clean(as_text(value))


def _plain(value: object) -> object:
    """Without NumPy's types, so that a state (1, 2) is not spelt `(np.int64(1), np.int64(2))`."""
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    if isinstance(value, list):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.number | np.bool_ | np.str_) else value


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or holds what people and programs write for nothing."""
    return cell.strip().lower() in _BLANKS


def as_integer(label: str) -> str:
    """`1` for `1.0`, as a column of integers comes back from floats. Other labels stay as they are."""
    if _FLOAT.fullmatch(label) and (number := decimal.Decimal(label)) == int(number):
        return str(int(number))
    return label


def label_key(label: str) -> str:
    """What two spellings of one label share: `1.0` is `1`, and a date at midnight needs no time."""
    return as_integer(label).removesuffix(" 00:00:00")


def integer_spellings(labels: Iterable[str]) -> list[tuple[str, str]]:
    """The pairs of labels, such as `1` and `1.0`, that are one integer written in two ways."""
    labels = list(labels)
    floats = [(as_integer(label), label) for label in labels if "." in label or "e+" in label]
    seen = {label: label for label in labels} if floats else {}
    return [(seen[integer], label) for integer, label in floats if seen.setdefault(integer, label) != label]


def in_order(labels: Iterable[str]) -> list[str]:
    """The labels in order of appearance, or by size if all are integers, so state 7 is `values[7]`."""
    distinct = list(dict.fromkeys(labels))
    return sorted(distinct, key=int) if all(map(_INTEGER.fullmatch, distinct)) else distinct


def find_labels(labels: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """Each label's index among the known ones, or −1. If none is equal, the same `label_key` will do."""
    numbers = {clean(label): number for number, label in enumerate(known)}
    if not all(label in numbers for label in labels if label):
        numbers = {label_key(label): number for label, number in numbers.items()} | numbers
    return np.array([numbers.get(label, numbers.get(label_key(label), -1)) for label in labels], np.int32)


def labels_or_numbers(labels: Sequence[str] | None, count: int) -> Sequence[str]:
    """A model with no labels goes by its numbers."""
    return [str(number) for number in range(count)] if labels is None else labels


def as_spreadsheet_text(label: str) -> str:
    """Put an apostrophe before each part of a label that a spreadsheet would run as a formula."""
    return label if PLAIN_NUMBER.fullmatch(label) else _FORMULA.sub("'", label)
